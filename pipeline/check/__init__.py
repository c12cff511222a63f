"""`georce check`: problems with known answers, solved by real actors on each kind of device."""
