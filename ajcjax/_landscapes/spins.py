"""An Ising model, and for few spins the landscape on all their configurations."""

import dataclasses
import warnings
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._generators import Generator
from .._generators.flips import RULES, SpinFlips
from .._generators.spin_energy import configurations, energy_above_ground
from .._support.inputs import as_real, float_dtype, namespace
from .._support.tracing import is_traced
from .base import BaseLandscape, Labels
from .biases import (
    MAX_EXACT_SPINS,
    Biases,
    from_dimod_model,
    from_entries,
    from_mappings,
    is_dimod_model,
    require_few_spins,
)
from .couplings import (
    Matrix,
    SparseCouplings,
    above_diagonal,
    as_matrix,
    entries,
    warn_if_entries_are_ignored,
)
from .levels import Levels, spin_levels

_FORMS = (
    "Pass `fields` and `couplings`, one dimod.BinaryQuadraticModel alone, or the square matrix of "
    'a QUBO with vartype="BINARY".'
)


class Spins(eqx.Module, BaseLandscape):
    """An Ising model, from `ising` or `read_ising`. It is a pytree, so instances can be stacked.

    Its states are the C order of `(2,) * n`, where index 0 on an axis is spin -1. Beyond 22 spins
    whatever needs all states is refused, and `sample_spins` takes its place.

    Attributes:
        fields: (n,).
        couplings: (n, n). Only the entries above the diagonal count. Beyond 22 spins, those that
            did not come as a dense array are a list, with `.rows`, `.columns` and `.values`.
        offset: A constant part of the energy.
        rule: "glauber" or "metropolis".
        variables: What the source calls each spin.
    """

    fields: Float[np.ndarray | Array, " spins"]
    couplings: Matrix
    offset: Float[np.ndarray | Array, ""]
    rule: str = eqx.field(static=True)
    variables: tuple[Hashable, ...] = eqx.field(static=True)

    @property
    def energy(self) -> Float[np.ndarray | Array, " states"]:
        """The energy of each of the 2^n states."""
        energy, ground = energy_above_ground(*self._biases)
        return (energy + (ground + self.offset)).astype(self.fields.dtype)

    @property
    def labels(self) -> Labels:
        """The mask "ground", of the states with the lowest energy."""
        if is_traced(self):
            raise ValueError("`labels` needs concrete biases. Use energy == energy.min() instead.")
        return {"ground": self._levels()[1] == 0}

    def generator(self, beta: Callable | Any, *, breakpoints: Any = None) -> Generator:
        """Single flips, of which each spin is offered one in a unit of time, a sweep.

        A flip that raises the energy by `dE` has the rate `1 / (1 + exp(beta dE))` (Glauber) or
        `min(1, exp(-beta dE))` (Metropolis). `beta` is a number from 0 or a JAX function of time,
        and `breakpoints` are its jumps and kinks.
        """
        return SpinFlips(*self._biases, self.offset, beta, self.rule, breakpoints)  # pyright: ignore

    def configuration(self, states: Any) -> Int[np.ndarray | Array, "... spins"]:
        """The spins, -1 or +1, of a state or an array of states."""
        self._require_exact()
        states, size = as_real(states, "states"), 2 ** len(self.variables)
        is_outside = not is_traced(states) and ((states < 0) | (states >= size)).any()
        if states.dtype.kind not in "iu" or is_outside:
            raise ValueError(f"`states` must be whole numbers from 0 to {size - 1}.")
        return configurations(states.astype(np.int32), len(self.variables))

    def point_mass(self, configuration: Any) -> Float[np.ndarray, " states"]:
        """The distribution that sits on these spins, each -1 or +1."""
        self._require_exact()
        spins, count = as_real(configuration, "configuration"), len(self.variables)
        if spins.shape != (count,) or not np.isin(spins, (-1, 1)).all():
            raise ValueError(f"A configuration needs -1 or +1 for each of the {count} spins.")
        mass = np.zeros((2,) * count)
        mass[tuple((spins > 0).astype(int))] = 1
        return mass.ravel()

    def _require_exact(self) -> None:
        if (count := len(self.variables)) > MAX_EXACT_SPINS:
            raise ValueError(
                f"{count:,} spins are above the limit of {MAX_EXACT_SPINS} for the exact chain, "
                f"which has 2^{count} states. Sample its paths with ajcjax.sample_spins instead."
            )

    def _require_single(self) -> None:
        if self.fields.ndim != 1:
            raise ValueError("This is a stack of Ising models. Use its members through jax.vmap.")

    @property
    def _biases(self) -> tuple[Any, Any]:
        self._require_single()
        self._require_exact()
        return self.fields, self.couplings

    @property
    def _excitation(self) -> Float[np.ndarray | Array, " states"]:
        return energy_above_ground(*self._biases)[0]

    def _levels(self) -> Levels:
        return spin_levels(*map(np.asarray, self._biases))

    def __repr__(self) -> str:
        return f"Spins({len(self.variables)} spins, {self.rule})"


