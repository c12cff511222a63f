"""The built-in manifolds, one family to a file."""
