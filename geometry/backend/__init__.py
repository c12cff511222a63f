"""All that knows how XLA runs code: array layout, tiles, compiler options, transfers."""
