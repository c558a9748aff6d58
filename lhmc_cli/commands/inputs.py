"""Reading a tool's input, and knowing which stage of the pipeline wrote it."""

import os
import select
import stat
import sys
from contextlib import suppress
from pathlib import Path

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, UsageError
from lhmc_cli.model.runs import COLUMNS
from lhmc_cli.streams.options import DEFAULT_LIMIT, ReadOptions, parse_size
from lhmc_cli.streams.table import Rows, Table, loose, typed

# Each kind of table: the columns that tell it, and the command that writes it.
_STAGES = {
    "fit": (("model", "parameter", "value"), "lhmc-fit"),
    "fitted": (("observable", "model", "fit"), "lhmc-fit"),
    "exponents": (("observable", "exponent"), "lhmc-fit --exponents"),
    "matrix": (("scheme", "basis", "averaged"), "lhmc-matrix"),
    "lags": (("observable", "t", "C", "cumulative"), "--lags"),
    "poles": (("observable", "b_re", "b_im"), "lhmc-exact --poles"),
    "acf": (("observable", "A", "A_err", "n_eff"), "lhmc-acf"),
    "exact": (("observable", "A", "tau_int"), "lhmc-exact"),
    "series": (("scheme", "zeta", "chain", "sweep"), "lhmc-simulate"),
}
_KNOWN = [*COLUMNS, "observable", "A", "A_err", "chain", "sweep", "method"]


def read_options(
    max_size: str | None, encoding: str | None, decimal: str | None, series: bool = False
) -> ReadOptions:
    mark = {".": "point", ",": "comma"}.get(decimal or "", decimal)
    if mark not in (None, "point", "comma"):
        raise UsageError(f"--decimal takes point or comma, not '{decimal}'")
    known = frozenset(map(loose, _KNOWN))
    return ReadOptions(parse_size(max_size or DEFAULT_LIMIT), encoding, mark, known, series)


def read_tables(files: list[str] | None, options: ReadOptions, hint: str) -> list[Table]:
    from lhmc_cli.streams.read import read_table

    if not files and sys.stdin is not None and sys.stdin.isatty():
        raise UsageError(f"no input; {hint}")
    return [read_table(path, options) for path in files or ["-"]]


def stage(table: Table) -> str | None:
    return next((name for name, (columns, _) in _STAGES.items() if table.has(*columns)), None)


def reject(table: Table, stages: list[str], remedy: str) -> None:
    if (found := stage(table)) in stages:
        raise LhmcError(f"{table.source} is the output of {_STAGES[str(found)][1]}; {remedy}")


def run_columns(table: Table) -> dict[str, str]:
    """From our name for each run column that the table has, to the table's own spelling."""
    found = {name: table.find(name) for name in COLUMNS}
    return {name: own for name, own in found.items() if own is not None}


def run_cells(table: Table, rows: Rows, columns: dict[str, str]) -> dict[str, str | int | float]:
    """The cells of the first of these rows, to pass on."""
    row = table.row(rows, 0)
    cells = {name: typed(table.cell(own, row)) for name, own in columns.items()}
    for name, cell in cells.items():
        if name in ("d", "m", "sweeps") and isinstance(cell, str) and table.has("scheme"):
            raise table.fault(columns[name], row, "is not a finite number")
        if name in ("m", "zeta") and isinstance(cell, int):
            cells[name] = float(cell)
        elif name in ("d", "L", "sweeps") and isinstance(cell, float) and cell.is_integer():
            cells[name] = int(cell)
        elif name in ("scheme", "tuning", "L") and isinstance(cell, str) and ":" not in cell:
            cells[name] = cell.lower()
    return cells


def describe(cells: dict) -> str:
    return " ".join(f"{k}={v:g}" if isinstance(v, float) else f"{k}={v}" for k, v in cells.items())


def warn_if_piped() -> None:
    """Say so if something is being piped in that will not be read. Never reads or waits."""
    with suppress(OSError, ValueError):
        status = os.fstat(0)
        waiting = stat.S_ISREG(status.st_mode) and status.st_size > os.lseek(0, 0, os.SEEK_CUR)
        if waiting or (stat.S_ISFIFO(status.st_mode) and (_has_data() or _fed_by_sibling())):
            feedback.warn("stdin is ignored, since with -m the runs come from the options")


def _has_data() -> bool:
    poll = select.poll()
    poll.register(0, select.POLLIN)
    return any(events & select.POLLIN for _, events in poll.poll(0))


def _fed_by_sibling() -> bool:
    """On Linux, whether an earlier stage of the same pipeline has yet to write."""
    parent, pipe = os.getppid(), os.readlink("/proc/self/fd/0")
    for process in Path(f"/proc/{parent}/task/{parent}/children").read_text().split():
        with suppress(OSError):
            if os.readlink(f"/proc/{process}/fd/1") == pipe:
                return True
    return False
