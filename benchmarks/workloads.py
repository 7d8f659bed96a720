"""The workloads, their peers and their targets."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import scipy.linalg

import ajcjax as ajc

from . import solvers
from .problems import hypercube, well


class Side(NamedTuple):
    name: str
    solver: Callable[..., solvers.Call]
    gradient: bool
    # The search for the loosest tolerance starts at 10^-digits. None: it takes no tolerance.
    digits: int | None
    # How many times faster the product should be than the fastest peer of this family.
    target: float | None = None

    @property
    def family(self) -> str:
        return self.name.split()[0]


class Workload(NamedTuple):
    problem: Callable[[], Any]
    product: Side
    peers: list[Side]
    reference: Callable[[Any], Any]
    value_error: float = 1e-6


def _diffrax(target: float, checkpoints: int, **digits: int) -> list[Side]:
    return [
        Side(f"diffrax {name}", partial(solvers.diffrax, name, checkpoints), True, start, target)
        for name, start in digits.items()
    ]


def _annealing(problem: Callable[[], Any], peers: list[Side], tight: float = 1e-8) -> Workload:
    """The reference is the product's own, which each peer confirms by reaching it."""
    product = Side("ajcjax", solvers.product, True, 1)
    return Workload(
        problem, product, peers, lambda problem: solvers.product(problem, tight, True)()
    )


def _exact_paper(_: int) -> Any:
    hot, cold = solvers.paper_matrices()
    return scipy.linalg.expm(hot) @ scipy.linalg.expm(cold)


def workloads(quick: bool) -> dict[str, Workload]:
    """Quick mode shrinks every problem, so the targets do not apply to it."""
    bdf = Side("SciPy BDF", solvers.scipy_bdf, False, 7, 1)
    cells, shrink = (40, 4) if quick else (200, 1)
    coarse, tilted, fine = ((k // shrink + 1, 3 * k // 4 // shrink + 1) for k in (64, 80, 128))
    return {
        # Both sides use the same cells, so they are held to the error of that grid.
        "paper": Workload(
            lambda: cells,
            Side("ajcjax", solvers.product_paper, False, None),
            [Side("cmdtools", solvers.cmdtools_paper, False, None, 200)],
            _exact_paper,
            value_error=2 / cells,
        ),
        "batch-mild": _annealing(
            partial(well, (9, 7), 2.0, 256 // shrink), _diffrax(2, 48, Tsit5=3, Bosh3=7)
        ),
        "batch-stiff": _annealing(
            partial(well, (9, 7), 200.0, 64 // shrink), _diffrax(20, 512, Tsit5=4, Bosh3=4)
        ),
        "anneal": _annealing(partial(well, coarse, 200.0), [*_diffrax(50, 2048, Bosh3=2), bdf]),
        "anneal-fine": _annealing(partial(well, fine, 200.0), [bdf], 1e-5),
        "anneal-tilted": _annealing(partial(well, tilted, 200.0, tilt=0.3), [bdf], 1e-5),
        "queue": Workload(
            partial(ajc.examples.tandem_queue, 255 // shrink),
            Side("ajcjax", solvers.product_queue, False, 4),
            [Side("SciPy expm_multiply", solvers.scipy_queue, False, None, 8)],
            lambda model: solvers.scipy_queue(model, 0, False)(),
        ),
        "million": _annealing(
            partial(hypercube, 5 if quick else 10), _diffrax(1, 128, Tsit5=3), 1e-5
        ),
    }
