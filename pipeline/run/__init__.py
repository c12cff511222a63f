"""The parts of one run: its folder, lock, inputs, identity, checkpoints and signals."""
