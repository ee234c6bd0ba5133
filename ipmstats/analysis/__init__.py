"""Deterministic, density-dependent, stochastic and evolutionary results, and the named metrics."""
