"""Step methods for any PyMC model."""
