"""Elimination by nested dissection: stage after stage, each a batch of independent fronts."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._graph import Graph
from .._support.tracing import varying
from .dissection import dissections
from .factors import Columns, PlainFactors, PlainPlan, entries_of
from .fronts import Blocks, Front, eliminate, matmul
from .orders import adjacency_of
from .stages import Stages, find_stages

Kept = TypeVar("Kept")


class StageFactors(NamedTuple):
    """The fronts of all matrices share one axis, which compiles to fewer kernels than `vmap`."""

    front: Front
    inward: Blocks  # rates from the boundary to the pivots


class DissectionPlan(Stages, PlainPlan):
    def _factorise(self, values: Array) -> "DissectionFactors":
        def visit(_: int, rows: Blocks, inward: Blocks) -> tuple[StageFactors, Blocks]:
            front = eliminate(rows)
            return StageFactors(front, inward), front.carried_out(inward.mT).mT

        return DissectionFactors(self, len(values), self.upwards(values, visit))

    def upwards(
        self, values: Array, visit: Callable[[int, Blocks, Blocks], tuple[Kept, Blocks]]
    ) -> list[Kept]:
        """`visit(index, rows, columns)` gives what to keep of a stage, and what it adds to the rows
        of its boundary."""
        kept, first = [], self.offsets[1]
        added = varying(jnp.zeros((len(values), self.offsets[-1] - first), values.dtype))
        for index, (start, end) in enumerate(itertools.pairwise(self.offsets)):
            entries = entries_of(values, self.value_of_entry[start:end])
            if index:
                entries += added[:, start - first : end - first]
            result, complements = visit(index, *self.stages[index].split(entries))
            if complements.size:
                places = added.at[:, self.destinations[index].ravel() + (end - first)]
                added = places.add(complements.reshape(len(values), -1), mode="drop")
            kept.append(result)
        return kept


def dissection_plan(graph: Graph) -> DissectionPlan:
    adjacency = adjacency_of(graph)
    choices = dissections(graph, adjacency)
    plans = [DissectionPlan(graph, find_stages(adjacency, levels)) for levels in choices]
    return min(plans, key=lambda plan: plan.num_entries)


class DissectionFactors(PlainFactors):
    plan: DissectionPlan = eqx.field(static=True)  # type: ignore
    stages: list[StageFactors]

    def _descend(self, right: Columns, transposed: bool) -> tuple[Array, list[Blocks]]:
        """Pass the right side on, stage by stage. Gives the work space and each front's part."""
        plan, columns = self.plan, right.shape[2]
        work, parts = right.at[:, plan.order].get(mode="fill", fill_value=0), []
        for stage, start, factors in zip(plan.stages, plan.starts, self.stages, strict=False):
            fronts, pivots, width = stage.shape
            local = work[:, start : start + fronts * pivots].reshape(-1, pivots, columns)
            parts.append(local)
            if width:
                passed_on = (
                    factors.front.carried_out(local)
                    if transposed
                    else matmul(factors.inward, matmul(factors.front.inverse, local))
                )
                work = work.at[:, plan.positions_of(stage, with_leaks=transposed)].add(
                    passed_on.reshape(self.matrices, -1, columns), mode="drop"
                )
        return work, parts

    def _ascend(
        self, work: Array, parts: list[Blocks], transposed: bool, solved: bool = False
    ) -> Columns:
        """Substitute back. If `solved`, the parts have been through their pivots' block already."""
        plan, columns = self.plan, work.shape[2]
        stages = zip(plan.stages, plan.starts, self.stages, parts, strict=False)
        for stage, start, (front, inward), part in reversed(list(stages)):
            gained = jnp.zeros_like(part)
            if stage.shape[2]:
                read = plan.positions_of(stage, with_leaks=not transposed)
                known = (
                    work.at[:, read].get(mode="fill", fill_value=0).reshape(len(part), -1, columns)
                )
                gained = matmul(inward, known, True) if transposed else front.carried_in(known)
            if not transposed:
                local = matmul(front.inverse, part) + gained
            elif solved:
                local = part + matmul(front.inverse, gained, True)
            else:
                local = matmul(front.inverse, part + gained, True)
            work = lax.dynamic_update_slice_in_dim(
                work, local.reshape(self.matrices, -1, columns), start, 1
            )
        return work[:, plan.position[:-1]]

    def _solve(self, right: Columns, transposed: bool) -> Columns:
        return self._ascend(*self._descend(right, transposed), transposed)

    def _differences(self, right: Array) -> Array:
        plan, parts = self.plan, self._descend(right[..., None], False)[1]
        known = varying(jnp.zeros((self.matrices, 0), right.dtype))  # stored like the entries
        for stage, destinations, (front, _), part in reversed(
            list(zip(plan.stages, plan.destinations, self.stages, parts, strict=True))
        ):
            boundary = entries_of(known, destinations).reshape(len(part), *destinations.shape[1:])
            rows = front.differences(part, boundary)
            stored = rows, -rows[..., stage.shape[1] : -1].mT
            known = jnp.concatenate([*(x.reshape(self.matrices, -1) for x in stored), known], 1)
        return entries_of(known, plan.entries_of_values[: math.prod(plan.graph.layout.shape)])

    def _flows(self, flows: Array) -> Array:
        def visit(index: int, rows: Blocks, columns: Blocks) -> tuple[Blocks, Blocks]:
            returning = jnp.pad(columns.mT, [(0, 0), (0, 0), (rows.shape[1], 1)])
            return self.stages[index].front.flows(rows - returning)

        work = varying(jnp.zeros((self.matrices, len(self.plan.order), 1), flows.dtype))
        return self._ascend(work, self.plan.upwards(flows, visit), True, solved=True)[..., 0]
