"""`make verify`: docs/phi4.md against the study's tables, and the study against what is known.

Each comparison allows four errors, so that about 50 of them raise one false alarm in 300 seeds.
"""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas

from lhmc_cli.analysis import estimate
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate

ROOT = Path(__file__).parents[2]
# τ_int of mag2 under lex at c, by a map without an accept step, good to 10%: d, g, μ, L, τ_int.
PROTOTYPE = [
    (1, 1, 0.4, 256, 0.52),
    (1, 1, 0.2, 1024, 0.53),
    (1, 1, 0.1, 4096, 0.60),
    (1, 1, 0.05, 16384, 0.63),
    (2, 2, 0.8, 32, 0.53),
    (2, 2, 0.4, 128, 0.55),
    (2, 2, 0.2, 256, 0.58),
]


def study(name):
    return pandas.read_csv(ROOT / "build" / "figures" / f"study-{name}.csv")


def exponent(rows, x):
    """The slope of ln τ_int over the last three points. The error grows with a poor χ²."""
    rows = rows.tail(3)
    logs, y, weights = np.log(rows[x]), np.log(rows.tau_int), rows.tau_int / rows.tau_int_err
    line, covariance = np.polyfit(logs, y, 1, w=weights, cov="unscaled")
    chi2 = np.sum((weights * (y - np.polyval(line, logs))) ** 2)
    return line[0], np.sqrt(covariance[0, 0] * max(chi2, 1))


def findings():
    """For each row of the page's tables, its first cell and its values with their errors."""
    for (d, g), line in study("scaling").groupby(["d", "g"]):
        schemes = line.groupby("scheme", sort=False)
        yield f"d = {d}, g = {g:g}", [exponent(rows, "xi") for _, rows in schemes]
    schemes = study("critical").groupby("scheme", sort=False)
    yield "d = 2, critical", [exponent(rows, "L") for _, rows in schemes]
    fit = study("collapse").set_index("parameter")
    yield "L = 48, 64 and 96", [tuple(fit.loc[name, ["value", "error"]]) for name in ("xc", "nu")]


def unlike(found, path):
    """Print the findings, and yield those from which the tables of this page depart."""
    lines = (ROOT / path).read_text().replace("−", "-").splitlines()
    page = {line.strip("| ").split(" | ")[0]: line for line in lines}
    for name, values in found.items():
        print(f"{name}:", ", ".join(f"{value:.4f} ± {error:.4f}" for value, error in values))
        stated = re.findall(r"(-?\d+\.(\d+))\((\d+)\)", page.get(name, ""))
        if len(stated) != len(values) or any(
            abs(value - float(text)) > 4 * np.hypot(error, int(last) / 10 ** len(digits))
            for (value, error), (text, digits, last) in zip(values, stated, strict=True)
        ):
            yield f"{path} differs on: {name}"


def departures(found):
    yield from unlike(found, "docs/phi4.md")
    (xc, _), (nu, nu_error) = found["L = 48, 64 and 96"]
    if abs(xc + 0.72) > 0.005:  # the published value has two digits
        yield f"m2 = {xc} is not on the published critical line"
    if abs(nu - 1) > 4 * nu_error:
        yield f"nu = {nu} is not the Ising model's"


def beside_the_prototype(row):
    d, g, mu, L, theirs = row
    run, chains = make_run(d=d, L=L, mu=mu, lam=g * mu ** (4 - d)), 8 if d == 1 else 1
    n = int(min(1e5, 2e9 / L**d) / chains)
    found = estimate(simulate(run, n=n, chains=chains, seed=1, jobs=1)["mag2"])
    print(
        f"d={d} g={g} mu={mu}: tau_int {found.tau_int:.3f} ± {found.A_err:.3f}, prototype {theirs}"
    )
    return f"over 15% slower than the prototype: {row}" * (found.tau_int > 1.15 * theirs)


if __name__ == "__main__":
    found = dict(findings())
    with ThreadPoolExecutor(2) as pool:
        wrong = [*departures(found), *filter(None, pool.map(beside_the_prototype, PROTOTYPE))]
    sys.exit("\n".join(wrong) or 0)
