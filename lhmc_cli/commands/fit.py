"""lhmc-fit."""

import math
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from lhmc_cli import feedback
from lhmc_cli.analysis import scaling
from lhmc_cli.analysis.fits.fitting import DECAYS, MODELS, Fit, parameter_names
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.model.ranges import count
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import sources, stages
from lhmc_cli.tables.arrays import as_columns
from lhmc_cli.tables.points import models as fitting
from lhmc_cli.tables.points.abscissas import period_of, with_sizes, with_times
from lhmc_cli.tables.points.curves import Curve, curves
from lhmc_cli.tables.points.fits import curve_rows, exponent_rows, mass_rows, parameter_rows
from lhmc_cli.tables.points.points import Axes, Points, find_axes, point_to_groups
from lhmc_cli.tables.where import selected

EXAMPLES = [
    "lhmc-exact -L 512:8192:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -L 16:1024:x2 -m 0.25 | lhmc-fit --exponents",
    "lhmc-exact -s random -m 0.001:0.016:x2 | lhmc-fit --model z",
    "lhmc-simulate -L 32 -m 0.4 -o slices --seed 1 | lhmc-acf --covariance | lhmc-fit --model cosh",
]
_ALONG = {"z": "m", "exp": "t", "cosh": "t", "scaling": "x"}  # the other models run along L
_MAX_CURVE = 10**6
_TUNED = ("zeta", "tuning", "sweeps", "clusters")  # these may change with L, but change no mean


