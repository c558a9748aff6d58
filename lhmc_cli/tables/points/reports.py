"""Saying what a fit did, and what is wrong with it."""

from collections import Counter
from collections.abc import Sequence

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.fitting import Fit
from lhmc_cli.analysis.fits.inputs import Known
from lhmc_cli.analysis.fits.models import NAMED
from lhmc_cli.analysis.fits.spectrum import Spectrum
from lhmc_cli.tables.points.points import Points


def misfit(one: Fit) -> str:
    return f"p = {one.p_value:.2g}" if one.weighted else "residuals over 1% of the data's spread"


def repeat_flags(data: Points, label: str) -> None:
    """Warn of the flags that lhmc-acf gave the rows which a result rests on."""
    counts = Counter(flag for flags in data.flags.tolist() if flags for flag in flags.split("+"))
    if counts:
        flags = ", ".join(f"{flag} ({count})" for flag, count in counts.items())
        feedback.warn(
            f"{label}: of the {len(data.x)} rows that are used, some are flagged: {flags}; so the "
            "result is doubtful too (man lhmc-acf explains each flag)"
        )


def tell_shared(fits: Sequence[Fit], known: Known, label: str) -> None:
    """Say which parameters --shared has tied. ``fits`` are those of one model to each curve."""
    if not known.shared:
        return
    if len(fits) == 1:
        feedback.note(f"{label}: there is only one curve, so --shared ties nothing")
        return
    free = [name for name in fits[0].values if name not in known.fix]
    tied = [name for name in free if name in known.shared]
    if isinstance(fits[0], Spectrum):  # the curves have all their states in common
        tied = [name for name in free if name.startswith(("mass", "tau"))]
    text = f"{label}: --shared ties {', '.join(tied) or 'nothing'}"
    if separate := [name for name in free if name not in tied]:
        text += f"; each curve has its own {', '.join(separate)}"
    feedback.note(text)


def report(data: Points, fits: Sequence[Fit], label: str, advice: str) -> None:
    """``fits`` are of several models to the same data."""
    if not data.y.any():
        feedback.note(f"{label}: every value is zero, so nothing grows and any exponent is 0")
    elif data.noise is None and data.x_errors:
        feedback.note("y has no errors, so it is taken as exact beside those of x")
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
    # Without errors only a named model is judged, since a formula may be meant for noisy data.
    judged = all(one.weighted or one.model in NAMED for one in fits)
    if judged and not any(one.adequate for one in fits):
        best = min(fits, key=lambda one: one.score)
        feedback.warn(
            f"{label}: no model describes the data (the best, {best.model}, has {misfit(best)}); "
            f"{advice}"
        )
