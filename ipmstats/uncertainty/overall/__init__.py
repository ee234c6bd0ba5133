"""The overall interval, which covers which years were observed, and which plots, as well as which individuals."""
