"""The simulator of individuals. It follows the rates, and uses no kernel."""
