"""What the names of files say: that each is its own ensemble, and with which L or beta."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Coded, Table

FILE = "file"
_SIZE = re.compile(r"(?<![a-zA-Z])L[_=-]?(\d+)")
_DIGITS = r"\d+(?:[.p]\d+)?(?:e-\d+)?"
# m2=-0.7; m-0.5, where the sign is the number's; and L16, L_16 or L-16.
_SETTING = re.compile(
    rf"(?<![a-zA-Z])(?:([a-zA-Z][a-zA-Z0-9]*)=(-?{_DIGITS})"
    rf"|([a-zA-Z]+)(-\d+[.p]\d+)|([a-zA-Z]+)[_-]?({_DIGITS}))"
)
_ENDINGS = re.compile(r"(\.[a-zA-Z]\w{0,6})+$")
_RESULTS = ("n", "A", "t", "x", "y", "C", "mean", "sd", "dof", "chi2", "chain", "config", "sweep")


def _settings(path: str) -> dict[str, str]:
    found = {}
    for match in _SETTING.finditer(_ENDINGS.sub("", path)):
        name, number = filter(None, match.groups())
        found[name] = number.replace("p", ".")
    return found


def by_file(tables: Sequence[Table], by: str | None) -> tuple[list[Table], list[str], str | None]:
    """If ``by`` asks for it, the tables with the column file and one for each number that all
    their names give; the names of those columns; and what else ``by`` lists.
    """
    asked = [name.strip() for name in (by or "").split(",")]
    if FILE not in asked or all(FILE in table.columns for table in tables):
        return list(tables), [], by
    paths = [table.source for table in tables]
    folders = [os.path.dirname(path) + os.sep for path in paths]
    shared = os.path.commonprefix(folders).rpartition(os.sep)[0]
    settings = [_settings(path.removeprefix(shared)) for path in paths]
    taken = {*_RESULTS, *(name for table in tables for name in table.columns)}
    names = [n for n in settings[0] if n not in taken and all(n in own for own in settings)]
    if names:
        feedback.note(f"took {', '.join(names)} from the name of each file")
    found = []
    for table, own in zip(tables, settings, strict=True):
        cells, rows = {name: own[name] for name in names}, np.zeros(len(table), np.uint8)
        added = {n: Coded([cell], rows) for n, cell in {FILE: table.source, **cells}.items()}
        found.append(replace(table, columns=table.columns | added))
    return found, [FILE, *names], ",".join(name for name in asked if name != FILE) or None


def with_sizes(tables: list[Table], size: str) -> list[Table]:
    """A file without the column has its size in its name, as in chi_L64.dat."""
    if all(table.has(size) or size.isdecimal() for table in tables):
        return tables
    numbers = [re.findall(r"\d+", table.source) for table in tables]
    differing = [own for own in zip(*numbers, strict=False) if len(set(own)) > 1]
    found = []
    for i, table in enumerate(tables):
        if not table.has(size):
            named = _SIZE.findall(os.path.basename(table.source)) or _SIZE.findall(table.source)
            if not named and len(differing) != 1:
                raise LhmcError(
                    f"{table.source} has no column {size}; give --size, or put L64 in its name"
                )
            value = int(named[-1] if named else differing[0][i])
            feedback.note(f"{table.source}: took {size} = {value} from its name")
            table = replace(table, columns=table.columns | {size: np.full(len(table), value)})
        found.append(table)
    return found
