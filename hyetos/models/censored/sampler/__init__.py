"""The sampler of a censored, power-transformed Gaussian field."""
