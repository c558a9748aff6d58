"""lhmc-acf."""

from dataclasses import asdict
from typing import Annotated

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.diagnostics import burn_in
from lhmc_cli.analysis.estimate import METHODS, estimate
from lhmc_cli.analysis.lags import correlation
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import stages
from lhmc_cli.tables.chains import Quantity, quantities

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
            metavar="N|auto",
            help="Drop this many points from the start of each chain.",
        ),
    ] = "0",
    axes: Annotated[
        o.Text,
        o.text(
            "--axes",
            metavar="LIST",
            help="The axes of arrays in an NPY or NPZ, in order: draw, and any of chain and "
            "column.",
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
    dropped = None if discard == "auto" else o.count(discard, "--discard", 0)
    last = None if lags is None else o.count(lags, "--lags", 0)
    target = destination(writing.form, writing.out)
    options = inputs.read_options(reading, series=True)
    found = quantities(
        inputs.read_tables(files, options, "give a series as FILE or on stdin"), columns, axes
    )
    names = [name for name in COLUMNS if any(name in quantity.cells for quantity in found)]
    varying = [name for name in names if len({quantity.cells.get(name) for quantity in found}) > 1]
    blocks = []
    with feedback.progress("series", len(found)) as advance:
        for quantity in found:
            run = stages.describe({name: quantity.cells.get(name) for name in varying})
            label = f"{quantity.name} at {run}" if run else quantity.name
            try:
                chains = _kept(quantity, dropped, label)
                cells = (
                    _summary(quantity, chains, method, label)
                    if last is None
                    else _lags(chains, last, method, label)
                )
            except LhmcError as error:
                raise LhmcError(f"{label}: {error}") from None
            blocks.append(quantity.cells | {"observable": quantity.name} | cells)
            advance(1)
    names += ["observable", *(_LAGS if last is not None else [*_SUMMARY, "flag"])]
    if last is None and any(quantity.exact is not None for quantity in found):
        names += ["A_exact", "pull"]
    target.write(Output(names, blocks))


def _kept(quantity: Quantity, dropped: int | None, label: str) -> list[np.ndarray]:
    """The stretches that remain after the burn-in of each chain."""
    cuts = [burn_in(chain[0]) if dropped is None else dropped for chain in quantity.chains]
    kept = []
    for chain, cut in zip(quantity.chains, cuts, strict=True):
        if cut >= (size := sum(map(len, chain))):
            raise LhmcError(f"--discard {cut} leaves nothing of a chain of {size} points")
        for stretch in chain:
            kept.append(stretch[cut:])
            cut = max(0, cut - len(stretch))
    if dropped != 0:
        amount = f"{min(cuts)} to {max(cuts)}" if min(cuts) < max(cuts) else str(cuts[0])
        whose = f"{label}: " if dropped is None else ""
        feedback.note(
            f"{whose}discarded the first {amount} points{' of each chain' * (len(cuts) > 1)}"
        )
    return kept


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
