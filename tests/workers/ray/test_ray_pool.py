"""The pool on a real cluster: two CPUs, one logical GPU, and a node that comes and goes."""

import os
import signal
import threading
import time
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
import ray
import scripted_worker
from flaky_server import serve
from ray_cluster import RayCluster, actors_under, dead_address, is_alive, kill_tree, wait_for
from scripted_worker import ScriptedActor, answers

from georce.errors import GeorceError, InputError
from georce.solver.work import Work
from georce.workers import launch
from georce.workers.options import ClusterOptions
from georce.workers.ray import compat, connection, placement, supervisor, worker
from georce.workers.ray.actor import Actor

SPEC = SimpleNamespace(source=SimpleNamespace(block_weights=np.ones(100)))
LONG = Work(cores=1e5, host=1e3, gpu=10)
SECRET = "wJalr-not-a-real-key"


@pytest.fixture(scope="module")
def cluster():
    helpers = Path(scripted_worker.__file__).parent
    with (
        RayCluster(2, gpus=1, python_path=helpers) as cluster,
        pytest.MonkeyPatch.context() as patch,
    ):
        for name, value in cluster.client_variables.items():
            patch.setenv(name, value)
        patch.setattr(worker, "Actor", ScriptedActor)
        yield cluster
        launch.shut_down()


def open_pool(cluster, notices=None, work=LONG, **options):
    options = {"address": cluster.address, "workers": 2, "gpus_per_worker": 0} | options

    def notify(text):
        if notices is not None and text.startswith(("Replacing", "Waiting", "The store")):
            notices.append(text)

    return closing(launch.open_pool(SPEC, ClusterOptions(**options), 0, notify, work=work))


@pytest.fixture
def idle(cluster):
    """`auto` goes by what is free, and the last test's workers take a moment to end."""
    launch.join(ClusterOptions(address=cluster.address))
    wait_for(
        lambda: ray.available_resources().get("CPU") == ray.cluster_resources()["CPU"] == 2,
        "an idle cluster",
    )


def batches(count):
    return [(block,) for block in range(count)]


def values(pool, count, **request):
    return [int(part["value"][0]) for part in answers(pool, request, batches(count))]


def column(pool, name, count, **request):
    return [part[name].tolist() for part in answers(pool, request, batches(count))]


def all_pids(pool, workers):
    """Waits until `workers` workers take part in one round."""

    def pids():
        seen = set(column(pool, "pid", 4 * workers, sleep=0.02))
        return len(seen) == workers and seen

    return wait_for(pids, f"{workers} workers")


def attempts(folder, block):
    return (folder / f"attempts-{block}").stat().st_size


@pytest.fixture(scope="class")
def pool(cluster):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_SECRET_ACCESS_KEY", SECRET)
        with open_pool(cluster) as pool:
            all_pids(pool, 2)
            yield pool


