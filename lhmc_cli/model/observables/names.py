"""From the text of ``-o`` to observables, by way of the registered definitions."""

import re

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.observables.base import Observable, ObservableDefinition, Term, definitions_for
from lhmc_cli.model.observables.sites import SpectralSum
from lhmc_cli.model.parameters import alternatives
from lhmc_cli.model.schemes import Loader
from lhmc_cli.model.theories.base import System
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.model.theories.sites import SiteTheory
from lhmc_cli.user_code.files import parse_reference

_PLUS_BETWEEN_TERMS = re.compile(r"(?<![:/])\+")  # and not the sign of an argument


def _look_up(text: str, system: System) -> tuple[ObservableDefinition | None, str]:
    """Return the definition that a term names, and its argument.

    There is none if the name is unknown, or if an argument is missing or out of place.
    """
    name, colon, argument = text.strip().partition(":")
    definitions = definitions_for(type(system.theory))
    if not colon and name.lower() not in definitions:
        for candidate in definitions.values():
            if hidden_argument := candidate.argument_in_column(name.lower()):
                return candidate, hidden_argument
    definition = definitions.get(name.lower())
    if definition is None or not (argument if definition.argument else not colon):
        return None, argument
    return definition, argument


def standard_spelling(name: str) -> str:
    """Return a name as tables spell it, if it is that of a plain observable such as mag2 or dH."""
    definition = definitions_for(SiteTheory).get(name.lower())
    return definition.usage if definition and not definition.argument else name


def expand_name(text: str, system: System) -> list[str]:
    """Return the observables that a name stands for: several for ``slices`` or for a range."""
    definition, argument = _look_up(text, system)
    return (definition and definition.expand(argument, system.lattice)) or [text]


def _parse_term(text: str, system: System, load: Loader) -> tuple[str, Term]:
    """Return the standard spelling of one term, and the term."""
    definition, argument = _look_up(text, system)
    parsed = definition.parse(argument, system.lattice, load) if definition else None
    if definition and parsed:
        shows_argument = ":" in parsed[0] or definition.argument_in_column(parsed[0])
        if argument and not shows_argument:  # two such terms would share one column
            raise TypeError(f"the column of {text} must be named with its argument, after a colon")
        return parsed
    if parse_reference(text):
        raise LhmcError(
            f"{text} is code, which is loaded only from -o of lhmc-simulate or lhmc-measure"
        )
    known = alternatives(entry.usage for entry in definitions_for(type(system.theory)).values())
    if isinstance(system.theory, GaugeTheory):
        if "+" in text:
            raise LhmcError(
                f"a gauge field has no sums such as '{text}'; list the terms with commas"
            )
        raise LhmcError(f"a gauge field has no observable '{text}'; use {known}")
    raise LhmcError(f"unknown observable '{text}'; use {known}")


def parse_observable(text: str, system: System, load: Loader) -> Observable:
    """Return the observable that a name stands for. Except for a gauge field, it may be a sum.

    Raises
    ------
    LhmcError
        If the theory has no such observable, or an argument does not fit the lattice.
    """
    is_gauge = isinstance(system.theory, GaugeTheory)
    summands = [text] if is_gauge else _PLUS_BETWEEN_TERMS.split(text)
    parsed = [_parse_term(summand.strip(), system, load) for summand in summands]
    names, terms = zip(*parsed, strict=True)
    return Observable("+".join(names), terms)


def spectrum_observable(K: np.ndarray, system: System) -> Observable:
    """Return the observable Σ K_q |φ_q|² for an array of weights, or raise ``LhmcError``."""
    term = SpectralSum().from_weights(np.asarray(K, float), system.lattice, "K")
    return Observable("spectrum", (term,))


def check_observable(observable: Observable, system: System) -> None:
    """Raise ``LhmcError`` if one of the terms has no meaning for this system."""
    theory = system.theory
    for term in observable.terms:
        if not isinstance(theory, term.definition.theories):
            raise LhmcError(
                f"{theory.noun()} has no observable {term.kind}; try {theory.default_observable}"
            )
        term.definition.check(system)
