"""Decoders whose means are known: a flat space, seen through a change of coordinates.

Each maps z to Q·φ(Az), with orthonormal columns in Q and an increasing φ. So a distance is that
between the images, and the image of the mean is the average of the images.
"""

import numpy as np

DIM = 3
_random = np.random.default_rng(0)
INNER = (np.eye(DIM) + 0.3 * _random.normal(size=(DIM, DIM))).astype(np.float32)
ROWS = _random.normal(size=(9, DIM)).astype(np.float32)
SLOPE = 0.4


def outer(width):
    return np.linalg.qr(np.random.default_rng(1).normal(size=(width, DIM)))[0].astype(np.float32)


def softplus(a):
    return np.logaddexp(a, 0)


def leaky(a):
    return np.maximum(a, SLOPE * a)


def images(z, activation=softplus):
    return activation(np.asarray(z, float) @ INNER.T)


def assert_is_the_mean(result, tol, activation=softplus):
    flat = images(ROWS, activation)
    variance = flat.var(axis=0).sum()
    assert result.status == "converged", result.reason
    error = np.linalg.norm(images(result.mean, activation) - flat.mean(axis=0))
    assert error <= tol * variance**0.5
    assert abs(result.variance / variance - 1) <= 2 * tol


def torch_decoder(*between, activation=None, width=20):
    import torch
    from torch import nn

    first, last = nn.Linear(DIM, DIM, bias=False), nn.Linear(DIM, width, bias=False)
    first.weight.data, last.weight.data = torch.tensor(INNER), torch.tensor(outer(width))
    return nn.Sequential(first, *between, activation or nn.Softplus(), last)


# The same as a user's file, whose weights are random until some are loaded.
TORCH_FILE = """
from torch import nn

decoder = nn.Sequential(nn.Linear(3, 3, bias=False), nn.Softplus(), nn.Linear(3, 20, bias=False))
"""
