"""Splitting the net law of a reversible reaction into its two propensities.

The net rate fixes the mean flow but not the noise, so the split follows how the law is written:
at its outermost difference. That is only accepted if the parts behave as two directions do.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from .._reactions.kinetics import Reaction
from .expression import Expression, fold

# The values of an expression on sample states, in which the given species have the given counts.
Probe = Callable[[Expression, Mapping[str, int]], np.ndarray]


def _terms(law: Expression, sign: int = 1) -> Iterator[tuple[int, Expression]]:
    signs = {"add": (1, 1), "subtract": (1, -1), "negative": (-1,)}.get(law.operation)
    for own, operand in zip(signs, law.operands, strict=True) if signs else ():
        yield from _terms(operand, sign * own)
    if not signs:
        yield sign, law


def _splits(law: Expression, reaction: Reaction, probe: Probe) -> Iterator[list[Expression]]:
    """Each way to write it as `forward - backward` by multiplying out one factor."""
    if law.operation in ("multiply", "divide"):
        left, right = law.operands
        for parts in _splits(left, reaction, probe):
            yield [Expression(law.operation, part, right) for part in parts]
        for parts in _splits(right, reaction, probe) if law.operation == "multiply" else ():
            yield [left * part for part in parts]
        return
    sides: list[list[Expression]] = [[], []]
    for sign, term in _terms(law):
        values = probe(term, {})
        is_negative = (values < 0).any() and not (values > 0).any()
        sides[int((sign < 0) != is_negative)].append(-term if is_negative else term)
    counts_pairs = any(
        name in law.names and (probe(law, {name: taken}) == 0).all()
        for name, number in reaction.reactants.items()
        for taken in range(1, number)
    )  # as the A - 1 of mass action does
    takes_part = not law.names.isdisjoint([*reaction.reactants, *reaction.products])
    if all(sides) and takes_part and not counts_pairs:
        yield [fold("add", side) for side in sides]


def directions(reaction: Reaction, law: Expression, probe: Probe) -> list[Reaction]:
    """Both directions, or the reaction as it is if its law has no backward part."""
    name, reactants, products, _ = reaction

    def needs(part: Expression, species: str) -> bool:
        return not np.nan_to_num(probe(part, {species: 0})).any()

    def may_go_back(backward: Expression) -> bool:
        if made := [
            species for species in products if products[species] > reactants.get(species, 0)
        ]:
            return not backward.names.isdisjoint(made)
        return not any(needs(backward, species) for species in reactants.keys() - products.keys())

    splits = [parts for parts in _splits(law, reaction, probe) if may_go_back(parts[1])]
    if not splits and not ((probe(law, {}) < 0).any() and may_go_back(law)):
        return [reaction]
    if len(splits) == 1:
        forward, backward = splits[0]
        is_positive = not any((probe(part, {}) < 0).any() for part in splits[0])
        if is_positive and all(needs(backward, species) for species in products):
            return [
                Reaction(name, reactants, products, forward),
                Reaction(f"{name}, backward", products, reactants, backward),
            ]
    raise ValueError(
        f"Reaction {name!r} is reversible, but its law does not split in just one way into a "
        "forward rate and a backward rate that needs the products. Write it as two reactions, or "
        "mark it as irreversible (`=>` in Antimony)."
    )
