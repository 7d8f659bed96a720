"""What the work of a linear solve costs on each platform. Every choice of solver rests on this."""

from typing import NamedTuple

import jax


class Costs(NamedTuple):
    """Times in nanoseconds. Only their ratios matter."""

    kernel: float  # to launch one
    stream: float  # for each number that a sparse product or a solve reads
    scatter: float  # for each entry that a factorisation writes
    multiply: float  # for each multiplication in a product of dense blocks
    worth_compiling: float  # the least saving in a cell that pays for compiling a second solver
    # A band is eliminated one state after the other, so it must be narrow and short. At the widest
    # it compiles in half the time of a dissection, and runs up to twice as long.
    widest_band: int
    longest_band: int  # in widths


_COSTS = {
    # Measured on two cores of an AMD EPYC.
    "cpu": Costs(150, 0.4, 6, 0.05, 5e6, 23, 128),
    # Not measured: from the launch latency, bandwidth and arithmetic of a data-centre GPU.
    "accelerator": Costs(4000, 0.01, 0.1, 0.0005, 5e6, 23, 0),
}


def costs() -> Costs:
    return _COSTS["cpu" if jax.default_backend() == "cpu" else "accelerator"]
