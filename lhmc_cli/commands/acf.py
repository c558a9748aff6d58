"""lhmc-acf."""

import math
from dataclasses import asdict
from typing import Annotated

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.estimate import METHODS, estimate
from lhmc_cli.analysis.lags import correlation
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import to_number
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import stages
from lhmc_cli.tables.chains import Quantity, quantities
from lhmc_cli.tables.roles import Choices
from lhmc_cli.tables.samples import Discard, Spoiled, kept, samples, wrapping_period

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -n 1e5 --seed 1 --out series.csv",
    "lhmc-acf series.csv --discard auto",
    "lhmc-acf series.csv --columns mag2 --lags 20",
]
_SUMMARY = ["n", "mean", "mean_err", "A", "A_err", "tau_int", "n_eff", "method"]
_LAGS = ["t", "C", "C_err", "cumulative", "cumulative_err"]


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
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Measure the integrated autocorrelation A of each column of a series, with its error.

    Several files, or the values of a column called chain, are chains of one run and are pooled.
    """
    if method not in METHODS:
        raise UsageError(f"unknown --method '{method}'; use {', '.join(METHODS)}")
    dropped, last = _discard(discard), None if lags is None else o.count(lags, "--lags", 0)
    choices = Choices(columns, axes, by, chain, weights, _periods(circular))
    target = destination(writing.form, writing.out)
    options = inputs.read_options(reading, series=True)
    tables = inputs.read_tables(files, options, "give a series as FILE or on stdin")
    found = quantities(inputs.once_each(tables), choices)
    keys = dict.fromkeys(name for quantity in found for name in quantity.cells)
    names = [*(name for name in COLUMNS if name in keys), *keys]
    varying = [name for name in names if len({quantity.cells.get(name) for quantity in found}) > 1]
    results = _LAGS if last is not None else [*_SUMMARY, "flag"]
    if clash := [name for name in keys if name in results]:
        raise LhmcError(f"the column {clash[0]} has the name of a result; rename it")
    blocks = []
    with feedback.progress("series", len(found)) as advance:
        for quantity in found:
            run = stages.describe({name: quantity.cells.get(name) for name in varying})
            label = f"{quantity.name} at {run}" if run else quantity.name
            try:
                cells = _result(quantity, dropped, method, last, label)
            except LhmcError as error:
                raise LhmcError(f"{label}: {error}") from None
            blocks.append(quantity.cells | {"observable": quantity.name} | cells)
            advance(1)
    if last is None and any(quantity.exact is not None for quantity in found):
        results += ["A_exact", "pull"]
    target.write(Output(list(dict.fromkeys([*names, "observable", *results])), blocks))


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


def _result(
    quantity: Quantity, discard: Discard, method: str, last: int | None, label: str
) -> dict:
    cuts = discard.cuts(quantity)
    parts = kept(quantity, cuts)
    discard.note(cuts, label)
    try:
        chains = samples(parts, quantity.period)
    except Spoiled as why:
        feedback.warn(f"{label}: nonfinite: {why}")
        return {"n": sum(map(len, parts)), "method": method, "flag": "nonfinite"}
    if quantity.period is None and (period := wrapping_period(chains)):
        quantity.flags["angle"] = None
        feedback.warn(
            f"{label}: angle: it seems to wrap around; give --circular {parts[0].column}"
            + ":360" * (period == 360)
        )
    pieces = [
        piece
        for part, x in zip(parts, chains, strict=True)
        for piece in np.split(
            x, [] if part.places is None else np.flatnonzero(np.diff(part.places) > 1) + 1
        )
    ]
    return (
        _summary(quantity, pieces, method, label)
        if last is None
        else _lags(pieces, last, method, label)
    )


def _summary(quantity: Quantity, chains: list[np.ndarray], method: str, label: str) -> dict:
    result = estimate(chains, method=method)
    for flag, why in result.flags.items():
        feedback.warn(f"{label}: {flag}: {why}{'; try --discard auto' * (flag == 'drift')}")
    cells = {name: getattr(result, name) for name in _SUMMARY}
    cells["flag"] = "+".join([*result.flags, *quantity.flags]) or "ok"
    if quantity.exact is not None:
        pull = (result.A - quantity.exact) / result.A_err if result.A_err > 0 else None
        cells |= {"A_exact": quantity.exact, "pull": pull}
    return cells


def _lags(chains: list[np.ndarray], last: int, method: str, label: str) -> dict:
    result = correlation(chains, last, binning=method == "binning")
    if np.isnan(result.C[0]):
        feedback.warn(f"{label}: undefined: it is constant, so C(t) is undefined")
    return {"t": np.arange(last + 1), **asdict(result)}
