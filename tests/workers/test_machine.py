"""The limits of containers and schedulers, and the devices, on files and variables made here."""

import os
import subprocess
import sys

import pytest
from run_support import command  # noqa: F401

from georce.workers import devices, machine
from georce.workers.ray import compat

MIB = 2**20


@pytest.fixture
def limits(tmp_path, monkeypatch):
    monkeypatch.setattr(machine, "_CGROUP", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def under(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")
        return machine.usable_cores(), machine.usable_memory()

    return under


@pytest.mark.parametrize(
    "files",
    [
        {"cpu.max": "250000 100000", "memory.max": 100 * MIB},
        {
            "own": "0::/job/step",
            "job/step/cpu.max": "max 100000",
            "job/step/memory.max": "max",
            "job/cpu.max": "300000 100000",
            "job/memory.max": 100 * MIB,
        },
        {
            "own": "5:memory:/job/step\n3:cpu,cpuacct:/job",
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/job/cpu.cfs_quota_us": 300000,
            "cpu,cpuacct/job/cpu.cfs_period_us": 100000,
            "memory/job/step/memory.limit_in_bytes": 9223372036854771712,
            "memory/job/memory.limit_in_bytes": 100 * MIB,
        },
    ],
    ids=["a container", "a nested group", "version 1"],
)
def test_the_tightest_control_group_binds(limits, files):
    assert limits(files) == (3, 100 * MIB)


def test_what_slurm_granted_binds(limits, monkeypatch):
    assert limits({})[0] == 64
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "25")
    assert limits({}) == (4, 100 * MIB)
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "70")
    assert limits({}) == (2, 70 * MIB)


def test_windows_is_told_where_georce_runs(command, monkeypatch):  # noqa: F811
    with monkeypatch.context() as patch:
        patch.setattr(machine, "sys", type("sys", (), {"platform": "win32"}))
        code, _, message = command("run", "--data", "points.csv", "--manifold", "sphere")
    assert (code, "WSL" in message, "Traceback" in message) == (1, True, False)


def test_xla_knows_the_flags_for_gpus():
    """It ends the process on one that it does not know."""
    variables = os.environ | {"XLA_FLAGS": devices.DETERMINISTIC_GPU, "JAX_PLATFORMS": "cpu"}
    program = "import jax; jax.numpy.ones(1).block_until_ready()"
    subprocess.run([sys.executable, "-c", program], env=variables, check=True)


def test_versions_compare_as_numbers(monkeypatch):
    monkeypatch.setattr(compat, "UNCHECKED_FROM", (2, 62))
    versions = ("2.9.2", "2.61.0rc1", "2.62.0.dev1", "2.100.0", "3.0")
    assert list(map(compat.is_checked, versions)) == [True, True, False, False, False]
