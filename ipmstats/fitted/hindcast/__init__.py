"""The hindcast: each census is put through its year's kernel, and the prediction is set beside the next census.

Each regression can be right and the kernel still wrong, through what joins them. This is the check of the whole.
"""
