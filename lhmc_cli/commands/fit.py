"""lhmc-fit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from typer import Option

from lhmc_cli import feedback
from lhmc_cli.analysis.fitting import MODELS, Fit, fit, local_exponents, parameter_names
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.commands.curves import Curve, curves
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.arrays import as_columns
from lhmc_cli.streams.table import Table, listing, to_number
from lhmc_cli.streams.write import Output, destination

EXAMPLES = [
    "lhmc-exact -L 512:8192:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -L 16:1024:x2 -m 0.25 | lhmc-fit --exponents",
    "lhmc-exact -s random -m 0.001:0.016:x2 | lhmc-fit --model z",
]
_PARAMETERS = ["model", "parameter", "value", "error", "chi2", "dof", "p_value", "best"]
_MAX_CURVE = 10**6


def command(
    files: o.Files = None,
    model: Annotated[
        str,
        o.text(
            "--model",
            metavar="LIST",
            help="1/L, 1/L2, 1/L+1/L2, power, z or linear. Default: 1/L,1/L2.",
        ),
    ] = "1/L,1/L2",
    x: Annotated[
        o.Text,
        o.text(
            "--x",
            metavar="COLUMN",
            help="The abscissa, by name or number. Default: L, or m for the model z.",
        ),
    ] = None,
    y: Annotated[o.Text, o.text("--y", metavar="COLUMN", help="What to fit. Default: A.")] = None,
    yerr: Annotated[
        o.Text,
        o.text(
            "--yerr", metavar="COLUMN", help="Its errors, or none. Default: A_err, if there is one."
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
    residuals: Annotated[
        bool, Option("--residuals", help="Write each point with its fit and residual.")
    ] = False,
    curve: Annotated[
        o.Text, o.text("--curve", metavar="N", help="Write each fitted curve at N points.")
    ] = None,
    exponents: Annotated[
        bool, Option("--exponents", help="Write the local exponent between neighbouring points.")
    ] = False,
    form: o.Format = None,
    out: o.Out = None,
    max_size: o.MaxSize = None,
    encoding: o.Encoding = None,
    decimal: o.Decimal = None,
    version: o.Version = False,
) -> None:
    """Fit how A depends on L or m, for each group of rows that share the other run columns.

    The fit is weighted if there are errors. If not, the parameters' errors come from the residuals.
    """
    o.at_most_one(residuals=residuals, curve=curve, exponents=exponents)
    models, bounds = _models(model), o.interval(limits, "--range")
    held = _held(fix or [], models)
    points = None if curve is None else min(o.count(curve, "--curve", 2), _MAX_CURVE)
    if x is None and "z" in models and len(models) > 1:
        raise UsageError(
            "the model z runs along m and the others along L; fit it alone, or give --x"
        )
    target = destination(form, out)
    reading = inputs.read_options(max_size, encoding, decimal)
    tables = [
        as_columns(t, "draw,column")
        for t in inputs.read_tables(files, reading, "give a table as FILE or on stdin")
    ]
    axes = _axes(tables, x, y, yerr, "m" if models == ["z"] else "L")
    blocks: list[dict] = []
    for group in curves(tables, [name for name in (axes.x, axes.y, axes.yerr) if name]):
        cells = {"observable": axes.y} | group.cells
        label = inputs.describe({k: v for k, v in cells.items() if v is not None})
        try:
            data = _Data.of(group, axes, bounds)
            if exponents:
                rows = [_exponents(data, axes)]
            else:
                fits = _fits(data, models, held, label)
                rows = list(
                    _curves(data, fits, axes, points)
                    if residuals or points
                    else _parameters(data, fits)
                )
        except LhmcError as error:
            raise LhmcError(f"{label}: {error}") from None
        blocks += [cells | row for row in rows]
    names = [name for name in COLUMNS if name != axes.x and any(name in block for block in blocks)]
    target.write(Output(list(dict.fromkeys([*names, "observable", *rows[0]])), blocks))


def _models(text: str) -> list[str]:
    known = {name.lower(): name for name in MODELS}
    wanted = [name.strip().replace("^", "").replace("²", "2") for name in text.split(",")]
    for name in wanted:
        if name.lower() not in known:
            raise UsageError(f"unknown --model '{name}'; use {', '.join(MODELS)}")
    return list(dict.fromkeys(known[name.lower()] for name in wanted))


def _held(items: list[str], models: list[str]) -> dict[str, float]:
    known = list(dict.fromkeys(name for model in models for name in parameter_names(model)))
    held = {}
    for item in (part for text in items for part in text.split(",")):
        name, _, text = item.partition("=")
        value = to_number(text)
        if name.strip() not in known or value is None or not math.isfinite(value):
            raise UsageError(f"--fix takes NAME=NUMBER for one of {', '.join(known)}, not '{item}'")
        held[name.strip()] = value
    return held


@dataclass(frozen=True)
class _Axes:
    x: str
    y: str
    yerr: str | None


def _axes(tables: list[Table], x: str | None, y: str | None, yerr: str | None, usual: str) -> _Axes:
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
        inputs.reject(table, ["series"], "put lhmc-acf between them")
        inputs.reject(table, ["matrix"], "put lhmc-exact between them")
        inputs.reject(
            table, ["fit", "lags", "poles"], "lhmc-fit needs the A of lhmc-exact or lhmc-acf"
        )
    y = column(y, ["A", "y"], "--y")
    if yerr is None:
        yerr = next(
            (name for name in (f"{y}_err", "yerr") if any(t.has(name) for t in tables)), "none"
        )
    return _Axes(
        column(x, [usual, "x"], "--x"), y, None if yerr == "none" else column(yerr, [], "--yerr")
    )


@dataclass(frozen=True)
class _Data:
    """The points in order of x. ``limit`` is the value and error of a row at L = inf."""

    x: np.ndarray
    y: np.ndarray
    yerr: np.ndarray | None
    limit: tuple[float, float] | None

    @classmethod
    def of(cls, group: Curve, axes: _Axes, bounds: tuple[float, float]) -> "_Data":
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


def _fits(data: _Data, models: list[str], held: dict[str, float], label: str) -> list[Fit]:
    fits = []
    for model in models:
        own = {name: value for name, value in held.items() if name in parameter_names(model)}
        fits.append(fit(data.x, data.y, data.yerr, model=model, fix=own))
    best = min(fits, key=lambda one: one.score)
    if not data.y.any():
        feedback.note(f"{label}: every value is zero, so nothing grows and any exponent is 0")
    elif data.yerr is None:
        feedback.note("the input has no errors, so the parameters' errors come from the residuals")
    if not any(one.adequate for one in fits):
        why = (
            f"p = {best.p_value:.2g}" if best.weighted else "residuals over 1% of the data's spread"
        )
        feedback.warn(
            f"{label}: no model describes the data (the best, {best.model}, has {why}); try "
            "--range or --exponents"
        )
    return fits


def _parameters(data: _Data, fits: list[Fit]) -> Iterator[dict]:
    best = min(fits, key=lambda one: one.score)
    for one in fits:
        rows = {name: (value, one.errors[name]) for name, value in one.values.items()}
        for name, pair in (rows | ({"limit": data.limit} if data.limit else {})).items():
            cells = (one.model, name, *pair, one.chi2, one.dof, one.p_value, one is best)
            yield dict(zip(_PARAMETERS, cells, strict=True))


def _curves(data: _Data, fits: list[Fit], axes: _Axes, points: int | None) -> Iterator[dict]:
    best = min(fits, key=lambda one: one.score)
    for one in fits:
        if points:
            x = (np.linspace if one.model == "linear" else np.geomspace)(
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


def _exponents(data: _Data, axes: _Axes) -> dict:
    """Of the distance from the known limit, if there is one."""
    if len(data.x) < 2:
        raise LhmcError(f"too few points: an exponent needs 2, and there are {len(data.x)}")
    k, error = local_exponents(data.x, data.y - (data.limit or (0,))[0], data.yerr)
    x = _tidy(data.x)
    return {axes.x: x[:-1], f"{axes.x}_next": x[1:], "exponent": k, "exponent_err": error}


def _tidy(x: np.ndarray) -> np.ndarray:
    return x.astype(int) if np.array_equal(x, x.round()) and np.abs(x).max() < 2**53 else x
