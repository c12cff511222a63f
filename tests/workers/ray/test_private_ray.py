"""The Ray that georce starts for itself, as seen from outside the program that uses it."""

import ipaddress
import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import scripted_worker
from ray_cluster import dead_address, is_alive, kill_tree, wait_for

PROGRAM = """
import json, os, signal, sys
from types import SimpleNamespace
from georce.errors import GeorceError
from georce.workers import launch
from georce.workers.ray import private_ray
from georce.workers.options import ClusterOptions

def traces():
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    return dict(os.environ), handlers, sys.excepthook

signal.signal(signal.SIGTERM, lambda *details: None)
before, options = traces(), ClusterOptions(executor="ray", workers=1)
# Ray would keep values of this size in its object store, and end this process on losing them.
large = {"offset": bytearray(10**6), "width": 10**5}
spec = SimpleNamespace(source=SimpleNamespace(block_weights=[1]), ballast=large)
for _ in range(3):
    launch.warm_up(options)
    from georce.workers.ray import connection
    with connection._process_state_restored():  # only the test needs Ray this early
        from georce.workers.ray import worker
        from scripted_worker import ScriptedActor, answers
    worker.Actor = ScriptedActor
    pool = launch.open_pool(spec, options, 0, print)
    (part,) = answers(pool, {"read": ["HOME"]}, [(0,)])
    unread = answers(pool, large, [(7,)] * 20)
    assert next(unread)["value"].tolist() == [7] * 10**5
    seen = [traces() == before, part["variables"][0], str(private_ray._head.folder)]
    print(json.dumps(seen), flush=True)
    input()
    try:
        list(answers(pool, {}, [(0,)]))
    except GeorceError as error:
        print(error, flush=True)
    pool.close()
    launch.shut_down()
"""


def test_it_stays_on_loopback_leaves_no_trace_and_ends_with_its_owner(tmp_path):
    variables = {
        # None of the settings that keep the other tests on loopback: the product must make them.
        **{name: value for name, value in os.environ.items() if not name.startswith("RAY_")},
        "PYTHONPATH": str(Path(scripted_worker.__file__).parent),
        "HOME": str(tmp_path),
    }
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with (
        dead_address() as decoy,
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM], env=variables | {"RAY_ADDRESS": decoy}, **pipes
        ) as program,
    ):
        try:
            owner = psutil.Process(program.pid)
            # A node that is terminated tells the head, and so the owner. One that is killed cannot.
            for end in (psutil.Process.terminate, psutil.Process.kill):
                processes, folder = inspect(program, owner, tmp_path)
                end(next(process for process in processes if process.name() == "raylet"))
                wait_for_end(processes, "its node")
                assert not folder.exists()
                print(file=program.stdin, flush=True)
                assert "Ray on this machine is gone" in program.stdout.readline()

            processes, folder = inspect(program, owner, tmp_path)
            program.send_signal(signal.SIGKILL)
            wait_for_end(processes, "its owner")
            assert not folder.exists()
            assert not (tmp_path / ".ray").exists()
        finally:
            kill_tree(program.pid)


def wait_for_end(processes, cause):
    wait_for(lambda: not any(map(is_alive, processes)), f"Ray to end with {cause}")


def inspect(program, owner, home):
    is_unchanged, workers_home, folder = json.loads(program.stdout.readline())
    assert is_unchanged
    assert workers_home == str(home)
    processes = owner.children(recursive=True)
    sockets = [each for process in (owner, *processes) for each in process.net_connections()]
    hosts = {end.ip.removeprefix("::ffff:") for each in sockets for end in each[3:5] if end}
    assert hosts and all(ipaddress.ip_address(host).is_loopback for host in hosts)
    return processes, Path(folder)