def ising(
    fields: Any,
    couplings: Any = None,
    *,
    rule: str = "glauber",
    offset: Any = 0.0,
    vartype: Literal["BINARY"] | None = None,
) -> Spins:
    """Up to a million spins `s` in {-1, +1}, with dimod's energy

        offset + sum(fields[i] s[i]) + sum(couplings[i, j] s[i] s[j] for i < j).

    Args:
        fields: (n,), which may be traced. Or, without `couplings`, a whole model: a
            `dimod.BinaryQuadraticModel`, or the square matrix `Q` of a QUBO with the energy
            `x'Qx`. The bit 0 is spin -1.
        couplings: (n, n), upper triangular or symmetric, dense or sparse, which may be traced. Or
            a dict by pairs of variables as in dimod, and then `fields` may be a dict too.
        rule: "glauber" or "metropolis"; see `Spins.generator`.
        offset: A constant to add to the energy.
        vartype: "BINARY" confirms that a matrix alone is a QUBO, which otherwise gives a warning.
    """
    if rule not in RULES:
        raise ValueError(f"`rule` must be {' or '.join(map(repr, RULES))}, not {rule!r}.")
    if couplings is None and not is_dimod_model(fields):
        biases = _from_qubo(fields, vartype)
    elif vartype is not None or (couplings is not None and is_dimod_model(fields)):
        raise ValueError(_FORMS)
    elif couplings is None:
        biases = from_dimod_model(fields)
    elif isinstance(couplings, Mapping):
        biases = from_mappings(fields, couplings)
    else:
        biases = _from_arrays(fields, couplings)
    if np.shape(offset) != ():
        raise ValueError(f"`offset` must be one number, but has shape {np.shape(offset)}.")
    return make_spins(biases._replace(offset=biases.offset + offset), rule)


def make_spins(biases: Biases, rule: str) -> Spins:
    if not biases.variables:
        raise ValueError("The model has no spins. Give at least one field or coupling.")
    fields, couplings, offset, variables = biases
    dtype = float_dtype(fields, couplings)
    given = {part.dtype for part in (fields, couplings) if part.dtype.kind == "f"}
    if not is_traced(fields, couplings) and (not given or np.dtype(np.float64) in given):
        dtype = np.dtype(np.float64)  # rounded only once the large biases have cancelled

    def checked(part: Any, name: str) -> Any:
        array = namespace(part).asarray(part, dtype)
        if not is_traced(array) and not np.isfinite(array).all():
            raise ValueError(f"`{name}` holds NaN or an infinite number. Biases must be finite.")
        return array

    fields = checked(fields, "fields")
    if isinstance(couplings, SparseCouplings):
        couplings = dataclasses.replace(couplings, values=checked(couplings.values, "couplings"))
        is_small = len(variables) <= MAX_EXACT_SPINS
        couplings = couplings.toarray() if is_small else above_diagonal(couplings)
    else:
        couplings = checked(couplings, "couplings")
    return Spins(fields, couplings, checked(offset, "offset"), rule, variables)


def _from_arrays(fields: Any, couplings: Any) -> Biases:
    fields = as_real(fields, "fields")
    if fields.ndim != 1:
        raise ValueError(
            f"`fields` has shape {fields.shape}, but needs one number for each spin. Use jax.vmap "
            "for several instances."
        )
    require_few_spins(count := len(fields))
    couplings = as_matrix(couplings, "couplings")
    if couplings.shape != (count, count):
        raise ValueError(
            f"`couplings` has shape {couplings.shape}, but {count} fields need ({count}, {count})."
        )
    warn_if_entries_are_ignored(couplings)
    return Biases(fields, couplings, 0.0, tuple(range(count)))


def _from_qubo(table: Any, vartype: str | None) -> Biases:
    matrix = np.zeros(0) if isinstance(table, Mapping) else as_matrix(table, "fields")
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1] or vartype not in (None, "BINARY"):
        raise ValueError(_FORMS)
    require_few_spins(shape[0])
    if vartype is None:
        warnings.warn(
            "The matrix was taken for a QUBO, with the energy x'Qx for bits x. Pass "
            'vartype="BINARY" to confirm that, or fields before it if it couples spins.',
            stacklevel=3,
        )
    return from_entries(entries(matrix), "BINARY")
