"""Check algorithms.md against the tables of its two studies, and those against each other.

This is part of `make verify`. Each statistical comparison allows four errors, so that about 130 of
them raise one false alarm in 100 seeds.
"""

import math
import sys

import numpy as np

from tests.claims.phi4 import ROOT, compare_with_page, fit_exponent, read_study

PAGE = "docs/explanations/algorithms.md"
SCHEMES = ["lex", "snake", "even-odd", "hmc", "fourier-hmc"]  # as in the columns of the page
THEORY_LABELS = {"free": "Free field", "phi4": "φ⁴", "O(3)": "O(3)", "SU(2)": "SU(2)"}
# The time of one scheme over that of another differs by up to this factor between processors.
MACHINE_FACTOR = 2


def stated_numbers(label):
    """Return the numbers in the row of the page that has this first cell."""
    for line in (ROOT / PAGE).read_text().splitlines():
        first_cell, *cells = (cell.strip() for cell in line.strip("|").split("|"))
        if first_cell == label:
            return np.array([float(cell) for cell in cells if cell])
    raise LookupError(f"{PAGE} has no row {label}")


def inertia(scheme, L):
    """Return the inertia J of the zero mode, as the page derives it. snake is for d = 2."""
    return {"lex": 1 / L, "even-odd": 1 / 4, "snake": (2 - math.sqrt(0.5)) / (2 * L)}[scheme]


def exact_failures(exact):
    """Yield a message for each row of exact values that differs from the page or its formula."""
    for (d, scheme), rows in exact.groupby(["d", "scheme"]):
        label, last = f"d = {d}, `{scheme}`", rows.iloc[-1]
        formula = last.xi * math.sqrt(d * inertia(scheme, 8 * last.xi))
        print(f"{label}: {rows.tau_int.round(3).tolist()}, formula {formula:.3f}")
        if not np.allclose(stated_numbers(label), [*rows.tau_int, formula], rtol=1e-3):
            yield f"{PAGE} differs on: {label}"
        if not math.isclose(last.tau_int, formula, rel_tol=0.035):
            yield f"the formula is off for {label}"


def simulation_failures(costs, exact):
    """Yield a message for each simulation that differs from an exact value or from the others."""
    free = costs.query("theory == 'free' and observable == 'mag2'")
    for row in free.merge(exact.query("d == 2"), on=["scheme", "xi"]).itertuples():
        if not abs(row.tau_int_x - row.tau_int_y) <= 4 * row.tau_int_err:
            yield f"{row.run} does not have the exact tau_int"
    for (theory, xi, name), rows in costs.groupby(["theory", "xi", "observable"]):
        mean = np.average(rows["mean"], weights=rows.mean_err**-2)
        if not (abs(rows["mean"] - mean) <= 4 * rows.mean_err).all():
            yield f"the algorithms disagree on {name} for {theory} at xi = {xi}"
    for (theory, xi), rows in costs.query("theory != 'SU(2)'").groupby(["theory", "xi"]):
        means = rows.groupby("observable")["mean"].mean()
        lowest_momentum = 2 * math.sin(math.pi / (8 * xi))
        measured_xi = math.sqrt(means["mag2"] / means["mode:1/0"] - 1) / lowest_momentum
        if not math.isclose(measured_xi, xi, rel_tol=0.1):
            yield f"{theory} has xi = {measured_xi:.2f}, and not {xi}"


def exponents(costs):
    """Yield the label of each row of exponents, and for each scheme z and its error."""
    work = costs.assign(
        tau_int=costs.tau_int * costs.passes, tau_int_err=costs.tau_int_err * costs.passes
    )
    scalars = work.query("theory in ['free', 'phi4']")
    for (theory, name), rows in scalars.groupby(["theory", "observable"], sort=False):
        by_scheme = (rows[rows.scheme == scheme] for scheme in SCHEMES)
        label = f"{THEORY_LABELS[theory]}, `{name}`"
        yield label, [fit_exponent(points, "xi") for points in by_scheme if len(points)]


def time_failures(costs):
    """Yield a message for each row of times whose ratios differ from those on the page."""
    largest = costs[costs.xi == costs.groupby("theory").xi.transform("max")]
    for (theory, xi, name), rows in largest.groupby(["theory", "xi", "observable"], sort=False):
        label = f"{THEORY_LABELS[theory]}, ξ = {xi}, `{name}`"
        times = rows.set_index("scheme").ns_per_site.reindex(SCHEMES).dropna().to_numpy()
        print(f"{label}:", ", ".join(f"{time:.3g}" for time in times))
        ratios = times / stated_numbers(label)
        if not ratios.max() <= MACHINE_FACTOR * ratios.min():
            yield f"{PAGE} differs on: {label}"


if __name__ == "__main__":
    costs, exact = read_study("cost"), read_study("fixed-ratio")
    failures = [
        *exact_failures(exact),
        *simulation_failures(costs, exact),
        *compare_with_page(dict(exponents(costs)), PAGE),
        *time_failures(costs),
    ]
    sys.exit("\n".join(failures) or 0)
