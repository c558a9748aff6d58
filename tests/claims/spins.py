"""`make verify`: docs/spins.md against the study's tables. Each comparison allows four errors."""

import sys

import numpy as np

from tests.claims.phi4 import exponent, study, unlike


def gain(lex, even_odd):
    """At the two largest ξ together."""
    lex, even_odd = lex.tail(2), even_odd.tail(2)
    logs = np.log(even_odd.tau_int.values / lex.tau_int.values)
    errors = np.hypot(*((own.tau_int_err / own.tau_int).values for own in (lex, even_odd)))
    value = np.exp(logs.mean())
    return value, value * np.linalg.norm(errors) / 2


def findings():
    for N, rows in study("spins").groupby("spins"):
        lex, even_odd = (own for _, own in rows.groupby("scheme", sort=False))
        last = tuple(lex.iloc[-1][["tau_int", "tau_int_err"]])
        yield f"N = {N}", [exponent(lex, "xi"), exponent(even_odd, "xi"), last, gain(lex, even_odd)]
    for row in study("steps").itertuples():
        yield f"`-z {row.step}`", [(row.tau_int, row.tau_int_err)]


def departures(found):
    yield from unlike(found, "docs/spins.md")
    gains = [found[f"N = {N}"][3][0] for N in (3, 8, 16)]
    if gains != sorted(gains):
        yield "the gain of lex does not grow with N"
    times = study("steps").set_index("step").ms
    mixed = times.index.str.contains("/")
    if times[~mixed].min() < 2 * times[mixed].min():
        yield "a single zeta is not twice as slow as the best mixture"


if __name__ == "__main__":
    sys.exit("\n".join(departures(dict(findings()))) or 0)
