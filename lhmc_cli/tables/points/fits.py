"""The kinds of table that lhmc-fit writes."""

import math
from collections.abc import Iterator

import numpy as np

from lhmc_cli.analysis.fits.fitting import DECAYS, Fit, local_exponents
from lhmc_cli.analysis.fits.masses import effective_masses
from lhmc_cli.analysis.fits.scaling import Collapse
from lhmc_cli.errors import LhmcError
from lhmc_cli.tables.points.points import Axes, Points

_PARAMETERS = ["model", "parameter", "value", "error", "chi2", "dof", "p_value", "best"]


def parameter_rows(data: Points, fits: list[Fit]) -> Iterator[dict]:
    best = min(fits, key=lambda one: one.score)
    for one in fits:
        rows = {name: (value, one.errors[name]) for name, value in one.values.items()}
        for name, pair in (rows | ({"limit": data.limit} if data.limit else {})).items():
            cells = (one.model, name, *pair, one.chi2, one.dof, one.p_value, one is best)
            yield dict(zip(_PARAMETERS, cells, strict=True))


def _residuals(data: Points, fitted: np.ndarray, axes: Axes) -> dict:
    errors = {} if data.yerr is None else {f"{axes.y}_err": data.yerr}
    cells = {axes.x: _tidy(data.x), axes.y: data.y, **errors, "fit": fitted}
    cells["residual"] = data.y - fitted
    return cells | ({} if data.yerr is None else {"pull": (data.y - fitted) / data.yerr})


def _collapsed(data: Points, one: Collapse, axes: Axes, points: int | None) -> dict:
    assert data.size is not None and axes.size
    if points:
        sizes = np.unique(data.size)
        each = (data.x[data.size == size] for size in sizes)
        x = np.concatenate([np.linspace(own[0], own[-1], points) for own in each])
        size = sizes.repeat(points)
        return {axes.x: x, "fit": one.curve(x, size), axes.size: _tidy(size)}
    u, factor = one.scaled(data.x, data.size)
    fitted = one.curve(data.x, data.size)
    cells = _residuals(data, fitted, axes) | {axes.size: _tidy(data.size)}
    cells |= {"x_scaled": u, "y_scaled": data.y / factor}
    cells |= {} if data.yerr is None else {"y_scaled_err": data.yerr / factor}
    return cells | {"fit_scaled": fitted / factor}


def mass_rows(data: Points, period: float, one: Fit | None, fitted: np.ndarray) -> dict:
    """``fit`` is the fitted mass, in the rows whose two points were both ``fitted``."""
    masses, errors = effective_masses(data.x, data.y, data.noise, period)
    mass = error = math.nan
    if one and one.model == "cosh":
        mass, error = one.values["mass"], one.errors["mass"]
    elif one:
        mass, error = 1 / one.values["tau"], one.errors["tau"] / one.values["tau"] ** 2
    band = np.where(fitted[1:] & fitted[:-1], 1, np.nan)
    cells = {"t": _tidy(data.x)[:-1], "mass": masses, "mass_err": errors}
    return cells | {"fit": mass * band, "fit_err": error * band}


def curve_rows(data: Points, fits: list[Fit], axes: Axes, points: int | None) -> Iterator[dict]:
    best = min(fits, key=lambda one: one.score)
    for one in fits:
        if isinstance(one, Collapse):
            cells = _collapsed(data, one, axes, points)
        elif points:
            spaced = np.linspace if one.model in ("linear", *DECAYS) else np.geomspace
            x = spaced(data.x[0], data.x[-1], points)
            cells = {axes.x: x, "fit": one.curve(x)}
        else:
            cells = _residuals(data, one.curve(data.x), axes)
        yield {"model": one.model, **cells, "best": one is best}


def exponent_rows(data: Points, axes: Axes) -> dict:
    """Of the distance from the known limit, if there is one."""
    if len(data.x) < 2:
        raise LhmcError(f"too few points: an exponent needs 2, and there are {len(data.x)}")
    k, error = local_exponents(data.x, data.y - (data.limit or (0,))[0], data.yerr)
    x = _tidy(data.x)
    return {axes.x: x[:-1], f"{axes.x}_next": x[1:], "exponent": k, "exponent_err": error}


def _tidy(x: np.ndarray) -> np.ndarray:
    return x.astype(int) if np.array_equal(x, x.round()) and np.abs(x).max() < 2**53 else x
