"""Radar, satellite and terrain files."""
