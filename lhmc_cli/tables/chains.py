"""From tables to chains: which columns are data, and which rows belong together."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.model.observables import NAMES
from lhmc_cli.streams.table import Rows, Table, listing, to_number
from lhmc_cli.tables import stages
from lhmc_cli.tables.arrays import as_columns
from lhmc_cli.tables.counters import is_counter, timeline

_CHAIN = ("chain", ".chain", "chain__")
_NOT_SERIES = ["matrix", "exact", "lags", "poles", "acf", "fit", "fitted", "exponents"]


@dataclass
class Quantity:
    """One column of one run. Each chain is a list of stretches without gaps."""

    cells: dict
    name: str
    chains: list[list[np.ndarray]] = field(default_factory=list)
    flags: dict[str, None] = field(default_factory=dict)
    exact: float | None = None


def quantities(tables: list[Table], columns: str | None, axes: str | None) -> list[Quantity]:
    """Each file gives its own chains."""
    found: dict[tuple, Quantity] = {}
    first: set[str] = set()
    for table in tables:
        stages.reject(table, _NOT_SERIES, "a series is needed, such as lhmc-simulate writes")
        table = as_columns(_chosen_arrays(table, columns), axes)
        runs, chain, counter, data = roles(table, columns)
        spelled = {name.casefold() for name in data}
        if not runs and spelled != (first := first or spelled):
            raise LhmcError(
                f"{table.source} and {tables[0].source} differ in "
                f"{listing(sorted(spelled ^ first))}, "
                "so they are not chains of one run; pick what they share with --columns"
            )
        for rows, pieces, flags in _chains(
            table, [*runs.values(), *filter(None, [chain])], counter, data
        ):
            cells = stages.run_cells(table, rows, runs)
            for name in data:
                key = (*cells.items(), name.casefold() if len(spelled) == len(data) else name)
                quantity = found.setdefault(key, Quantity(cells, _our_name(name) if runs else name))
                quantity.chains.append([table.numbers(name, piece) for piece in pieces])
                quantity.flags |= dict.fromkeys([*flags, *table.flags])
                if table.has(f"exact.{name}") and quantity.exact is None:
                    quantity.exact = to_number(table.cell(f"exact.{name}", table.row(rows, 0)))
    return list(found.values())


def _our_name(column: str) -> str:
    return column.lower() if column.lower() in NAMES else column


def _chosen_arrays(table: Table, columns: str | None) -> Table:
    """Arrays that were not asked for need not have the shape of a series."""
    wanted = {key.strip().partition(".")[0] for key in (columns or "").split(",")}
    if table.columns or not wanted <= set(table.arrays):
        return table
    return replace(
        table, arrays={k: a for k, a in table.arrays.items() if k in wanted or k in _CHAIN}
    )


def roles(
    table: Table, columns: str | None
) -> tuple[dict[str, str], str | None, str | None, list[str]]:
    """The run columns, the chain column and the counter if there are such, and the data."""
    runs = stages.run_columns(table) if table.has("scheme", "zeta") else {}
    chain = next(filter(None, map(table.find, _CHAIN)), None)
    others = [name for name in table.columns if name not in (*runs.values(), chain)]
    others = [name for name in others if not name.casefold().startswith("exact.")]
    numeric = [name for name in others if table.is_numeric(name)]
    if stages.stage(table) == "series":
        counters = [table.pick("sweep")]
    else:
        rows = table.groups(filter(None, [*runs.values(), chain]))[0]
        counters = [name for name in numeric if is_counter(table, name, rows, name == others[0])]
        counters = counters if len(counters) < len(numeric) else counters[:-1]
    if columns is not None:
        keys = [columns] if table.find(columns) else columns.split(",")
        data = list(dict.fromkeys(map(table.pick, keys)))
    else:
        data = [name for name in numeric if name not in counters]
        if words := [name for name in others if name not in numeric]:
            feedback.note(f"{table.source}: left out {listing(words)}, which hold no numbers")
    if not data:
        raise LhmcError(f"{table.source} has no column of measurements; give a series of numbers")
    if len(counters) > 1 and columns is None:
        feedback.note(f"{table.source}: left out {listing(counters[1:])}, which count rows too")
    return runs, chain, next((name for name in counters if name not in data), None), data


def _chains(
    table: Table, keys: list[str], counter: str | None, data: list[str]
) -> Iterator[tuple[Rows, list[Rows], tuple[str, ...]]]:
    """The rows of each chain, its stretches without gaps, and what is odd about them."""
    for name in keys:
        blank = [rows for rows in table.groups([name]) if not table.cell(name, table.row(rows, 0))]
        if blank and name.casefold() not in ("tuning", "sweeps"):
            raise table.fault(name, table.row(blank[0], 0), "leaves its chain unknown")
    for group in table.groups(keys):
        for rows in _restarted(table, group, counter):
            if counter is None:
                yield rows, [rows], ()
                continue
            line = timeline(table, counter, rows, data)
            if stages.stage(table) != "series" or line.stride != 1:
                feedback.note(
                    f"{counter} counts the rows, with stride {line.stride:.12g}; A is in rows"
                )
            if line.order is None and not line.cuts.size:
                yield rows, [rows], line.flags
            else:
                index = np.arange(len(table))[rows]
                index = index if line.order is None else index[line.order]
                yield rows, list(np.split(index, line.cuts)), line.flags


def _restarted(table: Table, rows: Rows, counter: str | None) -> list[Rows]:
    """Files joined by cat are separate chains if the counter restarts, or if they are Stan's."""
    if not table.breaks:
        return [rows]
    index = np.arange(len(table))[rows]
    cuts = [i for i in np.unique(np.searchsorted(index, table.breaks)) if 0 < i < len(index)]
    if counter is not None:
        time = table.numbers(counter, index)
        cuts = [i for i in cuts if time[i] <= time[0] <= time[i - 1]]
    elif not table.restarts:
        feedback.note(f"{table.source}: the header comes again; the rows are taken as one chain")
        cuts = []
    if cuts:
        feedback.note(f"{table.source}: each repeated header starts a new chain")
    return list(np.split(index, cuts))