class TestHealthyPool:
    @pytest.mark.parametrize("count", [0, 1, 2, 3, 2000])
    def test_sums_come_in_batch_order(self, pool, count):
        assert values(pool, count, offset=7) == list(range(7, count + 7))

    def test_large_requests_and_sums_travel(self, pool):
        assert values(pool, 5, offset=np.ones(10**5), width=10**5) == [10**5 + n for n in range(5)]

    def test_sums_can_be_changed_in_place(self, pool):
        assert next(answers(pool, {}, batches(1)))["value"].flags.writeable

    def test_a_worker_is_told_its_next_batch(self, pool):
        parts = list(answers(pool, {"sleep": 0.005}, batches(100)))
        told = [(part["pid"], int(part["upcoming"])) for part in parts if part["upcoming"] >= 0]
        assert sum(parts[block]["pid"] == pid for pid, block in told) >= 85

    def test_rounds_of_one_batch_meet_the_same_worker(self, pool):
        assert len({column(pool, "pid", 1)[0] for _ in range(10)}) == 1

    def test_quick_batches_come_back_merged_and_a_round_can_start_in_its_middle(self, pool):
        parts = list(pool.parts({}, batches(5000), start=1001))
        assert [int(each["value"][0]) for part in parts for each in part.answer] == list(
            range(1001, 5000)
        )
        assert len(parts) < 1000

    def test_idle_workers_rehearse_once_and_a_failure_there_is_harmless(self, pool, tmp_path):
        request = {"folder": tmp_path, "script": {7: ("bad_row", 99)}}
        pool.rehearse(lambda: [(request, [(7,)])])
        wait_for(lambda: values(pool, 1) == [0] and list(tmp_path.iterdir()), "the rehearsal")
        all_pids(pool, 2)
        assert attempts(tmp_path, 7) == 1

    def test_an_abandoned_round_does_not_leak_into_the_next(self, pool):
        next(answers(pool, {"offset": 1000, "sleep": 0.05}, batches(50)))
        assert values(pool, 50) == list(range(50))

    @pytest.mark.parametrize(
        ("action", "kind"), [("bad_row", InputError), ("bad_chunk", GeorceError)]
    )
    def test_a_foreseen_error_arrives_as_itself_at_its_turn(self, pool, tmp_path, action, kind):
        request = {"folder": tmp_path, "script": {20: (action, 99), 21: (action, 99)}}
        seen = []
        with pytest.raises(kind, match=r"^\w+ 20 is [a-z ]+\.$") as caught:
            seen.extend(int(part["value"][0]) for part in answers(pool, request, batches(60)))
        assert type(caught.value) is kind
        assert seen == list(range(20))
        assert attempts(tmp_path, 20) == 1

    def test_an_unforeseen_error_is_retried(self, pool, tmp_path):
        assert values(pool, 30, folder=tmp_path, script={9: ("reset", 2)}) == list(range(30))
        assert attempts(tmp_path, 9) == 3

    def test_credentials_reach_workers_but_no_message_or_log(self, pool, cluster, tmp_path):
        assert column(pool, "variables", 1, read=["AWS_SECRET_ACCESS_KEY"]) == [[SECRET]]
        with pytest.raises(GeorceError, match=r"each of 5 attempts.*OSError") as caught:
            values(pool, 3, folder=tmp_path, script={1: ("leak", 99)})
        told = str(caught.value) + "".join(caught.value.__notes__)
        assert SECRET not in told and "hunter22" not in told
        assert cluster.logs_holding(SECRET) == []

    def test_workers_use_one_cpu_thread(self, pool):
        names = ["JAX_PLATFORMS", "PJRT_NPROC", "OPENBLAS_NUM_THREADS"]
        assert column(pool, "variables", 1, read=names) == [["cpu", "1", "1"]]

    def test_a_cluster_that_is_full_is_an_error(self, pool, cluster, monkeypatch):
        monkeypatch.setattr(placement, "BUSY_SECONDS", 0.5)
        with pytest.raises(GeorceError, match=r"no room.*wait_seconds"):
            open_pool(cluster, workers=1)

    def test_a_signal_handler_can_interrupt_a_wait(self, pool):
        def interrupt(number, frame):
            raise LookupError

        before = signal.signal(signal.SIGUSR1, interrupt)
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGUSR1)).start()
        try:
            with pytest.raises(LookupError):
                values(pool, 1000, sleep=0.5)
        finally:
            signal.signal(signal.SIGUSR1, before)


def test_a_dead_worker_is_replaced_but_not_for_ever(cluster, tmp_path):
    notices = []
    with open_pool(cluster, notices, retries=1) as pool:
        assert values(pool, 200, folder=tmp_path, script={90: ("die", 1)}) == list(range(200))
        assert len(notices) == 1 and "died" in notices[0]
        with pytest.raises(
            GeorceError, match=r"1 of 1 in this round failed on each of 2 attempts.*died"
        ):
            values(pool, 1, folder=tmp_path, script={0: ("die", 99)})
    assert attempts(tmp_path, 0) == 2


