"""Columns to fit along that a table lacks: the t of a correlator, and the L in a file's name."""

import os
import re
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Table, coded, listing
from lhmc_cli.tables import stages

_INDEXED = re.compile(r"(.+?)(?::(\d+)|\[(\d+)\])(\.re|\.im)?")
_NUMBERED = re.compile(r"(.*?)[._ ]?\d+(\.re|\.im)?")
_FEWEST = 3  # rows that make a correlator
_SIZE = re.compile(r"(?<![a-zA-Z])L[_=-]?(\d+)")


def with_times(table: Table) -> tuple[Table, str]:
    """The output of lhmc-acf with an observable for each correlator, and the column of its t.

    That is a key of the table, or the index in names such as slice:3, or else the row's place.
    """
    runs = stages.run_columns(table) if table.has("scheme", "zeta") else {}
    keys = [name for name in stages.group_columns(table).values() if name not in runs.values()]
    counts = {key: len(table.groups([key])) for key in keys if table.is_numeric(key)}
    names = [table.cell("observable", row) for row in range(len(table))]
    indexed = list(map(_INDEXED.fullmatch, names))
    key = table.find("t") or max(reversed(counts), key=counts.__getitem__, default="")
    if key in counts and not any(indexed) and (table.has("t") or counts[key] >= len(set(names))):
        table = table.take(np.flatnonzero(np.isfinite(table.floats(key))))
        if key != "repeat":
            return table, key
        columns = {"t" if n == key else n: own for n, own in table.columns.items()}
        return replace(table, columns=columns | {"t": table.floats(key) - 1}), "t"
    matches = indexed if any(indexed) else list(map(_NUMBERED.fullmatch, names))
    stems = ["" if m is None else m[1] + (m.groups()[-1] or "") for m in matches]
    used = [bool(stem) and stems.count(stem) >= _FEWEST for stem in stems]
    if not any(used):
        stems, used = ["mean"] * len(names), [True] * len(names)
    elif not all(used):
        others = dict.fromkeys(name for name, own in zip(names, used, strict=True) if not own)
        feedback.note(f"{table.source}: left out {listing(list(others), 4)}, being no correlator")
    stems = ["mean" if stem == "col" else stem for stem in stems]
    table = replace(table, columns=table.columns | {table.pick("observable"): coded(stems)})
    t = np.zeros(len(table))
    for rows in table.groups([*runs.values(), *keys, "observable"]):
        t[rows] = np.arange(len(t[rows]))
    t = np.array(
        [place if m is None else float(m[2] or m[3]) for m, place in zip(indexed, t, strict=True)]
    )
    return replace(table, columns=table.columns | {"t": t}).take(np.flatnonzero(used)), "t"


def period_of(cells: dict) -> float | None:
    """The extent of a run along its last axis."""
    ours = "scheme" in cells and cells.get("geometry", "periodic") == "periodic"
    return float(str(cells["L"]).split("x")[-1]) if ours and "L" in cells else None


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
