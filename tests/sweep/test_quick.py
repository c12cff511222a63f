"""The first few cases of `make sweep`."""

from collections import Counter

import pytest

from sweep import cases, hard, large


def test_no_mean_is_wrong_and_nearly_none_is_doubted():
    outcomes = [each for seed in range(96) for each in cases.scattered(seed)]
    assert not [each for each in outcomes if each.verdict not in ("right", "doubted", "ill-posed")]
    assert Counter(each.verdict for each in outcomes)["right"] >= 0.98 * len(outcomes)


@pytest.mark.parametrize("seed", [2, 3, 4, 6, 41, 45, 88, 89, 113])
def test_the_adaptive_average_is_within_its_error_whenever_it_stops(seed):
    assert {each.verdict.split()[-1] for each in large.averaged(seed)} == {"right"}


@pytest.mark.parametrize("name", ["sphere", "spd"])
def test_regions_keep_their_level_with_few_rows_of_uneven_weight(name):
    assert 0.94 <= cases.coverage(name, 30, is_weighted=True) <= 0.97


@pytest.mark.parametrize("seed", [1633, 2343, 3424, 6144, 8608])
def test_medians_whose_hessian_misleads(seed):
    assert {each.verdict for each in cases.scattered(seed)} == {"right"}


@pytest.mark.parametrize("seed", [2650, 3637, 7346, 7410, 7628])
def test_a_median_among_clustered_minima_is_the_lowest(seed):
    assert {each.verdict for each in cases.scattered(seed)} == {"right"}


@pytest.mark.parametrize(
    ("part", "seeds"),
    [(hard.poses, 12), (hard.conditioned, 60), (hard.single, 32), (hard.bumps, 3)],
)
def test_no_hard_case_is_wrong_or_doubted(part, seeds):
    verdicts = Counter(each.verdict for seed in range(seeds) for each in part(seed))
    assert verdicts.keys() <= {"right", "ill-posed"} and verdicts["right"] >= 0.8 * seeds


@pytest.mark.parametrize("seed", [10, 36, 39])
def test_a_rough_start_does_not_hold_up_the_finish(seed):
    assert {each.verdict for each in hard.bumps(seed)} == {"right"}


@pytest.mark.filterwarnings("ignore:.*confidence regions")
@pytest.mark.parametrize("name", ["angles", "axes", "crystals"])
def test_regions_warn_where_rows_reach_the_cut_locus(name):
    missed, warned = hard.coverage(name, 1, 100, repeats=40)
    assert missed <= 0.05 and warned >= 0.9
    assert hard.coverage(name, 8, 100, repeats=40)[1] <= 0.05
