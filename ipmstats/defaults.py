"""Defaults that the commands show without importing anything heavy."""

DEFAULT_SEED = 1
