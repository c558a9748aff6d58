"""Check interactions.md against the tables of study.py, and the study against what is known.

This is part of `make verify`. Each comparison allows four errors, so that about 50 of them raise
one false alarm in 300 seeds.
"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas

from lhmc_cli.analysis import estimate
from lhmc_cli.feedback import format_bracketed
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate

ROOT = Path(__file__).parents[2]
# A value with its error in brackets, such as -0.7200(4). The groups are the value, its decimals,
# and the error in units of the last decimal.
VALUE_WITH_ERROR = re.compile(r"(-?\d+(?:\.(\d+))?)\((\d+\.?\d*)\)")  # as 0.12(34) or 12.3(4.5)
# The τ_int of mag2 under lex at ζ_c from a prototype, whose update was a map without an accept
# step. They are good to 10%. A row has d, g, μ, L and τ_int, where λ = g μ^(4−d).
PROTOTYPE = [
    (1, 1, 0.4, 256, 0.52),
    (1, 1, 0.2, 1024, 0.53),
    (1, 1, 0.1, 4096, 0.60),
    (1, 1, 0.05, 16384, 0.63),
    (2, 2, 0.8, 32, 0.53),
    (2, 2, 0.4, 128, 0.55),
    (2, 2, 0.2, 256, 0.58),
]


def read_study(name):
    """Return the table build/figures/study-NAME.csv, which docs/figures.mk makes."""
    return pandas.read_csv(ROOT / "build" / "figures" / f"study-{name}.csv")


def fit_exponent(rows, column):
    """Return the slope of ln τ_int against the logarithm of a column, and the slope's error.

    Only the last three rows are fitted. The error is widened by √χ² if χ² is over 1.
    """
    rows = rows.tail(3)
    log_x, log_tau = np.log(rows[column]), np.log(rows.tau_int)
    weights = rows.tau_int / rows.tau_int_err
    line, covariance = np.polyfit(log_x, log_tau, 1, w=weights, cov="unscaled")
    chi2 = np.sum((weights * (log_tau - np.polyval(line, log_x))) ** 2)
    return line[0], np.sqrt(covariance[0, 0] * max(chi2, 1))


def study_results():
    """Yield the first cell of each row of the page's tables, and its values with their errors."""
    for (d, g), line_rows in read_study("scaling").groupby(["d", "g"]):
        schemes = line_rows.groupby("scheme", sort=False)
        yield f"d = {d}, g = {g:g}", [fit_exponent(rows, "xi") for _, rows in schemes]
    schemes = read_study("critical").groupby("scheme", sort=False)
    yield "d = 2, critical", [fit_exponent(rows, "L") for _, rows in schemes]
    fit = read_study("collapse").set_index("parameter")
    yield "L = 48, 64 and 96", [tuple(fit.loc[name, ["value", "error"]]) for name in ("xc", "nu")]


def row_differs(line, values):
    """Return whether a line of a table differs from these pairs of a value and its error.

    It does if it states another number of values, or if any is over four combined errors away.
    """
    stated = VALUE_WITH_ERROR.findall(line)
    if len(stated) != len(values):
        return True
    for (value, error), (stated_value, decimals, error_digits) in zip(values, stated, strict=True):
        stated_error = float(error_digits) / (1 if "." in error_digits else 10 ** len(decimals))
        if not abs(value - float(stated_value)) <= 4 * np.hypot(error, stated_error):
            return True
    return False


def compare_with_page(results, path):
    """Print the results, and yield a message for each from which a page's tables differ.

    ``results`` maps the first cell of a row to its pairs of a value and an error. The path is
    relative to the root of the repository.
    """
    lines = (ROOT / path).read_text().replace("−", "-").splitlines()
    line_by_label = {line.strip("| ").split(" | ")[0]: line for line in lines}
    for label, values in results.items():
        print(f"{label}:", " | ".join(format_bracketed(*pair) or str(pair) for pair in values))
        if row_differs(line_by_label.get(label, ""), values):
            yield f"{path} differs on: {label}"


def find_failures(results):
    """Yield a message for each row in which the page differs, and for a wrong critical m² or ν."""
    yield from compare_with_page(results, "docs/explanations/interactions.md")
    (critical_m2, _), (nu, nu_error) = results["L = 48, 64 and 96"]
    if not abs(critical_m2 + 0.72) <= 0.005:  # the published value has two digits
        yield f"m2 = {critical_m2} is not on the published critical line"
    if not abs(nu - 1) <= 4 * nu_error:
        yield f"nu = {nu} is not the Ising model's"


def compare_with_prototype(row):
    """Simulate a row of ``PROTOTYPE``. Return a message if τ_int is over 15% larger, else None."""
    d, g, mu, L, prototype_tau_int = row
    run = make_run(d=d, L=L, mu=mu, lam=g * mu ** (4 - d))
    chains = 8 if d == 1 else 1
    n = int(min(1e5, 2e9 / L**d) / chains)
    result = estimate(simulate(run, n=n, chains=chains, seed=1, jobs=1)["mag2"])
    print(
        f"d={d} g={g} mu={mu}: tau_int {result.tau_int:.3f} ± {result.A_err:.3f}, "
        f"prototype {prototype_tau_int}"
    )
    if not result.tau_int <= 1.15 * prototype_tau_int:
        return f"over 15% slower than the prototype: {row}"
    return None


if __name__ == "__main__":
    failures = list(find_failures(dict(study_results())))
    with ThreadPoolExecutor(2) as pool:
        failures += filter(None, pool.map(compare_with_prototype, PROTOTYPE))
    sys.exit("\n".join(failures) or 0)
