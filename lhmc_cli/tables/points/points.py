"""The points of a curve that are to be fitted: which columns they come from, and their values."""

import math
import re
from dataclasses import dataclass

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.noise import Noise
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Table, listing
from lhmc_cli.streams.text.pairs import error_name
from lhmc_cli.tables import stages
from lhmc_cli.tables.covariances import noise_of
from lhmc_cli.tables.points.curves import Curve

_ERROR = re.compile(
    r"(std|stat|y)?[ _.]?(err|errors?|sig|sigma|std|stdev|sd|se|sem|unc|uncertainty|d|dy|delta)"
)
_COUPLINGS = ("beta", "m2", "m", "lambda", "source")


@dataclass(frozen=True)
class Axes:
    x: str
    y: str
    yerr: str | None
    size: str | None = None


def _for_scaling(table: Table, size: str) -> tuple[str | None, ...]:
    """The x, y and error that a table of ours, or one of bare numbers, suggests."""
    if stages.stage(table) == "acf":
        varying = (name for name in _COUPLINGS if table.has(name) and len(table.groups([name])) > 1)
        return next(varying, None), "mean", None
    others = [name for name in table.columns if name != table.pick(size)]
    return (*others, None)[:3] if len(others) in (2, 3) and not table.has("x", "y") else (None,) * 3


def find_axes(
    tables: list[Table],
    x: str | None,
    y: str | None,
    yerr: str | None,
    usual: str,
    size: str | None = None,
) -> Axes:
    def column(given: str | None, defaults: list[str], flag: str) -> str:
        table = tables[0]
        name = given or next((name for name in defaults if table.has(name)), None)
        if name is None:
            found = listing(list(table.columns))
            raise LhmcError(
                f"{table.source} has no column {defaults[0]}; pick one of {found} with {flag}"
            )
        return name if given is None else table.pick(name)

    if size:
        guess = _for_scaling(tables[0], size)
        x, y, yerr = x or guess[0], y or guess[1], yerr or (None if y or x else guess[2])
    for table in tables if y is None else []:
        stages.reject(table, ["series"], "put lhmc-acf between them")
        stages.reject(table, ["matrix"], "put lhmc-exact between them")
        stages.reject(table, ["fit", "poles"], "lhmc-fit needs the A of lhmc-exact or lhmc-acf")
        stages.reject(table, ["lags"] * (usual != "t"), "fit it with --model exp")
    y = column(y, ["C", "y", "mean", "A"] if usual == "t" else ["A", "y"], "--y")
    unasked = yerr is None
    if yerr is None:
        yerr = next(
            (
                name
                for name in (error_name(y), f"{y}_err", "yerr")
                if any(t.has(name) for t in tables)
            ),
            "none",
        )
    x = column(x, [usual, *["mu"] * (usual == "m"), "x"], "--x")
    if unasked and yerr == "none":
        _point_to_errors(tables[0], x, y)
    return Axes(
        x, y, None if yerr == "none" else column(yerr, [], "--yerr"), size and tables[0].pick(size)
    )


def _point_to_errors(table: Table, x: str, y: str) -> None:
    for name in table.columns:
        word = re.sub(
            rf"^{re.escape(y.casefold())}|{re.escape(y.casefold())}$", "", name.casefold()
        )
        if name not in (x, y, "d") and _ERROR.fullmatch(word.strip("_-. ()")):
            feedback.warn(
                f"{table.source}: {name} is not used; if it is the error, give --yerr {name}"
            )


def point_to_groups(group: Curve, axes: Axes) -> None:
    """Where each abscissa comes several times, once for each value of a column that is not used."""
    for table, rows in group.parts:
        own = table.take(rows)
        along = [axes.x, *filter(None, [axes.size])]
        places = len(own.groups(along))
        used = {own.find(name) for name in (*along, axes.y, axes.yerr or "")}
        for name in [name for name in own.columns if name not in used] if places < len(own) else []:
            if (
                1 < len(own.groups([name])) <= len(own) / 2
                and len(own.groups([name, *along])) > places
            ):
                feedback.warn(
                    f"{table.source}: rows with different {name} are fitted together; "
                    f"give --by {name} for a fit of each"
                )
                break


@dataclass(frozen=True)
class Points:
    """The points in order of x. ``limit`` is the value and error of a row at L = inf."""

    x: np.ndarray
    y: np.ndarray
    noise: Noise | None
    limit: tuple[float, float] | None
    size: np.ndarray | None = None

    @property
    def yerr(self) -> np.ndarray | None:
        return self.noise.sigma if self.noise else None

    def take(self, keep: np.ndarray) -> "Points":
        noise, size = (
            self.noise and self.noise.take(keep),
            None if self.size is None else self.size[keep],
        )
        return Points(self.x[keep], self.y[keep], noise, self.limit, size)

    @classmethod
    def of(cls, group: Curve, axes: Axes, bounds: tuple[float, float]) -> "Points":
        x = group.abscissa(axes.x)
        limit, known = None, group.where(x == math.inf)
        if math.inf in x:
            limit = float(known.numbers(axes.y)[0]), 0.0
        keep = (bounds[0] <= x) & (x <= bounds[1]) & (x < math.inf)
        if axes.yerr and stages.stage(group.parts[0][0]) == "lags":
            keep &= x != 0  # C(0) is 1 by definition, and has no error
            feedback.warn(
                "the points of C(t) are correlated, which the fit ignores: its errors and chi2 are "
                "too small"
            )
        group, order = group.where(keep), np.argsort(x[keep], kind="stable")
        y, noise = group.numbers(axes.y), None
        if axes.yerr:
            noise = Noise(group.numbers(axes.yerr))
            for table, rows in group.parts:
                if (bad := rows[table.numbers(axes.yerr, rows) <= 0]).size:
                    raise table.fault(axes.yerr, bad[0], "is not an error above 0")
            if (axes.y, axes.yerr) == ("mean", "mean_err"):
                noise = noise_of(group.parts, noise.sigma)
        size = group.abscissa(axes.size) if axes.size else None
        return cls(x[keep], y, noise and noise.resolved(y), limit, size).take(order)
