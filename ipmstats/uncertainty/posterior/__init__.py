"""Bayesian posteriors of the fitted rates."""
