"""Proofs that a minimum is the lowest, where theory alone gives none."""
