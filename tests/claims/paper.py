"""Compute the paper's quantitative claims with the tools. This is part of `make verify`.

docs/explanations/paper.md holds the same table. This fails if a printed value, a computed value or
a verdict differs from it. An exponent z is the slope of ln(A + ½) against ln(1/m) at small masses.
M is the magnetisation, and E is the energy.
"""

import csv
import io
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rich.console import Console
from rich.table import Table

from tests.bench.timing import run_program

PAGE = Path(__file__).parents[2] / "docs" / "explanations" / "paper.md"


def read_column(command, column):
    """Run a shell pipeline that writes CSV, and return the numbers in one of its columns."""
    text = run_program("bash", "-o", "pipefail", "-c", command)
    return [float(row[column]) for row in csv.DictReader(io.StringIO(text))]


def exact_value(options, column="A"):
    """Return one cell of the first row that lhmc-exact writes with these options."""
    return read_column(f"lhmc-exact {options}", column)[0]


def dynamic_exponent(options, column="tau_int"):
    """Return the z of a fit of c·m^−z to a column of lhmc-exact, at three small masses."""
    pipeline = f"lhmc-exact -m 1e-5,2e-5,4e-5 {options} | lhmc-fit --model z --y {column}"
    return read_column(pipeline, "value")[1]  # The first row has the amplitude c.


def power_of_L(options, sizes):
    """Return the power of 1/L with which A approaches its value at L = ∞, between two sizes."""
    pipeline = f"lhmc-exact -L {sizes},inf {options} | lhmc-fit --exponents"
    return read_column(pipeline, "exponent")[-1]


def best_energy_gap(scheme):
    """Return (2 − ζ)/√m at the ζ that minimises the energy's A, for m = 1e-6."""
    return (2 - exact_value(f"-s {scheme} -m 1e-6 -z best -o energy", "zeta")) / 1e-3


def random_volume_correction():
    """Return V (A_V − A_∞) for mag under random, in units of the paper's coefficient."""
    options = "-s random -m 0.5 -z 1.3 -o mag"
    f = 1.3 * 0.25 / 2.25  # ζ m²/ω²
    printed_coefficient = f * f / 8 / math.sinh(f / 2) ** 2
    return 1e5 * (exact_value(f"{options} -L 1e5") - exact_value(options)) / printed_coefficient


def largest_interleaved_exponent():
    """Return the largest z of seven observables, when lex alternates the tunings c and exp."""
    observables = ["mag", "stag", "mag2", "stag2", "energy", "phi2", "corr:1"]
    return max(dynamic_exponent(f"-z c/exp -o {name}") for name in observables)


