"""Distributions for any PyMC model."""
