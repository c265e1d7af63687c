"""Merging any number of time steps straight to a file, one step in memory at a time."""
