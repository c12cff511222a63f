"""Manifolds from the user's own functions, and the loading and tracing of those."""
