"""The distributions that a rate can have."""
