"""The public layer that ties the other folders together."""
