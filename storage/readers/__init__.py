"""Readers of other people's formats: arrays, tables and the files that hold them."""
