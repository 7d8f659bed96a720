"""What the names of an SBML model stand for, in terms of counts, parameters and time."""

from collections.abc import Mapping
from typing import Any

import libsbml
from scipy.constants import Avogadro

from .._reactions.kinetics import TIME
from .expression import ONE, ZERO, Expression, number, symbol
from .mathml import SBML_AVOGADRO, translate
from .source import option

_MOLECULES = {"item": 1.0, "dimensionless": 1.0, "mole": Avogadro, "avogadro": SBML_AVOGADRO}
SAY_THE_UNIT = (
    f"Say how many molecules one unit of amount is, as in {option('molecules_per_unit', '100')}."
).replace('"', "")


def _molecules_in(unit: str, model: Any) -> float:
    definition = model.getUnitDefinition(unit)
    if definition is None:
        factors = [("mole" if unit == "substance" else unit or "item", 1, 1)]
    else:
        factors = [
            (
                libsbml.UnitKind_toString(part.getKind()),
                part.getMultiplier() * 10.0 ** part.getScale(),
                part.getExponentAsDouble(),
            )
            for part in definition.getListOfUnits()
        ]
    molecules = 1.0
    for kind, multiple, exponent in factors:
        if kind not in _MOLECULES or exponent != 1 or not multiple > 0:
            raise ValueError(f"The unit {unit!r} is no number of molecules. {SAY_THE_UNIT}")
        molecules *= _MOLECULES[kind] * multiple
    return molecules


def references(reaction: Any) -> list[Any]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


class Symbols:
    """Attributes:
    counted: The species that reactions or events change. The other ones are parameters.
    parameters: Those that have been asked for, as numbers or expressions.
    scale: The molecules in one unit of amount.
    """

    def __init__(self, model: Any, molecules_per_unit: float | None):
        self.model, self.parameters, self._meanings = model, {}, {}
        self.rules = {r.getVariable(): r.getMath() for r in model.getListOfRules() if r.isSetMath()}
        starts = model.getListOfInitialAssignments()
        self.starts = {start.getSymbol(): start.getMath() for start in starts if start.isSetMath()}
        used = [own for reaction in model.getListOfReactions() for own in references(reaction)]
        self._references = {own.getId(): own for own in used if own.isSetId()}
        assignments = [a for e in model.getListOfEvents() for a in e.getListOfEventAssignments()]
        self.assigned = {assignment.getVariable() for assignment in assignments}
        changed = self.assigned | {own.getSpecies() for own in used}
        self.counted = [
            species.getId()
            for species in model.getListOfSpecies()
            if species.getId() in changed - self.rules.keys()
            and not (species.getBoundaryCondition() or species.getConstant())
        ]
        if not self.counted:
            raise ValueError("No reaction changes a species. Add the reactions.")
        self.given_scale = molecules_per_unit
        scales = {self._scale_of(name) for name in self.counted}
        if max(scales) > min(scales) * (1 + 1e-9):
            raise ValueError(f"The species have different units of amount. {SAY_THE_UNIT}")
        self.scale = max(scales)

    def _scale_of(self, name: str) -> float:
        model = self.model
        default = model.getSubstanceUnits() or model.getExtentUnits()
        default = default if model.getLevel() > 2 else "substance"
        unit = model.getSpecies(name).getSubstanceUnits() or default
        return self.given_scale or _molecules_in(unit, model)

    def formula(
        self, node: Any, at_start: bool = False, own: Mapping[str, Expression] | None = None
    ) -> Expression:
        """`own` are local parameters, which hide global names."""
        own = own or {}
        return translate(node, self.model, lambda name: own.get(name) or self.of(name, at_start))

    def law(self, reaction: Any, at_start: bool = False) -> Expression:
        """In the file's unit of amount. A local parameter is named `reaction.parameter`."""
        law, own = reaction.getKineticLaw(), {}
        if law is None or not law.isSetMath():
            raise ValueError(f"Reaction {reaction.getId()!r} has no kinetic law. Give it one.")
        for local in map(law.getParameter, range(law.getNumParameters())):
            name = f"{reaction.getId()}.{local.getId()}"
            self.parameters[name] = _value(name, local.isSetValue(), local.getValue())
            own[local.getId()] = symbol(name)
        return self.formula(law.getMath(), at_start, own)

    def size(self, species: Any, at_start: bool) -> Expression:
        """Of its compartment."""
        name = species.getCompartment()
        size = self.of(name, at_start)
        if not at_start and size.names & {TIME, *self.counted, *self.assigned}:
            raise ValueError(f"The size of compartment {name!r} varies, which is not supported.")
        return size

    def _is_amount(self, species: Any) -> bool:
        home = self.model.getCompartment(species.getCompartment())
        is_point = home is not None and home.getSpatialDimensionsAsDouble() == 0
        return species.getHasOnlySubstanceUnits() or is_point

    def molecules(self, name: str, at_start: bool = False) -> Expression:
        """How many make one unit of a species' symbol, which is an amount or a concentration."""
        species = self.model.getSpecies(name)
        size = ONE if self._is_amount(species) else self.size(species, at_start)
        return size * number(self._scale_of(name))

    def first_value(self, name: str) -> Expression:
        if name in self.starts:
            return self.formula(self.starts[name], at_start=True)
        if species := self.model.getSpecies(name):
            is_amount = species.isSetInitialAmount()
            is_set = is_amount or species.isSetInitialConcentration()
            value = species.getInitialAmount() if is_amount else species.getInitialConcentration()
            value = number(_value(name, is_set, value))
            if is_amount == self._is_amount(species):
                return value
            return (
                value / self.size(species, True) if is_amount else value * self.size(species, True)
            )
        if home := self.model.getCompartment(name):
            return number(_value(name, home.isSetSize() or home.getLevel() == 1, home.getSize()))
        if parameter := self.model.getParameter(name):
            return number(_value(name, parameter.isSetValue(), parameter.getValue()))
        raise ValueError(f"{name!r} is used but not defined. Define it.")

    def stoichiometry(self, reference: Any) -> Expression:
        name = reference.getId()
        if reference.isSetStoichiometryMath():
            return self.formula(reference.getStoichiometryMath().getMath())
        if name in self.assigned:
            return symbol(name)
        if name in self.rules or name in self.starts:
            return self.formula(self.rules.get(name) or self.starts[name])
        return number(reference.getStoichiometry() / reference.getDenominator())

    def of(self, name: str, at_start: bool = False) -> Expression:
        key = name, at_start
        if key not in self._meanings:
            self._meanings[key] = None
            self._meanings[key] = self._find(name, at_start)
        if self._meanings[key] is None:
            raise ValueError(f"{name!r} is defined in terms of itself. Break that loop.")
        return self._meanings[key]

    def _find(self, name: str, at_start: bool) -> Expression:
        if name == TIME:
            return ZERO if at_start else symbol(TIME)
        if name in self._references:
            return self.stoichiometry(self._references[name])
        if name in self.rules:
            return self.formula(self.rules[name], at_start)
        if reaction := self.model.getReaction(name):
            return self.law(reaction, at_start)
        if name in self.counted:
            return self.first_value(name) if at_start else symbol(name) / self.molecules(name)
        if name not in self.parameters:
            value = self.first_value(name)
            self.parameters[name] = value if value.names else float(value({}))
        return symbol(name)


def _value(name: str, is_set: bool, value: float) -> float:
    if not is_set or value != value:
        raise ValueError(f"{name!r} has no value. Give it one in the file.")
    return value
