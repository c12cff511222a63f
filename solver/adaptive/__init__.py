"""GEORCE-FM by mini-batches: the adaptive average, its error, and the plan of its updates."""
