"""Reaction networks from SBML and Antimony files."""

import importlib
import math
import os
import re
from typing import Any

from .._reactions import Reactions
from .formats import find_format
from .source import Source


class MissingExtra(ImportError, ValueError):
    """The command line reports it as it does a mistake."""


def _library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise MissingExtra(
            f"Reading reactions needs `{name}`, from the extra `reactions`. Install it with "
            'pip install "ajcjax[reactions]".'
        ) from error


def _from_antimony(source: Source) -> str:
    for _, line in source.matches(re.compile(r'\s*import\s*"')):
        raise source.error("`import` is not followed. Paste that model in.", line)
    antimony = _library("antimony")
    try:
        if antimony.loadAntimonyString(source.text + "\n") < 0:
            raise source.error(f"This is no valid Antimony. {antimony.getLastError()}")
        return antimony.getSBMLString(antimony.getMainModuleName())
    finally:
        antimony.clearPreviousLoads()


def read_reactions(
    path: str | os.PathLike, *, molecules_per_unit: float | None = None, encoding: str | None = None
) -> Reactions:
    """Read a reaction network from SBML or Antimony. This needs the extra `reactions`.

    Amounts become numbers of molecules. Times and parameters keep the file's units.

    Args:
        path: The file, which may be compressed.
        molecules_per_unit: How many molecules an amount of 1 is, whatever the file's units say.
            Initial amounts are then rounded. A model for rate equations usually needs this.
        encoding: A code page, if the text is not Unicode.
    """
    if molecules_per_unit is not None and not 0 < molecules_per_unit < math.inf:
        raise ValueError(f"`molecules_per_unit` must be positive, not {molecules_per_unit}.")
    source = Source(path, encoding)
    find_format(source, "reactions")
    _library("libsbml")
    from . import sbml  # which imports libsbml

    is_xml = source.text.lstrip().startswith("<")
    document = sbml.parse(source.text if is_xml else _from_antimony(source), source, is_xml)
    try:
        return Reactions(sbml.as_kinetics(document, molecules_per_unit, source.warn))
    except ValueError as error:
        raise source.error(str(error)) from None
    except RecursionError:
        raise source.error("A formula calls itself or is nested too deeply. Simplify it.") from None
