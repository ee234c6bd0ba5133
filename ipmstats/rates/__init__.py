"""Formulas, families, likelihoods, fitting and comparison."""
