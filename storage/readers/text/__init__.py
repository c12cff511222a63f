"""Delimited text: its encoding, dialect and header, and the parser of its rows."""
