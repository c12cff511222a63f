"""The Zarr stores that georce writes: their format, and how they are written and read."""
