"""--where: the rows in which a column has one of some values, or lies in a range."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.table import Coded, Table, coded, is_padded, to_number
from lhmc_cli.tables.indices import INDICES, WHOLE, indexed

_ITEMS = re.compile(r",(?![^\[(]*[\])])")  # a name may hold commas, within brackets
_CLOSE = 1e-12  # so that 0.3 finds 0.1 + 0.2


def _range(value: str) -> tuple[float, float] | None:
    """The ends of a number, or of LO:HI. Text such as slice:3 is neither."""
    first, colon, second = value.partition(":")
    low, high = (
        to_number(first or "-inf"),
        to_number(second or "inf") if colon else to_number(first),
    )
    return None if low is None or high is None else (low, high)


def _matching(table: Table, name: str, text: str) -> np.ndarray:
    column, keep = table.columns[table.pick(name)], np.zeros(len(table), bool)
    for value in {text, *(own.strip() for own in _ITEMS.split(text))}:
        if isinstance(column, Coded):
            exact = value in column.labels
            same = [
                own == value if exact else own.casefold() == value.casefold()
                for own in column.labels
            ]
            keep |= np.array(same)[column.codes]
        elif column.dtype == bool:
            keep |= column == {"true": 1, "false": 0}.get(value.casefold())
        if (ends := _range(value)) and not (
            isinstance(column, Coded) and exact and is_padded(value)
        ):
            low, high = (
                end + side * _CLOSE * abs(end) if math.isfinite(end) else end
                for end, side in zip(ends, (-1, 1), strict=True)
            )
            values = table.floats(name)
            keep |= (low <= values) & (values <= high)
    return keep


def _rows(table: Table, name: str, text: str) -> np.ndarray:
    """An observable that has an index is found by its stem, and by its whole name."""
    keep = _matching(table, name, text)
    if WHOLE in table.columns and table.pick(name) == table.find("observable"):
        keep |= _matching(table, WHOLE, text)
    return np.flatnonzero(keep)


def _has(table: Table, name: str) -> bool:
    try:
        return bool(table.pick(name))
    except LhmcError:
        return False


def selected(tables: list[Table], conditions: Sequence[str]) -> list[Table]:
    """A table that lacks the column is kept whole, if another has it."""
    for condition in conditions:
        name, equals, text = condition.partition("=")
        if not (name and equals and text):
            raise UsageError(f"--where takes NAME=VALUE, as L=16,32 or t=4:12, not '{condition}'")
        if not any(_has(table, name) for table in tables):
            tables[0].pick(name)
        taken = [
            table.take(_rows(table, name, text)) if _has(table, name) else table for table in tables
        ]
        if not any(len(table) for table in taken if _has(table, name)):
            raise LhmcError(f"no row of {tables[0].source} has {condition}; check --where")
        having = [table for table in tables if _has(table, name)]
        items = (
            []
            if any(
                text in coded(t.columns[t.pick(name)]).labels
                for t in having
                if not t.is_numeric(t.pick(name))
            )
            else _ITEMS.split(text)
        )
        for item in items if len(items) > 1 else ():
            if not any(len(_rows(table, name, item)) for table in having):
                feedback.warn(f"no row has {name}={item.strip()}; check --where")
        tables = [table for table in taken if len(table)]
    return tables


def _by_index(table: Table, condition: str) -> Table:
    """Without the columns, or the named rows, whose stem or index does not meet the condition."""
    of_rows = table.hints.names
    names = coded(table.columns[of_rows]).labels if of_rows else list(table.columns)
    found, key = indexed(names), condition.partition("=")[0]
    if not found or key not in (
        "observable",
        *INDICES[: max(len(o.indices) for o in found.values())],
    ):
        return table
    if key == "observable":
        cells = {key: coded([own.stem for own in found.values()]), WHOLE: coded(list(found))}
    else:
        places = (own.indices[INDICES.index(key) :] or (math.nan,) for own in found.values())
        cells = {key: coded([str(own[0]) for own in places]), WHOLE: coded(list(found))}
    [kept] = selected([Table(table.source, dict(cells))], [condition])
    dropped = set(found) - {kept.cell(WHOLE, row) for row in range(len(kept))}
    if of_rows:
        wanted = np.array([name not in dropped for name in names])
        return table.take(np.flatnonzero(wanted[coded(table.columns[of_rows]).codes]))
    return replace(table, columns={n: own for n, own in table.columns.items() if n not in dropped})


def selected_series(tables: list[Table], conditions: Sequence[str]) -> list[Table]:
    """Where series have names such as C[3], t and observable pick among those."""
    for condition in conditions:
        name, picked = condition.partition("=")[0], tables
        if not any(_has(table, name) and table.pick(name) != table.hints.names for table in tables):
            picked = [_by_index(table, condition) for table in tables]
        by_index = any(one is not other for one, other in zip(picked, tables, strict=True))
        tables = picked if by_index else selected(tables, [condition])
    return tables
