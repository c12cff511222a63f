"""Which device, and how many threads, JAX uses in a process that georce owns."""

import os
import pkgutil
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

from georce.errors import GeorceError
from georce.workers import compile_cache
from georce.workers.environment import temporary_variables

# Work is spread by process, not by thread. A fixed thread count also fixes the order of every
# sum, which makes the answer the same to the last bit wherever a batch runs.
ONE_THREAD = {
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
}

# What is left of a worker's share of a GPU holds its CUDA context and libraries.
GPU_MEMORY_SHARE = 0.85

# Without these, a GPU adds in the order in which its threads arrive, and each process picks its
# kernels by timing them. Either would change the last bits from worker to worker.
DETERMINISTIC_GPU = "--xla_gpu_deterministic_ops=true --xla_gpu_autotune_level=0"

_GPU_DRIVERS = (Path("/dev/nvidiactl"), Path("/dev/dxg"))  # Linux, and Linux under Windows


def configure_process() -> None:
    """Put this process on one CPU thread, with compiled code cached on disk.

    Call it before NumPy is imported and JAX computes anything, and never in a user's process.
    """
    os.environ.update(cpu_environment())
    start_jax("cpu")


def cpu_environment() -> dict[str, str]:
    """Variables for a process that must leave the GPUs to others."""
    return {**ONE_THREAD, "JAX_PLATFORMS": "cpu"}


def gpu_environment(share: float, memory_fraction: float | None) -> dict[str, str]:
    """Variables for a worker that holds `share` of the GPU that Ray shows it."""
    return {
        **ONE_THREAD,
        "JAX_PLATFORMS": "cuda,cpu",  # calls that are too small for the GPU stay on the host
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "XLA_CLIENT_MEM_FRACTION": f"{memory_fraction or GPU_MEMORY_SHARE * share:.4g}",
        "XLA_PYTHON_CLIENT_MEM_FRACTION": "",  # its older name: JAX refuses to have both
        # TF32, the default for float32 products, keeps only three decimal digits.
        "JAX_DEFAULT_MATMUL_PRECISION": "highest",
    }


@contextmanager
def on_cpu() -> Iterator[None]:
    """Keep this thread's JAX off the GPUs, which workers need, in a process that is not ours."""
    from georce.geometry.backend import device

    # If JAX starts here, it must not claim three quarters of a GPU that it will not use.
    name = "XLA_PYTHON_CLIENT_PREALLOCATE"
    with temporary_variables({name: os.environ.get(name, "false")}):
        host = device.on_cpu()
    with host:
        yield


def start_jax(platforms: str) -> None:
    """Tie JAX to `platforms`, as in JAX_PLATFORMS, and give it the compilation cache."""
    if platforms != "cpu":  # the node's own flags come last, and so win
        os.environ["XLA_FLAGS"] = f"{DETERMINISTIC_GPU} {os.environ.get('XLA_FLAGS', '')}".strip()

    import jax

    jax.config.update("jax_platforms", platforms)
    compile_cache.install()


def require_gpu(node: str) -> None:
    """Raise unless JAX computes on a GPU, as it would otherwise use the CPU in silence."""
    import jax

    try:
        if (found := jax.default_backend()) == "gpu":
            return
        cause = f"it found only {found}"
    except (RuntimeError, AssertionError) as error:  # JAX asserts when it sees no device at all
        cause = str(error).partition("\n")[0] or "it found no CUDA device"
    raise GeorceError(
        f"Ray gave a worker on {node} a GPU, but JAX cannot use it ({cause}). Install "
        "georce-fm[cuda] and an NVIDIA driver on that node, or set cluster.gpus_per_worker to 0."
    )


def shows_gpu() -> bool:
    """Whether this machine has NVIDIA's driver, and this process may use its GPUs."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not is_hidden and any(map(Path.exists, _GPU_DRIVERS))


def has_usable_gpu() -> bool:
    """Whether this machine shows an NVIDIA GPU and JAX's plugin for it, without starting either."""
    plugins = find_spec("jax_plugins") if shows_gpu() else None
    folders = list(plugins.submodule_search_locations or ()) if plugins else []
    return any("cuda" in module.name for module in pkgutil.iter_modules(folders))
