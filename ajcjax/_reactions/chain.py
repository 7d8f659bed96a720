"""A reaction network on finitely many states."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._generators import Generator
from .._generators.edges import EdgeRates
from .._problems.solution import Solution
from .._support.inputs import as_output_times, as_real
from .._support.status import Status, enforce, first_failure, flag, raise_if_known
from .._support.tracing import if_any, is_traced, refuses_derivatives
from .._sweep import Options, Settings, make_settings, solver
from .events import resets
from .kinetics import Kinetics, Reaction
from .parameters import Parameters, with_overrides
from .snapshots import as_snapshots
from .solution import ReactionSolution
from .solving import (
    Course,
    Start,
    evolve,
    make_generator,
    point_start,
    reflecting,
    steady_start,
    with_atol,
)
from .space import Space

_CLEARLY_MORE = 2  # times the leak
_LEAK_ATOL = 0.01  # times the leak, so that it is resolved
_SNAPSHOT_ATOL = {"float32": 1e-25, "float64": 1e-60}
_RESOLVED = 1e4  # times atol: the least chance of an observation
# The share of an observation's chance that may depend on the boundary, and that in units of rtol.
_BOUNDARY_SHARE, _BOUNDARY_RTOLS = 1e-4, 20


def as_leak(leak: Any) -> float:
    if is_traced(leak) or as_real(leak, "leak").shape != () or not 1e-200 <= leak < 1:
        raise ValueError(f"`leak` must be a concrete number from 1e-200 to below 1, not {leak!r}.")
    return float(leak)


def require_same_structure(kinetics: Kinetics, given: Mapping[str, Any]) -> None:
    for name in sorted(kinetics.structural):
        new, old = given[name], kinetics.parameters[name]
        if new is not old and (is_traced(new) or callable(new) or new != old):
            raise ValueError(
                f"`{name}` sets an initial amount, an event or the time of a switch, so it is "
                "fixed with the states. Call `truncate` for each of its values."
            )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Truncation:
    """A reaction network on the states that `Reactions.truncate` found.

    Each method takes `parameters`, which override some of the system's. They are
    numbers or functions of time, and may be traced. `breakpoints` are the jumps and kinks of such
    functions, in place of those given to `truncate`. Protocols bring their own.
    """

    _kinetics: Kinetics
    _space: Space
    _start: float
    _leak: float
    _is_steady: bool
    _breakpoints: Any
    _dormant: tuple[Reaction, ...]

    @property
    def num_states(self) -> int:
        return len(self._space.counts)

    @property
    def counts(self) -> dict[str, Int[np.ndarray, " states"]]:
        """Each species' count in each state. A condition such as `counts["M"] > 9` is a mask."""
        return dict(zip(self._kinetics.species, self._space.counts.T, strict=True))

    @property
    def outside(self) -> Bool[np.ndarray, " states"]:
        """The states one jump beyond the truncation, which gather the mass that leaks."""
        return self._space.outside

    @property
    def initial(self) -> Float[np.ndarray, " states"]:
        """The distribution that sits on the initial counts."""
        if self._is_steady:
            raise ValueError(
                "This chain starts in a steady state, which depends on the parameters. Use "
                "chain.solve([start], parameters).values[0]."
            )
        return (np.arange(self.num_states) == self._space.first) * 1.0

    def _bind(self, overrides: Mapping[str, Any] | None, breakpoints: Any) -> Parameters:
        kinetics, given = self._kinetics, with_overrides(self._kinetics, overrides)
        require_same_structure(kinetics, given)
        listed = self._breakpoints if breakpoints is None else breakpoints
        parameters = Parameters(kinetics, given, listed)
        for reaction in self._dormant:
            for name in sorted(kinetics.parameters_behind([reaction.propensity])):
                function = parameters.functions.get(name)
                numbers = given[name] if function is None else function.constants
                if is_traced(numbers):
                    refuses_derivatives(
                        f"The derivative with respect to `{name}` needs the states that "
                        f"{reaction.name!r} leads to, but it hardly fired in `truncate`. Truncate "
                        "with parameters at which it does."
                    )(numbers)
        return parameters

    def generator(
        self,
        parameters: Mapping[str, Any] | None = None,
        *,
        closed: bool = False,
        breakpoints: Any = None,
    ) -> Generator:
        """The rates, for any other function of the library. Nothing then checks the leak.

        The states `outside` absorb. With `closed`, no jump leads to them, as stationary
        distributions and mean passage times need.
        """
        bound = self._bind(parameters, breakpoints)
        for time, event in resets(bound)[:1]:
            raise ValueError(
                f"Event {event.name!r} sets counts at time {time:g}, which no generator can do. "
                "Use `solve`, or remove the event."
            )
        generator = make_generator(self._space, bound)
        return reflecting(self._space, generator) if closed else generator

    def _run(
        self,
        parameters: Parameters,
        times: Array,
        settings: Settings,
        leak: float,
        *,
        with_tails: bool,
    ) -> tuple[Course, Array, EdgeRates, Start]:
        space, generator = self._space, make_generator(self._space, parameters)
        generator._require_defined(times)
        start = point_start(space, parameters.dtype)
        if self._is_steady:
            start = steady_start(space, generator.values, times[0], settings, with_tails)
        course = evolve(space, parameters, generator, start, self._is_steady, times, settings)
        lost = start.reflected.sum() + course.values[:, np.flatnonzero(space.outside)].sum(axis=1)
        is_leaky = lost.max() > min(_CLEARLY_MORE * leak, (1 + leak) / 2)
        status = first_failure(course.status, flag(is_leaky, Status.LEAKED))
        if settings.throw and not is_traced(status):
            worst = np.asarray(lax.stop_gradient(lost)).max()
            detail = f"It lost {worst:.2g}, with leak={leak:g}." * (int(status) == Status.LEAKED)
            raise_if_known(status, detail)
        return course._replace(status=status), lost, generator, start

    @solver
    def solve(
        self,
        times: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        leak: float | None = None,
        breakpoints: Any = None,
        **options: Unpack[Options],
    ) -> ReactionSolution:
        """Solve the master equation, with the initial counts at `times[0]`.

        Args:
            leak: In place of that of the truncation. The solve fails if it loses twice as much.
            rtol, atol, method, throw: As for `propagate`.

        Returns:
            A result with `mean(name)`, `variance(name)` and `marginal(name, ...)`, the
            probabilities of all states as `values`, and the mass that has left them as `leak`.
        """
        bound, times = self._bind(parameters, breakpoints), as_output_times(times, forward=True)
        leak = self._leak if leak is None else as_leak(leak)
        settings = with_atol(make_settings(bound.dtype, **options), _LEAK_ATOL * leak)
        course, lost, generator, _ = self._run(bound, times, settings, leak, with_tails=False)
        names = set().union(*(rule.names for rule in self._kinetics.rules.values()))
        read = {
            name: jnp.broadcast_to(jnp.asarray(value).astype(bound.dtype), len(times))
            for name, value in bound.along(times, names).items()
            if name in names
        }
        inputs = generator, times
        values, lost = enforce((course.values, lost), course.status, settings.throw, inputs)
        return ReactionSolution(
            values, lost, times, course.status, course.stats, read, self._kinetics, self._space
        )

    @solver
    def log_likelihood(
        self,
        times: Any,
        counts: Any,
        parameters: Mapping[str, Any] | None = None,
        *,
        cells: Any = None,
        leak: float | None = None,
        breakpoints: Any = None,
        **options: Unpack[Options],
    ) -> Solution:
        """The log-likelihood of snapshots: of counts in cells that are each seen once.

        It fails if the chance of any row is not resolved, or depends on where the states end.

        Args:
            times: (R,) concrete time of each row, in any order. All cells begin at the start of
                the truncation's horizon.
            counts: The observed species' names, each with (R,) concrete counts; or a data frame.
            cells: (R,) how many cells each row stands for, as in a histogram. By default one.
            leak, rtol, method, throw: As for `solve`.
            atol: By default 1e-60 in float64 and 1e-25 in float32.

        Returns:
            A `Solution` whose `values` (R,) are `cells` times the logarithm of each row's chance.
        """
        space, bound = self._space, self._bind(parameters, breakpoints)
        rows = as_snapshots(self._kinetics, space, self._start, times, counts, cells)
        grid = as_output_times(rows.times, forward=True)
        leak = self._leak if leak is None else as_leak(leak)
        least = min(_SNAPSHOT_ATOL[np.dtype(bound.dtype).name], _LEAK_ATOL * leak)
        settings = with_atol(make_settings(bound.dtype, **options), least)
        course, lost, generator, start = self._run(bound, grid, settings, leak, with_tails=True)
        chances = rows.chances(course.values)
        known, lost, fixed, start = lax.stop_gradient((chances, lost, generator, start))
        is_resolved = (known > _RESOLVED * settings.atol).all()  # type: ignore
        status = first_failure(course.status, flag(~is_resolved, Status.UNLIKELY_COUNTS))
        allowed = (_BOUNDARY_SHARE + _BOUNDARY_RTOLS * settings.rtol) * known

        def boundary_status() -> Int[Array, ""]:
            quiet = dataclasses.replace(settings, throw=False)
            doubled = start._replace(mass=start.mass + start.reflected)
            other = evolve(
                space, bound, reflecting(space, fixed), doubled, self._is_steady, grid, quiet
            )
            differs = (abs(rows.chances(other.values) - known) > allowed).any()
            return first_failure(other.status, flag(differs, Status.COUNTS_AT_BOUNDARY))

        # The leak bounds what a chance lacks. Only where that says too little, a second solve
        # shows whether the boundary matters: it reflects there, and counts twice what the start
        # owes to it.
        in_doubt = (status == 0) & (lost[rows.time_of_row] > allowed).any()
        if is_traced(in_doubt):
            status = if_any(in_doubt, boundary_status, status)
        elif in_doubt:
            status = boundary_status()
        values = jnp.log(chances) * rows.cells.astype(bound.dtype)
        values = enforce(values, status, settings.throw, generator)
        return Solution(values, None, status, course.stats)

    def __repr__(self) -> str:
        inside = self._space.counts[~self.outside]
        ranges = zip(self._kinetics.species, inside.min(axis=0), inside.max(axis=0), strict=True)
        counts = ", ".join(f"{name} from {low} to {high}" for name, low, high in ranges)
        return f"Truncation({self.num_states:,} states: {counts})"
