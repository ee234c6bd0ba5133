"""Draws of the parameter vector, and intervals from them."""
