"""Rows between a reader and a source: their columns and labels, and which of them are valid."""
