"""`make verify`: the paper's quantitative claims, computed with the tools.

docs/paper.md holds the same table. This fails if a printed value, a computed value or a verdict
differs from it. An exponent z is the slope of ln(A + ½) against ln(1/m) at small masses.
"""

import csv
import io
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rich.console import Console
from rich.table import Table

from tests.bench.timing import output

PAGE = Path(__file__).parents[2] / "docs" / "paper.md"


def column(command, name):
    text = output("bash", "-o", "pipefail", "-c", command)
    return [float(row[name]) for row in csv.DictReader(io.StringIO(text))]


def exact(options, name="A"):
    return column(f"lhmc-exact {options}", name)[0]


def z(options, of="tau_int"):
    return column(f"lhmc-exact -m 1e-5,2e-5,4e-5 {options} | lhmc-fit --model z --y {of}", "value")[
        1
    ]


def power_of_L(options, sizes):
    return column(f"lhmc-exact -L {sizes},inf {options} | lhmc-fit --exponents", "exponent")[-1]


def energy_minimum(scheme):
    return (2 - exact(f"-s {scheme} -m 1e-6 -z best -o energy", "zeta")) / 1e-3


def random_correction():
    """V (A_V − A_∞) for mag, in units of the printed coefficient."""
    f, options = 1.3 * 0.25 / 2.25, "-s random -m 0.5 -z 1.3 -o mag"
    return 1e5 * (exact(f"{options} -L 1e5") - exact(options)) / (f * f / 8 / math.sinh(f / 2) ** 2)


def worst_interleaved():
    names = ["mag", "stag", "mag2", "stag2", "energy", "phi2", "corr:1"]
    return max(z(f"-z c/exp -o {name}") for name in names)


EVEN_ODD = "-s even-odd -d 2 -m 1e-4 -z best"
# The claim, its printed value, and the computation. A value that starts with ≤ is a bound.
CLAIMS = [
    ("z of M, even-odd at ζ_c", "0", lambda: z("-s even-odd -o mag")),
    ("z of M, lex at ζ_c", "0", lambda: z("-o mag")),
    ("z of M, random at any ζ", "2", lambda: z("-s random -z best -o mag")),
    ("z of M², even-odd, untuned", "2", lambda: z("-s even-odd -z 1.5")),
    ("z of M², even-odd at its best", "1", lambda: z("-s even-odd -z best")),
    ("z of M², lex at ζ_c", "0", lambda: z("-z c")),
    ("z of M², random at its best", "2", lambda: z("-s random -z best")),
    ("z of staggered M², lex at ζ_c", "2", lambda: z("-o stag2")),
    ("z of staggered M², lex at ζ_c′", "0", lambda: z("-o stag2 -z c-stag")),
    ("z of M² + staggered M², lex at ζ_c", "0", lambda: z("-o mag2+stag2")),
    ("z of E, lex, d=1, untuned", "1", lambda: z("-o energy -z 1.5")),
    ("z of E, lex, d=1, at ζ_c", "2", lambda: z("-o energy")),
    ("z of E, lex, d=1, at its best", "0.5", lambda: z("-o energy -z best")),
    ("z of E, even-odd, d=1, at its best", "0.5", lambda: z("-s even-odd -o energy -z best")),
    ("(2 − ζ)/√m at the best ζ for E, lex, d=1", "2.828", lambda: energy_minimum("lex")),
    ("z_exp, lex at ζ_c", "2", lambda: z("--exp-time", "tau_exp_chain")),
    ("z_exp, even-odd at `exp`", "1", lambda: z("-s even-odd -z exp --exp-time", "tau_exp_chain")),
    ("ζ_c: best ζ for M², lex, d=2, m=0.5", "1.889", lambda: exact("-d 2 -m 0.5 -z best", "zeta")),
    ("A of M at ζ_c, lex, L=8", "0", lambda: exact("-L 8 -m 0.5 -o mag")),
    ("ζ_min: (2 − ζ)√d/m, even-odd", "1", lambda: (2 - exact(EVEN_ODD, "zeta")) * 2**0.5 / 1e-4),
    ("A_min: A − √d/2m, even-odd", "-0.5", lambda: exact(EVEN_ODD) - 2**0.5 / 2e-4),
    (
        "C(1) of M, even-odd at ζ_c, d=2, m=0.7",
        "-0.329",
        lambda: column("lhmc-exact -s even-odd -d 2 -m 0.7 -o mag --lags 1", "C")[1],
    ),
    (
        "A of E by eq:d100, even-odd, L=8, m=0.7, ζ=1.3",
        "0.120",
        lambda: exact("-s even-odd -L 8 -m 0.7 -z 1.3 -o energy"),
    ),
    (
        "A of E by exp(D^Q), random, m=0.5, ζ=1.3",
        "0.519",
        lambda: exact("-s random -m 0.5 -z 1.3 -o energy"),
    ),
    (
        "A of M, lex: L=4 less L=∞",
        "0",
        lambda: exact("-L 4 -m 0.5 -z 1.3 -o mag") - exact("-m 0.5 -z 1.3 -o mag"),
    ),
    ("power of 1/L for M², lex, ζ=1.5", "1", lambda: power_of_L("-m 0.25 -z 1.5", "4096,8192")),
    ("power of 1/L for M², lex at ζ_c", "1", lambda: power_of_L("-m 0.25", "4096,8192")),
    (
        "power of 1/L for M², random-lex, ζ=1.5",
        "1",
        lambda: power_of_L("-s random-lex -m 0.5 -z 1.5", "1024,2048"),
    ),
    (
        "power of 1/L for M², random-lex at ζ_c",
        "2",
        lambda: power_of_L("-s random-lex -m 0.5", "1024,2048"),
    ),
    ("1/V term of A for M, random, over the printed one", "1", random_correction),
    ("z of M², lex, interleaved `c/exp`", "0", lambda: z("-z c/exp")),
    ("largest z of seven observables, lex, `c/exp`", "≤1", worst_interleaved),
]
TOLERANCE = 0.02  # for what finite m and L leave of a limit


def row(claim):
    name, printed, compute = claim
    value = compute()
    excess = value - float(printed.lstrip("≤"))
    holds = (excess if printed[0] == "≤" else abs(excess)) < TOLERANCE
    return [name, printed, f"{round(value, 3) + 0:.3f}", "holds" if holds else "differs"]


def departures(rows):
    lines = [line.strip("| \n").split(" | ") for line in PAGE.read_text().splitlines()]
    stated = {cells[0]: cells for cells in lines if cells[-1] in ("holds", "differs")}
    for name, printed, value, verdict in rows:
        cells = stated.pop(name, None)
        if not (
            cells
            and cells[1::2] == [printed, verdict]
            and abs(float(cells[2]) - float(value)) < 1.5e-3
        ):
            yield f"| {name} | {printed} | {value} | {verdict} |"
    yield from (f"not computed: {name}" for name in stated)


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(row, CLAIMS))
    table = Table("claim", "printed", "computed", "verdict", box=None, pad_edge=False)
    for cells in found:
        table.add_row(*cells, style="bold" if cells[-1] == "differs" else None)
    Console().print(table)
    if wrong := list(departures(found)):
        sys.exit("\n".join(["docs/paper.md does not state these:", *wrong]))
