"""The stored form of a state, and the migration of older forms. No file is touched here."""
