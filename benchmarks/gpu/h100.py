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
from jax.interpreters import mlir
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
# These spare the last stages, from kernels to machine code, which change no count and no result.
HASTY = {
    "xla_backend_optimization_level": 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_gpu_disable_gpuasm_optimizations": True,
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
            compiled = _dumping(lowered, folder)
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
                    _dumping(self._lowered("cpu"), folder)
                text = _dumped(folder)
        loaded = _for_cpu(text)
        return lambda leaves: results.unflatten(loaded.execute(leaves))

    @cached_property
    def on_cpu(self) -> Callable[[list[Any]], Any]:
        """Quicker than that: with the GPU's shapes and loops, but compiled for the CPU."""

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


def _dumping(lowered: Any, folder: str) -> Any:
    """Compiles past the cache, whose code would leave no dump."""
    dump = {
        "xla_dump_to": folder,
        "xla_dump_hlo_pass_re": "^layout-assignment$",
        "xla_dump_large_constants": True,
    }
    with patch("jax._src.compilation_cache.is_cache_used", lambda _: False):
        return lowered.compile(dump | HASTY)


def _dumped(folder: str) -> str:
    return min(Path(folder).glob("*before_layout-assignment*")).read_text()


def _for_cpu(text: str) -> Any:
    """Compiles the text of an HLO module."""
    text = re.sub(r", (sharding|frontend_attributes)=\{.*?\}(?=$|, \w+=)", "", text, flags=re.M)
    module = _hlo.hlo_module_from_text(text).as_serialized_hlo_module_proto()
    with mlir.make_ir_context():
        text = str(mlir.ir.Module.parse(_jax.mlir.hlo_to_stablehlo(module)))
    # The CPU has no sinh and the like, but expands them under these other names.
    text = re.sub(r"mhlo\.(a?(?:sin|cos|tan)h?) (\S+) : (\S+)", r"chlo.\1 \2 : \3 -> \3", text)
    cpu, options = get_backend("cpu"), _jax.CompileOptions()
    with device.on_cpu():
        options.env_option_overrides = list((compiling.options("unoptimised") or {}).items())
    return cpu.compile_and_load(text, cpu.devices()[:1], options)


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
    ):
        yield listed
