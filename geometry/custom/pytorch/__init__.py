"""Decoders that are written with PyTorch. It is imported only when one is given."""
