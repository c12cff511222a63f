"""What `georce submit` refuses, and what it packs, before it talks to any cluster."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import threading
from pathlib import Path

import pytest
import yaml
from ray_cluster import dead_address
from run_support import command, write_places  # noqa: F401

from georce.errors import InputError
from georce.pipeline.cli.job_commands import _remark
from georce.pipeline.config import load_config
from georce.pipeline.jobs import bundle, entrypoint
from georce.pipeline.jobs.client import Job, _gist
from georce.pipeline.jobs.locations import remark_on_data, require_lasting

LASTING = {
    "data": {"path": "/shared/points.zarr"},
    "manifold": {"name": "sphere"},
    "tracking": {"uri": "http://mlflow.example:5000"},
    "output": {"dir": "s3://bucket/run"},
}


@pytest.fixture(autouse=True)
def job_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text(json.dumps(LASTING))


@pytest.fixture
def nowhere():
    with dead_address() as address:
        yield f"http://{address}"


def check(overrides, address="http://head.example:8265"):
    require_lasting(load_config("job.yaml", overrides), "job.yaml", overrides, address)


JOB = Path("bundle", entrypoint.FOLDER)


def pack(overrides, include=(), install=False, gpus=None):
    Path("bundle").mkdir()
    config, notices = load_config("job.yaml", overrides), []
    return bundle.pack(
        config, Path("bundle"), include, install, notices.append, lambda: gpus
    ), notices


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("data.path", "points.csv", "a relative path"),
        ("data.path", ["/shared/a.csv", "b.csv"], "b.csv, a relative path"),
        ("data.path", "memory://points.zarr", "one process"),
        ("data.cache", "/tmp/cache", "each node has its own"),
        ("solver.init", "runs/earlier", "a relative path"),
        ("output.dir", None, "is not set"),
        ("output.dir", "/tmp/ray/session_latest/run", "Ray's own temporary folder"),
        ("tracking.uri", None, "is not set"),
        ("tracking.uri", "sqlite:///mlflow.db", "a relative path"),
        ("tracking.uri", "http://localhost:5000", "would mean the head"),
    ],
)
def test_a_location_that_would_be_lost_is_refused_with_its_fix(key, value, cause):
    with pytest.raises(InputError, match=f"{key} .*{cause}.*Give "):
        check({key: value})


def test_lasting_locations_pass(monkeypatch):
    check({"solver.init": [0, 0, 1], "tracking.uri": "sqlite:////shared/mlflow.db"})
    check({"tracking.uri": None, "tracking.enabled": False})
    check({"output.dir": "/tmp/run", "tracking.uri": "http://localhost:1"}, "http://127.0.0.1:8265")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "https://mlflow.example")
    check({"tracking.uri": None})
    with pytest.raises(InputError, match=r"output\.dir"):
        check({"tracking.uri": None, "output.dir": "run"})


def test_all_problems_are_listed_before_the_cluster_is_asked(command, nowhere):  # noqa: F811
    Path("job.yaml").write_text("data: points.csv\nmanifold: sphere\n")
    code, _, message = command("submit", "job.yaml", "--address", nowhere)
    assert code == 2
    assert all(key in message for key in ("data.path", "output.dir", "tracking.uri"))


def test_a_slip_in_the_manifold_is_found_here(command, nowhere):  # noqa: F811
    code, _, message = command(
        "submit", "job.yaml", "--address", nowhere, "--set", "manifold=spere"
    )
    assert (code, "'sphere'" in message) == (2, True)


def test_a_cluster_that_does_not_answer_is_named(command, nowhere):  # noqa: F811
    code, _, message = command("status", "--address", nowhere)
    assert (code, f"does not answer at {nowhere}" in message) == (1, True)


def test_the_example_job_can_be_submitted():
    path = str(Path(__file__).parents[3] / "configs/cluster/job.yaml")
    config = load_config(path)
    require_lasting(config, path, {}, "http://head.example:8265")
    assert config.cluster.needs_gpus


def test_code_travels_with_what_it_imports_and_nothing_else(tmp_path, monkeypatch):
    for name, text in {
        "code/surface.py": "import numpy, shapes.bowl\nfrom scale import K",
        "code/scale.py": "import surface",
        "code/shapes/bowl.py": "",
        "code/unrelated.py": "",
        "code/table.txt": "1",
        "code/weights.npz": "2",
        "breeze.py": "",
    }.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    section = {"name": "custom", "embedding": "code/surface.py:f", "weights": "code/weights.npz"}
    pack({"manifold": section | {"wind": {"field": "breeze:f"}}}, include=["code/table.txt"])
    copies = tmp_path / JOB / entrypoint.COPIES / tmp_path.relative_to("/") / "code"
    shipped = {path.name for path in copies.rglob("*.*")}
    assert shipped == {"surface.py", "scale.py", "bowl.py", "table.txt", "weights.npz"}
    assert (JOB / "breeze.py").exists() and Path("bundle/georce/workers/ray/actor.py").exists()

    monkeypatch.chdir(JOB)
    assert entrypoint.copies_in_use() == {}
    shutil.rmtree(tmp_path / "code")
    assert entrypoint.copies_in_use() == {
        "manifold.embedding": f"{copies}/surface.py:f",
        "manifold.weights": f"{copies}/weights.npz",
    }


def test_weights_too_large_to_ship_are_left_to_shared_storage(monkeypatch):
    monkeypatch.setattr(bundle, "MAX_FILE_BYTES", 100)
    Path("f.py").touch()
    Path("w.npz").write_bytes(bytes(101))
    _, notices = pack({"manifold": {"name": "custom", "metric": "f.py:g", "weights": "w.npz"}})
    assert "w.npz is too large" in notices[0]
    assert not list(Path("bundle").rglob("w.npz"))


def test_missing_code_is_refused():
    with pytest.raises(InputError, match=r"gone\.py, which does not exist"):
        pack({"manifold": {"name": "custom", "metric": "gone.py:g"}})


@pytest.mark.parametrize("is_sent", [True, False])
def test_credentials_travel_in_variables_and_only_if_allowed(monkeypatch, is_sent):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "not-a-real-key")
    uri = "https://me:hunter2@mlflow.example"
    environment, _ = pack({"tracking.uri": uri, "cluster.send_credentials": is_sent})
    variables = json.dumps(environment["env_vars"])
    assert ("not-a-real-key" in variables, "hunter2" in variables) == (is_sent, is_sent)
    assert "hunter2" not in (JOB / entrypoint.CONFIG).read_text()


def test_install_asks_for_this_machines_versions_but_not_for_ray():
    import jax

    packages = pack({"cluster.gpus_per_worker": 1}, install=True)[0]["pip"]["packages"]
    assert {f"jax[cuda12]=={jax.__version__}", "s3fs"} <= set(packages)
    assert not [each for each in packages if each.startswith(("ray", "pytest"))]


@pytest.mark.parametrize(
    ("gpus", "waits", "has_cuda"),
    [(0, None, False), (4, None, True), (None, None, True), (0, 60, True)],
)
def test_install_brings_cuda_unless_no_gpu_will_be_used(gpus, waits, has_cuda):
    packages = pack({"cluster.wait_seconds": waits}, install=True, gpus=gpus)[0]["pip"]["packages"]
    assert any("cuda" in each for each in packages) == has_cuda
    assert "boto3" in packages
    shipped = load_config(JOB / entrypoint.CONFIG)
    assert shipped.cluster.gpus_per_worker == ("auto" if has_cuda else 0)


def test_a_local_file_gets_a_command_that_takes_it_to_the_cluster(command, nowhere, tmp_path):  # noqa: F811
    write_places("my places.csv")
    flags = ["--manifold", "sphere", "--coords", "latlon", "--weights", "people"]
    code, _, message = command("submit", "--data", "my places.csv", *flags, "--address", nowhere)
    assert code == 2
    upload = message.splitlines()[-1].replace("s3://BUCKET/", "")
    assert command(*shlex.split(upload)[1:]).stdout.startswith("points.zarr holds 300 points of 2")

    config = load_config("job.yaml", {"data.path": str(tmp_path / "my places.csv")})
    assert "georce ingest" in remark_on_data(config, "http://head.example:8265")
    assert remark_on_data(config, nowhere) is None


def test_the_heads_own_port_is_not_taken_for_the_dashboard(command):  # noqa: F811
    def greet_as_grpc_does():
        with server.accept()[0] as link:
            link.recv(4096)
            link.sendall(b"\x00\x00\x18\x04\x00\x00\x00\x00\x00")

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=greet_as_grpc_does, daemon=True).start()
        code, _, message = command("status", "--address", f"127.0.0.1:{server.getsockname()[1]}")
    assert (code, "http://127.0.0.1:8265" in message) == (2, True)
    assert "BadStatusLine" not in message


@pytest.mark.parametrize(
    ("code", "message", "cause"),
    [
        (-9, "", "killed by SIGKILL, most often for lack of memory"),
        (137, "", "killed by SIGKILL"),
        (-11, "", "killed by SIGSEGV."),
        (127, "", "ended with code 127"),
        (None, "Job supervisor actor failed to start within 900.0 seconds.", "START_TIMEOUT"),
        (None, "Job supervisor actor died", "actor died"),
    ],
)
def test_a_job_that_could_not_say_why_it_failed_has_a_cause(code, message, cause):
    assert cause in Job("a-1", "failed", "/runs/a", 1, 2, code, message).cause


def test_a_failed_install_points_to_the_packages_and_not_to_a_checkpoint():
    message = _gist("runtime_env setup failed: ...\n  ERROR: No matching distribution for flux")
    remark = _remark(Job("a-1", "failed", "/runs/a", 1, 2, None, message))
    assert "distribution for flux. Check cluster.pip" in remark and "checkpoint" not in remark


@pytest.mark.parametrize(
    ("code", "is_retried"), [(0, False), (1, True), (2, False), (3, False), (143, True)]
)
def test_kubernetes_retries_only_what_a_retry_can_mend(tmp_path, code, is_retried):
    manifest = yaml.safe_load(
        (Path(__file__).parents[3] / "configs/cluster/rayjob.yaml").read_text()
    )
    Path("georce").write_text(f"#!/bin/sh\nexit {code}\n")
    Path("georce").chmod(0o700)
    variables = {"PATH": f"{tmp_path}{os.pathsep}{os.defpath}"}
    ended = subprocess.run(manifest["spec"]["entrypoint"], shell=True, env=variables)
    assert bool(ended.returncode) == is_retried


@pytest.mark.parametrize("install", [False, True])
def test_a_job_brings_the_packages_that_it_names(install):
    named = ["flax>=0.12", "equinox"]
    packages = pack({"cluster.pip": named}, install=install)[0]["pip"]["packages"]
    assert (packages[-2:], len(packages) > 2) == (named, install)
    assert list(load_config(JOB / entrypoint.CONFIG).cluster.pip) == named


@pytest.mark.parametrize(
    ("named", "cause"),
    [
        ("flax", "give a list"),
        (["-r all.txt"], "does not name a package"),
        (["ray"], "own Ray"),
        (["mine-1.0-py3-none-any.whl"], "is a file"),
    ],
)
def test_packages_that_cannot_be_brought_are_refused(named, cause):
    with pytest.raises(InputError, match=rf"cluster\.pip.*{cause}"):
        load_config("job.yaml", {"cluster.pip": named})
