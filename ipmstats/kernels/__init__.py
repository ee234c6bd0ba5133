"""Meshes, state spaces, and the operators that a structure and its parameters give."""
