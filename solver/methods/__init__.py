"""The ways to a minimum. Each file holds a worker's query, and the phase that asks it."""
