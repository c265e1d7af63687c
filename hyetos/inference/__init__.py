"""Distributions, step methods and the sampling driver."""
