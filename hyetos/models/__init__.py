"""The model zoo: one model a file."""
