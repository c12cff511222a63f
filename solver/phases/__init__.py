"""The phases of a run. Each plans a round, and absorbs its answer into the state."""
