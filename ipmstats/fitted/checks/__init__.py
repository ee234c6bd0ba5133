"""Checks that need both the census and the kernels, and that say what each doubt is worth in the result."""
