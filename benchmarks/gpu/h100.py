"""Compiles georce's launches for an H100, with XLA's own GPU compiler and no device.

It needs JAX's CUDA plugin on the path, which `make test-gpu` installs in `build/cuda`.
"""

import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import jax
from jax._src.lib import _jax
from jax.experimental import topologies
from jax.extend.backend import get_backend
from jaxlib import _hlo

from georce.geometry.backend import compiling, device, linalg
from georce.workers import devices

# NVIDIA's figures for the SXM card: bytes, bytes a second, and float64 operations a second.
MEMORY, BANDWIDTH, FLOPS = 80 * 10**9, 3.35e12, 34e12
PROPERTIES = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": MEMORY,
    "memory_bandwidth": int(BANDWIDTH),
    "l2_cache_size": 50 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 227 * 1024,
    "shared_memory_per_core": 228 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{major: 9}",
}


def configure_process() -> None:
    """With a GPU worker's flags. Of two CPU devices, one plays the card and the other the host."""
    os.environ["XLA_FLAGS"] = (
        f"{devices.DETERMINISTIC_GPU} --xla_force_host_platform_device_count=2"
    )
    devices.configure_process()


@cache
def _card() -> Any:
    fields = " ".join(f"{name}: {value}" for name, value in PROPERTIES.items())
    text = f'platform_name: "CUDA" dnn_version_info {{major: 9}} gpu_device_info {{{fields}}}'
    found = topologies.get_topology_desc("", "cuda", target_config=text, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(found.devices[0])


@dataclass(frozen=True)
class Program:
    """What JAX would compile for a launch."""

    function: Callable[..., Any]
    static: Any
    nesting: Any
    kinds: tuple  # the shape and type of each array

    @property
    def name(self) -> str:
        return getattr(self.static, "__name__", self.function.__name__).strip("_")

    def on_leaves(self, leaves: list[Any]) -> Any:
        return self.function(self.static, *self.nesting.unflatten(leaves))

    @cached_property
    def compiled(self) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            lowered = self._lowered("cuda")
            compiled = lowered.compile(_dumping(folder))
            self.__dict__["_rewriting"] = _dumped(folder), jax.tree.structure(lowered.out_info)
        return compiled

    @property
    def bytes(self) -> int:
        """Of the card's memory, while it runs."""
        found = self.compiled.memory_analysis()
        return found.argument_size_in_bytes + found.output_size_in_bytes + found.temp_size_in_bytes

    @cached_property
    def rewritten(self) -> Callable[[list[Any]], Any]:
        """For the CPU, after every pass of the GPU's compiler up to the choice of layouts."""
        assert self.compiled
        text, results = self.__dict__["_rewriting"]
        if "custom-call(" in text:  # LAPACK stands in for cuSOLVER, and stops the compiler later
            with tempfile.TemporaryDirectory() as folder:
                with suppress(jax.errors.JaxRuntimeError):
                    self._lowered("cpu").compile(_dumping(folder))
                text = _dumped(folder)
        text = re.sub(r", (sharding|frontend_attributes)=\{.*?\}(?=$|, \w+=)", "", text, flags=re.M)
        module = _hlo.hlo_module_from_text(text).as_serialized_hlo_module_proto()
        cpu = get_backend("cpu")
        loaded = cpu.compile_and_load(_jax.mlir.hlo_to_stablehlo(module), cpu.devices()[:1])
        return lambda leaves: results.unflatten(loaded.execute(leaves))

    @cached_property
    def on_cpu(self) -> Callable[[list[Any]], Any]:
        """Quicker than that: with the GPU's shapes and loops, but tuned and compiled for the CPU."""

        def tuned(leaves: list[Any]) -> Any:
            with (
                patch.object(linalg, "is_cpu", lambda: True),
                patch.object(compiling, "is_cpu", lambda: True),
            ):
                return self.on_leaves(leaves)

        with device.on_cpu():
            return jax.jit(tuned, compiler_options=compiling.options("optimised"))

    def _lowered(self, platform: str) -> Any:
        shapes = [jax.ShapeDtypeStruct(*kind, sharding=_card()) for kind in self.kinds]
        with device.numerics(), patch.object(jax, "default_backend", lambda: "gpu"):
            traced = jax.jit(partial(self.on_leaves), keep_unused=True).trace(shapes)
            return traced.lower(lowering_platforms=(platform,))


def _dumping(folder: str) -> dict[str, Any]:
    return {
        "xla_dump_to": folder,
        "xla_dump_hlo_pass_re": "^layout-assignment$",
        "xla_dump_large_constants": True,
        # These spare the last stages, from kernels to machine code, whose result never runs.
        "xla_backend_optimization_level": 0,
        "xla_gpu_disable_gpuasm_optimizations": True,
    }


def _dumped(folder: str) -> str:
    return min(Path(folder).glob("*before_layout-assignment*")).read_text()


@contextmanager
def simulated(
    run: Callable[[Program, list[Any]], Any], memory: int = MEMORY
) -> Iterator[list[Program]]:
    """Has georce take a GPU's branches, and gives its launches to `run`. It lists the programs."""
    programs: dict[Program, Program] = {}
    listed: list[Program] = []
    on_host = compiling.jit

    def launch(function: Callable[..., Any], static: Any, *arguments: Any) -> Any:
        leaves, nesting = jax.tree.flatten(jax.device_put(arguments, jax.devices()[0]))
        new = Program(function, static, nesting, tuple((x.shape, x.dtype) for x in leaves))
        if programs.setdefault(new, new) is new:
            listed.append(new)
        return run(programs[new], leaves)

    def jit(function: Callable[..., Any], profile: compiling.Profile) -> Any:
        return on_host(function, profile) if device.is_cpu() else partial(launch, function)

    with (
        patch.object(jax, "default_backend", lambda: "gpu"),
        patch.object(device, "gpu_bytes", lambda: memory),
        patch.object(compiling, "jit", jit),
        # Compiled code that comes from a cache leaves no dump.
        jax._src.config.enable_compilation_cache(False),
    ):
        yield listed
