"""Positive definite matrices, real and complex."""
