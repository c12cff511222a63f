"""Readers, Zarr stores, batch reads and checkpoints."""
