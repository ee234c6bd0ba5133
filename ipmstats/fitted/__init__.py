"""The fitted model, and all that needs both the data and the kernels for one parameter vector."""
