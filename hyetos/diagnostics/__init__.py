"""Scores, cross-validation, comparison, plots and reports."""
