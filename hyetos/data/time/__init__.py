"""Time steps: parsing stamps, periods, and summing to longer ones."""
