"""The product and its peers. Each takes a problem and a tolerance, and returns a call to time.

A call returns the value, or the value and its gradient.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.integrate
import scipy.sparse
import scipy.sparse.linalg

import ajcjax as ajc

from .problems import Annealing

Call = Callable[[], Any]


def _compiled(objective: Callable, problem: Annealing, gradient: bool) -> Call:
    """The arrays are arguments, so that the compiler cannot work on them in advance."""
    function = jax.value_and_grad(objective) if gradient else objective
    function = jax.vmap(function, (0, None, None, None)) if problem.is_batch else function
    arrays = problem.parameters, problem.potential, problem.initial, problem.observable
    return partial(jax.jit(function), *map(jnp.asarray, arrays))


def product(problem: Annealing, tolerance: float, gradient: bool, method: Any = None) -> Call:
    def objective(parameters: Any, potential: Any, initial: Any, observable: Any) -> Any:
        generator = ajc.sqra(
            potential,
            lambda t: problem.beta(parameters, t / problem.duration),
            spacing=problem.spacing,
        )
        solution = ajc.propagate(
            generator, initial, [0, problem.duration], rtol=tolerance, atol=tolerance, method=method
        )
        return solution.values[-1] @ observable

    return _compiled(objective, problem, gradient)


def diffrax(
    solver: str, checkpoints: int, problem: Annealing, tolerance: float, gradient: bool
) -> Call:
    """With a stencil that takes one exponential for each pair of neighbours and no indices."""
    import diffrax as dx

    shape = problem.potential.shape
    strides = [int(np.prod(shape[axis + 1 :])) for axis in range(len(shape))]

    def field(t: Any, p: Any, arguments: Any) -> Any:
        parameters, rises, masks = arguments
        beta, change = problem.beta(parameters, t / problem.duration), 0
        for stride, rise, mask in zip(strides, rises, masks, strict=True):
            factor = jnp.exp(-beta * rise / 2)
            flux = mask * (factor * p[:-stride] - p[stride:] / factor)
            change += jnp.pad(flux, (stride, 0)) - jnp.pad(flux, (0, stride))
        return change / (beta * problem.spacing**2)

    def objective(parameters: Any, potential: Any, initial: Any, observable: Any) -> Any:
        energy, index = potential.ravel(), jnp.arange(potential.size)
        masks = [(index // s % n < n - 1)[:-s] for s, n in zip(strides, shape, strict=True)]
        rises = [m * (energy[s:] - energy[:-s]) for s, m in zip(strides, masks, strict=True)]
        solution = dx.diffeqsolve(
            dx.ODETerm(field),
            getattr(dx, solver)(),
            0.0,
            problem.duration,
            None,
            initial,
            args=(parameters, rises, masks),
            # PI control rejects fewer steps at the limit of stability.
            stepsize_controller=dx.PIDController(
                tolerance, tolerance * problem.initial.max(), pcoeff=0.3, icoeff=0.4
            ),
            adjoint=dx.RecursiveCheckpointAdjoint(checkpoints),
            max_steps=2**20,
            throw=False,
        )
        return jnp.where(
            solution.result == dx.RESULTS.successful, solution.ys[-1] @ observable, jnp.nan
        )

    return _compiled(objective, problem, gradient)


def scipy_bdf(problem: Annealing, tolerance: float, gradient: bool) -> Call:
    """With a sparse Jacobian whose pattern is built once."""
    graph = ajc.sqra(problem.potential, 1.0, spacing=1.0)
    sources, targets, size = graph.sources, graph.targets, graph.num_states
    half_rise = (problem.potential.ravel()[targets] - problem.potential.ravel()[sources]) / 2
    starts, ones = np.searchsorted(sources, np.arange(size + 1)), np.ones(size)
    inflow = scipy.sparse.csc_array((np.ones(len(sources)), targets, starts), shape=(size, size))
    outflow = inflow.T
    latest = {"time": None, "exit_rates": ones}

    def exit_rates(t: float) -> np.ndarray:
        """Also refreshes both matrices, which share their data. Newton steps repeat a time."""
        if t != latest["time"]:
            beta = problem.beta(problem.parameters, t / problem.duration, np)
            inflow.data = outflow.data = np.exp(-beta * half_rise) / (beta * problem.spacing**2)
            latest.update(time=t, exit_rates=outflow @ ones)
        return latest["exit_rates"]

    def call() -> float:
        solution = scipy.integrate.solve_ivp(
            lambda t, p: -exit_rates(t) * p + inflow @ p,
            (0, problem.duration),
            problem.initial,
            "BDF",
            t_eval=[problem.duration],
            jac=lambda t, p: scipy.sparse.diags_array(-exit_rates(t), format="csc") + inflow,
            rtol=tolerance,
            atol=tolerance,
        )
        return solution.y[:, -1] @ problem.observable

    return call


def product_queue(model: ajc.Model, tolerance: float, gradient: bool) -> Call:
    def reach(generator: ajc.Generator, target: Any) -> Any:
        return ajc.committor(
            generator, target, None, [0, 0.2], rtol=tolerance, atol=tolerance
        ).values[0, 0]

    def with_gradient(generator: ajc.Generator, target: Any) -> Any:
        value, by_rates = eqx.filter_value_and_grad(reach)(generator, target)
        return value, jax.tree.leaves(by_rates)[0]

    function = jax.jit(with_gradient if gradient else reach)
    return partial(function, model.generator, jnp.asarray(model.labels["first_full"]))


def scipy_queue(model: ajc.Model, tolerance: float, gradient: bool) -> Call:
    generator, target = model.generator, model.labels["first_full"]
    rates = np.asarray(generator.rates()) * ~target[generator.sources]
    matrix = scipy.sparse.csr_array(
        (rates, (generator.sources, generator.targets)), shape=(len(target),) * 2
    )
    matrix = 0.2 * (matrix - scipy.sparse.diags_array(matrix.sum(axis=1)))
    return lambda: scipy.sparse.linalg.expm_multiply(matrix, target.astype(float))[0]


def product_paper(cells: int, tolerance: float, gradient: bool) -> Call:
    def matrix(generator: ajc.Generator) -> Any:
        method = ajc.FixedGrid(cells // 2, degree=0)
        return ajc.transition_matrix(generator, [0, 2], method=method).values[-1]

    def with_gradient(generator: ajc.Generator) -> Any:
        value, pull_back = jax.vjp(matrix, generator)
        return value, pull_back(value)[0].potential.constants[0]

    return partial(jax.jit(with_gradient if gradient else matrix), ajc.examples.triple_well())


def paper_matrices() -> list[np.ndarray]:
    return [np.asarray(ajc.examples.triple_well().matrix(t).todense()) for t in (0.5, 1.5)]


def cmdtools_paper(cells: int, tolerance: float, gradient: bool) -> Call:
    from cmdtools.estimation.ajc import AJC

    matrices = [scipy.sparse.csr_matrix(q) for q in paper_matrices() for _ in range(cells // 2)]
    return lambda: AJC(matrices, np.full(cells, 2 / cells)).koopman()
