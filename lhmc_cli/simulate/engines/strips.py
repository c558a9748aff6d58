"""How threads share one chain of the periodic free field."""

import numpy as np

from lhmc_cli.compiled.team import tasks_of
from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.simulate.engines.layout import Layout
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.strips import Strips

_LEAST_SITES = 2**15  # for each thread
_ROWS = 32  # in a task in d = 2, where a strip is at least half a BLOCK wide
_PAIR = 2 * LANES  # of vectors, whose noise is made together


def _cuts(length: int, pieces: int, unit: int = 1) -> np.ndarray:
    """The start and stop of each."""
    edges = np.append(length // unit * np.arange(pieces) // pieces * unit, length)
    return np.column_stack([edges[:-1], edges[1:]])


def strips_of(layout: Layout, threads: int) -> Strips:
    """A strip is a part of the second axis; under even-odd, which has no waits, of the first."""
    shape, n, rows = layout.lattice.shape, layout.n, layout.grid.volume
    threads = max(1, min(threads, layout.lattice.volume // _LEAST_SITES))
    if layout.lattice.d == 2 and not layout.split:
        threads, planes = max(1, min(threads, 2 * n // BLOCK)), max(1, rows // _ROWS)
        ranges = np.repeat(_cuts(rows, planes), threads, axis=0)
        sites = np.tile(_cuts(n, threads, _PAIR), (planes, 1))
    else:
        planes = 1 if layout.split else shape[0]
        threads = min(threads, rows // planes)
        ranges = _cuts(rows, planes * threads)
        sites = np.tile([0, n], (len(ranges), 1))
    owner = np.tile(np.arange(threads), planes)
    later = np.flatnonzero(owner > (threads if layout.split else 0))
    tasks = tasks_of(owner, np.array([later - 1, later]), threads)
    noise = aligned(threads, max(layout.stride, BLOCK) + 2 * _PAIR)
    return Strips(layout.parts, ranges, sites, tasks, noise)
