"""lhmc-fit."""

import math
from typing import Annotated

from typer import Option

from lhmc_cli import feedback
from lhmc_cli.analysis.fitting import MODELS, Fit, fit, parameter_names
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import stages
from lhmc_cli.tables.arrays import as_columns
from lhmc_cli.tables.points.curves import curves
from lhmc_cli.tables.points.fits import curve_rows, exponent_rows, parameter_rows
from lhmc_cli.tables.points.points import Points, find_axes, point_to_groups

EXAMPLES = [
    "lhmc-exact -L 512:8192:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -L 16:1024:x2 -m 0.25 | lhmc-fit --exponents",
    "lhmc-exact -s random -m 0.001:0.016:x2 | lhmc-fit --model z",
]
_ALONG = {"z": "m", "exp": "t"}  # the other models run along L
_MAX_CURVE = 10**6


def command(
    *,
    files: o.Files = None,
    model: Annotated[
        str,
        o.text(
            "--model",
            metavar="LIST",
            help="1/L, 1/L2, 1/L+1/L2, power, z, linear or exp. Default: 1/L,1/L2.",
        ),
    ] = "1/L,1/L2",
    x: Annotated[
        o.Text,
        o.text(
            "--x",
            metavar="COLUMN",
            help="The abscissa, by name or number. Default: L, or m for the model z and t for exp.",
        ),
    ] = None,
    y: Annotated[
        o.Text,
        o.text("--y", metavar="COLUMN", help="What to fit. Default: A, or C for the model exp."),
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
    """Fit how A depends on L or m, for each group of rows that share the other run columns.

    The fit is weighted if there are errors. If not, the parameters' errors come from the residuals.
    """
    o.at_most_one(residuals=residuals, curve=curve, exponents=exponents)
    models, bounds = _models(model), o.interval(limits, "--range")
    held = _held(fix or [], models)
    points = None if curve is None else o.count(curve, "--curve", 2)
    if points and points > _MAX_CURVE:
        raise Refused(f"--curve {curve} is past the limit of {_MAX_CURVE} points; ask for fewer")
    if x is None and len({_ALONG.get(name) for name in models}) > 1:
        raise UsageError(
            f"the models {model} run along different columns; fit each alone, or give --x"
        )
    target = destination(writing.form, writing.out)
    options = inputs.read_options(reading)
    tables = [
        as_columns(t, "draw,column")
        for t in inputs.once_each(
            inputs.read_tables(files, options, "give a table as FILE or on stdin")
        )
    ]
    axes = find_axes(tables, x, y, yerr, _ALONG.get(models[0], "L"))
    blocks: list[dict] = []
    keys: dict[str, None] = {}
    for group in curves(tables, [name for name in (axes.x, axes.y, axes.yerr) if name], by=by):
        point_to_groups(group, axes)
        keys |= dict.fromkeys(group.cells)
        cells = {"observable": axes.y} | group.cells
        label = stages.describe({k: v for k, v in cells.items() if v is not None})
        try:
            data = Points.of(group, axes, bounds)
            if exponents:
                rows = [exponent_rows(data, axes)]
            else:
                fits = _fits(data, models, held, label)
                rows = list(
                    curve_rows(data, fits, axes, points)
                    if residuals or points
                    else parameter_rows(data, fits)
                )
        except LhmcError as error:
            raise LhmcError(f"{label}: {error}") from None
        blocks += [cells | row for row in rows]
    names = [name for name in COLUMNS if name != axes.x and name in keys]
    names += [name for name in keys if name != "observable"]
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


def _fits(data: Points, models: list[str], held: dict[str, float], label: str) -> list[Fit]:
    fits = []
    for model in models:
        own = {name: value for name, value in held.items() if name in parameter_names(model)}
        fits.append(fit(data.x, data.y, data.yerr, model=model, fix=own))
    best = min(fits, key=lambda one: one.score)
    if not data.y.any():
        feedback.note(f"{label}: every value is zero, so nothing grows and any exponent is 0")
    elif data.yerr is None:
        feedback.note("no errors are used, so the parameters' errors come from the residuals")
    if not any(one.adequate for one in fits):
        why = (
            f"p = {best.p_value:.2g}" if best.weighted else "residuals over 1% of the data's spread"
        )
        feedback.warn(
            f"{label}: no model describes the data (the best, {best.model}, has {why}); try "
            "--range or --exponents"
        )
    return fits
