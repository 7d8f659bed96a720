"""An SBML model as a jump process."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import libsbml
import numpy as np

from .._reactions.kinetics import MAX_COUNT, TIME, CountEvent, Kinetics, Reaction, TimedEvent
from .._reactions.parameters import Parameters
from .expression import Expression, number
from .net_laws import Probe, directions
from .sbml_events import find_switches, read_event
from .sbml_symbols import SAY_THE_UNIT, Symbols, references
from .source import Source, listing

_SAMPLES = 200  # states on which a law is tried
_ROUNDING = 1e-9


def parse(text: str, source: Source, has_lines: bool) -> Any:
    """The document. `has_lines` says whether the lines of the text are those of the file."""
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"\A(\s*)(<\?xml[^>]*>)?", r'<?xml version="1.0" encoding="UTF-8"?>\1', text)
    document = libsbml.readSBMLFromString(text)
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().rpartition("\n")[2].split())
            cause = f"This is no valid SBML. {error.getShortMessage()}. {detail}"
            raise source.error(cause, error.getLine() if has_lines else None)
    if document.getModel() is None:
        raise source.error("The SBML document holds no model. Export it again.")
    return document


def _refuse_unsupported(document: Any) -> None:
    model = document.getModel()
    # Many files declare these and do not use them. Unknown functions are refused where they stand.
    harmless, composition = {"l3v2extendedmath", "distrib"}, model.getPlugin("comp")
    harmless |= {"comp"} if composition is None or not composition.getNumSubmodels() else set()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        name = plugin.getPackageName()
        if model.getLevel() > 2 and name not in harmless and document.getPackageRequired(name):
            raise ValueError(
                f"The model needs the SBML package {name!r}, which is not supported. Export it as "
                "core SBML, with any submodels flattened."
            )
    for rule in model.getListOfRules():
        if not rule.isAssignment():
            what = (
                f"a rate rule for {rule.getVariable()!r}" if rule.isRate() else "an algebraic rule"
            )
            raise ValueError(
                f"The model has {what}, which has no meaning in a jump process. Write it as "
                "reactions, or as an assignment rule."
            )
    if any(owner.isSetConversionFactor() for owner in (model, *model.getListOfSpecies())):
        raise ValueError("Conversion factors are not supported. Put them in the stoichiometries.")
    lists = model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments()
    names = Counter(
        part.getId() for parts in (*lists, model.getListOfReactions()) for part in parts
    )
    names.update(f"The rule for {rule.getVariable()}" for rule in model.getListOfRules())
    if twice := [name for name, count in names.items() if count > 1]:
        raise ValueError(f"{twice[0]!r} is defined twice. Remove one.")
    for reaction in model.getListOfReactions():
        name, law = reaction.getId(), reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise ValueError(f"Reaction {name!r} is marked as fast. Give it a large, finite rate.")
        if law is not None and (law.isSetSubstanceUnits() or law.isSetTimeUnits()):
            raise ValueError(f"The law of {name!r} has units of its own. Use those of the model.")
        for species in (reference.getSpecies() for reference in references(reaction)):
            if model.getSpecies(species) is None:
                raise ValueError(f"{species!r} of reaction {name!r} is no species. Define it.")
    if any(species.isSetSpatialSizeUnits() for species in model.getListOfSpecies()):
        raise ValueError("spatialSizeUnits are not supported. Use the units of the compartment.")


def _side(side: Any, name: str, symbols: Symbols) -> dict[str, int]:
    numbers = Counter()
    for reference in side:
        if (species := reference.getSpecies()) in symbols.counted:
            formula = symbols.stoichiometry(reference)
            value = np.nan if formula.names else float(formula({}))
            if not (value.is_integer() and 0 <= value <= MAX_COUNT):
                raise ValueError(
                    f"The stoichiometry of {species!r} in reaction {name!r} is no fixed, whole "
                    "number. Scale the reaction so that it is."
                )
            numbers[species] += int(value)
    return dict(+numbers)


def _probe(kinetics: Kinetics, values: Mapping[str, Any]) -> Probe:
    """Parameters that are 0 count as 1, since the user may set them later."""
    random = np.random.default_rng(0)
    samples = {name: value or 1.0 for name, value in values.items()}
    for name in (*kinetics.initial, TIME):
        samples[name] = np.floor(10 ** random.uniform(0.5, 6, _SAMPLES))
    return lambda expression, counts: expression.concrete(samples | dict(counts), _SAMPLES)


def _check_amounts(exact: Mapping[str, float], symbols: Symbols, warn: Callable) -> None:
    scale, is_given = symbols.scale, symbols.given_scale is not None
    for name, count in exact.items():
        is_whole = abs(count - np.round(count)) <= _ROUNDING
        if not 0 <= count <= MAX_COUNT or not (is_whole or is_given or scale != 1):
            raise ValueError(
                f"{name!r} starts with {count:.6g} molecules, at {scale:.6g} for each unit of "
                f"amount, but needs a whole number from 0 to {MAX_COUNT:.0e}. {SAY_THE_UNIT}"
            )
    if scale != 1 and not is_given:
        warn(f"By its units, an amount of 1 is {scale:.6g} molecules. If not: {SAY_THE_UNIT}")
    rounded = [f"{k}: {n:.6g}" for k, n in exact.items() if abs(n - round(n)) > _ROUNDING * (1 + n)]
    if rounded:
        warn(f"Initial amounts were rounded to whole molecules ({listing(rounded)}).")


def as_kinetics(document: Any, molecules_per_unit: float | None, warn: Callable) -> Kinetics:
    _refuse_unsupported(document)
    model = document.getModel()
    symbols = Symbols(model, molecules_per_unit)

    def count(name: str, value: Expression) -> Expression:
        molecules = value * symbols.molecules(name)
        rounds = molecules_per_unit is not None or symbols.scale != 1
        return Expression("round", molecules) if rounds else molecules

    for parameter in model.getListOfParameters():
        if parameter.isSetValue() and parameter.getId() not in symbols.rules:
            symbols.of(parameter.getId())  # so that it may be overridden, used or not
    starts = {name: symbols.of(name, at_start=True) for name in symbols.counted}
    others = [own.getId() for own in model.getListOfSpecies() if own.getId() not in starts]
    rules = {name: symbols.of(name) * symbols.molecules(name) for name in others}
    laws = [symbols.law(own) * number(symbols.scale) for own in model.getListOfReactions()]
    events = [
        read_event(event, event.getId() or f"number {index}", symbols, count)
        for index, event in enumerate(model.getListOfEvents(), 1)
    ]
    switches, hidden = find_switches(laws, symbols)
    kinetics = Kinetics(
        initial={name: count(name, start) for name, start in starts.items()},
        parameters=symbols.parameters,
        reactions=(),
        rules=rules,
        timed_events=tuple(event for event in events if isinstance(event, TimedEvent)),
        count_events=tuple(event for event in events if isinstance(event, CountEvent)),
        switches=tuple(switches),
    )
    values = Parameters(kinetics, kinetics.parameters).initial_values
    exact = {name: float((starts[name] * symbols.molecules(name))(values)) for name in starts}
    _check_amounts(exact, symbols, warn)
    reactions, probe = [], _probe(kinetics, values)
    for own, law in zip(model.getListOfReactions(), laws, strict=True):
        sides = own.getListOfReactants(), own.getListOfProducts()
        reactants, products = (_side(side, own.getId(), symbols) for side in sides)
        if reactants != products:
            reaction = Reaction(own.getId(), reactants, products, law)
            reactions += directions(reaction, law, probe) if own.getReversible() else [reaction]
    if not reactions:
        raise ValueError("No reaction changes a species. Add the reactions.")
    unchecked = [
        name
        for name, reactants, _, law in reactions
        if any((probe(law, {species: n - 1}) > 0).any() for species, n in reactants.items())
    ]
    if unchecked:
        warn(f"The laws of {listing(unchecked)} are taken as 0 where reactants are lacking.")
    if hidden:
        warn(
            "A kinetic law jumps at times that cannot be read from it. List them as `breakpoints`, "
            "or a short pulse may be missed."
        )
    if model.getNumConstraints():
        warn("The model's constraints are not checked.")
    return dataclasses.replace(
        kinetics,
        reactions=tuple(reactions),
        hidden_switches=frozenset(kinetics.parameters_behind(hidden)),
    )
