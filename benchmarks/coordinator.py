"""How busy one coordinator keeps a thousand workers: `python -m benchmarks.coordinator`.

The solver, the pool, the supervisor and the checkpoints are real. The workers are simulated: they
answer with real sums after a set time a batch. The rows are one batch of S¹⁰, repeated.

The CPU time of a call to a real Ray actor is measured first, and all of it is charged to the
coordinator's one thread. Time counts from the first update or pass to the result.
"""

import argparse
import queue
import time
from contextlib import ExitStack, closing
from dataclasses import replace
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from unittest.mock import Mock, patch

import numpy as np

import georce
from benchmarks.simulated import CallCost, SimulatedActor, World
from georce.geometry.sampling import sample
from georce.pipeline.config import load_config
from georce.pipeline.coordinator import Position, coordinate
from georce.pipeline.run import journal
from georce.pipeline.run.run_folder import RunFolder
from georce.solver.driver import Solver
from georce.solver.protocol import Layout, Selection
from georce.solver.schedule import BATCH_ROWS
from georce.storage import locks
from georce.storage.generate import generate
from georce.storage.source import Source
from georce.workers import devices, launch
from georce.workers.batch import BatchWorker, WorkerSpec
from georce.workers.options import ClusterOptions
from georce.workers.ray import connection, private_ray, supervisor
from georce.workers.ray.pool import RayPool
from georce.workers.ray.worker import Worker

SPACE, DIMENSION = georce.manifold("sphere"), 10
# A batch is 5.8 MB, so a GPU waits for its store, at some 300 MB/s. One CPU core takes the second.
GPU_SECONDS, CPU_SECONDS = 0.02, 0.27
# Rows, workers, and seconds a batch.
CASES = (
    (10**10, 100, GPU_SECONDS),
    (10**10, 1000, GPU_SECONDS),
    (10**11, 1000, GPU_SECONDS),
    (10**10, 1000, CPU_SECONDS),
)
MEASURED_CALLS = 4000


class Repeated(BatchWorker):
    """A worker on a small store, which it takes to be repeated without end."""

    def __init__(self, source: Source) -> None:
        super().__init__(WorkerSpec(SPACE, source))
        self._blocks = len(source.block_weights)

    def run(self, query, batch, upcoming=None):  # noqa: ANN001, ANN201
        whole = Selection() if query.selection.is_drawn else query.selection
        return super().run(replace(query, selection=whole), tuple(range(self._blocks)))


def ray_call_cost() -> CallCost:
    """Of calls with a request's and a reply's usual bytes, sent in waves as the pool sends them."""
    connection.connect(private_ray.start(1, use_gpus=False))
    import ray

    class Echo:
        def run(self, *arguments: object) -> tuple[bytes, float, None]:
            return bytes(4000), 0.0, None

    actor, inbox = ray.remote(Echo).remote(), queue.SimpleQueue()
    ray.get(actor.run.remote())
    sending, began = 0.0, time.process_time()
    for _ in range(MEASURED_CALLS // 100):
        before = time.thread_time()
        for _ in range(100):
            call = actor.run.remote(0, [bytes(2000)], 0, [(0, 1, 2, 3)], (4, 5, 6, 7))
            call.future().add_done_callback(lambda done, call=call: inbox.put((done, call)))
        sending += time.thread_time() - before
        for _ in range(100):
            inbox.get()[0].result()
    total = time.process_time() - began
    launch.shut_down()
    return CallCost(sending / MEASURED_CALLS, (total - sending) / MEASURED_CALLS)


def simulated_pool(world: World, workers: int, stack: ExitStack) -> RayPool:
    def actors(placement: object, count: int) -> list[Worker]:
        return [Worker(SimulatedActor(world), had_room=True) for _ in range(count)]

    stack.enter_context(patch("georce.workers.ray.sharing.INLINE_BYTES", np.inf))
    inbox = SimpleNamespace(SimpleQueue=lambda: world, Empty=queue.Empty)
    stack.enter_context(
        patch.multiple(supervisor, ray=Mock(), time=world, queue=inbox, launch=actors)
    )
    stack.enter_context(
        patch.object(journal, "time", SimpleNamespace(monotonic=world.monotonic, time=time.time))
    )
    placement, options = Mock(wanted=lambda placed: workers), ClusterOptions()
    return RayPool(supervisor.Supervisor(None, placement, options, print), options)


def simulate(
    source: Source, rows: int, workers: int, world: World, method: str
) -> tuple[float, float, int, int]:
    """The seconds, the share of them that workers were busy, the calls, and the rounds."""
    blocks = rows // BATCH_ROWS * len(source.block_weights)
    sums = np.broadcast_to(source.block_sums.mean(axis=0), (blocks, DIMENSION + 1))
    weights = np.full(blocks, float(source.block_rows))
    layout = Layout(blocks * source.block_rows, source.block_rows, weights, lambda: sums, None)
    solver_keys = {"method": method, "geodesics": "georce"}
    config = load_config({"data": "points.zarr", "manifold": "sphere", "solver": solver_keys})
    solver = Solver(SPACE.bind(source.point_shape), config.solver, layout)
    with ExitStack() as stack:
        pool, folder = (
            simulated_pool(world, workers, stack),
            stack.enter_context(TemporaryDirectory()),
        )
        lock = locks.acquire(folder, print)
        stack.callback(lock.release)
        notes = journal.Journal(RunFolder(folder), lock, solver, config, print)
        marks = []

        def observe(position: Position, batches: int) -> None:
            notes.record(position)
            notes.save_if_due()
            if not batches and not position.state.rounds:
                solver.plan(position.state)  # orders the blocks, once for the whole run
                marks[:] = world.monotonic(), world.busy_seconds, world.calls

        state = coordinate(solver, pool, notes.position, observe)
        assert solver.solution(state).statuses == ["converged"]
        seconds, busy, calls = np.subtract(
            (world.monotonic(), world.busy_seconds, world.calls), marks
        )
    return seconds, busy / workers / seconds, int(calls), state.rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--case", nargs=3, type=float, action="append", metavar=("ROWS", "WORKERS", "SECONDS")
    )
    parser.add_argument("--call-ms", nargs=2, type=float, metavar=("SENDING", "RECEIVING"))
    parser.add_argument("--method", default="auto", choices=("auto", "full"))
    options = parser.parse_args()
    devices.configure_process()
    cost = CallCost(*np.divide(options.call_ms, 1e3)) if options.call_ms else ray_call_cost()
    print(f"A call costs {cost.sending * 1e3:.2f} ms, and its reply {cost.receiving * 1e3:.2f} ms.")
    print("| Rows | Workers | A batch | Rounds | Calls | Seconds | Busy |")
    print("|--:|--:|--:|--:|--:|--:|--:|")
    with TemporaryDirectory() as folder:
        source = generate(
            f"{folder}/points.zarr",
            BATCH_ROWS,
            lambda rng, n: sample(SPACE, DIMENSION, n, rng),
            0,
            {},
        )
        with closing(Repeated(source)) as real:
            for rows, workers, batch_seconds in options.case or CASES:
                world = World(real, batch_seconds, cost)
                seconds, busy, calls, rounds = simulate(
                    source, int(rows), int(workers), world, options.method
                )
                print(
                    f"| {rows:.0e} | {workers:,.0f} | {batch_seconds * 1e3:g} ms "
                    f"| {rounds} | {calls:,} | {seconds:.1f} | {busy:.1%} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
