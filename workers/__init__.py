"""The batch worker and the pools that run it."""
