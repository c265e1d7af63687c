"""Scenes, readers, writers and alignment in space and time."""
