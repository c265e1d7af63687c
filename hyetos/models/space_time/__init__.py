"""The space-time field: one censored field for a whole record."""
