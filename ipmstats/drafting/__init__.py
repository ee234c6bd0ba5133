"""From a census to a first model file. The roles of the columns are told from their values."""
