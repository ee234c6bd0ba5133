"""Populations in varying environments."""
