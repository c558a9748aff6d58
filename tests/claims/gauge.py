"""Check interactions.md against the tables of study.py. This is part of `make verify`.

Each comparison allows four errors.
"""

import sys

import numpy as np

from tests.claims.phi4 import compare_with_page, read_study


def study_results():
    """Yield the first cell of each row of the page's table, and each scheme's τ_int and error."""
    keys = ["d", "radius", "observable"]
    for (d, radius, observable), rows in read_study("gauge").groupby(keys, sort=False):
        if d == 4 or observable == "flow" or radius == 4:
            label = f"d = {d}, radius {radius}, `{observable}`"
            yield label, list(zip(rows.tau_int, rows.tau_int_err, strict=True))


def find_failures(results):
    """Yield a message for each row in which the page differs, and for each unexpected exponent.

    In the free gauge field, τ_int must grow as radius^z between the two largest radii, with z = 1
    under lex and z = 2 under the other schemes.
    """
    yield from compare_with_page(results, "docs/explanations/interactions.md")
    for scheme, rows in read_study("links").groupby("scheme"):
        z = np.polyfit(np.log(rows.radius.tail(2)), np.log(rows.tau_int.tail(2)), 1)[0]
        print(f"free, {scheme}: z = {z:.2f}")
        expected_z = 1 if scheme == "lex" else 2
        if not abs(z - expected_z) <= 0.25:
            yield f"the free field under {scheme} has z = {z:.2f}"


if __name__ == "__main__":
    failures = find_failures(dict(study_results()))
    sys.exit("\n".join(failures) or 0)
