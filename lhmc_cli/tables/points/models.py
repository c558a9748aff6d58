"""Fitting the points of one curve, and saying what was done and what is wrong."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.fitting import Fit, fitted, parameter_names
from lhmc_cli.analysis.fits.masses import plateau
from lhmc_cli.analysis.fits.scaling import Collapse, collapse
from lhmc_cli.errors import LhmcError
from lhmc_cli.tables.points.points import Axes, Points

_WINDOWS = (0.85, 0.7, 0.55, 0.4, 0.3, 0.2)  # shares of the points, around the critical one
_GOOD_P = 0.02


def _misfit(one: Fit) -> str:
    return f"p = {one.p_value:.2g}" if one.weighted else "residuals over 1% of the data's spread"


def fits(
    data: Points, models: list[str], held: dict[str, float], period: float, label: str
) -> list[Fit]:
    found = []
    for model in models:
        own = {name: value for name, value in held.items() if name in parameter_names(model)}
        found.append(fitted(data.x, data.y, data.noise, model, own, period))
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
    if not any(one.adequate for one in found):
        best = min(found, key=lambda one: one.score)
        feedback.warn(
            f"{label}: no model describes the data (the best, {best.model}, has {_misfit(best)}); "
            "try --range or --exponents"
        )
    return found


def on_plateau(data: Points, period: float, label: str) -> np.ndarray:
    """Which points of a correlator to fit, when the user has not said."""
    if data.noise is None:
        return np.ones(len(data.x), bool)
    keep, reached = plateau(data.x, data.y, data.noise, period)
    took = f"{label}: took --range {data.x[keep][0]:g}:{data.x[keep][-1]:g}"
    if reached:
        why = "no excited state shows" if keep.all() else "the excited states have died out there"
        feedback.note(f"{took}, as {why}")
    else:
        feedback.warn(
            f"{took}, but there is no plateau, so the mass may be far off; "
            "look at --effective-mass, and subtract any constant part"
        )
    return keep


def _collapse(data: Points, held: dict[str, float]) -> Collapse:
    assert data.size is not None
    return collapse(data.x, data.size, data.y, data.yerr, fix=held)


def _subsets(data: Points, xc: float, size: str) -> Iterator[tuple[np.ndarray, str]]:
    """Without the points furthest from xc, or the smallest sizes; each with its options."""
    assert data.size is not None
    sizes, distances = np.unique(data.size), np.abs(data.x - xc)
    for least in sizes[: max(1, min(len(sizes) - 1, 3))]:
        large, where = data.size >= least, f" --where {size}={least:g}:" * bool(least > sizes[0])
        if where:
            yield large, where
        for share in _WINDOWS:
            keep = large & (distances <= np.quantile(distances[large], share))
            yield keep, f" --range {data.x[keep][0]:.10g}:{data.x[keep][-1]:.10g}{where}"


def collapsed(data: Points, axes: Axes, held: dict[str, float], label: str) -> Collapse:
    found = _collapse(data, held)
    if not data.x[0] <= found.values["xc"] <= data.x[-1]:
        feedback.warn(f"{label}: xc lies outside the data, so it is a guess; measure nearer to it")
    if found.adequate:
        return found
    advice = "no narrower range helps, so check the errors and any --fix"
    subsets = _subsets(data, found.values["xc"], str(axes.size))
    for keep, options in sorted(subsets, key=lambda subset: -subset[0].sum()):
        with suppress(LhmcError):
            trial = _collapse(data.take(keep), held)
            if trial.adequate and (math.isnan(trial.p_value) or trial.p_value > _GOOD_P):
                advice = f"they do with{options}"
                break
    feedback.warn(
        f"{label}: the data do not collapse ({_misfit(found)}), "
        f"and the errors are widened; {advice}"
    )
    return found
