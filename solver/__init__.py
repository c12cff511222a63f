"""The numerics: quadrature, the GEORCE kernel, averaging, stop rules, statistics. No I/O."""
