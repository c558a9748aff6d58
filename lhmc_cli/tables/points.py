"""The points of a curve that are to be fitted: which columns they come from, and their values."""

import math
from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Table, listing
from lhmc_cli.tables import stages
from lhmc_cli.tables.curves import Curve


@dataclass(frozen=True)
class Axes:
    x: str
    y: str
    yerr: str | None


def find_axes(
    tables: list[Table], x: str | None, y: str | None, yerr: str | None, usual: str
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

    for table in tables if y is None else []:
        stages.reject(table, ["series"], "put lhmc-acf between them")
        stages.reject(table, ["matrix"], "put lhmc-exact between them")
        stages.reject(
            table, ["fit", "lags", "poles"], "lhmc-fit needs the A of lhmc-exact or lhmc-acf"
        )
    y = column(y, ["A", "y"], "--y")
    if yerr is None:
        yerr = next(
            (name for name in (f"{y}_err", "yerr") if any(t.has(name) for t in tables)), "none"
        )
    return Axes(
        column(x, [usual, "x"], "--x"), y, None if yerr == "none" else column(yerr, [], "--yerr")
    )


@dataclass(frozen=True)
class Points:
    """The points in order of x. ``limit`` is the value and error of a row at L = inf."""

    x: np.ndarray
    y: np.ndarray
    yerr: np.ndarray | None
    limit: tuple[float, float] | None

    @classmethod
    def of(cls, group: Curve, axes: Axes, bounds: tuple[float, float]) -> "Points":
        x = group.abscissa(axes.x)
        limit, known = None, group.where(x == math.inf)
        if math.inf in x:
            limit = float(known.numbers(axes.y)[0]), 0.0
        keep = (bounds[0] <= x) & (x <= bounds[1]) & (x < math.inf)
        group, order = group.where(keep), np.argsort(x[keep], kind="stable")
        yerr = None
        if axes.yerr:
            yerr = group.numbers(axes.yerr)[order]
            for table, rows in group.parts:
                if (bad := rows[table.numbers(axes.yerr, rows) <= 0]).size:
                    raise table.fault(axes.yerr, bad[0], "is not an error above 0")
        return cls(x[keep][order], group.numbers(axes.y)[order], yerr, limit)
