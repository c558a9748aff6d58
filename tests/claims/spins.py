"""Check interactions.md against the tables of study.py. This is part of `make verify`.

Each comparison allows four errors.
"""

import sys

import numpy as np

from tests.claims.phi4 import compare_with_page, fit_exponent, read_study


def gain_of_lex(lex, even_odd):
    """Return the τ_int of even-odd over that of lex, and its error, from each scheme's rows.

    The ratio is the geometric mean of those at the two largest ξ.
    """
    lex, even_odd = lex.tail(2), even_odd.tail(2)
    log_ratios = np.log(even_odd.tau_int.values / lex.tau_int.values)
    lex_errors = (lex.tau_int_err / lex.tau_int).values
    even_odd_errors = (even_odd.tau_int_err / even_odd.tau_int).values
    log_errors = np.hypot(lex_errors, even_odd_errors)
    gain = np.exp(log_ratios.mean())
    return gain, gain * np.linalg.norm(log_errors) / 2


def study_results():
    """Yield the first cell of each row of the page's tables, and its values with their errors.

    The row of an N has z under lex, z under even-odd, the last τ_int of lex, and the gain of lex.
    The row of a step has its τ_int.
    """
    for N, rows in read_study("spins").groupby("spins"):
        lex, even_odd = (scheme_rows for _, scheme_rows in rows.groupby("scheme", sort=False))
        exponents = fit_exponent(lex, "xi"), fit_exponent(even_odd, "xi")
        last_tau_int = tuple(lex.iloc[-1][["tau_int", "tau_int_err"]])
        yield f"N = {N}", [*exponents, last_tau_int, gain_of_lex(lex, even_odd)]
    for row in read_study("steps").itertuples():
        yield f"`-z {row.step}`", [(row.tau_int, row.tau_int_err)]


def find_failures(results):
    """Yield a message for each row in which the page differs, and each conclusion that fails."""
    yield from compare_with_page(results, "docs/explanations/interactions.md")
    gains = [results[f"N = {N}"][3][0] for N in (3, 8, 16)]
    if gains != sorted(gains):
        yield "the gain of lex does not grow with N"
    ms_per_sample = read_study("steps").set_index("step").ms
    is_mixture = ms_per_sample.index.str.contains("/")
    if not ms_per_sample[~is_mixture].min() >= 2 * ms_per_sample[is_mixture].min():
        yield "a single zeta is not twice as slow as the best mixture"


if __name__ == "__main__":
    failures = find_failures(dict(study_results()))
    sys.exit("\n".join(failures) or 0)
