"""Spheres, ellipsoids and axes."""
