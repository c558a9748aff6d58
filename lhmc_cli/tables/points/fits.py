"""The three kinds of table that lhmc-fit writes."""

from collections.abc import Iterator

import numpy as np

from lhmc_cli.analysis.fitting import Fit, local_exponents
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


def curve_rows(data: Points, fits: list[Fit], axes: Axes, points: int | None) -> Iterator[dict]:
    best = min(fits, key=lambda one: one.score)
    for one in fits:
        if points:
            x = (np.linspace if one.model in ("linear", "exp") else np.geomspace)(
                data.x[0], data.x[-1], points
            )
            cells = {axes.x: x, "fit": one.curve(x)}
        else:
            fitted, errors = (
                one.curve(data.x),
                {} if data.yerr is None else {f"{axes.y}_err": data.yerr},
            )
            cells = {
                axes.x: _tidy(data.x),
                axes.y: data.y,
                **errors,
                "fit": fitted,
                "residual": data.y - fitted,
            }
            cells |= {} if data.yerr is None else {"pull": (data.y - fitted) / data.yerr}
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
