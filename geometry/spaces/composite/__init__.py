"""Spaces made of others: products, poses, and any space in a wind."""
