"""The first few cases of `make sweep`."""

from collections import Counter

import pytest

from sweep import cases


def test_no_mean_is_wrong_and_nearly_none_is_doubted():
    outcomes = [each for seed in range(96) for each in cases.scattered(seed)]
    assert not [each for each in outcomes if each.verdict not in ("right", "doubted", "ill-posed")]
    assert Counter(each.verdict for each in outcomes)["right"] >= 0.98 * len(outcomes)


@pytest.mark.parametrize("seed", [8, 20])
def test_a_burst_is_not_missed_where_a_point_has_two_spellings(seed):
    assert {each.verdict for each in cases.sampled(seed, runs=3)} == {"right"}


@pytest.mark.parametrize("name", ["sphere", "spd"])
def test_regions_keep_their_level_with_few_rows_of_uneven_weight(name):
    assert 0.94 <= cases.coverage(name, 30, is_weighted=True) <= 0.97


@pytest.mark.parametrize("seed", [1633, 2343, 3424])
def test_medians_whose_hessian_misleads(seed):
    assert {each.verdict for each in cases.scattered(seed)} == {"right"}


@pytest.mark.parametrize("seed", [2650, 3637, 7346])
def test_a_median_among_clustered_minima_is_not_called_converged(seed):
    assert {each.verdict for each in cases.scattered(seed)} <= {"right", "doubted", "ill-posed"}