def command(
    *,
    files: o.Files = None,
    model: Annotated[
        o.Text,
        o.text(
            "--model",
            metavar="LIST",
            help="1/L, 1/L2, 1/L+1/L2, power, z, linear, exp, cosh or scaling. Default: 1/L,1/L2.",
        ),
    ] = None,
    x: Annotated[
        o.Text,
        o.text(
            "--x",
            metavar="COLUMN",
            help="The abscissa, by name or number. Default: L; m for z; t for exp and cosh.",
        ),
    ] = None,
    y: Annotated[
        o.Text,
        o.text(
            "--y",
            metavar="COLUMN",
            help="What to fit. Default: A; for exp, cosh and scaling, mean or C.",
        ),
    ] = None,
    yerr: Annotated[
        o.Text,
        o.text(
            "--yerr", metavar="COLUMN", help="Its errors, or none. Default: A_err, if there is one."
        ),
    ] = None,
    by: Annotated[
        o.Text,
        o.text(
            "--by",
            metavar="LIST",
            help="The columns that tell curves apart. Default: the run columns.",
        ),
    ] = None,
    fix: Annotated[
        list[str] | None,
        o.text(
            "--fix", metavar="NAME=VALUE", help="Hold a parameter, as in c0=0. May be repeated."
        ),
    ] = None,
    limits: Annotated[
        o.Text,
        o.text(
            "--range", metavar="LO:HI", help="Fit only this range of the abscissa, ends included."
        ),
    ] = None,
    where: o.Where = None,
    period: Annotated[
        float | None,
        o.text("--period", metavar="T", help="The T of the model cosh. Default: that of the run."),
    ] = None,
    size: Annotated[
        o.Text,
        o.text(
            "--size",
            metavar="COLUMN",
            help="The L of the model scaling. Default: L, or a number in each file's name.",
        ),
    ] = None,
    effective_mass: Annotated[
        bool,
        Option(
            "--effective-mass",
            help="Write the mass between neighbouring points, beside the fitted one.",
        ),
    ] = False,
    residuals: Annotated[
        bool, Option("--residuals", help="Write each point with its fit and residual.")
    ] = False,
    curve: Annotated[
        o.Text, o.text("--curve", metavar="N", help="Write each fitted curve at N points.")
    ] = None,
    exponents: Annotated[
        bool, Option("--exponents", help="Write the local exponent between neighbouring points.")
    ] = False,
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Fit a mass, a critical point, or how A depends on L or m, for each run.

    The fit is weighted if there are errors. If not, the parameters' errors come from the residuals.
    """
    o.at_most_one(
        residuals=residuals, curve=curve, exponents=exponents, effective_mass=effective_mass
    )
    models = _models(model or ("exp,cosh" if effective_mass else "1/L,1/L2"))
    if exponents and (model or fix):
        raise UsageError("--exponents fits no model; leave out --model and --fix")
    if effective_mass and not set(models) <= set(DECAYS):
        raise UsageError("--effective-mass goes with the model exp or cosh")
    for flag, value, needed in [("--period", period, "cosh"), ("--size", size, "scaling")]:
        if value is not None and needed not in models:
            raise UsageError(f"{flag} is for --model {needed}; give that, or leave it out")
    if period is not None and not 0 < period < math.inf:
        raise UsageError(f"--period must be a finite number above 0, not {period}")
    if len({_ALONG.get(name) for name in models}) > 1 and (x is None or "scaling" in models):
        raise UsageError(
            f"the models {model} run along different columns; fit each alone, or give --x"
        )
    points = None if curve is None else count(curve, "--curve", 2)
    if points and points > _MAX_CURVE:
        raise Refused(f"--curve {curve} is past the limit of {_MAX_CURVE} points; ask for fewer")
    bounds = None if limits is None else o.interval(limits, "--range")
    task = _Task(
        models,
        _held(fix or [], models),
        bounds,
        period,
        residuals,
        points,
        exponents,
        effective_mass,
    )
    target = destination(writing.form, writing.out)
    read = inputs.read_tables(
        files, sources.read_options(**vars(reading)), "give a table as FILE or on stdin"
    )
    tables = [as_columns(table, "draw,column") for table in sources.once_each(read)]
    if "scaling" in models:
        tables = with_sizes(tables, size := size or "L")
    means = all(stages.stage(table) == "acf" for table in tables) and y in (None, "mean")
    if correlators := means and set(models) <= set(DECAYS):
        early = [
            own for own in where or [] if not own.startswith("t=")
        ]  # while the names are whole
        tables, where = selected(tables, early), [own for own in where or [] if own not in early]
        if x is None or not tables[0].has(x) and x == "t":
            tables, x = [with_times(table)[0] for table in tables], with_times(tables[0])[1]
    tables = selected(tables, where or [])
    axes = find_axes(tables, x, y, yerr, _ALONG.get(models[0], "L"), size)
    along = [*filter(None, vars(axes).values()), *_TUNED * bool(size)]
    blocks: list[dict] = []
    keys: dict[str, None] = {}
    for group in curves(tables, along, by=by):
        point_to_groups(group, axes)
        keys |= dict.fromkeys(group.cells)
        cells = {"observable": axes.y} | group.cells
        label = stages.describe({k: v for k, v in cells.items() if v is not None})
        try:
            rows = task.rows(group, axes, correlators, label)
        except LhmcError as error:
            raise LhmcError(f"{label}: {error}") from None
        blocks += [cells | row for row in rows]
    names = [name for name in stages.in_order(keys) if name != "observable"]
    target.write(Output(list(dict.fromkeys([*names, "observable", *rows[0]])), blocks))


@dataclass(frozen=True)
class _Task:
    """What to do with each curve. With no ``bounds``, those of a correlator are chosen."""

    models: list[str]
    held: dict[str, float]
    bounds: tuple[float, float] | None
    period: float | None
    residuals: bool
    points: int | None
    exponents: bool
    effective_mass: bool

    def rows(self, group: Curve, axes: Axes, correlator: bool, label: str) -> list[dict]:
        if correlator or self.effective_mass or "cosh" in self.models:
            return self._of_correlator(group, axes, label)
        data = Points.of(group, axes, self.bounds or (-math.inf, math.inf))
        if self.exponents:
            return [exponent_rows(data, axes)]
        if axes.size:
            return self._written(data, [fitting.collapsed(data, axes, self.held, label)], axes)
        return self._written(
            data, fitting.fits(data, self.models, self.held, math.inf, label), axes
        )

    def _written(self, data: Points, fits: list[Fit], axes: Axes) -> list[dict]:
        if self.residuals or self.points:
            return list(curve_rows(data, fits, axes, self.points))
        return list(parameter_rows(data, fits))

    def _of_correlator(self, group: Curve, axes: Axes, label: str) -> list[dict]:
        extent = period_of(group.cells)
        period = (self.period or extent or math.inf) if "cosh" in self.models else math.inf
        models = self.models
        if self.effective_mass and len(models) > 1:
            models = ["cosh" if period < math.inf else "exp"]
        if "cosh" in models and period == math.inf:
            raise LhmcError("the model cosh needs the number of time slices; give --period T")
        # Our own slices repeat themselves past the middle.
        folded = extent if group.cells.get("observable") == "slice" else None
        data = Points.of(group, axes, (-math.inf, (folded or math.inf) / 2))
        if self.bounds:
            keep = (self.bounds[0] <= data.x) & (data.x <= self.bounds[1])
        else:
            keep = fitting.on_plateau(data, period, label)
        try:
            fits = fitting.fits(data.take(keep), models, self.held, period, label)
        except LhmcError as error:
            if not self.effective_mass or len(data.x) < 2:
                raise
            feedback.warn(f"{label}: there is no fit to show: {error}")
            fits = []
        if self.effective_mass:
            return [mass_rows(data, period, next(iter(fits), None), keep)]
        rows = self._written(data.take(keep), fits, axes)
        used = {"t_min": data.x[keep][0], "t_max": data.x[keep][-1], "period": period}
        return rows if self.residuals or self.points else [row | used for row in rows]


def _models(text: str) -> list[str]:
    known = {name.lower(): name for name in [*MODELS, "scaling"]}
    wanted = [name.strip().replace("^", "").replace("²", "2") for name in text.split(",")]
    for name in wanted:
        if name.lower() not in known:
            raise UsageError(f"unknown --model '{name}'; use {', '.join(known.values())}")
    return list(dict.fromkeys(known[name.lower()] for name in wanted))


def _held(items: list[str], models: list[str]) -> dict[str, float]:
    each = (
        scaling.PARAMETERS if model == "scaling" else parameter_names(model) for model in models
    )
    known = list(dict.fromkeys(name for names in each for name in names))
    held = {}
    for item in (part for text in items for part in text.split(",")):
        name, _, text = item.partition("=")
        value = to_number(text)
        if name.strip() not in known or value is None or not math.isfinite(value):
            raise UsageError(f"--fix takes NAME=NUMBER for one of {', '.join(known)}, not '{item}'")
        held[name.strip()] = value
    return held
