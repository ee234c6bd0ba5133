"""Survival, growth and detection fitted together, from histories in which individuals are missed."""
