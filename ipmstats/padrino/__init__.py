"""From the tables of PADRINO, the database of published models, to a model file."""
