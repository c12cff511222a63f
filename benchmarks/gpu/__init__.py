"""The GPU path without a GPU: XLA's compiler for an H100, and a model of that card's time."""
