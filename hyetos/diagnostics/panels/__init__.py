"""Each model's own figure: a module a model, with a function `panel(fit)`."""
