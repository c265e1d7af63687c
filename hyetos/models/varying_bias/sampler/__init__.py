"""The partially collapsed sampler of the bias field."""
