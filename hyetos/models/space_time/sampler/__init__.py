"""The sampler of the space-time field."""
