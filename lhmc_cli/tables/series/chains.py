"""From tables to chains: which rows belong together, and which quantity each column is."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.analysis.expression import identifier
from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import allow_memory
from lhmc_cli.model.observables import NAMES
from lhmc_cli.streams.table import Rows, Table, listing, to_number, typed
from lhmc_cli.tables import stages
from lhmc_cli.tables.arrays import as_columns
from lhmc_cli.tables.series.counters import Timeline, timeline
from lhmc_cli.tables.series.roles import Choices, Roles, roles

_NOT_SERIES = ["matrix", "exact", "lags", "poles", "acf", "fit", "fitted", "exponents"]


@dataclass(frozen=True)
class Part:
    """One chain of one column. If rows are missing, ``places`` says where the others are."""

    table: Table
    column: str
    rows: Rows
    places: np.ndarray | None
    weights: str | None  # the column of weights, unless they have been spent on repeating rows

    def __len__(self) -> int:
        rows = self.rows
        return len(range(len(self.table))[rows] if isinstance(rows, slice) else rows)

    def after(self, cut: int) -> "Part":
        rows, places = self.rows, None if self.places is None else self.places[cut:]
        rest = slice(rows.start + cut, rows.stop) if isinstance(rows, slice) else rows[cut:]
        return replace(self, rows=rest, places=places)


@dataclass
class Quantity:
    """One column of one run. ``group`` is shared by those that were measured together."""

    cells: dict
    name: str
    group: tuple
    parts: list[Part] = field(default_factory=list)
    flags: dict[str, None] = field(default_factory=dict)
    exact: float | None = None
    period: tuple[float, float] | None = None
    shown: bool = True


def quantities(tables: list[Table], choices: Choices) -> list[Quantity]:
    """Each file gives its own chains."""
    for table in tables:
        stages.reject(table, _NOT_SERIES, "a series is needed, such as lhmc-simulate writes")
        if why := table.hints.no_chain:
            raise LhmcError(f"{table.source} is not a Markov chain: {why}")
    tables = [as_columns(_chosen_arrays(table, choices), choices.axes) for table in tables]
    cast = [(table, roles(table, choices)) for table in tables]
    weights = [_weights(table, own.weights) for table, own in cast if own.weights]
    repeating = all(np.array_equal(w, w.round()) for w in weights)
    if weights and repeating:
        steps = sum(w.sum() for w in weights)
        allow_memory("repeating the rows", 48 * steps, "scale the weights to reweight instead")
    found: dict[tuple, Quantity] = {}
    for table, own in cast:
        spelled, first = ({name.casefold() for name in r.data} for r in (own, cast[0][1]))
        if not own.runs and spelled != first:
            raise LhmcError(
                f"{table.source} and {tables[0].source} differ in "
                f"{listing(sorted(spelled ^ first))}, "
                "so they are not chains of one run; pick what they share with --columns"
            )
        for line in _chains(table, own, repeating):
            row = table.row(line.rows, 0)
            cells = stages.run_cells(table, line.rows, own.runs)
            cells |= {name: typed(table.cell(name, row)) for name in own.by}
            group = tuple(item for item in cells.items() if item[0] != own.names)
            for column in own.data:
                name = _name(table, own, column, row)
                key = (
                    group,
                    name.casefold() if len(spelled) == len(own.data) and not own.names else name,
                )
                quantity = found.setdefault(
                    key, Quantity(cells, name, group, shown=column not in own.hidden)
                )
                weighted = None if repeating else own.weights
                quantity.parts.append(Part(table, column, line.rows, line.places, weighted))
                quantity.flags |= dict.fromkeys([*line.flags, *table.flags, *own.flags])
                quantity.period = quantity.period or own.periods.get(column)
                if own.runs and quantity.exact is None and table.has(f"exact.{column}"):
                    quantity.exact = to_number(table.cell(f"exact.{column}", row))
    return list(found.values())


def _name(table: Table, own: Roles, column: str, row: int) -> str:
    if own.names:
        return table.cell(own.names, row) + f" {column}" * (len(own.data) > 1)
    return column.lower() if own.runs and column.lower() in NAMES else column


def _chosen_arrays(table: Table, choices: Choices) -> Table:
    """Arrays that were not asked for need not have the shape of a series."""
    keys = [key.strip() for key in (choices.columns or "").split(",")]
    wanted = {key if key in table.arrays else key.rpartition(".")[0] for key in keys}
    if table.columns or choices.columns is None or not wanted <= set(table.arrays):
        return table
    wanted |= {key for key in table.arrays if identifier(key) in choices.needed}
    wanted |= {
        "chain",
        choices.chain or "",
        choices.weights or "",
        *(choices.by or "").split(","),
    }
    return replace(table, arrays={key: a for key, a in table.arrays.items() if key in wanted})


def _weights(table: Table, name: str) -> np.ndarray:
    weights = table.numbers(name)
    if weights.min() < 0:
        raise table.fault(name, int(np.argmin(weights)), "is a weight below 0")
    if not weights.any():
        raise LhmcError(f"{table.source}: every weight in {name} is 0; check the column")
    return weights


def _chains(table: Table, own: Roles, repeating: bool) -> Iterator[Timeline]:
    """The rows of each chain, and what is odd about them."""
    for name in own.keys:
        blank = [rows for rows in table.groups([name]) if not table.cell(name, table.row(rows, 0))]
        if blank and name.casefold() not in stages.OPTIONAL:
            raise table.fault(name, table.row(blank[0], 0), "leaves its chain unknown")
    for group in table.groups(own.keys):
        for rows in _restarted(table, group, own.counter):
            if own.weights and repeating:  # any counter moves on by the weight
                times = table.numbers(own.weights, rows).astype(int)
                if times.any():
                    feedback.note(f"{table.source}: each row is repeated {own.weights} times")
                    yield Timeline(np.repeat(np.arange(len(table))[rows], times), None, 1, ())
            elif own.counter is None:
                yield Timeline(rows, None, 1, ())
            else:
                line = timeline(table, own.counter, rows, own.data)
                if stages.stage(table) != "series" or line.stride != 1:
                    stride = f"with stride {line.stride:.12g}"
                    feedback.note(f"{own.counter} counts the rows, {stride}; A is in rows")
                yield line


def _restarted(table: Table, rows: Rows, counter: str | None) -> list[Rows]:
    """Files joined by cat are separate chains if the counter restarts, or the format says so."""
    if not table.breaks:
        return [rows]
    index = np.arange(len(table))[rows]
    cuts = [i for i in np.unique(np.searchsorted(index, table.breaks)) if 0 < i < len(index)]
    if counter is not None:
        time = table.numbers(counter, index)
        cuts = [i for i in cuts if time[i] <= time[0] <= time[i - 1]]
    elif cuts and not table.hints.restarts:
        feedback.note(f"{table.source}: the header comes again; the rows are taken as one chain")
        cuts = []
    if cuts:
        feedback.note(f"{table.source}: each repeated header starts a new chain")
    return list(np.split(index, cuts))
