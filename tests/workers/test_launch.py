import pytest
from pydantic import ValidationError

from georce.errors import InputError
from georce.solver.work import Work
from georce.workers import devices, launch
from georce.workers.options import ClusterOptions
from georce.workers.ray import private_ray

GIB = 2**30


@pytest.fixture(autouse=True)
def eight_cores_and_no_gpu(monkeypatch):
    monkeypatch.setattr(launch, "usable_cores", lambda: 8)
    monkeypatch.setattr(launch, "usable_memory", lambda: 16 * GIB)
    monkeypatch.setattr(devices, "has_usable_gpu", lambda: False)


@pytest.mark.parametrize(
    ("options", "seconds", "memory", "expected"),
    [
        ({}, 5, 0, False),
        ({}, 60, 0, True),
        ({}, 60, 10 * GIB, False),
        ({"workers": 1}, 600, 0, False),
        ({"executor": "local"}, 600, 0, False),
        ({"executor": "ray"}, 0, 0, True),
        ({"workers": 2}, 0, 0, True),
        ({"address": "auto"}, 0, 0, True),
        ({"gpus_per_worker": 0.5}, 0, 0, True),
    ],
)
def test_ray_is_used_when_asked_for_or_repaid(options, seconds, memory, expected):
    assert launch.uses_ray(ClusterOptions(**options), seconds, memory, Work()) == expected


def test_only_a_run_that_repays_a_gpu_goes_to_it_unless_told_not_to(monkeypatch):
    monkeypatch.setattr(devices, "has_usable_gpu", lambda: True)
    arithmetic, reading = Work(cores=600, host=60, gpu=5), Work(cores=600, host=500, gpu=5)
    assert launch.uses_ray(ClusterOptions(workers=1), 600, 0, arithmetic)
    assert not launch.uses_ray(ClusterOptions(workers=1), 600, 0, reading)
    assert not launch.uses_ray(ClusterOptions(workers=1, gpus_per_worker=0), 600, 0, arithmetic)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"workers": 100}, "8 usable cores"), ({"gpus_per_worker": 1}, "no NVIDIA GPU")],
)
def test_what_this_machine_lacks_is_refused_before_ray_starts(options, message):
    with pytest.raises(InputError, match=message):
        launch.warm_up(ClusterOptions(**options))
    assert not private_ray.is_running()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"address": "http://head:8265"}, "georce submit"),
        ({"address": "ray://head:10001"}, "georce submit"),
        ({"address": "head:8265"}, "georce submit"),
        ({"address": "head"}, "host:port"),
        ({"address": "head:99999"}, "host:port"),
        ({"gpus_per_worker": 2}, "one GPU or a share"),
        ({"gpus_per_worker": True}, "one GPU or a share"),
        ({"gpus_per_worker": 1e-9}, "one GPU or a share"),
        ({"executor": "local", "workers": 2}, "cannot use 2 workers"),
        ({"executor": "local", "gpus_per_worker": 1}, "cannot use GPUs"),
        ({"executor": "local", "address": "auto"}, "cannot use an address"),
    ],
)
def test_options_that_cannot_work_name_the_fix(options, message):
    with pytest.raises(ValidationError, match=message):
        ClusterOptions(**options)
