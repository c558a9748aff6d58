"""--where: the rows in which a column has one of some values, or lies in a range."""

import math
from collections.abc import Sequence

import numpy as np

from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.streams.table import Coded, Table, to_number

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
    for value in {text, *(own.strip() for own in text.split(","))}:
        if isinstance(column, Coded):
            exact = value in column.labels
            same = [
                own == value if exact else own.casefold() == value.casefold()
                for own in column.labels
            ]
            keep |= np.array(same)[column.codes]
        elif column.dtype == bool:
            keep |= column == {"true": 1, "false": 0}.get(value.casefold())
        if ends := _range(value):
            low, high = (
                end + side * _CLOSE * abs(end) if math.isfinite(end) else end
                for end, side in zip(ends, (-1, 1), strict=True)
            )
            values = table.floats(name)
            keep |= (low <= values) & (values <= high)
    return keep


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
            table.take(np.flatnonzero(_matching(table, name, text))) if _has(table, name) else table
            for table in tables
        ]
        if not any(len(table) for table in taken if _has(table, name)):
            raise LhmcError(f"no row of {tables[0].source} has {condition}; check --where")
        tables = [table for table in taken if len(table)]
    return tables
