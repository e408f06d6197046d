"""Marginal likelihoods in compiled code, behind one interface."""
