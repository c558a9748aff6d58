"""Cells whose digits are grouped in thousands, as in 1,157.29, 1.157,29, 1'157 and 1 157."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from lhmc_cli.streams.table import keeps_rising, to_number

_LEADING = r"[-+\u2212]?[1-9]\d{0,2}"
_MARKS = ",.'\u2019 \xa0\u2009\u202f"
_GROUPED = re.compile(rf"({_LEADING}([{_MARKS}])\d{{3}}(?:\2\d{{3}})*)(?:(?!\2)[.,](\d*))?")
_ANY_GROUP = re.compile(rf"\d[{_MARKS.replace('.', '')}]\d{{3}}(?!\d)|\.\d{{3}}[.,]\d")


def ungrouped(cell: str, mark: str | None = None) -> str:
    """Return a cell without its thousands separators, and with a decimal point.

    1,157 and 1.157 can be read in two ways. They are changed only if that ``mark`` is known to
    group the digits of this table. Any other cell is returned as it is.
    """
    match = _GROUPED.fullmatch(cell)
    if not match:
        return cell
    whole, separator, decimals = match.groups()
    ambiguous = separator in ",." and decimals is None
    if separator == ",":
        # 1,200,300 can only be thousands, whereas 1.200.300 may be the version of a program.
        ambiguous &= whole.count(",") == 1
    if ambiguous and separator != mark:
        return cell
    return whole.replace(separator, "") + ("" if decimals is None else f".{decimals}")


def grouping_mark(cells: Iterable[str]) -> str | None:
    """Return the comma or the point, if some cell proves that it separates thousands."""
    for cell in cells:
        match = _GROUPED.fullmatch(cell)
        if match and match[2] in ",." and ungrouped(cell) != cell:
            return match[2]
    return None


def without_grouping(cells: list[str], mark: str | None) -> list[str]:
    """Return the cells of a column without thousands separators, unless it is a column of text."""
    if mark != "." and not _ANY_GROUP.search("\n".join(cells)):
        return cells
    plain = [ungrouped(cell, mark) for cell in cells]
    numbers = sum(to_number(cell.replace(",", ".")) is not None for cell in plain)
    return plain if 2 * numbers > sum(map(bool, cells)) else cells


def may_be_one_number(rows: Sequence[Sequence[str]]) -> bool:
    """Return whether rows of comma-separated cells all read as one number, as 1 and 157.29 do.

    A first cell that rises from row to row is a count, and no part of a number.
    """
    joined = [",".join(cells) for cells in rows]
    if grouping_mark(joined) != "," or any(to_number(ungrouped(t, ",")) is None for t in joined):
        return False
    return len(rows) > 1 and not keeps_rising(np.array([to_number(row[0]) for row in rows], float))
