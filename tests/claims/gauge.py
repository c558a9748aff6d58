"""`make verify`: docs/gauge.md against the study's tables. Each comparison allows four errors."""

import sys

import numpy as np

from tests.claims.phi4 import study, unlike

_NAMES = {"su2": "SU(2)", "su3": "SU(3)"}


def findings():
    keys = ["gauge", "d", "radius", "observable"]
    for (group, d, radius, observable), rows in study("gauge").groupby(keys, sort=False):
        if d == 4 or observable == "flow" or radius == 4:
            name = f"{_NAMES[group]}, d = {d}, radius {radius}, `{observable}`"
            yield name, list(zip(rows.tau_int, rows.tau_int_err, strict=True))


def departures(found):
    yield from unlike(found, "docs/gauge.md")
    for scheme, rows in study("links").groupby("scheme"):
        z = np.polyfit(np.log(rows.radius.tail(2)), np.log(rows.tau_int.tail(2)), 1)[0]
        print(f"free, {scheme}: z = {z:.2f}")
        if abs(z - (1 if scheme == "lex" else 2)) > 0.25:
            yield f"the free field under {scheme} has z = {z:.2f}"


if __name__ == "__main__":
    sys.exit("\n".join(departures(dict(findings()))) or 0)
