"""From files to a point store: making one, and adding to it."""
