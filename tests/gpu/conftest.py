"""These tests take a GPU's branches, and need its compiler: `make test-gpu`."""

from benchmarks.gpu import h100

h100.configure_process()
