"""Shapes and subspaces, whose charts fit each point to the centre."""
