"""How threads share one chain of the periodic free field."""

import numpy as np

from lhmc_cli.compiled.team import Tasks, apart, tasks_of
from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.simulate.engines.layout import Layout
from lhmc_cli.simulate.kernels.jumps import jumps_of, normal_words
from lhmc_cli.simulate.kernels.marks import SCOUTS, Marks
from lhmc_cli.simulate.kernels.noise import PAIR
from lhmc_cli.simulate.kernels.rows import BLOCK, noise_group
from lhmc_cli.simulate.kernels.strips import CutRows, Strips, WholeRows

_LEAST_SITES = 2**15  # for each thread
_LEAST_TASK = 2 * BLOCK  # sites of a plane, which must repay a wait and a jump
_LEAST_PIECE = BLOCK // 2  # sites of a row
_ROWS = 16  # in a task whose rows are cut
_PARTIES, _LEAST_MARKED = 4, 2**18  # of scouts for each thread, and the sites that one marks


def strips_of(layout: Layout, threads: int) -> Strips:
    """Under lex a strip is a part of the second axis. Under even-odd it is a part of the first."""
    lattice, rows = layout.lattice, layout.grid.volume
    threads = min(threads, lattice.volume // _LEAST_SITES)
    if layout.split:
        return _of_whole_rows(layout, 1, min(threads, rows))
    planes = lattice.shape[0]
    if lattice.d == 2:
        threads = min(threads, layout.n // _LEAST_PIECE)
    else:
        threads = min(threads, rows // planes, lattice.volume // planes // _LEAST_TASK)
    if threads < 2:
        return _of_whole_rows(layout, 1, 1)
    if lattice.d == 2:
        return _of_cut_rows(layout, threads)
    return _of_whole_rows(layout, planes, threads)


def _cuts(length: int, pieces: int, unit: int = 1) -> np.ndarray:
    return np.append(length // unit * np.arange(pieces) // pieces * unit, length)


def _ranges(length: int, pieces: int) -> np.ndarray:
    cuts = _cuts(length, pieces)
    return np.column_stack([cuts[:-1], cuts[1:]])


def _pipeline(planes: int, threads: int, waits: bool) -> Tasks:
    """In each plane, a thread waits for the one before it."""
    owner = np.tile(np.arange(threads), planes)
    later = np.flatnonzero(waits & (owner > 0))
    return tasks_of(owner, np.array([later - 1, later]), threads)


def _scratch(layout: Layout, threads: int) -> np.ndarray:
    return apart(threads, max(layout.stride, BLOCK) + PAIR)


def _of_whole_rows(layout: Layout, planes: int, threads: int) -> WholeRows:
    """Noise is made for a group of rows at a time. Two tasks that share a group both make it."""
    n, rows, group = layout.n, layout.grid.volume, noise_group.py_func(layout.n)

    def words_before(row: int) -> int:
        return row // group * normal_words(group * n) + normal_words(row % group * n)

    ranges, reached, distances = _ranges(rows, planes * threads), [0] * threads, []
    for task, (low, high) in enumerate(ranges.tolist()):
        distances.append(words_before(low - low % group) - reached[task % threads])
        reached[task % threads] = words_before(min(high + -high % group, rows))
    distances += [words_before(rows) - own for own in reached]
    tasks = _pipeline(planes, threads, waits=not layout.split)
    sums = np.zeros(layout.rows)
    return WholeRows(
        layout.parts, ranges, tasks, jumps_of(distances), sums, _scratch(layout, threads)
    )


def _marks(layout: Layout, threads: int) -> Marks:
    scouts = SCOUTS * max(threads, min(_PARTIES * threads, layout.lattice.volume // _LEAST_MARKED))
    rows = -(-layout.rows // scouts)  # for each
    states = aligned(threads, scouts * rows, 2, 4, LANES).view(np.uint64)
    jumps = jumps_of(scout * rows * normal_words(layout.n) for scout in range(scouts))
    return Marks(_cuts(layout.n, threads, PAIR), states, jumps)


def _of_cut_rows(layout: Layout, threads: int) -> CutRows:
    rows, planes = layout.rows, max(1, layout.rows // _ROWS)
    return CutRows(
        colours=1,
        rows=np.repeat(_ranges(rows, planes), threads, axis=0),
        tasks=_pipeline(planes, threads, waits=True),
        jumps=jumps_of([rows * normal_words(layout.n)]),
        sums=np.zeros(rows),
        noise=_scratch(layout, threads),
        marks=(_marks(layout, threads), _marks(layout, threads)),
        partial=aligned(rows, LANES),
    )
