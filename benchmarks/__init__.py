"""georce beside the paper's algorithm and its peers. `python -m benchmarks --help` tells how."""

import os

# A stray call would otherwise start a default Ray, which does not keep to loopback.
os.environ["RAY_ENABLE_AUTO_CONNECT"] = "0"
