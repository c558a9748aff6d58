"""The points of a curve that are to be fitted: which columns they come from, and their values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.fits.inputs import Data
from lhmc_cli.analysis.fits.noise import Noise
from lhmc_cli.analysis.fits.scaling import SIZE
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Table, listing
from lhmc_cli.streams.text.pairs import error_name
from lhmc_cli.tables import stages
from lhmc_cli.tables.covariances import noise_of
from lhmc_cli.tables.indices import WHOLE
from lhmc_cli.tables.points.curves import Curve

_ERROR = re.compile(
    r"(std|stat|y)?[ _.]?(err|errors?|sig|sigma|std|stdev|sd|se|sem|unc|uncertainty|d|dy|delta)"
)
_COUPLINGS = ("beta", "m2", "m", "lambda", "source", "T", "p", "x")


@dataclass(frozen=True)
class Axes:
    x: str
    y: str
    yerr: str | None
    size: str | None = None
    variables: Sequence[str] = ()  # of a formula, beside x

    @property
    def places(self) -> list[str]:
        """The columns that say where a point is."""
        return [self.x, *filter(None, [self.size]), *self.variables]


def _errors_of(table: Table, name: str) -> str | None:
    return next(filter(None, map(table.find, (error_name(name), f"{name}_err"))), None)


def for_scaling(table: Table, size: str) -> tuple[str | None, str | None, str | None]:
    """The x, y and error that a table suggests: by their names, or else by their order."""
    varying = (name for name in _COUPLINGS if table.has(name) and len(table.groups([name])) > 1)
    if stages.stage(table) in ("acf", "fit"):
        return next(varying, None), "mean" if table.has("mean") else "value", None
    if table.has("x", "y"):
        return None, None, None
    others = [n for n in table.columns if n != table.pick(size) and table.is_numeric(n)]
    for y in others:
        yerr = _errors_of(table, y) or next((n for n in others if _is_error(n, y)), None)
        if yerr and (_errors_of(table, y) or y.casefold() in yerr.casefold()):
            rest = [name for name in others if name not in (y, yerr)]
            return rest[0] if len(rest) == 1 else next(varying, None), y, yerr
    if len(others) not in (2, 3):
        return None, None, None
    return others[0], others[1], others[2] if len(others) == 3 else None


def column(table: Table, given: str | None, defaults: Sequence[str], flag: str) -> str:
    name = given or next((name for name in defaults if table.has(name)), None)
    if name is None:
        found = listing(list(table.columns))
        raise LhmcError(
            f"{table.source} has no column {defaults[0]}; pick one of {found} with {flag}"
        )
    return name if given is None else table.pick(name)


def errors_column(tables: list[Table], x: str, y: str, given: str | None) -> str | None:
    if given is not None:
        return None if given == "none" else tables[0].pick(given)
    for name in (error_name(y), f"{y}_err", "yerr"):
        if any(table.has(name) for table in tables):
            return tables[0].pick(name)
    for name in tables[0].columns:
        if name != x and _is_error(name, y):
            feedback.warn(
                f"{tables[0].source}: {name} is not used; if it is the error, give --yerr {name}"
            )
    return None


def _is_error(name: str, y: str) -> bool:
    word = re.sub(rf"^{re.escape(y.casefold())}|{re.escape(y.casefold())}$", "", name.casefold())
    return name not in (y, "d") and bool(_ERROR.fullmatch(word.strip("_-. ()")))


def point_to_groups(group: Curve, axes: Axes) -> None:
    """Where each abscissa comes several times, once for each value of a column that is not used."""
    along = axes.places
    if len({table.source for table, _ in group.parts}) > 1:
        each = [
            set(zip(*(t.floats(n, rows) for n in along), strict=True)) for t, rows in group.parts
        ]
        if len(set.intersection(*each)) > 1:
            feedback.warn("several files are fitted as one curve; give --by file for a fit of each")
    for table, rows in group.parts:
        own = table.take(rows)
        places = len(own.groups(along))
        used = {own.find(name) for name in (*along, axes.y, axes.yerr or "", WHOLE)}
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


def _within(group: Curve, axes: Axes, bounds: tuple[float, float]) -> Curve:
    x = group.abscissa(axes.x)
    keep = (bounds[0] <= x) & (x <= bounds[1]) & (x < math.inf)
    table = group.parts[0][0]
    if axes.yerr and stages.stage(table) == "lags":
        keep &= x != 0  # C(0) is 1 by definition, and has no error
        feedback.warn(
            "the points of C(t) are correlated, which the fit ignores: its errors and chi2 are "
            "too small"
        )
    if axes.x == table.find("t"):
        empty = np.array([not own.cell(axes.y, i) for own, rows in group.parts for i in rows], bool)
        if (empty & keep).any() and not empty.all():
            feedback.note(
                f"left out t = {listing([f'{t:g}' for t in x[empty & keep]])}, being empty"
            )
            keep &= ~empty
    return group.where(keep)


def _limit(group: Curve, axes: Axes) -> float | None:
    known = group.where(group.abscissa(axes.x) == math.inf).numbers(axes.y)
    return float(known[0]) if len(known) else None


def _noise(joined: Curve, axes: Axes) -> Noise | None:
    if not axes.yerr:
        return None
    sigma = joined.numbers(axes.yerr)
    for table, rows in joined.parts:
        if (bad := rows[table.numbers(axes.yerr, rows) <= 0]).size:
            raise table.fault(axes.yerr, bad[0], "is not an error above 0")
    of_means = (axes.y, axes.yerr) == ("mean", "mean_err")
    noise = noise_of(joined.parts, sigma) if of_means else Noise(sigma)
    return noise.resolved(joined.numbers(axes.y))


@dataclass(frozen=True)
class Points(Data):
    """In order of curve and x. ``limits`` has the value of each curve at L = inf, if it has one."""

    limits: Sequence[float | None] = ()

    @classmethod
    def of(cls, groups: Sequence[Curve], axes: Axes, bounds: tuple[float, float]) -> "Points":
        """The rows of one table stay together, since they may have a covariance."""
        tables: dict[int, tuple[Table, list[np.ndarray]]] = {}
        for number, group in enumerate(groups):
            for table, rows in _within(group, axes, bounds).parts:
                pairs = np.c_[rows, np.full(len(rows), number)]
                tables.setdefault(id(table), (table, []))[1].append(pairs)
        parts = [(table, np.concatenate(own)) for table, own in tables.values()]
        parts = [(table, own[np.argsort(own[:, 0])]) for table, own in parts]
        joined = Curve({}, [(table, own[:, 0]) for table, own in parts])
        x, curve = joined.abscissa(axes.x), np.concatenate([own[:, 1] for _, own in parts])
        if len(groups) > 1 and len(set(curve)) < len(groups):
            raise LhmcError("one of the curves has no point within --range; widen it")
        columns = {name: joined.abscissa(name) for name in axes.variables}
        if axes.size:
            columns[SIZE] = joined.sizes(axes.size)
        limits = [_limit(group, axes) for group in groups]
        found = cls(x, joined.numbers(axes.y), _noise(joined, axes), curve, columns, limits)
        return found.take(np.lexsort([x, curve]))
