"""The parts of `CensoredField`."""
