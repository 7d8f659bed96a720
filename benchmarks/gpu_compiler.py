"""Compiling for a GPU that is not there, and counting what the program would launch.

It needs the extra `gpu-compiler`, and JAX_PLATFORMS=cpu.
"""

import collections
import functools
import importlib.util
import re
from collections.abc import Callable
from typing import Any

import jax
from jax.experimental import topologies

# From NVIDIA's data sheet, in the text form of XLA's `GpuTargetConfigProto`.
_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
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
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_929_347_584,
}
_SOFTWARE = "dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 8 }"
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%\S+ = .*? ([a-z][a-z-]*)\((.*)")


def is_installed() -> bool:
    return importlib.util.find_spec("jax_cuda12_plugin") is not None


@functools.cache
def _device() -> Any:
    card = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'gpu_device_info {{ {card} }} platform_name: "CUDA" {_SOFTWARE}'
    topology = topologies.get_topology_desc("one", "cuda", target_config=target, topology="1x1x1")
    return topology.devices[0]


def compile_for_h100(function: Callable, *arguments: Any) -> Any:
    there = jax.sharding.SingleDeviceSharding(_device())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes).compile()


def memory(compiled: Any) -> int:
    """Bytes on the device: arguments, results and work space."""
    sizes = compiled.memory_analysis()
    return sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes


def count(program: str) -> collections.Counter:
    """Of the text of a compiled program, with every branch taken and each loop of unknown length
    run once: its "launches", and its "waits" for the host at such loops and at branches."""
    bodies: dict[str, list[tuple[str, ...]]] = {}
    for line in program.splitlines():
        if header := re.match(r"(ENTRY )?(%\S+) \(.*\{$", line):
            body = bodies["entry" if header[1] else header[2]] = []
        elif instruction := _INSTRUCTION.match(line):
            body.append(instruction.groups())

    @functools.cache
    def total(name: str) -> collections.Counter:
        counts = collections.Counter()
        for operation, rest in bodies[name]:
            if operation not in ("while", "conditional", "call"):
                counts["launches"] += operation not in _FREE and not operation.endswith("-done")
                continue
            passes = re.search(r'"known_trip_count":\{"n":"(\d+)"', rest)
            counts["waits"] += operation != "call" and not passes
            called = [word for word in re.findall(r"%[\w.-]+", rest) if word in bodies]
            for inner in re.findall(r"body=(%[\w.-]+)", rest) if passes else called:
                for key, number in total(inner).items():
                    counts[key] += number * (int(passes[1]) if passes else 1)
        return counts

    return total("entry")
