"""The `georce` command: its flags, its commands and what it shows in a terminal."""
