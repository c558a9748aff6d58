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


def stencil(lattice: Lattice, diagonal: float, links: np.ndarray | float) -> Sparse:
    """A matrix with this diagonal, and ``links`` on the entries of ``lattice.neighbours()``."""
    volume = lattice.volume
    sites = np.arange(volume)[:, None]
    columns = np.hstack([sites, lattice.neighbours()])
    values = np.empty(columns.shape)
    values[:, 0], values[:, 1:] = diagonal, links
    used = values != 0
    keys, labels = np.unique((sites * volume + columns)[used], return_inverse=True)
    return Sparse(*np.divmod(keys, volume), np.bincount(labels, values[used]))


def _earlier(run: Run) -> np.ndarray:
    """Whether each neighbour of each site is updated before it."""
    rank = np.argsort(run.scheme.order(run.lattice))
    return rank[run.lattice.neighbours()] < rank[:, None]


def new_part(run: Run, zeta: Zeta) -> Sparse:
    """N: the neighbours that this sweep has already updated."""
    return stencil(run.lattice, 0, run.hop(zeta) * _earlier(run))


def old_part(run: Run, zeta: Zeta) -> Sparse:
    """O: the site itself, and the neighbours still to come."""
    return stencil(run.lattice, 1 - zeta.value, run.hop(zeta) * ~_earlier(run))
