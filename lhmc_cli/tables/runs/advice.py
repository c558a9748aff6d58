"""The note that the default ζ is far from the best, as it is on a lattice with L < ξ².

The default ζ_c is the best for lex on an infinite lattice. The estimates here are for the square of
the zero mode at a large ξ = 1/m, and docs/explanations/algorithms.md explains them.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from lhmc_cli import feedback
from lhmc_cli.model.observables import sites
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.table import Table
from lhmc_cli.tables.runs.requests import Request

# The factor by which the best ζ must shorten τ_int, to be worth a note. Under even-odd a small gain
# is the rule.
_LEAST_GAINS = {"lex": 2, "even-odd": 5}
_LEAST_SIZE_IN_XI = 2  # below this L/ξ the estimate for lex does not hold
_EVEN_POWERS_OF_MAG = (sites.Mag2, sites.Mag4, sites.AbsMag)


class Estimates(NamedTuple):
    """Roughly τ_int of ``mag2`` at ζ_c, the least τ_int, and the 2 − ζ that gives the least."""

    default_tau: float
    best_tau: float
    best_gap: float


def estimate_times(run: Run) -> Estimates:
    """Return the estimates for a free field on a finite torus, under lex or even-odd.

    With g = 1 − ζ/2 and h = m²/2d, lex has τ_int = (g/h + h/g)/4 + 1/(2gL), and ζ_c is at g = h.
    """
    d = run.lattice.d
    if run.scheme.kind == "even-odd":
        length = math.sqrt(d) / run.mass
        return Estimates(0.5 + length**2 / 4, length / 2, 1 / length)
    run.scheme.require_kind("lex")
    h = run.mass**2 / (2 * d)
    seams = sum(1 / extent for extent in run.shape) / (2 * d)
    best_g = math.sqrt(h**2 + 4 * h * seams)
    return Estimates(0.5 + seams / h, best_g / (2 * h), 2 * best_g)


def _has_estimates(request: Request) -> bool:
    """Return whether the estimates hold for a request, and its ζ is ζ_c."""
    run, terms = request.run, request.observable.terms
    if not (run.stencilled and run.lattice.finite and run.scheme.kind in _LEAST_GAINS):
        return False
    is_of_zero_mode = all(type(term.definition) in _EVEN_POWERS_OF_MAG for term in terms)
    is_large_enough = min(run.shape) * run.mass >= _LEAST_SIZE_IN_XI
    return is_of_zero_mode and is_large_enough and run.tuning == "c" and run.every == 1


def note_better_zeta(
    requests: Sequence[Request], given_columns: Collection[str], tables: Sequence[Table]
) -> None:
    """Give a note for each request whose ζ is the default, and is far from the best.

    Parameters
    ----------
    requests
        What a command is asked for.
    given_columns, tables
        Its options and its input. If either states ζ, the user has chosen it.
    """
    if "zeta" in given_columns or any(table.has_columns("zeta") for table in tables):
        return
    for request in filter(_has_estimates, requests):
        run = request.run
        default_tau, best_tau, best_gap = estimate_times(run)
        if default_tau > _LEAST_GAINS[run.scheme.kind] * best_tau:
            zeta = 2 - float(f"{best_gap:.2g}")
            feedback.note(
                f"{run}: the default zeta is far from the best here; for "
                f"{request.observable.name}, -z {zeta:.15g} or -z best would shorten tau_int about "
                f"{round(default_tau / best_tau)} times"
            )
