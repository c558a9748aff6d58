"""A run's matrices as NPZ arrays or as rows of entries."""

from collections.abc import Iterator, Mapping

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.matrices import pieces
from lhmc_cli.exact.matrices.factors import Sparse
from lhmc_cli.model.runs import Run
from lhmc_cli.streams.output import Block
from lhmc_cli.tables import stages

_GRID_COLUMNS = 16  # a person sees a matrix up to this wide as a grid


def flat_arrays(matrices: Mapping[str, Sparse]) -> dict[str, np.ndarray]:
    return {f"{name}.{part}": a for name, m in matrices.items() for part, a in m._asdict().items()}


def as_matrix(array: np.ndarray) -> np.ndarray:
    """Stacked 2×2 blocks go one under the other, and a single number is 1×1."""
    return array.reshape(-1, array.shape[-1] if array.ndim else 1)


def entries(matrix: np.ndarray | Sparse) -> Sparse:
    if isinstance(matrix, Sparse):
        return matrix
    row, col = np.indices(as_matrix(matrix).shape).reshape(2, -1)
    return Sparse(row, col, matrix.ravel())


def _dense(run: Run, own: list[str], basis: str) -> dict[str, np.ndarray]:
    return {name: array for piece in own for name, array in pieces.build(run, piece, basis).items()}


def stored_arrays(chosen: dict[Run, list[str]], basis: str) -> dict[str, np.ndarray]:
    arrays = {}
    with feedback.progress("matrices", len(chosen)) as advance:
        for index, (run, own) in enumerate(chosen.items()):
            for name, array in (_dense(run, own, basis) | flat_arrays(pieces.sparse(run))).items():
                arrays[stages.array_key(name, index, len(chosen))] = array
            advance(1)
    return arrays


def entry_rows(
    rows: list[dict], runs: list[Run], chosen: dict[Run, list[str]], basis: str
) -> Iterator[Block]:
    for cells, run in zip(rows, runs, strict=True):
        for name, matrix in (_dense(run, chosen[run], basis) or pieces.sparse(run)).items():
            row, col, data = entries(matrix)
            yield cells | {
                "matrix": name,
                "row": row,
                "col": col,
                "value": data.real,
                "imag": data.imag,
            }


def fits_a_grid(run: Run, own: list[str]) -> bool:
    return run.updates ** (2 if "quadratic" in own else 1) * run.sweeps <= _GRID_COLUMNS


def grid_rows(
    rows: list[dict], runs: list[Run], chosen: dict[Run, list[str]], basis: str
) -> Iterator[dict]:
    def shown(x: complex) -> str:
        x = np.round(x, 4) + 0
        return f"{x.real: .4f}{x.imag:+.4f}i" if basis == "momentum" else f"{x.real: .4f}"

    for cells, run in zip(rows, runs, strict=True):
        for name, array in _dense(run, chosen[run], basis).items():
            for i, row in enumerate(as_matrix(array)):
                yield (
                    cells
                    | {"matrix": name, "row": i}
                    | {str(j): shown(x) for j, x in enumerate(row)}
                )
