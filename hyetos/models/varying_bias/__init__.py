"""`VaryingBias`."""
