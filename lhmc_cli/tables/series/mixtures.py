"""Signs that the rows of one column belong to several series."""

import re
from itertools import combinations

import numpy as np

from lhmc_cli.analysis.series import standardise
from lhmc_cli.streams.table import Coded, Rows, Table

_SAMPLE = 2**16
MOST = 12  # columns that are tried as keys, and as evidence
_CERTAIN = 30  # times the variance between groups that chance would give
# The variance between groups that matters, over that within them.
_IN_BLOCKS, _IN_NO_ORDER = 0.05, 3
_JUDGED = 500  # columns in which a jump is looked for
_COUPLING = re.compile(r"beta|kappa|lambda|temp|temperature|coupling|mass|mu")
_ID = re.compile(r"(.*[ _.])?(id|index|run|label|group|type|seed|rank|stream|copy|set|series)")


def candidates(table: Table, names: list[str], rows: Rows) -> dict[str, np.ndarray]:
    """The columns whose values come often enough to be keys, as codes in the first of the rows."""
    sample, found = first_rows(rows), {}
    for name in names:
        column = table.columns[name]
        values = (column.codes if isinstance(column, Coded) else column)[sample]
        if np.count_nonzero(values == values[0]) > 2:
            distinct, codes = np.unique(values, return_inverse=True)
            if 1 < len(distinct) <= len(values) / 3:
                found[name] = codes
    return dict(sorted(found.items(), key=lambda item: table.is_numeric(item[0]))[:MOST])


def first_rows(rows: Rows, count: int = _SAMPLE) -> Rows:
    if isinstance(rows, slice):
        return slice(rows.start, min(rows.stop, rows.start + count))
    return rows[:count]


def separating(table: Table, keys: dict[str, np.ndarray], rows: Rows, counter: str) -> list[str]:
    """The keys without which a count comes twice."""
    time = np.unique(table.floats(counter, first_rows(rows)), return_inverse=True)[1]
    if time.max() < 0.6 * len(time):
        for chosen in (own for size in (1, 2, 3) for own in combinations(keys, size)):
            cells = np.unique(np.c_[(time, *map(keys.__getitem__, chosen))], axis=0)
            series = len(np.unique(cells[:, 1:], axis=0))
            if len(cells) > 0.95 * len(time) and len(cells) > 0.5 * series * (time.max() + 1):
                return list(chosen)
    return []


def jumping(
    table: Table, keys: dict[str, np.ndarray], rows: Rows, data: list[str]
) -> tuple[str, str] | None:
    """A column that jumps with a key, and that key: a label, a number that changes only between
    blocks, or a coupling, as in tempering.

    One that comes in no order may be an outcome, as ACCEPTED is. It counts only where it sets the
    values well apart.
    """
    for key, codes in keys.items():
        changes = np.count_nonzero(np.diff(codes))
        in_blocks, named = changes <= codes.max(), _ID.fullmatch(key.casefold())
        values = table.floats(key, first_rows(rows))
        coupling = _COUPLING.fullmatch(key.casefold()) or (
            2 * changes < len(codes)
            and codes.max() < MOST
            and not np.array_equal(values, values.round())
        )
        if (in_blocks or named or coupling or not table.is_numeric(key)) and np.median(
            np.bincount(codes)
        ) >= 8:
            share = (
                _IN_BLOCKS
                if in_blocks or named or _COUPLING.fullmatch(key.casefold())
                else _IN_NO_ORDER
            )
            for name in (name for name in data[:_JUDGED] if name != key):
                if _jumps(table.floats(name, first_rows(rows)), codes, share):
                    return name, key
    return None


def _jumps(x: np.ndarray, codes: np.ndarray, share: float) -> bool:
    """An analysis of variance, allowing for the correlation of neighbours within a group."""
    if not (np.isfinite(x).all() and x.min() < x.max()):
        return False
    x, sizes = standardise([x]).chains[0], np.bincount(codes)
    means = np.bincount(codes, x) / sizes
    rest, between = (x - means[codes])[np.argsort(codes, kind="stable")], sizes @ means**2
    within, steps = rest @ rest, np.sum(np.diff(rest) ** 2)
    if steps <= 1e-20 * between:
        return False
    noise = within / len(x) * max(1, 4 * within / steps - 1)
    return bool(between > max(_CERTAIN * (len(sizes) - 1) * noise, share * within))
