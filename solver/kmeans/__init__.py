"""k-means on a manifold: its seeding, its passes over the rows, and its state machine."""
