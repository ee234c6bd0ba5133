"""Integral projection models, from a field census to growth rates and strategies with intervals."""

__version__ = "0.1.0"
