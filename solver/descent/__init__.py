"""From the sums at a point to the next point, and to its error. For NumPy and JAX alike."""
