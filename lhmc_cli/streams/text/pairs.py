"""Cells that hold two numbers: a value with its error, as 1.502(11), or a complex number."""

import re
from collections.abc import Callable
from decimal import Decimal

from lhmc_cli.streams.table import Coded, Column

_PAIR = re.compile(r"([-+\u2212]?\d*\.?\d+\.?) ?\((\d*\.?\d+)\)([eE][-+]?\d+)?")
_SIZE = r"(?:\d+\.?\d*|\.\d+)(?:[eEdD][-+]?\d+)?"
PLUS_MINUS = re.compile(r"\+/?-|±")
_SPREAD = re.compile(rf"([-+\u2212]?{_SIZE}) ?(?:{PLUS_MINUS.pattern}) ?({_SIZE})")
_DRESSED = re.compile(r"(\D*[=: (\[])?[-+]?\d*\.\d+(?:[eEdD][-+]?\d+)?([,;)\] ]\D*)?")
_FEWEST = 16
_NAMES = ("observable", "parameter", "model")  # columns in which flow:0.6 is a name
_COMPLEX = [
    re.compile(rf"\( ?([-+]?{_SIZE}) ?, ?([-+]?{_SIZE}) ?\)"),
    re.compile(rf"\(?([-+]?{_SIZE})\+?([-+]{_SIZE})[ij]\)?"),
]


def error_name(name: str) -> str:
    return "error" if name == "value" else f"{name}_err"


def value_and_error(text: str) -> tuple[str, str] | None:
    """The error counts in the last digits of the value, unless it has a point of its own."""
    if match := _SPREAD.fullmatch(text):
        return match[1], match[2]
    if not (match := _PAIR.fullmatch(text)):
        return None
    value, error, power = match[1], Decimal(match[2]), match[3] or ""
    if "." not in match[2]:
        error = error.scaleb(-len(value.partition(".")[2]))
    return value + power, f"{error:f}{power}"


def real_and_imaginary(text: str) -> tuple[str, str] | None:
    """From (1.5,-2), as C++ and Fortran write it, or from 1.5-2j."""
    match = next(filter(None, (form.fullmatch(text) for form in _COMPLEX)), None)
    return (match[1], match[2]) if match else None


def _complex_cell(text: str) -> tuple[str, str] | None:
    """Return the parts of a complex number, which Julia ends in im."""
    return real_and_imaginary(text.removesuffix("m"))


def with_parts(columns: dict[str, Column]) -> dict[str, Column]:
    """Each column of such cells as two. An error goes to the end of the table."""
    found: dict[str, Column] = {}
    errors: dict[str, Column] = {}
    for name, column in columns.items():
        if parts := _parts(column, _complex_cell):
            found[f"{name}.re"], found[f"{name}.im"] = parts
        elif error_name(name) not in columns and (parts := _parts(column, value_and_error)):
            found[name], errors[error_name(name)] = parts
        else:
            found[name] = column if name in _NAMES else _undressed(column)
    return found | errors


def _undressed(column: Column) -> Column:
    """A measurement that has the same words around it in every row, as dH=0.3, without them."""
    if not isinstance(column, Coded) or 2 * len(column.labels) <= max(len(column), _FEWEST):
        return column
    match = _DRESSED.fullmatch(column.labels[0])
    before, after = (match[1] or "", match[2] or "") if match else ("", "")
    if before + after and all(
        own.startswith(before) and own.endswith(after) for own in column.labels
    ):
        return Coded(
            [own[len(before) : len(own) - len(after)] for own in column.labels], column.codes
        )
    return column


def _parts(column: Column, pair: Callable[[str], tuple[str, str] | None]) -> list[Coded]:
    if not (isinstance(column, Coded) and re.search(r"[(±ij]|\+/?-", " ".join(column.labels))):
        return []
    pairs = list(map(pair, column.labels))
    cells = [own or (text, "") for own, text in zip(pairs, column.labels, strict=True)]
    halves = zip(*cells, strict=True) if any(pairs) else ()
    return [Coded(list(labels), column.codes) for labels in halves]
