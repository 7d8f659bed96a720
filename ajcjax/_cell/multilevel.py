"""Solving a stiff cell that is too large to factorise, by BiCGStab on multilevel cycles."""

import dataclasses
from functools import partial
from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from .._linear import Right
from .._linear.aggregates import Aggregates
from .._linear.krylov import Result, bicgstab
from .._linear.multilevel import Level, cycle
from .._support.tracing import computed_once, stored
from .cell import Nodal, Scalar, largest_at_nodes, mix
from .direct import DirectCell
from .iterative import IterativeCell

MAX_CYCLES = 400
COARSEST_PASSES = 5  # a fixed number, so that the cycle is linear


class MultilevelCell(IterativeCell):
    aggregates: list[Aggregates]
    coarsest: DirectCell

    def transposed(self) -> Self:
        return dataclasses.replace(super().transposed(), coarsest=self.coarsest.transposed())

    def _levels(self) -> list[Level]:
        levels, graph, rates, exits, slope = [], self.graph, self.rates, self.exits, self.slope
        for below in self.aggregates:
            generate = graph.layout.generator(rates, self.forward, exits)
            diagonal = self.basis.shift + exits
            levels.append(Level(lambda x, s=slope, g=generate: s(x) - g(x), diagonal, below))
            graph, rates, slope = below.graph, below.rates, partial(mix, self.basis.derivative)
            exits = computed_once(graph.layout.exit_rates(rates))
        return levels

    def _iterate(self, residual: Nodal, guess: Nodal) -> Result:
        levels = self._levels()

        def coarsest(right: Nodal) -> Nodal:
            return self.coarsest.invert(Right(source=right), jnp.zeros_like(right)).values

        # The resolvent of a chain contracts, so the true residual bounds the error.
        def error_of(residual: Nodal, change: Nodal, size: Array) -> tuple[Scalar, Array]:
            error = largest_at_nodes(residual) / self.basis.shift
            return self.iteration_error(error, largest_at_nodes(guess + change), size)

        def precondition(right: Nodal) -> Nodal:
            return stored(cycle(levels, coarsest, self.forward, right))

        size = jnp.zeros_like(guess[0, :, :1])
        return bicgstab(levels[0].product, residual, error_of, MAX_CYCLES, size, precondition)
