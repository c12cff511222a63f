"""The minima of the objective on a surface, from fans of rays alone."""
