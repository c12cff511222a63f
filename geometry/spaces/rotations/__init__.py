"""Rotations of space, and orientations of crystals."""
