"""Bringing a scene's inputs together in space and time."""
