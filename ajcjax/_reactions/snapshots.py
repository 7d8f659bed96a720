"""Counts in cells that are each seen once."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._graph.layout import add_up
from .._support.inputs import as_real
from .._support.tracing import is_traced
from .kinetics import Kinetics
from .space import Space, as_observed


class Snapshots(NamedTuple):
    """Rows of observations. An outcome is one set of counts of the observed species."""

    times: Float[np.ndarray, " times"]  # the start, and then those of the rows, each once
    time_of_row: Int[np.ndarray, " rows"]
    outcome_of_row: Int[np.ndarray, " rows"]
    outcome_of_state: Int[np.ndarray, " states"]  # past the end if it was never seen
    cells: Float[np.ndarray, " rows"]

    def chances(self, values: Float[Array, "times states"]) -> Float[Array, " rows"]:
        """It is 1 for a row without cells."""
        outcomes = add_up(values, self.outcome_of_state, self.outcome_of_row.max() + 1)
        return jnp.where(self.cells > 0, outcomes[self.time_of_row, self.outcome_of_row], 1)


def _column(values: Any, name: str, rows: int, least: float) -> np.ndarray:
    column = as_real(values, name)
    if is_traced(column) or column.shape not in ((), (rows,)):
        raise ValueError(f"`{name}` must be concrete, with one entry for each of the {rows} rows.")
    column = np.broadcast_to(column.astype(float), rows)
    for row in np.flatnonzero(~((column >= least) & (column < np.inf)))[:1]:
        raise ValueError(
            f"`{name}[{row}]` is {column[row]:g}, but must be finite and at least {least:g}."
        )
    return column


def as_snapshots(
    kinetics: Kinetics, space: Space, start: float, times: Any, counts: Any, cells: Any
) -> Snapshots:
    observed = as_observed(kinetics, counts, "counts")
    table = np.stack(list(observed.values()), axis=1)
    cells = _column(1 if cells is None else cells, "cells", len(table), 0)
    times, time_of_row = np.unique(
        np.append(start, _column(times, "times", len(table), start)), return_inverse=True
    )
    own = space.counts[:, [kinetics.species.index(name) for name in observed]]
    labels = np.unique(np.concatenate([table, own]), axis=0, return_inverse=True)[1].ravel()
    of_rows, of_states = labels[: len(table)], np.where(space.outside, -1, labels[len(table) :])
    for row in np.flatnonzero(~np.isin(of_rows, of_states) & (cells > 0))[:1]:
        seen = ", ".join(f"{name} = {column[row]}" for name, column in observed.items())
        raise ValueError(
            f"No state of the chain has {seen}, as row {row} does. Pass the counts to `truncate` "
            "as `cover`. If it stays missing, the reactions cannot reach it, or only with more of "
            "another species: add that to `cover` too."
        )
    outcomes, outcome_of_row = np.unique(of_rows, return_inverse=True)
    places = np.searchsorted(outcomes, of_states)
    outcome_of_state = np.where(np.isin(of_states, outcomes), places, len(outcomes))
    return Snapshots(times, time_of_row[1:], outcome_of_row, outcome_of_state, cells)
