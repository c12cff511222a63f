"""Seeded cases against independent oracles: `make sweep`."""
