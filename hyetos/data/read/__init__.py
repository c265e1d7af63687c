"""Readers of gauges, points and grids."""
