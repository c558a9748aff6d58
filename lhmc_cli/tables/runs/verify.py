"""The check of matrices that come back in, against the parameters beside them."""

from collections.abc import Callable, Iterator

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.exact.limits import require_free
from lhmc_cli.exact.matrices import pieces
from lhmc_cli.exact.matrices.factors import Sparse
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.table import Rows, Table
from lhmc_cli.tables import stages
from lhmc_cli.tables.runs.matrices import entries, flat_arrays
from lhmc_cli.tables.stages import array_key

_TOLERANCE = 1e-9


def verify(table: Table, parse: Callable[[dict[str, str]], Run]) -> None:
    """Rebuild every matrix that came in from the parameters beside it, and compare."""
    columns = stages.run_columns(table)
    groups = table.groups(columns.values())
    claimed: set[str] = set()
    for index, rows in enumerate(groups):
        row = table.row(rows, 0)
        run = parse(
            {"L": "inf"}
            | {name: cell for name, own in columns.items() if (cell := table.cell(own, row))}
        )
        if not (run.lattice.finite and run.zetas):
            raise LhmcError(f"{table.source}: matrices need a finite L and a number for zeta")
        require_free(run)
        expected = _Expected(run, table.cell("basis", row) if table.has("basis") else "position")
        if table.has("matrix", "row", "col", "value"):
            pairs = _listed(table, rows, expected)
        else:
            pairs = _stored(table, array_key("", index, len(groups)), expected, claimed)
        for name, found, wanted in pairs:
            if fault := _difference(found, wanted):
                raise LhmcError(
                    f"{table.source}: {name} does not match the parameters that came with it "
                    f"({run}): {fault}; to analyse your own sampler, save just M and P"
                )
    if stray := [key for key in table.arrays if key.split(".")[-1] in "MP" and key not in claimed]:
        raise LhmcError(f"{table.source}: {stray[0]} does not match any of the runs listed with it")


class _Expected:
    def __init__(self, run: Run, basis: str) -> None:
        self.run, self.basis = run, basis
        self.built: dict[str, dict] = {}

    def dense(self, name: str) -> np.ndarray | None:
        piece = pieces.OWNERS.get(name)
        if piece and piece not in self.built:
            pieces.check(self.run, piece, self.basis)
            self.built[piece] = pieces.build(self.run, piece, self.basis)
        return self.built[piece].get(name) if piece else None

    def sparse(self) -> dict[str, Sparse]:
        if "" not in self.built:
            self.built[""] = pieces.sparse(self.run)
        return self.built[""]


Pair = tuple[str, np.ndarray, np.ndarray | None]


def _stored(table: Table, prefix: str, expected: _Expected, claimed: set[str]) -> Iterator[Pair]:
    for key, array in table.arrays.items():
        name = key.removeprefix(prefix)
        if key.startswith(prefix) and name in pieces.OWNERS:
            claimed.add(key)
            yield name, array, expected.dense(name)
        elif key.startswith(prefix) and name.endswith((".row", ".col", ".data")):
            yield name, array, flat_arrays(expected.sparse()).get(name)


def _listed(table: Table, rows: Rows, expected: _Expected) -> Iterator[Pair]:
    mine = np.zeros(len(table), bool)
    mine[rows] = True
    for named in table.groups(["matrix"]):
        chosen = np.arange(len(table))[named][mine[named]]
        if not chosen.size:
            continue
        name = table.cell("matrix", chosen[0])
        row, col, value = (table.numbers(column, chosen) for column in ("row", "col", "value"))
        value = value + 1j * table.numbers("imag", chosen) if table.has("imag") else value
        full = len(chosen) == expected.run.updates**2
        wanted = None if full else expected.sparse().get(name)
        matrix = wanted if wanted is not None else expected.dense(name)
        found = np.stack([row, col, value])[:, np.lexsort((col, row))]
        yield name, found, None if matrix is None else np.stack(entries(matrix))


def _difference(found: np.ndarray, wanted: np.ndarray | None) -> str | None:
    if wanted is None:
        return "they have no such matrix"
    if found.shape != wanted.shape or found.dtype.kind not in "fiuc":
        return "its size differs"
    gap = np.abs(found - wanted).max(initial=0)
    return None if gap <= _TOLERANCE else f"an entry differs by {gap:.3g}"
