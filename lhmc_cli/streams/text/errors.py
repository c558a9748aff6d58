"""Values that carry their error, as 1.502(11)."""

import re
from decimal import Decimal

from lhmc_cli.streams.table import Coded, Column

_PAIR = re.compile(r"([-+\u2212]?\d*\.?\d+\.?) ?\((\d*\.?\d+)\)([eE][-+]?\d+)?")


def error_name(name: str) -> str:
    return "error" if name == "value" else f"{name}_err"


def value_and_error(text: str) -> tuple[str, str] | None:
    """The error counts in the last digits of the value, unless it has a point of its own."""
    if not (match := _PAIR.fullmatch(text)):
        return None
    value, error, power = match[1], Decimal(match[2]), match[3] or ""
    if "." not in match[2]:
        error = error.scaleb(-len(value.partition(".")[2]))
    return value + power, f"{error:f}{power}"


def with_errors(columns: dict[str, Column]) -> dict[str, Column]:
    """Each column that holds such values as two, the second at the end of the table."""
    found = dict(columns)
    for name, column in columns.items():
        if isinstance(column, Coded) and any("(" in label for label in column.labels):
            pairs = [value_and_error(label) for label in column.labels]
            if any(pairs) and error_name(name) not in columns:
                cells = [own or (text, "") for own, text in zip(pairs, column.labels, strict=True)]
                for key, labels in zip(
                    [name, error_name(name)], zip(*cells, strict=True), strict=True
                ):
                    found[key] = Coded(list(labels), column.codes)
    return found
