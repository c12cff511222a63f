"""A linear decoder. The frozen run holds a digest of this file."""


def decode(z, weights):
    return weights["matrix"] @ z
