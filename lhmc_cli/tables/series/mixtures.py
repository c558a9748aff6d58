"""Signs that the rows of one column belong to several series."""

import re
from itertools import combinations

import numpy as np

from lhmc_cli.analysis.series import standardise
from lhmc_cli.streams.table import Coded, Rows, Table

_SAMPLE = 2**16
_MOST = 12  # columns that are tried as keys, and as evidence
_ID = re.compile(r"(.*[ _.])?(id|index|run|label|group|type|seed|rank|stream|copy|set|series)")


def candidates(table: Table, names: list[str], rows: Rows) -> dict[str, np.ndarray]:
    """The columns whose values come often enough to be keys, as codes in the first of the rows."""
    sample, found = _first(table, rows), {}
    for name in names:
        column = table.columns[name]
        values = (column.codes if isinstance(column, Coded) else column)[sample]
        if np.count_nonzero(values == values[0]) > 2:
            distinct, codes = np.unique(values, return_inverse=True)
            if 1 < len(distinct) <= len(values) / 3:
                found[name] = codes
    return dict(sorted(found.items(), key=lambda item: table.is_numeric(item[0]))[:_MOST])


def _first(table: Table, rows: Rows) -> Rows:
    if isinstance(rows, slice):
        return slice(rows.start, min(rows.stop, rows.start + _SAMPLE))
    return rows[:_SAMPLE]


def separating(
    table: Table, keys: dict[str, np.ndarray], rows: Rows, counter: str | None, data: list[str]
) -> list[str]:
    """The keys without which a count comes twice; or else one that takes its values in turn."""
    if counter is not None:
        time = np.unique(table.floats(counter, _first(table, rows)), return_inverse=True)[1]
        if time.max() < 0.6 * len(time):
            for chosen in (own for size in (1, 2, 3) for own in combinations(keys, size)):
                cells = np.unique(np.c_[(time, *map(keys.__getitem__, chosen))], axis=0)
                series = len(np.unique(cells[:, 1:], axis=0))
                if len(cells) > 0.95 * len(time) and len(cells) > 0.5 * series * (time.max() + 1):
                    return list(chosen)
    for name, codes in keys.items():
        period = codes.max() + 1
        in_turn = np.array_equal(codes[period:], codes[:-period])
        if in_turn and (not table.is_numeric(name) or _jumps(table, name, codes, rows, data)):
            return [name]
    return []


def suspect(table: Table, keys: dict[str, np.ndarray], rows: Rows, data: list[str]) -> str | None:
    """A label, or a number that changes only between blocks, with which the values jump."""
    for name, codes in keys.items():
        in_blocks = np.count_nonzero(np.diff(codes)) <= codes.max()
        labels = not table.is_numeric(name) or _ID.fullmatch(name.casefold())
        enough = np.median(np.bincount(codes)) >= 8
        if (in_blocks or labels) and enough and _jumps(table, name, codes, rows, data):
            return name
    return None


def _jumps(table: Table, key: str, codes: np.ndarray, rows: Rows, data: list[str]) -> bool:
    """An analysis of variance, allowing for the correlation of neighbours within a group."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    for name in [name for name in data if name != key][:_MOST]:
        x = table.floats(name, _first(table, rows))
        if np.isfinite(x).all() and x.min() < x.max():
            x = standardise([x]).chains[0]
            means = np.bincount(codes, x) / sizes
            rest, between = (x - means[codes])[order], sizes @ means**2
            within, steps = rest @ rest, np.sum(np.diff(rest) ** 2)
            if steps > 1e-20 * between:
                noise = within / len(x) * max(1, 4 * within / steps - 1)
                if between > max(30 * (len(sizes) - 1) * noise, within / 20):
                    return True
    return False
