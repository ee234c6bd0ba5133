"""Invasion fitness, evolutionarily stable strategies and their verdicts."""
