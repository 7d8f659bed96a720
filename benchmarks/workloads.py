"""The workloads that set the product beside its peers, and their targets."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import ajcjax as ajc

from . import channel, network, references, toggle
from .problems import cube, glass, hypercube, well
from .solvers import Mode, Solver, cvodes, diffrax, product, scipy


class Side(NamedTuple):
    name: str
    solver: Solver
    mode: Mode
    # The search for the loosest tolerance starts at 10^-digits. None: it takes no tolerance.
    digits: int | None
    # How many times faster the product should be than the fastest peer of this family.
    target: float | None = None
    time_out: float = float("inf")  # for a peer that has lost by far when it takes so long

    @property
    def family(self) -> str:
        return self.name.split()[0]


class Workload(NamedTuple):
    problem: Callable[[], Any]
    product: Side
    peers: list[Side]
    reference: Callable[[Any], Any] = references.tight
    value_error: float = 1e-6
    gradient_cost: float | None = 3  # in values. None: another workload measures it.
    lead: float | None = None  # over the fastest of all peers
    memory_gib: float | None = None


_VARIANTS = {
    "BDF": {},
    "BDF compiled": cvodes.COMPILED,
    "BDF forward": {"adjoint": False},
    "Adams": cvodes.ADAMS,
    "Adams compiled": cvodes.ADAMS | cvodes.COMPILED,
}


def _cvodes(
    variant: str,
    digits: int,
    target: float | None = None,
    solver: Callable = cvodes.final_mean,
    mode: Mode = "gradient",
    time_out: float = 90,
    **options: Any,
) -> Side:
    solver = partial(solver, **_VARIANTS[variant], **options)
    return Side(f"CVODES {variant}", solver, mode, digits, target, time_out)


def _diffrax(name: str, digits: int, checkpoints: int, target: float | None = None) -> Side:
    solver = partial(diffrax.final_mean, name, checkpoints)
    return Side(f"diffrax {name}", solver, "gradient", digits, target)


def _bdf(digits: int, target: float | None = None) -> Side:
    return Side("SciPy BDF, value only", scipy.bdf, "value", digits, target, 60)


def _mean(problem: Callable[[], Any], *peers: Side, **options: Any) -> Workload:
    own = Side("ajcjax", product.final_mean, "gradient", 3)
    return Workload(problem, own, list(peers), **options)


def _trace(samples: int, mode: Mode, target: float | None, cost: float | None) -> Workload:
    return Workload(
        partial(channel.sine_protocol, samples),
        Side("ajcjax", product.trace, mode, 5),
        [_cvodes(name, 8, target, cvodes.trace, mode) for name in ("BDF", "Adams")],
        partial(references.trace, mode=mode),
        gradient_cost=cost,
    )


def _network(duration: float) -> Workload:
    peers = (
        _cvodes("BDF", 7, time_out=15, **cvodes.SHORT_STRETCHES),
        _cvodes("BDF forward", 8, time_out=15),
        _bdf(8)._replace(time_out=15),
    )
    return _mean(partial(network.lj38, duration), *peers, reference=references.differences, lead=1)


def workloads(quick: bool) -> dict[str, Workload]:
    """Quick mode shrinks every problem, so the targets do not apply to it."""
    cells, shrink, samples = (40, 4, 800) if quick else (200, 1, 80_000)
    coarse, tilted, fine = ((k // shrink + 1, 3 * k // 4 // shrink + 1) for k in (64, 80, 128))
    cheaper = partial(references.tight, rtol=1e-7)
    return {
        # The product and cmdtools use the same cells, so all are held to the error of that grid.
        "paper": Workload(
            partial(int, cells),
            Side("ajcjax", product.paper, "value", None),
            [
                Side("cmdtools", scipy.cmdtools_paper, "value", None, 1000),
                _cvodes("BDF", 3, None, cvodes.paper, "value"),
            ],
            references.paper,
            value_error=2 / cells,
        ),
        "trace": _trace(samples, "value", target=1, cost=None),
        "trace-gradient": _trace(samples, "gradient", target=None, cost=4),
        "batch-mild": _mean(
            partial(well, (9, 7), 2.0, 256 // shrink),
            _diffrax("Tsit5", 3, 48, 2),
            _diffrax("Bosh3", 7, 48, 2),
            _cvodes("BDF compiled", 8),
            _cvodes("Adams compiled", 8),
        ),
        "batch-stiff": _mean(
            partial(well, (9, 7), 200.0, 64 // shrink),
            _diffrax("Tsit5", 4, 512, 20),
            _diffrax("Bosh3", 4, 512, 20),
            _cvodes("BDF", 7, 8),
            _cvodes("BDF compiled", 7, 8),
        ),
        "anneal": _mean(
            partial(well, coarse, 200.0),
            _cvodes("BDF", 8, 12),
            _bdf(7, 1),
        ),
        "anneal-fine": _mean(partial(well, fine, 200.0), _cvodes("BDF", 8, 12), _bdf(7, 1)),
        "anneal-tilted": _mean(
            partial(well, tilted, 200.0, tilt=0.3), _cvodes("BDF", 8, 12), _bdf(7, 1)
        ),
        "network-1e12": _network(1e12),
        "network-1e20": _network(1e20),
        "queue": Workload(
            partial(ajc.examples.tandem_queue, 255 // shrink),
            Side("ajcjax", product.queue, "value", 4),
            [
                Side("SciPy expm_multiply", scipy.queue, "value", None, 28),
                _cvodes("Adams", 6, None, cvodes.queue, "value"),
            ],
            references.queue,
        ),
        "toggle": Workload(
            partial(toggle.switch, 1 / shrink),
            Side("ajcjax", partial(toggle.final_mean, 1 / shrink), "gradient", 3),
            [
                Side("SciPy RK45, value only", partial(scipy.driven, "RK45"), "value", 3),
                Side("SciPy BDF, value only", partial(scipy.driven, "BDF"), "value", 6, None, 60),
                _cvodes("BDF", 8),
                _cvodes("Adams", 8),
            ],
        ),
        # The smallest of the sizes in `growth.py`, and the only ones that a peer may finish.
        "cube-small": _mean(
            partial(cube, 32 // shrink), _cvodes("BDF", 6, time_out=30), reference=cheaper
        ),
        "glass-small": _mean(
            partial(glass, 8 if quick else 14, 100.0), _cvodes("Adams", 6, steps_per_checkpoint=20)
        ),
        "million": _mean(
            partial(hypercube, 4 if quick else 10),
            _diffrax("Tsit5", 3, 128, 1.7),
            _cvodes("Adams", 6, time_out=120),
            reference=cheaper,
            memory_gib=4.3,
        ),
    }
