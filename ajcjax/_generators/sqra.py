"""The square-root approximation (SQRA) of overdamped diffusion in a potential."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .._graph import Graph, GridGraph
from .._graph.layout import take
from .._support.inputs import as_float, as_real, default_float, namespace
from .._support.status import Status, first_failure, flag, raise_if_known
from .._support.tracing import FULL_PRECISION, is_traced
from .base import Generator, require_valid_rates
from .contract import Time
from .matrices import matrix_entries
from .thermal import Thermal, as_beta, as_potential, not_positive
from .time_function import TimeFunction


class Sqra(Thermal):
    """Rates `weight * exp(-beta (V_j - V_i) / 2) / beta`; subclasses give graph and weights."""

    def _jump_rates(self, t: Time, weights: Array, here: Array, there: Array) -> Array:
        beta = self.beta(t).astype(here.dtype)
        open_ = (weights != 0) & (here != jnp.inf) & (there != jnp.inf)
        # Differences, because exp(-beta V) itself overflows.
        rise = jnp.where(open_, there, 0) - jnp.where(open_, here, 0)
        # As a product of tensors, its derivative with respect to beta is one matrix product for all
        # nodes of a cell. The logarithm turns beta <= 0 into invalid rates.
        exponent = jnp.tensordot(-beta / 2, rise, 0, precision=FULL_PRECISION) - jnp.log(beta)
        return jnp.where(open_, weights.astype(here.dtype), 0) * jnp.exp(exponent)


class GridSqra(Sqra):
    spacing: Float[Array, " axes"]
    diffusion: Float[Array, ""]
    _graph: GridGraph = eqx.field(static=True)

    @property
    def _is_reversible(self) -> bool:
        return True

    def _slot_rates(self, t: Time) -> Float[Array, "rows columns"]:
        energy = self._energy(t)
        neighbours = jnp.stack(self._graph.layout.successors(energy))
        return self._jump_rates(t, self._weights(), energy[None], neighbours)

    def _weights(self) -> Float[Array, "rows columns"]:
        graph = self._graph
        weights = {offset: jnp.zeros(graph.shape) for offset in graph.layout.offsets}
        for axis, offset, allowed in graph.moves:
            weight = jnp.where(allowed, self.diffusion / self.spacing[axis] ** 2, 0)
            weights[offset] += weight.reshape(graph.along(axis))
        return jnp.stack([weight.ravel() for weight in weights.values()])

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        return take(self._slot_rates(t).ravel(), self._graph.slot_of_edge)

    def _input_status(self) -> Int[Array, ""]:
        bad = not_positive(self.spacing) | not_positive(self.diffusion)
        return first_failure(super()._input_status(), flag(bad, Status.INVALID_SPACING))


class DrivenSqra(GridSqra):
    """With a force, or a diffusion that varies. An edge takes the mean of each over its ends."""

    mobility: TimeFunction  # multiplies `diffusion`
    force: TimeFunction | None

    @property
    def _functions(self) -> tuple[TimeFunction, ...]:
        return (*super()._functions, self.mobility, *([] if self.force is None else [self.force]))

    @property
    def _is_reversible(self) -> bool:
        return self.force is None

    def _on_edges(self, values: Array) -> Float[Array, "rows columns"]:
        values = jnp.broadcast_to(values, self._graph.shape).ravel()
        return (values[None] + self._graph.layout.at_targets(values)) / 2

    def _force_work(self, t: Time) -> Float[Array, "rows columns"]:
        """What the force does in each jump."""
        graph, dtype = self._graph, self._dtype or default_float()
        rows = {offset: jnp.zeros(graph.num_states, dtype) for offset in graph.layout.offsets}
        for axis, offset, _ in graph.moves if self.force else []:
            force = jnp.asarray(self.force and self.force(t), dtype)
            means = self._on_edges(force[axis] if force.ndim else force)
            wraps = abs(offset) != math.prod(graph.shape[axis + 1 :])
            step = (1 if (offset > 0) != wraps else -1) * self.spacing[axis].astype(dtype)
            rows[offset] = step * means[graph.layout.offsets.index(offset)]
        return jnp.stack(list(rows.values()))

    def _slot_rates(self, t: Time) -> Float[Array, "rows columns"]:
        energy, layout = self._energy(t), self._graph.layout
        here, there, weights = energy[None], layout.at_targets(energy), self._weights()
        work = jnp.where(weights == 0, 0, self._force_work(t))
        rise = jnp.where(jnp.maximum(here, there) == jnp.inf, jnp.inf, there - here - work)
        mobility = self.mobility(t).astype(energy.dtype)
        mobility = self._on_edges(jnp.where(mobility < 0, jnp.nan, mobility))
        rates = mobility * self._jump_rates(t, weights, jnp.zeros_like(here), rise)
        return jnp.where(jnp.isfinite(work), rates, jnp.nan)


class GraphSqra(Sqra):
    weights: Float[Array, " edges"]
    _graph: Graph = eqx.field(static=True)
    is_symmetric: bool = eqx.field(static=True)  # the adjacency, as far as it is concrete

    @property
    def _is_reversible(self) -> bool:
        return self.is_symmetric

    def _edge_rates(self, t: Time) -> Float[Array, " edges"]:
        energy = self._energy(t)
        return self._jump_rates(t, self.weights, energy[self.sources], energy[self.targets])


def _potential_and_beta(
    potential: Any, beta: Any, breakpoints: Any
) -> tuple[TimeFunction, Float[Array, ""], TimeFunction]:
    energy, origin = as_potential(potential, "potential", breakpoints)
    if energy.shape == () or 0 in energy.shape:
        raise ValueError("`potential` must be an array with one energy for each state.")
    return energy, origin, as_beta(beta, breakpoints)


def _positive(values: Any, name: str) -> Float[Array, "..."]:
    if not is_traced(values) and not_positive(as_real(values, name)):
        raise_if_known(Status.INVALID_SPACING, f"See `{name}`.")
    return as_float(values, name, default_float())


def _for_each_axis(values: Any, name: str, num_axes: int) -> Any:
    array = as_real(values, name)
    if array.shape not in ((), (num_axes,)):
        raise ValueError(
            f"`{name}` has shape {array.shape}, but the potential has {num_axes} axes. Pass one "
            "value, or one for each axis."
        )
    return namespace(array).broadcast_to(array, (num_axes,))


def sqra(
    potential: Callable | Any,
    beta: Callable | Any,
    *,
    spacing: Any,
    periodic: Any = False,
    breakpoints: Any = None,
    diffusion: Callable | Any = 1.0,
    force: Callable | Any = None,
) -> Generator:
    """Diffusion in a potential on a regular grid. From i to its neighbour j along axis a,

        rate = diffusion * exp(-beta (V_j - V_i) / 2) / (beta * spacing[a] ** 2),

    where a force lowers `V_j - V_i` by the work that it does in the jump.

    Args:
        potential: An n-d array, or a JAX function `t -> array`. States are its entries in C
            order. A state with potential `inf` is neither entered nor left.
        beta: The inverse temperature: a positive scalar, or a JAX function `t -> scalar`.
        spacing: The grid step, one for all axes or one for each.
        periodic: Whether the grid wraps round, for all axes or for each. Other ends reflect.
        breakpoints: The times at which one of the functions jumps or kinks.
        diffusion: The diffusion constant at `beta = 1`, which is the inverse friction: a number,
            an array like the potential, or a JAX function of `t` giving either.
        force: A force beside that of the potential, such as one that drives a current round a
            periodic axis: a number or an array like the potential for each axis, or a JAX
            function of `t` giving these. One number serves all axes.
    """
    energy, origin, coldness = _potential_and_beta(potential, beta, breakpoints)
    num_axes = len(energy.shape)
    if is_traced(periodic):
        raise ValueError("`periodic` shapes the graph, so it must be concrete, not traced.")
    wraps = tuple(map(bool, _for_each_axis(periodic, "periodic", num_axes)))
    steps = _positive(_for_each_axis(spacing, "spacing", num_axes), "spacing")
    graph = GridGraph(energy.shape, wraps)
    mobility = TimeFunction(diffusion, "diffusion", None if breakpoints is None else ())
    if mobility.shape not in ((), energy.shape):
        raise ValueError(
            f"`diffusion` must be a scalar, or have the potential's shape {energy.shape}. Rescale "
            "`spacing` to vary it by axis."
        )
    if mobility.is_constant:
        diffusion = _positive(diffusion, "diffusion")
        if force is None and mobility.shape == ():
            return GridSqra(energy, origin, coldness, steps, diffusion, graph)
    drive = None if force is None else _as_force(force, graph, breakpoints)
    one = _positive(1.0, "diffusion")
    return DrivenSqra(energy, origin, coldness, steps, one, graph, mobility, drive)


def _as_force(force: Any, graph: GridGraph, breakpoints: Any) -> TimeFunction:
    drive = TimeFunction(force, "force", None if breakpoints is None else ())
    shapes = (), (len(graph.shape),), (len(graph.shape), *graph.shape)
    if drive.shape not in shapes:
        raise ValueError(
            f"`force` has shape {drive.shape}. Pass a number, or one entry for each axis: shape "
            f"{shapes[1]} or {shapes[2]}."
        )
    if drive.is_constant and not is_traced(force) and not np.isfinite(force).all():
        raise ValueError("`force` must be finite.")
    if (2, True) in zip(graph.shape, graph.periodic, strict=True):
        raise ValueError(
            "On a periodic axis of 2 points both directions are one edge, so a `force` cannot tell "
            "them apart. Use at least 3 points."
        )
    return drive


def sqra_graph(
    potential: Callable | Any,
    beta: Callable | Any,
    adjacency: Any,
    *,
    volumes: Any = None,
    breakpoints: Any = None,
) -> Generator:
    """Diffusion in a potential on any cells, such as Voronoi cells:

        rate = adjacency[i, j] / volumes[i] * exp(-beta (V_j - V_i) / 2) / beta.

    With a symmetric adjacency, the equilibrium is proportional to `volumes * exp(-beta V)`.

    Args:
        potential: (N,), or a JAX function `t -> (N,)`. `inf` closes a state, as in `sqra`.
        beta: A positive scalar, or a JAX function `t -> scalar`.
        adjacency: (N, N), dense or sparse; its diagonal is ignored. For Voronoi cells, the area
            of the shared face over the distance between the centres.
        volumes: (N,) cell volumes, by default 1.
        breakpoints: The times at which `potential` or `beta` jumps or kinks.
    """
    energy, origin, coldness = _potential_and_beta(potential, beta, breakpoints)
    rows, columns, values, size = matrix_entries(adjacency, "adjacency")
    volumes = _positive(np.ones(size) if volumes is None else volumes, "volumes")
    if not energy.shape == volumes.shape == (size,):
        raise ValueError(
            f"`adjacency` has {size} states, so `potential` and `volumes` need shape ({size},), "
            f"not {energy.shape} and {volumes.shape}."
        )
    edges = np.flatnonzero(rows != columns)
    faces = TimeFunction(values[edges], "adjacency")
    require_valid_rates(faces)
    weights = faces(0.0).astype(volumes.dtype) / volumes[rows[edges]]
    graph, is_symmetric = Graph(rows[edges], columns[edges], size), False
    if not is_traced(values):
        matrix = scipy.sparse.csr_array((np.asarray(values, float), (rows, columns)), (size, size))
        is_symmetric = bool((matrix != matrix.T).nnz == 0)
    return GraphSqra(energy, origin, coldness, weights, graph, is_symmetric)
