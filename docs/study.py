"""The runs behind docs/phi4.md, as CSV: python docs/study.py scaling|critical STATS."""

import csv
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import product

from lhmc_cli.analysis import derive, estimate
from lhmc_cli.exact import integrated
from lhmc_cli.model import make_run
from lhmc_cli.simulate import simulate

# Lines of constant physics, λ = g μ^(4−d): for each d, a weak and a strong g, with their μ.
LINES = {
    (1, 0.1): [0.4, 0.2, 0.1, 0.05, 0.025],
    (1, 2): [0.5, 0.25, 0.125, 0.0625, 0.03125],
    (2, 0.5): [0.8, 0.56, 0.4, 0.28, 0.2, 0.14],
    (2, 4): [1.1, 0.78, 0.55, 0.39, 0.275, 0.195],
}
SCHEMES = ["lex", "even-odd", "random"]
CRITICAL = {"d": 2, "lam": 0.5, "m2": -0.721}


def series(run, names, updates, seed):
    """Eight chains in d = 1, where lex is quick only across chains; at least 4000 sweeps in all."""
    chains = 8 if run.lattice.d == 1 else 1
    sweeps = STATS * min(max(updates / run.lattice.volume, 4000), 400_000)
    return simulate(run, names, n=int(sweeps / chains), chains=chains, seed=seed, jobs=1)


def even(length):
    return 2 * math.ceil(length / 2)


def tuned(scheme, d, m):
    """The free field's ζ for M² at mass m. Under random, c is close to the best."""
    return 2 - m / math.sqrt(d) if scheme == "even-odd" else 2 - m * m / (d + m * m / 2)


def correlation_length(d, line, seed):
    """From the second moment, at a momentum near μ."""
    L, mu = even(16 / line["mu"]), line["mu"]
    run = make_run(scheme="even-odd", d=d, L=L, zeta=tuned("even-odd", d, mu), **line)
    names = ["mag2", "mode:2" + "/0" * (d - 1)]
    data = dict(zip("ab", series(run, names, 2e8, seed).values(), strict=True))
    return derive(f"sqrt(a / b - 1) / {2 * math.sin(2 * math.pi / L)}", data)


def scaling_point(seed, d, g, mu):
    line, rows = {"mu": mu, "lam": g * mu ** (4 - d)}, []
    xi = correlation_length(d, line, seed)
    m = float(f"{1 / xi.mean:.3g}")
    for scheme in SCHEMES:
        if scheme == "random" and xi.mean > 24 / d**2:  # its τ is past these statistics
            continue
        # Only lex has a finite-volume term in the free field, and that needs L ≫ ξ².
        L = even(max(16 / m, (40, 16)[d - 1] / m**2 * (scheme == "lex")))
        common = {"scheme": scheme, "d": d, "L": L, "zeta": tuned(scheme, d, m)}
        updates = {"lex": 5e8, "even-odd": 2e8, "random": 1e8}[scheme]
        data = series(make_run(**common, **line), "mag2,accept", updates, seed + 100)
        found = estimate(data["mag2"])
        rows.append(
            common
            | {"g": g, "mu": mu, "xi": xi.mean, "xi_err": xi.mean_err, "n": found.n}
            | {"tau_int": found.tau_int, "tau_int_err": found.A_err}
            | {"rejected": 1 - data["accept"].mean()}
            | {"free": 0.5 + integrated(make_run(**common, m=m))}
        )
    return rows


def scaling():
    points = [(d, g, mu) for (d, g), masses in LINES.items() for mu in masses]
    return [(scaling_point, seed, *point) for seed, point in enumerate(points)]


def critical_point(seed, scheme, L):
    """ζ = 2 − 3.2/L is the least τ of a scan at L = 32. Under random ζ matters little."""
    run = make_run(scheme=scheme, L=L, zeta=2 - 3.2 / L, **CRITICAL)
    found = estimate(series(run, "mag2", 2e8 if scheme == "random" else L * 2e7, seed)["mag2"])
    row = {"scheme": scheme, "L": L, "zeta": 2 - 3.2 / L, "n": found.n}
    return [row | {"tau_int": found.tau_int, "tau_int_err": found.A_err}]


def critical():
    points = [*product(SCHEMES[:2], [8, 16, 32, 64, 128]), *product(["random"], [8, 16, 32])]
    return [(critical_point, seed, *point) for seed, point in enumerate(points, 200)]


if __name__ == "__main__":
    STATS = int(sys.argv[2])
    tasks = {"scaling": scaling, "critical": critical}[sys.argv[1]]()
    with ThreadPoolExecutor(2) as pool:
        rows = [row for part in pool.map(lambda task: task[0](*task[1:]), tasks) for row in part]
    writer = csv.DictWriter(sys.stdout, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
