"""What the storage tests share."""

from dataclasses import replace

import numpy as np

from georce.errors import InputError
from georce.geometry.registry import manifold
from georce.storage.expectation import expectation_of
from georce.storage.source import Expectation, Rows

LATLON = ("latitude", "longitude")


def check_latlon(points):
    if points.shape[1:] != (2,):
        raise InputError(f"A point needs 2 coordinates, not {points.shape[1:]}.")
    return [(np.abs(points[:, 0]) > 90, "is beyond a pole")]


ON_EARTH = Expectation(check_latlon, LATLON)


def expecting(name, **parameters):
    """What a manifold asks of its points, with at most a simple check."""
    expect = expectation_of(manifold(name, **parameters))
    return replace(expect, check=check_latlon if expect.coords == "latlon" else None)


def everything(source):
    """All rows of a source, having checked that its totals and counts describe them."""
    blocks = [source.read(block) for block in range(len(source.block_weights))]
    assert all(len(block.points) == source.block_rows for block in blocks[:-1])
    for block, weight, total in zip(blocks, source.block_weights, source.block_sums, strict=True):
        weights = np.ones(len(block.points)) if block.weights is None else block.weights
        terms = weights[:, None] * np.nan_to_num(block.points)
        np.testing.assert_allclose(weight, weights.sum(), rtol=1e-12)
        assert (np.abs(total - terms.sum(axis=0)) <= 1e-12 * np.abs(terms).sum(axis=0)).all()
    rows = Rows._make(
        None if parts[0] is None else np.concatenate(parts) for parts in zip(*blocks, strict=True)
    )
    skipped = np.isnan(rows.points).all(axis=1)
    assert rows.points.shape == (source.n_rows, np.prod(source.point_shape))
    assert np.isfinite(rows.points[~skipped]).all()
    assert skipped.sum() == source.n_skipped == len(list(source.skipped()))
    if skipped.any():
        assert not rows.weights[skipped].any()
    if rows.groups is not None:
        sizes = np.bincount(rows.groups[~skipped], minlength=len(source.group_labels))
        np.testing.assert_array_equal(source.group_sizes, sizes)
        assert sizes.all()
        assert rows.groups.max() < len(sizes)
    return rows


def labels_of(source):
    return [source.group_labels[code] for code in everything(source).groups]
