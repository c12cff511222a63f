"""Means of many small sets as one function that JAX can compile, map and differentiate."""