def test_a_hung_worker_is_replaced_and_a_slow_one_is_not(cluster, tmp_path):
    notices = []
    with open_pool(cluster, notices, workers=1, stall_seconds=2) as pool:
        first = column(pool, "pid", 1)
        notices.clear()  # a loaded machine may have starved a worker at its start
        assert column(pool, "pid", 1, folder=tmp_path, script={0: ("compute", 1)}) == first
        assert notices == []
        with serve(folder=tmp_path) as store:  # which fails for longer than a worker may be idle
            back = time.monotonic() + 3
            store.fault = lambda method, path: 503 if time.monotonic() < back else None
            assert column(pool, "pid", 1, fetch=store.url) == first
        assert notices[0].startswith(f"Waiting for {store.url} (HTTP 503)")
        assert notices[1:] == ["The store answers again."]
        notices.clear()
        script = {1: ("deadlock", 1), 3: ("freeze", 1)}
        assert values(pool, 5, folder=tmp_path, script=script) == list(range(5))
        assert len(notices) >= 2 and all("did no work" in notice for notice in notices)
        wait_for(
            lambda: len(actors_under(cluster.process.pid, "ScriptedActor")) == 1,
            "the hung workers to end",
        )


def test_an_idle_worker_overtakes_one_that_never_finishes(cluster, tmp_path):
    with open_pool(cluster, stall_seconds=6) as pool:
        workers = [psutil.Process(pid) for pid in all_pids(pool, 2)]
        assert values(pool, 300, folder=tmp_path, script={4: ("spin", 1)}) == list(range(300))
        assert values(pool, 10) == list(range(10))
    wait_for(lambda: not any(map(is_alive, workers)), "the workers to be released")


def test_workers_share_a_gpu_and_its_memory(cluster, idle):
    names = ["CUDA_VISIBLE_DEVICES", "JAX_PLATFORMS", "XLA_CLIENT_MEM_FRACTION"]
    with open_pool(cluster, gpus_per_worker="auto") as pool:
        assert "2 Ray workers with 0.5 GPU each" in pool.description
        all_pids(pool, 2)
        assert (
            column(pool, "variables", 8, read=names, sleep=0.02) == [["0", "cuda,cpu", "0.425"]] * 8
        )


def test_a_run_that_gpus_would_not_repay_takes_the_cores_and_says_so(cluster, idle):
    with open_pool(cluster, work=Work(cores=60, host=6), gpus_per_worker="auto") as pool:
        assert "2 Ray workers with 1 CPU each" in pool.description
        assert "about 33 s with GPUs, against 30 s on the cores" in pool.description
        assert column(pool, "variables", 1, read=["JAX_PLATFORMS"]) == [["cpu"]]


def test_gpus_whose_cores_other_work_holds_are_left_alone(cluster, idle):
    with open_pool(cluster) as holder:
        all_pids(holder, 2)
        node = cluster.add_node(cpus=1)
        with open_pool(cluster, workers=None, gpus_per_worker="auto") as pool:
            assert "the free GPUs do not hold" in pool.description
            assert column(pool, "variables", 1, read=["JAX_PLATFORMS"]) == [["cpu"]]
    kill_tree(node)


def test_each_run_of_a_sweep_makes_its_own_choice(cluster, idle):
    found, reading = [], Work(cores=1e5, host=9e4, gpu=10)
    with launch.keeping_workers():
        for work in (LONG, LONG, reading, LONG):
            with open_pool(cluster, work=work, gpus_per_worker="auto") as pool:
                (variables,) = column(pool, "variables", 1, read=["JAX_PLATFORMS"])
                found.append((*variables, all_pids(pool, 2)))
    assert [platforms for platforms, _ in found] == ["cuda,cpu", "cuda,cpu", "cpu", "cuda,cpu"]
    assert found[0] == found[1]


