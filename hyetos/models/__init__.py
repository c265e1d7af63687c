"""The zoo: a folder for each Bayesian model, and one for the classical estimators."""
