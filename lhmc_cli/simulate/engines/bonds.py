"""The edges of any geometry, and its source, as the cluster update takes them."""

import numpy as np

from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.model.geometry import Edges
from lhmc_cli.simulate.kernels.clusters import WORD, Bonds


def _padded(values: np.ndarray, dtype: type) -> np.ndarray:
    return np.pad(values.astype(dtype, copy=False), (0, -len(values) % WORD))


def bonds_of(edges: Edges, source: np.ndarray, place: np.ndarray, gridded: bool) -> Bonds:
    """On a grid the edges are sorted by direction, so that most lie straight."""
    volume = len(place)
    rows = np.repeat(np.arange(volume, dtype=np.int32), np.diff(edges.start))
    gaps = rows - edges.neighbour
    along = aligned(-(-(volume + 1) // LANES) * LANES)
    along[1 : volume + 1] = 4 * np.bincount(rows[gaps == 1], edges.weight[gaps == 1], volume)
    others = np.flatnonzero(gaps > 1)
    others = others[np.argsort(gaps[others], kind="stable")] if gridded else others
    held = np.flatnonzero(source)
    later = _padded(1 + np.r_[rows[others], held], np.uint32)
    earlier = _padded(np.r_[1 + edges.neighbour[others], 0 * held], np.uint32)
    strength = _padded(4 * np.r_[edges.weight[others], source[held]], float)
    rising = [np.diff(own.reshape(-1, LANES)) == 1 for own in (later, earlier)]
    values, sign = aligned(len(along)), aligned(len(along))
    values[0] = 1
    run, parent = aligned(len(along)).view(np.uint64), np.zeros(len(along), np.uint32)
    straight = np.all(rising[0] & rising[1], axis=1).view(np.uint8)
    return Bonds(
        place,
        along,
        later,
        earlier,
        strength,
        straight,
        values,
        run,
        parent,
        sign,
        aligned(LANES),
        np.zeros(2 * len(later) + 2, np.uint32),
    )


def no_bonds() -> Bonds:
    """Of the same type, so that a run with clusters and one without share their kernel."""
    none = np.zeros(0, np.int32)
    return bonds_of(Edges(np.zeros(1, np.int32), none, np.zeros(0), np.zeros(0)), none, none, False)
