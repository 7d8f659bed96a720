"""What a batch of gradients would ask of a GPU. These are counts, not timings."""

from . import gpu_compiler
from .isolation import Failure, isolated
from .problems import well
from .report import Options
from .solvers.product import final_mean

# The grid, the batch, and the targets for launches and GiB.
CASES = {"small": ((9, 7), 4096, 850, 0.95), "large": ((65, 49), 64, 5500, 1.7)}


def _counts(shape: tuple[int, int], batch: int) -> tuple[int, int, float]:
    call = final_mean(well(shape, 200.0, batch), 1e-3, "gradient", throw=False)
    compiled = gpu_compiler.compile_for_h100(call.func, *call.args)
    counts = gpu_compiler.count(compiled.as_text())
    return counts["launches"], counts["waits"], gpu_compiler.memory(compiled) / 2**30


def launches(name: str, options: Options) -> None:
    if not gpu_compiler.is_installed():
        raise Failure('needs `pip install ".[gpu-compiler]"` and JAX_PLATFORMS=cpu')
    shape, batch, most_launches, most_memory = CASES[name]
    count, waits, memory = isolated(options.time_out, _counts, shape, batch)
    print(f"  {batch} wells of {shape[0]} x {shape[1]} on an H100, with {waits} waits for the host")
    options.at_most("launches", count, most_launches)
    options.at_most("GiB", memory, most_memory)
