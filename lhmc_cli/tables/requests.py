"""The runs that a model tool is asked for, from its options or from a table."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import product

import numpy as np

from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.model import ranges
from lhmc_cli.model.observables import Observable, parse_observable
from lhmc_cli.model.runs import COLUMNS, Run, parse_run
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.table import Table, from_records, listing, to_number
from lhmc_cli.tables import stages
from lhmc_cli.tables.stages import has_matrices

HINT = "give -m and the other options of a run, or a table of runs as FILE or on stdin"


@dataclass(frozen=True)
class Request:
    run: Run
    observable: Observable
    named: bool = field(compare=False)  # whether the observable was asked for, or is the default


def given_lists(order: str | None, **options: str | None) -> dict[str, list[str]]:
    """The values of each run option that was given, under the name of its column."""
    lists = {name: ranges.expand(value) for name, value in options.items() if value is not None}
    if order is not None:
        lists["scheme"] = [*lists.get("scheme", []), f"order:{order}"]
    return {name: lists[name] for name in [*COLUMNS, "every", "observable"] if name in lists}


def with_scalars(table: Table) -> Table:
    """An NPZ from elsewhere may give a run as plain arrays: m, L and so on."""
    if table.columns or "m" not in table.arrays:
        return table
    cells = {n: table.arrays[n].ravel().tolist() for n in [*COLUMNS, "basis"] if n in table.arrays}
    rows = range(max(map(len, cells.values())))
    if any(len(values) not in (1, len(rows)) for values in cells.values()):
        raise LhmcError(f"{table.source}: the run's arrays differ in length; write L as text, 4x6")
    records = [{name: values[i % len(values)] for name, values in cells.items()} for i in rows]
    return replace(from_records(table.source, records), arrays=table.arrays)


def _load(options: ReadOptions, path: str) -> np.ndarray:
    """A site order or a spectral density. With a column K, the others are the integer momentum."""
    from lhmc_cli.streams.read import read_numbers

    names, values = read_numbers(path, replace(options, known=frozenset(), table=None))
    last = [name.casefold() in ("k", "k_q", "kq") for name in names]
    if len(names) < 2 or not last[-1]:
        return values
    momenta = values.reshape(-1, len(names))[:, :-1]
    shape = [len(np.unique(column)) for column in momenta.T]
    index = momenta.astype(int) % shape
    whole = np.array_equal(momenta, momenta.round())
    if not (whole and len(np.unique(index, axis=0)) == len(index) == math.prod(shape)):
        raise LhmcError(f"{path} must give K once at every integer momentum of the lattice")
    grid = np.empty(shape)
    grid[tuple(index.T)] = values[:, -1]
    return grid


def gather(
    given: dict[str, list[str]], tables: list[Table], options: ReadOptions, size: str | None
) -> list[Request]:
    """Options multiply each row of the tables. ``size`` is the default L, if the tool has one."""
    load = cache(partial(_load, options))
    rows = [row for table in tables for row in _rows(table, given)] if tables else [("", {}, None)]
    total = len(rows) * math.prod(map(len, given.values()))
    if total > ranges.MAX_VALUES:
        raise Refused(f"{total} runs are past the limit of {ranges.MAX_VALUES}; use shorter lists")
    for table in filter(has_matrices, tables):
        from lhmc_cli.tables.verify import verify

        verify(table, lambda cells: parse_run(cells, load))
    requests = []
    for where, own, _ in rows:
        for values in product(*given.values()):
            cells = _overridden(own, dict(zip(given, values, strict=True)))
            if "L" not in cells and size is None:
                raise UsageError("the lattice size is missing; give -L, or a column L")
            try:
                run = parse_run({"L": str(size), **cells}, load)
                observable = parse_observable(cells.get("observable", "mag2"), run.lattice, load)
            except LhmcError as error:
                raise type(error)(f"{where}{error}") from None
            if size is None and not run.lattice.finite:
                raise LhmcError(f"{where}only lhmc-exact takes L = inf; give a finite -L")
            requests.append(Request(run, observable, "observable" in cells))
    return list(dict.fromkeys(requests))


def exact_values(tables: list[Table], options: ReadOptions) -> dict[Request, float]:
    """The exact A that came in, under the run and observable that each belongs to."""
    load, found = cache(partial(_load, options)), {}
    for table in tables:
        for _, cells, exact in _rows(table, {}) if stages.stage(table) in ("exact", "acf") else ():
            if exact is not None:
                run = parse_run({"L": "inf", **cells}, load)
                observable = parse_observable(cells["observable"], run.lattice, load)
                found[Request(run, observable, True)] = exact
    return found


def _overridden(own: dict[str, str], options: dict[str, str]) -> dict[str, str]:
    """A row with options laid over it. A named tuning follows a change of lattice or scheme."""
    cells = {**own, **options}
    if "zeta" in options:
        cells.pop("tuning", None)
        cells.pop("sweeps", None)
    elif set(options) & {"d", "L", "scheme"} and "fixed" not in own.get("tuning", "fixed"):
        cells["zeta"] = own["tuning"]
    if "x" in options.get("L", "") and "d" not in options:
        cells.pop("d", None)
    return cells


def _rows(
    table: Table, given: dict[str, list[str]]
) -> Iterator[tuple[str, dict[str, str], float | None]]:
    """Where each distinct run is, its filled cells, and its exact A."""
    stages.reject(table, ["series"], "send a series to lhmc-acf")
    stages.reject(table, ["fit", "fitted", "exponents"], "it holds no runs")
    columns = stages.run_columns(table)
    if "m" not in columns and "M" in table.arrays:
        raise LhmcError(f"{table.source} is a sampler, not a run; give it alone to lhmc-exact")
    if "m" not in columns:
        found = listing(list(table.columns or table.arrays))
        raise LhmcError(f"{table.source} lists no runs: it has {found} but no column m; {HINT}")
    if has_matrices(table) and (conflicts := set(given) - {"observable", "every"}):
        raise UsageError(
            f"the matrices in {table.source} already fix {min(conflicts)}; "
            "give that option to lhmc-matrix instead"
        )
    if table.has("observable"):
        columns["observable"] = table.pick("observable")
    source = {"exact": "A", "acf": "A_exact"}.get(stages.stage(table) or "")
    for rows in table.groups(columns.values()):
        row = table.row(rows, 0)
        cells = {name: table.cell(own, row) for name, own in columns.items()}
        for name in ("m", "L", "zeta", "scheme"):
            if (
                cells.get(name) == ""
                and name not in given
                and not (name == "zeta" and cells.get("tuning"))
            ):
                raise table.fault(name, row, f"leaves {name} unknown")
        exact = to_number(table.cell(source, row)) if source and table.has(source) else None
        yield f"{table.where(row)}: ", {name: cell for name, cell in cells.items() if cell}, exact


def with_best(request: Request, max_seconds: float, rounded: bool = True) -> Request:
    """The request with its ζ found, if that is still to do."""
    if request.run.zetas:
        return request
    from lhmc_cli.exact.optimum import search

    return replace(request, run=search(request.run, request.observable, max_seconds, rounded))
