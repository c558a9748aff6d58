"""lhmc-acf."""

import math
from typing import Annotated

from typer import Option

from lhmc_cli.analysis.estimate import METHODS
from lhmc_cli.analysis.expression import Expression
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.write import destination
from lhmc_cli.tables.series.chains import cast, quantities
from lhmc_cli.tables.series.decisions import Choices, Roles
from lhmc_cli.tables.series.estimates import Analysis, estimates
from lhmc_cli.tables.series.samples import Discard

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -n 1e5 --seed 1 --out series.csv",
    "lhmc-acf series.csv --discard auto",
    "lhmc-acf series.csv --columns mag2 --lags 20",
    "lhmc-acf series.csv --derive 'xi=sqrt(mag2)' --diagnose",
]


def command(
    *,
    files: o.Files = None,
    columns: Annotated[
        o.Text,
        o.text(
            "-c",
            "--columns",
            metavar="LIST",
            help="Analyse these, by name or by number from 1. Default: all data.",
        ),
    ] = None,
    method: Annotated[
        str,
        o.text(
            "--method",
            metavar="METHOD",
            help="ar (default), gamma (Wolff's) or binning (sqrt(n) bins).",
        ),
    ] = "ar",
    lags: Annotated[
        o.Text,
        o.text(
            "--lags",
            metavar="N",
            help="Write C(t) and its cumulative sum, with errors, for t = 0 to N.",
        ),
    ] = None,
    discard: Annotated[
        str,
        o.text(
            "--discard",
            metavar="N|P%|auto",
            help="Drop this many points, or this share, from the start of each chain.",
        ),
    ] = "0",
    derive: Annotated[
        list[str] | None,
        o.text(
            "--derive",
            metavar="NAME=EXPR",
            help="Add a row for a function of the columns' means, as "
            "U=1-mag4/(3*mag2**2). May be repeated.",
        ),
    ] = None,
    diagnose: Annotated[
        bool, Option("--diagnose", help="Add A_upper, which allows for an unseen tail, and rhat.")
    ] = False,
    tau_exp: Annotated[
        float | None,
        o.text(
            "--tau-exp",
            metavar="T",
            help="The slowest time scale, in rows, for A_upper to allow for.",
        ),
    ] = None,
    by: Annotated[
        o.Text,
        o.text(
            "--by",
            metavar="LIST",
            help="Columns whose values tell different quantities apart, or none.",
        ),
    ] = None,
    chain: Annotated[
        o.Text,
        o.text("--chain", metavar="COLUMN", help="The column that tells chains apart, or none."),
    ] = None,
    weights: Annotated[
        o.Text,
        o.text(
            "--weights",
            metavar="COLUMN",
            help="Whole numbers repeat a row, and other weights reweight it; or none.",
        ),
    ] = None,
    log_weights: Annotated[
        o.Text,
        o.text("--log-weights", metavar="COLUMN", help="Reweight by its exponential; or none."),
    ] = None,
    circular: Annotated[
        o.Text,
        o.text(
            "--circular",
            metavar="LIST",
            help="These columns are angles, as phi (period 2 pi) or phi:360.",
        ),
    ] = None,
    axes: Annotated[
        o.Text,
        o.text(
            "--axes",
            metavar="LIST",
            help="The axes of arrays in a file, in order: draw, and any of chain and column.",
        ),
    ] = None,
    explain: Annotated[
        bool, Option("--explain", help="Write each column's role, why, and what would change it.")
    ] = False,
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Measure the integrated autocorrelation A of each column of a series, with its error.

    Several files, or the values of a column called chain, are chains of one run and are pooled.
    """
    if method not in METHODS:
        raise UsageError(f"unknown --method '{method}'; use {', '.join(METHODS)}")
    o.at_most_one(lags=lags, diagnose=diagnose or tau_exp is not None, explain=explain)
    if weights not in (None, "none") and log_weights not in (None, "none"):
        raise UsageError("--weights and --log-weights both give the weights; use one of them")
    if tau_exp is not None and not 0 < tau_exp < math.inf:
        raise UsageError(f"--tau-exp must be a finite number above 0, not {tau_exp}")
    last = None if lags is None else o.count(lags, "--lags", 0)
    analysis = Analysis(_discard(discard), method, last, diagnose or tau_exp is not None, tau_exp)
    derived = _expressions(derive or [])
    needed = frozenset(name for expression in derived.values() for name in expression.names)
    choices = Choices(columns, axes, by, chain, weights, log_weights, _periods(circular), needed)
    target = destination(writing.form, writing.out)
    options = inputs.read_options(reading, series=True)
    tables = inputs.read_tables(files, options, "give a series as FILE or on stdin")
    found = cast(inputs.once_each(tables), choices)
    target.write(
        _explanation(found) if explain else estimates(quantities(found), derived, analysis)
    )


def _explanation(found: list[Roles]) -> Output:
    """Of files that are read alike, the first stands for all."""
    rows: dict[tuple, dict] = {}
    for own in found:
        for row in own.explained():
            rows.setdefault((row["column"], row["role"], row["why"]), row)
    return Output(["column", "role", "values", "why", "option"], list(rows.values()))


def _expressions(items: list[str]) -> dict[str, Expression]:
    found = {}
    for name, equals, text in (item.partition("=") for item in items):
        if not (equals and name.strip()) or name.strip() in found:
            raise UsageError(
                f"--derive takes NAME=EXPR with a new NAME, as r=a/b, not '{name}{equals}{text}'"
            )
        try:
            found[name.strip()] = Expression(text)
        except LhmcError as error:
            raise UsageError(f"--derive: {error}") from None
    return found


def _discard(text: str) -> Discard:
    if text.endswith("%"):
        share = to_number(text[:-1])
        if share is None or not 0 <= share < 100:
            raise UsageError(f"--discard takes a share from 0% to under 100%, not {text}")
        return Discard(None, share / 100)
    return Discard(None if text == "auto" else o.count(text, "--discard", 0))


def _periods(text: str | None) -> dict[str, float]:
    periods = {}
    for item in text.split(",") if text else []:
        name, colon, number = item.rpartition(":")
        period = to_number(number) if colon else 2 * math.pi
        if period is None or not 0 < period < math.inf:
            raise UsageError(f"--circular takes NAME or NAME:PERIOD, as phi:360, not '{item}'")
        periods[name if colon else item] = period
    return periods
