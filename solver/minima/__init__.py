"""Whether a minimum is the lowest: further starts, and proofs where theory alone gives none."""
