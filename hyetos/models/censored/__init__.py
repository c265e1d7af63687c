"""`CensoredField`."""
