"""PLUMED's files: names after ``#! FIELDS``, and the ends of an angle after ``#! SET``."""

import math
import re

from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.formats import delimited
from lhmc_cli.streams.source import Source
from lhmc_cli.streams.table import Hints, Table, to_number

_END = re.compile(r"#!\s*SET\s+(min|max)_(\S+)\s+(\S+)")
_MULTIPLE = re.compile(r"([-+]?)([\d.]*)\*?pi(?:/([\d.]+))?")


def matches(source: Source) -> bool:
    return "#! FIELDS" in source.opening[: 2**16]


def read(source: Source) -> Table:
    table = delimited.read(source)
    ends = {(m[1], m[2]): _number(m[3]) for _, line in table.comments if (m := _END.match(line))}
    for row, line in table.comments:
        if line.startswith("#! FIELDS") and 0 < row < len(table) and row not in table.breaks:
            raise LhmcError(f"{table.where(row)}: the FIELDS change here; pick with --table")
    pairs = {name: (ends.get(("min", name)), ends.get(("max", name))) for name in table.columns}
    periods = {
        n: (a, b) for n, (a, b) in pairs.items() if a is not None and b is not None and a < b
    }
    table.hints = Hints(periods=periods)
    return table


def _number(text: str) -> float | None:
    if match := _MULTIPLE.fullmatch(text.lower()):
        factor, divisor = to_number(match[1] + (match[2] or "1")), to_number(match[3] or "1")
        return factor * math.pi / divisor if factor is not None and divisor else None
    return to_number(text)
