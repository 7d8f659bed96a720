"""Boundary value problems for constant rates, with an implicit derivative."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._graph import Graph
from .._tracing import while_any
from .elimination import factorise
from .implicit import Outcome, implicit_solve
from .krylov import bicgstab
from .plan import Plan, choose_plan

Vector = Float[Array, " states"]
Mask = Bool[Array, " states"]

MAX_PRODUCTS = 20_000


class Chain(eqx.Module):
    """Constant rates in the graph's layout, scaled so that no exit rate is above 1."""

    rates: Float[Array, "rows columns"]
    graph: Graph = eqx.field(static=True)
    linear_solver: str = eqx.field(static=True)

    @property
    def plan(self) -> Plan | None:
        return choose_plan(self.graph, self.linear_solver)

    def stopped_at(self, states: Mask) -> "Chain":
        rates = jnp.where(self.graph.layout.at_sources(states), 0, self.rates)
        return Chain(rates, self.graph, self.linear_solver)

    def _leads_into(self, states: Mask) -> Mask:
        edges = (self.rates > 0).astype(self.rates.dtype)
        return self.graph.layout.product(edges, False)(states.astype(edges.dtype)) > 0

    def can_reach(self, states: Mask) -> Mask:
        """The states from which a path of positive rates leads into `states`."""
        if self.plan is not None:
            # A search takes as many passes as the longest path. One solve finds the same states,
            # since nothing is subtracted, and leaves the search only those lost to underflow.
            arrivals = self.stopped_at(states)._discounted(
                states.astype(self.rates.dtype), states, False
            )
            states |= arrivals > 0

        def grow(pair: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            return pair[1], pair[1] | self._leads_into(pair[1])

        # Every pass but the last adds a state, so there are at most N.
        return while_any(lambda pair: (pair[0] != pair[1]).any(), grow, (states & False, states))[1]

    def likeliest_state(self, start: Vector) -> Int[Array, ""]:
        """A state of high probability long after `start`, and so in a closed class."""
        return jnp.argmax(self._discounted(start, start < 0, True))

    def _discounted(self, right: Vector, boundary: Mask, transposed: bool) -> Vector:
        """A solve made regular by a leak everywhere, as slow as the solver can resolve."""
        info, chain = jnp.finfo(right.dtype), lax.stop_gradient(self)
        leak = info.eps**0.5 if self.plan is None else info.tiny**0.8
        leaks = jnp.where(boundary, 1, leak).astype(right.dtype)
        if self.plan is None:
            return chain._iterate(leaks, right, transposed, jnp.asarray(1e-3, right.dtype))[0]
        return factorise(self.plan, chain.rates, leaks).solve(
            self.plan, right[:, None], transposed
        )[:, 0]

    def _iterate(
        self, leaks: Vector, right: Vector, transposed: bool, goal: Array
    ) -> tuple[Vector, Array, Array]:
        """Jacobi-scaled BiCGStab. Gives the solution, its relative residual and the products."""
        layout = self.graph.layout
        diagonal = leaks + layout.exit_rates(self.rates)
        jump = layout.product(self.rates, transposed)
        right = right if transposed else right / diagonal

        def operator(x: Vector) -> Vector:
            return x - (jump(x / diagonal) if transposed else jump(x) / diagonal)

        def relative(residual: Vector, x: Vector) -> Array:
            size = jnp.sum if transposed else jnp.max
            return size(jnp.abs(residual)) / (
                size(jnp.abs(x) + jnp.abs(right)) + jnp.finfo(x.dtype).tiny
            )

        x, _, products = bicgstab(operator, right, lambda r, x: relative(r, x) / goal, MAX_PRODUCTS)
        return x / diagonal if transposed else x, relative(right - operator(x), x), products

    def solve(
        self, boundary: Mask, right: Vector, rtol: Array, transposed: bool = False
    ) -> Outcome:
        """Solve `-Q u = right` with `u = right` on `boundary`, which every state must reach."""
        chain, plan, layout = self.stopped_at(boundary), self.plan, self.graph.layout
        frozen, leaks = lax.stop_gradient(chain), boundary.astype(right.dtype)
        if plan is not None:
            factors = factorise(plan, frozen.rates, leaks)
            # Every state is absorbed for certain, unless escape rates have underflowed.
            sound = (jnp.abs(factors.solve(plan, leaks[:, None], False) - 1) < 10 * rtol).all()

            def solve(right: Vector, transposed: bool) -> Outcome:
                values = factors.solve(plan, right[:, None], transposed)[:, 0]
                return Outcome(
                    values, sound & jnp.isfinite(values).all(), jnp.int32(1), jnp.int32(1)
                )

        else:
            # The error is at most the residual times the mean number of jumps to the boundary.
            diagonal, eps = leaks + layout.exit_rates(frozen.rates), jnp.finfo(right.dtype).eps
            jumps, misfit, _ = frozen._iterate(
                leaks, diagonal, False, jnp.asarray(eps**0.75, right.dtype)
            )
            gain = jnp.where(misfit * (1 + jnp.abs(jumps).max()) < 0.5, 2 * jumps.max(), jnp.inf)

            def solve(right: Vector, transposed: bool) -> Outcome:
                values, misfit, products = frozen._iterate(
                    leaks, right, transposed, jnp.maximum(rtol / gain, eps)
                )
                return Outcome(values, misfit * gain <= 10 * rtol, products, jnp.int32(0))

        return implicit_solve(
            lambda u: leaks * u - layout.generate(chain.rates, u, transposed),
            right,
            lambda right, flipped: solve(right, transposed != flipped),
        )
