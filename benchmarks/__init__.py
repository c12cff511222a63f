"""georce beside the paper's algorithm and its peers. `python -m benchmarks --help` tells how."""