def test_what_is_free_is_known_without_rays_private_module(cluster, idle, monkeypatch):
    with open_pool(cluster, workers=1, gpus_per_worker=0.25) as pool:
        values(pool, 1)
        wait_for(lambda: ray.available_resources().get("CPU") == 1, "Ray to count the worker")
        (told,) = compat.free_resources().values()
        monkeypatch.delattr("ray._private.state.available_resources_per_node")
        (dealt,) = compat.free_resources().values()
    assert (told["CPU"], told["GPU"]) == (dealt["CPU"], dealt["GPU"]) == (1, 0.75)


def test_a_gpu_that_jax_cannot_use_is_an_error(cluster, monkeypatch):
    monkeypatch.setattr(worker, "Actor", Actor)
    with (
        open_pool(cluster, workers=1, gpus_per_worker=1) as pool,
        pytest.raises(GeorceError, match=r"JAX cannot use it.*georce-fm\[cuda\]"),
    ):
        values(pool, 1)


@pytest.mark.parametrize(("workers", "gpus", "room"), [(3, 0, 2), (2, 1, 1), (2, 0.6, 1)])
def test_more_than_the_cluster_has_is_refused(cluster, workers, gpus, room):
    with pytest.raises(InputError, match=f"2 CPUs and 1 GPUs, which hold {room}"):
        open_pool(cluster, workers=workers, gpus_per_worker=gpus)


def test_a_wait_for_room_ends(cluster, monkeypatch):
    with open_pool(cluster, workers=1, gpus_per_worker=1) as holder:
        values(holder, 1)
        monkeypatch.setattr(supervisor, "START_SECONDS", 0)
        with (
            open_pool(cluster, workers=1, gpus_per_worker=1, wait_seconds=1) as pool,
            pytest.raises(GeorceError, match="no room for a worker of 1 CPU and 1 GPU"),
        ):
            values(pool, 1)


def test_a_node_that_joins_is_used_and_its_loss_is_survived(cluster):
    notices = []
    with open_pool(cluster, notices, workers=None) as pool:
        all_pids(pool, 2)
        node = cluster.add_node(cpus=1)
        assert all_pids(pool, 3) & {each.pid for each in psutil.Process(node).children(True)}
        seen = []
        for part in answers(pool, {"sleep": 0.01}, batches(200)):
            seen.append(int(part["value"][0]))
            if len(seen) == 20:
                kill_tree(node)
        assert seen == list(range(200))
        assert len(notices) == 1


def test_workers_start_before_the_data_are_known(cluster):
    wait_for(lambda: not actors_under(cluster.process.pid, "ScriptedActor"), "a quiet cluster")
    launch.warm_up(ClusterOptions(address=cluster.address, workers=1, gpus_per_worker=0))
    (early,) = wait_for(lambda: actors_under(cluster.process.pid, "ScriptedActor"), "a worker")
    with open_pool(cluster, workers=1) as pool:
        assert column(pool, "pid", 1) == [early.pid]


def test_workers_move_to_gpus_that_join(cluster, idle):
    def shares():
        found = column(pool, "variables", 8, read=["XLA_CLIENT_MEM_FRACTION"], sleep=0.02)
        return {share for (share,) in found}

    with open_pool(cluster, work=Work(1e5, 10, 1e3), gpus_per_worker="auto") as pool:
        assert shares() == {"0.425"}
        node = cluster.add_node(cpus=1, gpus=1)
        wait_for(lambda: shares() == {"0.85"}, "a whole GPU a worker")
        all_pids(pool, 2)
    kill_tree(node)


def test_a_wrong_token_is_named(cluster, monkeypatch):
    launch.shut_down()
    monkeypatch.setenv("RAY_AUTH_TOKEN", "0" * 64)
    with pytest.raises(GeorceError, match="RAY_AUTH_TOKEN"):
        open_pool(cluster)


def test_an_address_where_nothing_listens_is_named():
    with dead_address() as address, pytest.raises(GeorceError, match=f"answers at {address}"):
        connection.connect(address)
