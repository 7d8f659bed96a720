"""The master equation of a truncated network: its rates, its start, and the way through events."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._analyses.committors.stationary import stationary_distribution
from .._generators.base import Generator, require_valid_rates
from .._generators.contract import pack
from .._generators.edges import EdgeRates
from .._generators.time_function import TimeFunction
from .._graph.layout import add_up
from .._linear import RightSide, linear_solver
from .._linear.absorbing import Chain
from .._problems.bounds import within_mass
from .._support.compiling import compiled
from .._support.inputs import namespace, to_device
from .._sweep import Adaptive, Settings, Stats, System, check_horizon, run_sweep
from .._sweep.settings import DEFAULT_ATOL
from .events import resets
from .lattice import NOWHERE, width_of
from .parameters import Parameters, has_happened
from .space import Space

_WIDEST_FLAT = 1400  # states
_BULK = 0.01  # of the likeliest state's chance


class _Rates:
    """The rate of each edge as a function of time, with the attributes of a protocol."""

    def __init__(self, space: Space, parameters: Parameters):
        self.space, self.parameters = space, parameters
        self.names = set().union(*(r.propensity.names for r in parameters.kinetics.reactions))
        self.breakpoints, self.span = parameters.breakpoints(), parameters.span()

    def __call__(self, t: Any) -> Float[Array, " edges"]:
        kinetics, dtype = self.parameters.kinetics, self.parameters.dtype
        values, rates = self.parameters.at(t, sorted(self.names)), []
        for reaction, targets in zip(kinetics.reactions, self.space.successors.T, strict=True):
            counts = self.space.counts[targets != NOWHERE]
            rate = reaction.propensity(values | kinetics.columns(counts, dtype))
            xp = namespace(rate)
            rates.append(xp.broadcast_to(xp.asarray(rate).astype(dtype), len(counts)))
        return namespace(rates).concatenate(rates)


class _Stepwise(EdgeRates):
    """It allows uniformisation, which resolves far tails at no extra cost."""

    @property
    def _is_stepwise(self) -> bool:
        return True


def make_generator(space: Space, parameters: Parameters) -> EdgeRates:
    rates = _Rates(space, parameters)
    varying = rates.names & parameters.varying
    function = TimeFunction(rates if varying else rates(0.0), "rates")
    require_valid_rates(function)
    return (EdgeRates if varying - parameters.stepwise else _Stepwise)(function, space.graph)


def reflecting(space: Space, generator: EdgeRates) -> EdgeRates:
    return type(generator)(generator.values, space.closed_graph)


class _FromSteadyState(System):
    """Its start moves in proportion to itself. To allow for any change in the far tails would
    take several times the cells."""

    def start_scale(self, initial: Array, size: Array) -> Array:
        return initial


class Start(NamedTuple):
    mass: Float[Array, " states"]
    reflected: Float[Array, " states"]  # the part of it that depends on where the states end
    status: Int[Array, ""]


def point_start(space: Space, dtype: np.dtype) -> Start:
    mass = to_device(np.arange(len(space.counts)) == space.first, dtype)
    return Start(mass, jnp.zeros_like(mass), jnp.int32(0))


def steady_start(
    space: Space, rates: TimeFunction, t: Array, settings: Settings, with_tails: bool
) -> Start:
    """Only a factorisation gives the tails their relative accuracy. On a flat lattice of any size
    it is also the fastest."""
    frozen, name = rates(t), settings.method.linear_solver
    is_flat = name == "auto" and width_of(space.counts) <= _WIDEST_FLAT
    name = "sparse" if with_tails or is_flat else name
    generator = EdgeRates(TimeFunction(frozen, "rates"), space.closed_graph)
    options: Any = {"rtol": settings.rtol, "atol": settings.atol, "throw": False}
    steady = stationary_distribution(generator, method=Adaptive(linear_solver=name), **options)
    reflected = _reflected(space, name, frozen, steady.values, settings.rtol)
    return Start(steady.values, reflected, steady.status)


@compiled
def _reflected(
    space: Space, solver: str, rates: Array, mass: Array, rtol: Array
) -> Float[Array, " states"]:
    """The part of a steady state that the boundary has turned back since it was last in the bulk.

    A rare count may owe most of its chance to paths that went further out still, long before.
    """
    graph, closed, in_bulk = space.graph, space.closed_graph, mass >= _BULK * mass.max()
    leaving = jnp.where(space.outside[graph.targets], rates, 0)
    lost = add_up(leaving, graph.sources, graph.num_states)
    chain = Chain(pack(closed, rates), linear_solver(closed, solver)).stopped_at(in_bulk)
    is_end = in_bulk | (mass == 0)
    equation = chain.equation(jnp.where(is_end, rates.max(), lost), rtol, True)
    away = equation.solve(RightSide(source=mass * lost), jnp.zeros_like(mass)).values
    exits = add_up(rates, graph.sources, graph.num_states)
    return jnp.where(is_end, mass * lost / jnp.where(exits > 0, exits, 1), abs(away))


class Course(NamedTuple):
    values: Float[Array, "times states"]
    status: Int[Array, ""]
    stats: Stats


def _sweep(system: System, mass: Array, times: Array, settings: Settings, status: Array) -> Course:
    sweep = run_sweep(system, mass[None], times, settings, status=status)
    return Course(within_mass(sweep.values, mass[None])[:, 0], sweep.status, sweep.stats)


def evolve(
    space: Space,
    parameters: Parameters,
    generator: Generator,
    start: Start,
    is_steady: bool,
    times: Float[Array, " times"],
    settings: Settings,
) -> Course:
    """One sweep, and a further one after each event that sets counts."""
    check_horizon(generator, times, start.mass.shape, start.mass.dtype)
    events = resets(parameters)
    if not events:
        system = (_FromSteadyState if is_steady else System)(generator, True)
        return _sweep(system, start.mass, times, settings, start.status)

    def within(t: Any, low: Array, high: Array) -> Array:
        # Unlike `clip`, it gives a time at a limit its whole derivative.
        return jnp.where(t < low, low, jnp.where(t > high, high, t))

    def piece(mass: Array, low: Array, high: Array, status: Array) -> Course:
        own = jnp.concatenate([low[None], within(times, low, high), high[None]])
        return _sweep(System(generator, True), mass, own, settings, status)

    stops = [within(time, times[0], times[-1]) for time, _ in events] + [times[-1]]
    course = piece(start.mass, times[0], stops[0], start.status)
    values, stats = course.values[1:-1], course.stats
    for (time, event), low, high in zip(events, stops, stops[1:], strict=False):
        mass, is_due = course.values[-1], time >= times[0]
        mass = jnp.where(is_due, add_up(mass, space.resets[event.name], len(mass)), mass)
        course = piece(mass, low, high, course.status)
        values = jnp.where(has_happened(event, time, times)[:, None], course.values[1:-1], values)
        stats = jax.tree.map(jnp.add, stats, course.stats)
    return Course(values, course.status, stats)


def with_atol(settings: Settings, most: float) -> Settings:
    """A default `atol` of at most this."""
    if settings.atol is not None:
        return settings
    return dataclasses.replace(settings, atol=jnp.minimum(DEFAULT_ATOL * settings.rtol, most))
