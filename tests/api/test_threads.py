"""Large work in closed form uses threads, whose number changes no bit."""

import os
import subprocess
import sys
import threading

import joblib
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import georce
from georce import threads


def covariances(n, side):
    signals = np.random.default_rng(0).normal(size=(n, side, 4 * side))
    return signals @ signals.mT


@pytest.fixture(autouse=True)
def every_part_is_long(monkeypatch):
    monkeypatch.setattr(threads, "SHORTEST_SECONDS", 0)


@pytest.mark.parametrize("metric", ["affine_invariant", "bures_wasserstein", "log_cholesky"])
def test_a_mean_has_the_same_bits_on_any_number_of_threads(metric, monkeypatch):
    rows, space = covariances(3000, 16), georce.manifold("spd", metric=metric)
    sizes, pool = [], threads.ThreadPoolExecutor
    monkeypatch.setattr(threads, "ThreadPoolExecutor", lambda *a: sizes.append(a[0]) or pool(*a))
    one = georce.frechet_mean(rows, space, n_jobs=1)
    assert one.status == "converged" and not sizes
    three = georce.frechet_mean(rows, space, n_jobs=3)
    assert max(sizes) > 1
    assert (one.mean.tobytes(), one.variance) == (three.mean.tobytes(), three.variance)


def test_a_first_call_has_the_bits_of_one_thread_though_it_loads_scipys_blas():
    script = """
import numpy as np, georce, threadpoolctl
signals = np.random.default_rng(0).normal(size=(120, 24, 40))
first = georce.pairwise_distances("spd", signals @ signals.mT, n_jobs=2)
with threadpoolctl.threadpool_limits(1):
    assert (first == georce.pairwise_distances("spd", signals @ signals.mT)).all()
"""
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "2")
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | limits)


def count_for(n_jobs):
    """How many threads take parts at once, on a machine of four cores."""
    names, go = set(), threading.Event()

    def part(item):
        names.add(threading.current_thread().name)
        go.wait(0.02)
        return item

    with threads.using(n_jobs, lambda: 4):
        assert list(threads.in_order(part, range(12))) == list(range(12))
    return len(names)


def test_threads_are_counted_and_limited_as_in_joblib(monkeypatch):
    assert [count_for(each) for each in (1, 3, -1, -3, -9)] == [1, 3, 4, 2, 1]
    with joblib.parallel_config(n_jobs=2):
        assert count_for(None) == 2
    with threadpool_limits(1):
        assert count_for(None) == 1
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    assert count_for(-1) == 2


def test_blas_gets_its_threads_back_after_an_error():
    with threadpool_limits(2):
        before = threadpool_info()
        with pytest.raises(ZeroDivisionError), threads.using(2, lambda: 2):
            list(threads.in_order(lambda item: 1 / item, [2, 1, 0]))
        assert threadpool_info() == before


@pytest.mark.parametrize("n_jobs", [0, 1.5, True, "all"])
def test_a_bad_count_is_refused(n_jobs):
    with pytest.raises(georce.InputError, match="n_jobs must be a number of threads"):
        georce.frechet_mean(np.eye(3), "euclidean", n_jobs=n_jobs)
