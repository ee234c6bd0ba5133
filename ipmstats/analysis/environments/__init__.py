"""How years follow each other."""
