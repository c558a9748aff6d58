"""A column that counts the rows of a series: how to know one, and what it says about the rows."""

import re
from dataclasses import dataclass

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Rows, Table, listing

_NAMES = re.compile(
    r"[.#_ ]*(sweeps?|steps?|time|timestep|t|iter|iteration|it|i|n|index|idx|row|draw|sample|frame"
    r"|traj|trajectory|cfg|conf|config|configuration|cycle|gen|generation|state|unnamed: 0)"
    r"(_*|[ _]*[(\[].*|[ _/](ps|ns|fs|s|no|number|id))"
)
_SAMPLE = 4096


def is_counter(table: Table, name: str, rows: Rows, first: bool) -> bool:
    """A likely name with rising values, or a first column that mostly rises in equal steps."""
    span = range(len(table))[rows][:_SAMPLE] if isinstance(rows, slice) else rows[:_SAMPLE]
    values = table.floats(name, np.asarray(span))
    steps = np.diff(values[np.isfinite(values)])
    if len(steps) < 2:
        return bool(_NAMES.fullmatch(name.casefold())) and bool(np.all(steps > 0))
    moving = steps[steps != 0]
    if 3 * len(moving) < len(steps):
        return False
    if _NAMES.fullmatch(name.casefold()):
        return max(np.mean(moving > 0), np.mean(moving < 0)) >= (0.9 if len(moving) > 20 else 0.75)
    stride = np.median(moving)
    return bool(first and stride > 0 and np.mean(np.abs(moving - stride) < 1e-3 * stride) >= 0.9)


@dataclass(frozen=True)
class Timeline:
    """Of a chain's rows: which to use and in what order (None: all), and where gaps cut them."""

    order: np.ndarray | None
    cuts: np.ndarray
    stride: float
    flags: tuple[str, ...]


def timeline(table: Table, name: str, rows: Rows, data: list[str]) -> Timeline:
    column = table.columns[name]
    whole = isinstance(column, np.ndarray) and column.dtype.kind == "i"
    time = column[rows] if isinstance(column, np.ndarray) and whole else table.numbers(name, rows)
    order, flags = None, []
    steps = np.diff(time)
    if np.any(steps <= 0):
        order = np.argsort(time, kind="stable")
        again = np.flatnonzero(np.diff(time[order]) == 0)
        if again.size:
            _report_duplicates(table, name, rows, data, order[again], order[again + 1])
            order = np.delete(order, again + 1)
            flags.append("duplicates")
        if np.any(np.diff(order) < 0):
            feedback.note(f"{table.source}: the rows were not in order of {name}; sorted them")
        time = time[order]
        steps = np.diff(time)
    stride = float(np.median(steps[:: 1 + len(steps) // _SAMPLE])) if steps.size else 1.0
    cuts = np.flatnonzero(steps > 1.5 * stride) + 1
    if cuts.size:
        flags.append("gaps")
        places = listing([f"{time[i - 1]:.12g} to {time[i]:.12g}" for i in cuts[:100]], 3)
        feedback.warn(
            f"{table.source}: {name} has {len(cuts)} gap{'s' * (len(cuts) > 1)} ({places}); "
            "the series is cut there, not joined"
        )
    if np.any(steps < 0.6 * stride):
        flags.append("uneven")
        feedback.warn(
            f"{table.source}: some steps of {name} are shorter than its stride {stride:.12g}"
        )
    return Timeline(order, cuts, stride, tuple(flags))


def _report_duplicates(
    table: Table, name: str, rows: Rows, data: list[str], earlier: np.ndarray, later: np.ndarray
) -> None:
    """Copies of a row are dropped. Rows that differ leave no way to know which is meant."""
    differ = np.zeros(len(later), bool)
    for column in data:
        values = table.numbers(column, rows)
        differ |= values[earlier] != values[later]
    if differ.any():
        row = table.row(rows, int(later[differ].min()))
        raise LhmcError(
            f"{table.where(row)}: duplicate {name} {table.cell(name, row).removesuffix('.0')} has "
            "other values than before; remove the overlap, or give each chain a file or a "
            "chain column"
        )
    times = [f"{t:.12g}" for t in table.floats(name, rows)[later[:1000]]]
    feedback.warn(
        f"{table.source}: dropped {len(later)} duplicate rows, at {name} {listing(times, 5)}"
    )
