"""CODA, from BUGS and JAGS: chains of two columns, and an index that names stretches of rows.

It takes two files, so it is applied to the tables once they are read.
"""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.streams.table import Coded, Hints, Table


def with_index(tables: list[Table], read: Callable[[str], Table]) -> list[Table]:
    """The index may be among the tables, or lie beside a chain under its usual name."""
    given = [table for table in tables if _is_index(table)]
    chains = [table for table in tables if not any(table is index for index in given)]
    if len(given) > 1 or not (chains and all(map(_is_chain, chains))):
        return tables
    found = []
    for table in chains:
        index = given[0] if given else _beside(table.source, read)
        if index is not None and index.numbers("3")[-1] != len(table):
            raise LhmcError(
                f"{index.source} names {index.cell('3', len(index) - 1)} rows but {table.source} "
                f"has {len(table)}; give the index that belongs to it"
            )
        found.append(table if index is None else _named(table, index))
    return found


def _is_chain(table: Table) -> bool:
    return list(table.columns) == ["col1", "col2"]


def _is_index(table: Table) -> bool:
    if list(table.columns) != ["col1", "col2", "col3"] or table.is_numeric("col1"):
        return False
    first, last = table.floats("col2"), table.floats("col3")
    return np.array_equal(first, np.r_[1, last[:-1] + 1]) and bool(np.all(last >= first))


def _beside(path: str, read: Callable[[str], Table]) -> Table | None:
    folder, name = os.path.split(path)
    stems = {
        re.sub(r"(?i)(chain)?[_.]?\d*(?=\.\w+(\.gz)?$)", word, name, count=1)
        for word in ("index", "Index")
    }
    for own in sorted(stems | {re.sub(r"\d*\.out$", ".ind", name)}):
        if own != name and os.path.isfile(candidate := os.path.join(folder, own)):
            with suppress(LhmcError):
                if _is_index(index := read(candidate)):
                    feedback.note(f"{path}: took the names from {candidate}")
                    return index
    return None


def _named(table: Table, index: Table) -> Table:
    names = [index.cell("1", row) for row in range(len(index))]
    sizes = np.diff(np.r_[0, index.numbers("3")]).astype(int)
    columns = dict(zip(("iteration", "value"), table.columns.values(), strict=True))
    columns["observable"] = Coded(names, np.repeat(np.arange(len(names)), sizes))
    return replace(table, columns=columns, hints=Hints(counter="iteration", names="observable"))
