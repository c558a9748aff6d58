"""The sparse factors of a sweep in a fixed order: φ′ = Oφ + Nφ′ + P̄π (eq:x1)."""

from typing import NamedTuple

import numpy as np

from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta


class Sparse(NamedTuple):
    """A square matrix as its non-zero entries, in row order."""

    row: np.ndarray
    col: np.ndarray
    data: np.ndarray

    def dense(self, size: int) -> np.ndarray:
        matrix = np.zeros((size, size))
        matrix[self.row, self.col] = self.data
        return matrix


def stencil(lattice: Lattice, diagonal: float, edges: np.ndarray | float) -> Sparse:
    """A matrix with this diagonal, and ``edges`` on the entries of ``lattice.neighbours()``."""
    volume = lattice.volume
    sites = np.arange(volume)[:, None]
    columns = np.hstack([sites, lattice.neighbours()])
    values = np.empty(columns.shape)
    values[:, 0], values[:, 1:] = diagonal, edges
    return _summed(sites * volume + columns, values, volume)


def diagonal_of(run: Run) -> np.ndarray:
    """D."""
    return run.m2 + run.geometry.edges(run.lattice).diagonal


def _assembled(run: Run, diagonal: np.ndarray | float, zeta: float, side: int = 0) -> Sparse:
    """With ζW/D off the diagonal: all of it, or toward earlier (−1) or later (1) sites."""
    edges, volume = run.geometry.edges(run.lattice), run.lattice.volume
    rows = np.repeat(np.arange(volume), np.diff(edges.start))
    values = zeta / (run.m2 + edges.diagonal)[rows] * edges.weight
    if side:
        rank = np.argsort(run.order())
        values *= side * (rank[edges.neighbour] - rank[rows]) > 0
    keys = np.r_[np.arange(volume) * (volume + 1), rows * volume + edges.neighbour]
    return _summed(keys, np.r_[np.broadcast_to(diagonal, volume), values], volume)


def _summed(keys: np.ndarray, values: np.ndarray, volume: int) -> Sparse:
    keys, labels = np.unique(keys[values != 0], return_inverse=True)
    return Sparse(*np.divmod(keys, volume), np.bincount(labels, values[values != 0]).astype(float))


def new_part(run: Run, zeta: Zeta, direction: int = 1) -> Sparse:
    """N: the neighbours that this sweep has already updated."""
    return _assembled(run, 0, zeta.value, -direction)


def old_part(run: Run, zeta: Zeta, direction: int = 1) -> Sparse:
    """O: the site itself, and the neighbours still to come."""
    return _assembled(run, 1 - zeta.value, zeta.value, direction)


def noise_part(run: Run, zeta: Zeta) -> Sparse:
    """P̄, which is diagonal."""
    return _assembled(run, np.sqrt(zeta.value * zeta.gap / diagonal_of(run)), 0)


def mean_hit(run: Run, zeta: Zeta) -> Sparse:
    """I − ζD⁻¹Q/V: the mean over the site of a single-site update."""
    share = zeta.value / run.lattice.volume
    return _assembled(run, 1 - share, share)


def sweeps_of(run: Run) -> list[tuple[Zeta, int]]:
    """Each sweep of a cycle, with its direction."""
    return [(zeta, direction) for zeta in run.zetas for direction in run.scheme.directions]
