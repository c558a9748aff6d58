"""Saying what a fit did, and what is wrong with it."""

from collections.abc import Sequence

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.fitting import Fit
from lhmc_cli.analysis.fits.models import NAMED
from lhmc_cli.tables.points.points import Points


def misfit(one: Fit) -> str:
    return f"p = {one.p_value:.2g}" if one.weighted else "residuals over 1% of the data's spread"


def report(data: Points, fits: Sequence[Fit], label: str, advice: str) -> None:
    """``fits`` are of several models to the same data."""
    if not data.y.any():
        feedback.note(f"{label}: every value is zero, so nothing grows and any exponent is 0")
    elif data.noise is None:
        feedback.note("no errors are used, so the parameters' errors come from the residuals")
    elif data.noise.inverted:
        feedback.note(f"{label}: weighted by the inverse of the covariance")
    elif data.noise.correlation is not None:
        feedback.note(
            f"{label}: {data.noise.dof:g} independent samples do not determine the inverse "
            f"covariance of these {len(data.x)} points, so the weights are diagonal; the errors "
            "and p_value allow for the correlations"
        )
    for one in fits:
        for name, doubt in one.flags.items():
            feedback.warn(f"{label}: {name}: {doubt}")
    judged = data.noise or all(
        one.model in NAMED for one in fits
    )  # a formula may be meant for noise
    if judged and not any(one.adequate for one in fits):
        best = min(fits, key=lambda one: one.score)
        feedback.warn(
            f"{label}: no model describes the data (the best, {best.model}, has {misfit(best)}); "
            f"{advice}"
        )
