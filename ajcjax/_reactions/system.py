"""A reaction network as users hold it, and its truncation."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from .._generators.contract import is_outside
from .._support.inputs import as_count, as_real
from .._support.status import Status, raise_if_known
from .chain import Truncation, as_leak, require_same_structure
from .kinetics import Kinetics
from .lattice import NOWHERE, Lattice
from .parameters import Parameters, require_concrete, with_overrides
from .search import Found, covering, find_states
from .space import Space, as_observed, make_space

# A reaction is dormant if it fires less often than this, though it could leave the set for this
# share of the time.
_FEW_FIRINGS, _EXPOSED = 0.1, 1e-4


def _as_horizon(horizon: Any) -> tuple[float, float]:
    require_concrete(horizon, "`horizon`")
    ends = as_real(horizon, "horizon").astype(float)
    ends = np.append(0.0, ends) if ends.ndim == 0 else ends
    if ends.shape != (2,) or not -np.inf < ends[0] < ends[1] < np.inf:
        raise ValueError(
            f"`horizon` must be a positive, finite time or a pair (start, end), not {horizon!r}."
        )
    return float(ends[0]), float(ends[1])


def _dormant(space: Space, number: np.ndarray, found: Found, leak: float) -> np.ndarray:
    targets = space.successors[number[found.states]]
    exposed = found.occupation @ ((targets != NOWHERE) & space.outside[targets])
    return (found.firings < _FEW_FIRINGS) & (exposed > max(_EXPOSED, 100 * leak))


class Reactions:
    """A reaction network, from `reactions` or `read_reactions`."""

    def __init__(self, kinetics: Kinetics):
        self._kinetics = kinetics

    @property
    def species(self) -> tuple[str, ...]:
        """Those that are counted, then those that a rule defines or that nothing changes."""
        return (*self._kinetics.initial, *self._kinetics.rules)

    @property
    def parameters(self) -> dict[str, Any]:
        """The default values, by name."""
        return Parameters(self._kinetics, self._kinetics.parameters).initial_values

    def truncate(
        self,
        horizon: Any,
        parameters: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
        *,
        leak: float = 1e-6,
        cover: Any = None,
        steady: bool = False,
        breakpoints: Any = None,
        max_states: int = 1_000_000,
    ) -> Truncation:
        """Find the states that hold all but `leak` of the probability up to the horizon.

        Everything here is concrete. Call it once, outside `jit` and `grad`.

        Args:
            horizon: The last time, or `(start, end)` if the first is not 0.
            parameters: Some other values than the system's, for this search alone. With a list of
                such mappings the states serve them all. For a fit or for tuning, list the extremes.
            leak: The probability that may leave the states.
            cover: Observed counts, as `log_likelihood` takes them, or the largest count of some
                species. The states reach beyond these, however unlikely they are.
            steady: Start each solve in the steady state of the rates at its first time. `initial`
                then only fixes what is conserved.
            breakpoints: Jumps and kinks of the functions of time. Protocols bring their own.
            max_states: A network that needs more is refused.
        """
        (start, end), leak = _as_horizon(horizon), as_leak(leak)
        several: Any = (
            parameters if isinstance(parameters, list | tuple) and parameters else [parameters]
        )
        given = [with_overrides(self._kinetics, overrides) for overrides in several]
        fixed = {name: given[0][name] for name in self._kinetics.structural}
        defaults = with_overrides(self._kinetics, None) | fixed
        kinetics = dataclasses.replace(self._kinetics, parameters=defaults)
        require_concrete(given, "A parameter")
        for other in given[1:]:
            require_same_structure(kinetics, other)
        with jax.ensure_compile_time_eval():
            cases = [Parameters(kinetics, values, breakpoints) for values in given]
            for span in (case.span() for case in cases):
                require_concrete(span, "The span of a protocol")
                if span is not None and is_outside(span, start, end):
                    detail = f"It covers [{span[0]:g}, {span[1]:g}], not [{start:g}, {end:g}]."
                    raise_if_known(Status.OUTSIDE_SCHEDULE, detail)
            lattice = Lattice(cases[0], as_count(max_states, "max_states"))
            finds = [find_states(lattice, case, start, end, leak, bool(steady)) for case in cases]
        inside = np.unique(np.concatenate([found.states for found in finds]))
        if cover is not None:
            inside = covering(lattice, inside, as_observed(kinetics, cover, "cover"))
        busiest = finds[0].states[np.argmax(finds[0].visits)]
        space, number = make_space(lattice, cases[0], inside, busiest)
        dormant = np.all([_dormant(space, number, found, leak) for found in finds], axis=0)
        idle = tuple(kinetics.reactions[index] for index in np.flatnonzero(dormant))
        return Truncation(kinetics, space, start, leak, bool(steady), breakpoints, idle)

    def __repr__(self) -> str:
        kinetics = self._kinetics
        lines = [f"Reactions of {', '.join(self.species)}"]
        for reaction in kinetics.reactions:
            sides = (
                " + ".join(name if n == 1 else f"{n} {name}" for name, n in side.items()) or "0"
                for side in (reaction.reactants, reaction.products)
            )
            equation = " -> ".join(sides)
            lines.append(f"  {equation}" + f"  ({reaction.name})" * (">" not in reaction.name))
        lines += [f"  event {e.name}" for e in (*kinetics.timed_events, *kinetics.count_events)]
        return "\n".join([*lines, f"  parameters: {', '.join(kinetics.parameters) or 'none'}"])
