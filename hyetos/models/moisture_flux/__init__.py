"""`MoistureFlux`."""
