"""The names that options take as values, each with the line that defines it in --help.

The same tables give the words that the shell completes, and the lists in the man pages.
"""

from collections.abc import Callable, Iterable

from lhmc_cli.model.observables.base import DEFINITIONS, ObservableDefinition
from lhmc_cli.model.theories.gauge import GaugeTheory

Terms = dict[str, str]  # the definition of each name

SCHEMES = {
    "lex": "Lexicographic order: row by row, with the last axis running fastest.",
    "even-odd": "The even sites of a chessboard, and then the odd ones.",
    "random-lex": "Like lex, but each sweep starts from a new random site.",
    "random": "As many updates as there are sites, each at a random site.",
    "local-lex:B": "Like lex within each block of side B, in all the blocks at once.",
    "symmetric": "A sweep of lex, and then one in the reverse order.",
    "colour": "Like even-odd, but for any graph: the classes of a greedy colouring in turn.",
    "snake": "Like lex, but each row runs opposite to the one before.",
    "parity-first": "For a gauge field: all directions at the even sites, and then at the odd. "
    "Its other orders are lex and even-odd, which take one direction at a time.",
    "hmc": "No sweep, but a trajectory of global Hybrid Monte Carlo (HMC).",
    "fourier-hmc": "HMC with Fourier acceleration, for a scalar field on a periodic lattice.",
    "none": "No sweep, so that the function of --move runs alone.",
}

TUNINGS = {
    "c": "The paper's optimum, at which A of mag is 0. On a periodic lattice it is "
    "(m^2 + 2d)/(m^2 + d).",
    "c-stag": "The zeta at which A of stag is 0.",
    "exp": "The zeta at which the slowest mode decays fastest, as in linear solvers.",
    "best": "The zeta at which A of the observable is least, found by a search.",
    "auto": "The default. It is c for a scalar field. Deep in the ordered phase of phi^4 it is "
    "smaller, because c would freeze the energy. For spins and gauge fields it is some sweeps at 2 "
    "and then one at 1.",
}

LIST_SYNTAX = {
    "16,32,48": "These values. Lists in several options give a run for every combination.",
    "16:64:8": "A range from 16 to 64 in steps of 8. Without the last number, the step is 1.",
    "16:1024:x2": "A range in which each value is twice the one before.",
}

# The help of the shared options in the tools that take only free fields.
FREE_FIELD_TEXTS = {
    "--m2": "The square of the mass, in place of -m.",
    "--gauge": "With the value free, take the Gaussian gauge field in place of a scalar field.",
    "--beta": "The coupling of that gauge field. Default: 1.",
}
FREE_FIELD_TUNINGS = TUNINGS | {
    "auto": "The default. It is c for a scalar field, and 4x2/1 for the gauge field."
}

MODELS = {
    "1/L": "c0 + c1/L, a correction for the finite volume.",
    "1/L2": "c0 + c2/L^2.",
    "1/L+1/L2": "c0 + c1/L + c2/L^2.",
    "power": "c0 + c L^-k, with a free exponent k.",
    "z": "c m^-z, where z is the dynamical critical exponent.",
    "linear": "c0 + c1 x.",
    "exp": "c exp(-t/tau).",
    "cosh": "amplitude (exp(-mass t) + exp(-mass (T - t))), a correlator with the period T.",
    "sinh": "The same with a minus sign between the two terms.",
    "scaling": "L^power f((x - xc) L^(1/nu)), with a smooth function f that is fitted too. It "
    "finds a critical point xc from lattices of several sizes L.",
}


def without(terms: Terms, *names: str) -> Terms:
    """Return a table of terms from which some names are left out."""
    return {name: text for name, text in terms.items() if name not in names}


def has_exact_form(definition: ObservableDefinition) -> bool:
    """Return whether an observable has an exact A, in a free field."""
    return type(definition).exact_form is not ObservableDefinition.exact_form


def observable_terms(
    is_usable: Callable[[ObservableDefinition], bool], takes_functions: bool
) -> dict[str, Terms]:
    """Return the registered observables that a tool can use, under two headings.

    ``takes_functions`` says whether the tool also measures a function of the user's.
    """
    general, gauge_only = {}, {}
    for definition in filter(is_usable, DEFINITIONS):
        if all(issubclass(theory, GaugeTheory) for theory in definition.theories):
            gauge_only[definition.usage] = definition.help
        else:
            general[definition.usage] = definition.help
    if takes_functions:
        from lhmc_cli.model.observables.user import UserObservable

        general["FILE.py:NAME"] = UserObservable.help
    return {"Observables": general, "Observables of a gauge field": gauge_only}


def completions_for(names: Iterable[str]) -> list[str]:
    """Return the words that a shell may offer for some names. An argument is left to the user."""
    return [
        name.partition(":")[0] + ":" if ":" in name else name
        for name in names
        if not name.startswith("FILE")
    ]
