"""What the user declares: frozen and validated, with the expression language."""
