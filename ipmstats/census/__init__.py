"""Files to tidy tables of transitions, and their audit."""
