"""Estimators that are not Bayesian."""