BEST_EVEN_ODD = "-s even-odd -d 2 -m 1e-4 -z best"
# Each claim has a name, the value that the paper prints, and a function that computes the value. A
# printed value that starts with ≤ is a bound.
CLAIMS = [
    ("z of M, even-odd at ζ_c", "0", lambda: dynamic_exponent("-s even-odd -o mag")),
    ("z of M, lex at ζ_c", "0", lambda: dynamic_exponent("-o mag")),
    ("z of M, random at any ζ", "2", lambda: dynamic_exponent("-s random -z best -o mag")),
    ("z of M², even-odd, untuned", "2", lambda: dynamic_exponent("-s even-odd -z 1.5")),
    ("z of M², even-odd at its best", "1", lambda: dynamic_exponent("-s even-odd -z best")),
    ("z of M², lex at ζ_c", "0", lambda: dynamic_exponent("-z c")),
    ("z of M², random at its best", "2", lambda: dynamic_exponent("-s random -z best")),
    ("z of staggered M², lex at ζ_c", "2", lambda: dynamic_exponent("-o stag2")),
    ("z of staggered M², lex at ζ_c′", "0", lambda: dynamic_exponent("-o stag2 -z c-stag")),
    ("z of M² + staggered M², lex at ζ_c", "0", lambda: dynamic_exponent("-o mag2+stag2")),
    ("z of E, lex, d=1, untuned", "1", lambda: dynamic_exponent("-o energy -z 1.5")),
    ("z of E, lex, d=1, at ζ_c", "2", lambda: dynamic_exponent("-o energy")),
    ("z of E, lex, d=1, at its best", "0.5", lambda: dynamic_exponent("-o energy -z best")),
    (
        "z of E, even-odd, d=1, at its best",
        "0.5",
        lambda: dynamic_exponent("-s even-odd -o energy -z best"),
    ),
    ("(2 − ζ)/√m at the best ζ for E, lex, d=1", "2.828", lambda: best_energy_gap("lex")),
    ("z_exp, lex at ζ_c", "2", lambda: dynamic_exponent("--exp-time", "tau_exp_chain")),
    (
        "z_exp, even-odd at `exp`",
        "1",
        lambda: dynamic_exponent("-s even-odd -z exp --exp-time", "tau_exp_chain"),
    ),
    (
        "ζ_c: best ζ for M², lex, d=2, m=0.5",
        "1.889",
        lambda: exact_value("-d 2 -m 0.5 -z best", "zeta"),
    ),
    ("A of M at ζ_c, lex, L=8", "0", lambda: exact_value("-L 8 -m 0.5 -o mag")),
    (
        "ζ_min: (2 − ζ)√d/m, even-odd",
        "1",
        lambda: (2 - exact_value(BEST_EVEN_ODD, "zeta")) * 2**0.5 / 1e-4,
    ),
    ("A_min: A − √d/2m, even-odd", "-0.5", lambda: exact_value(BEST_EVEN_ODD) - 2**0.5 / 2e-4),
    (
        "C(1) of M, even-odd at ζ_c, d=2, m=0.7",
        "-0.329",
        lambda: read_column("lhmc-exact -s even-odd -d 2 -m 0.7 -o mag --lags 1", "C")[1],
    ),
    (
        "A of E by eq. (10), even-odd, L=8, m=0.7, ζ=1.3",
        "0.120",
        lambda: exact_value("-s even-odd -L 8 -m 0.7 -z 1.3 -o energy"),
    ),
    (
        "A of E by exp(D^Q), random, m=0.5, ζ=1.3",
        "0.519",
        lambda: exact_value("-s random -m 0.5 -z 1.3 -o energy"),
    ),
    (
        "A of M, lex: L=4 less L=∞",
        "0",
        lambda: exact_value("-L 4 -m 0.5 -z 1.3 -o mag") - exact_value("-m 0.5 -z 1.3 -o mag"),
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
    ("1/V term of A for M, random, over the printed one", "1", random_volume_correction),
    ("z of M², lex, interleaved `c/exp`", "0", lambda: dynamic_exponent("-z c/exp")),
    ("largest z of seven observables, lex, `c/exp`", "≤1", largest_interleaved_exponent),
]
TOLERANCE = 0.02  # This allows for a finite m and L in place of a limit.


def evaluate_claim(claim):
    """Return a claim's row, as text: its name, its printed and computed values, and the verdict."""
    name, printed, compute = claim
    value = compute()
    excess = value - float(printed.lstrip("≤"))
    is_bound = printed[0] == "≤"
    holds = (excess if is_bound else abs(excess)) < TOLERANCE
    rounded = round(value, 3) + 0  # Adding 0 turns −0.0 into 0.0.
    return [name, printed, f"{rounded:.3f}", "holds" if holds else "differs"]


def compare_with_page(rows):
    """Yield each computed row that the page does not state, and each of its claims with no row."""
    page_rows = [line.strip("| \n").split(" | ") for line in PAGE.read_text().splitlines()]
    stated_rows = {cells[0]: cells for cells in page_rows if cells[-1] in ("holds", "differs")}
    for name, printed, value, verdict in rows:
        stated = stated_rows.pop(name, None)
        agrees = (
            stated is not None
            and stated[1::2] == [printed, verdict]
            and abs(float(stated[2]) - float(value)) < 1.5e-3
        )
        if not agrees:
            yield f"| {name} | {printed} | {value} | {verdict} |"
    yield from (f"not computed: {name}" for name in stated_rows)


def main():
    """Compute every claim and print the table. Fail if paper.md differs from it."""
    with ThreadPoolExecutor(2) as pool:
        rows = list(pool.map(evaluate_claim, CLAIMS))
    table = Table("claim", "printed", "computed", "verdict", box=None, pad_edge=False)
    for cells in rows:
        table.add_row(*cells, style="bold" if cells[-1] == "differs" else None)
    Console().print(table)
    if differences := list(compare_with_page(rows)):
        sys.exit("\n".join(["docs/explanations/paper.md does not state these:", *differences]))


if __name__ == "__main__":
    main()
