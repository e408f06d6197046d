"""Priors on the model space and on the coefficients."""
