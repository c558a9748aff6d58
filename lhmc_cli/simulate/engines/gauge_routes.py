"""A sweep of a gauge field, cut into tasks for threads, and those into batches of packs.

Links that do not touch may change places in the order, since that does not change the result.
"""

import math

import numpy as np

from lhmc_cli.compiled.team import Tasks, tasks_of
from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.model.diagonals import Diagonals, Phase
from lhmc_cli.simulate.kernels.gauge.sweep import FORESIGHT, TASK, Route
from lhmc_cli.simulate.kernels.gauge.updates import BATCH

STRIPS, SHORTEST = 8, 32  # a plane is cut into so many, if each then has so many packs
_CACHED = 2**19  # bytes of a plane, of which a core keeps a few in its cache


def _strips(phase: Phase) -> tuple[np.ndarray, np.ndarray]:
    """Where each task starts, and how far through its plane that is. Noise goes by task."""
    edges = np.flatnonzero(np.diff(phase.plane, prepend=-1, append=-1))
    starts, shares = [], []
    for first, size in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True):
        count = max(math.ceil(size / TASK), min(STRIPS, size // SHORTEST))
        starts.append(first + np.arange(count) * size // count)
        shares.append(np.arange(count) / count)
    return np.concatenate(starts), np.concatenate(shares)


def _touching(layout: Diagonals, phase: Phase) -> np.ndarray:
    """The pairs of entries, earlier and later, of which one has a link in the other's staples."""
    d, hops, axis = layout.d, layout.hops, layout.axis
    entry, entries = (
        np.full(layout.packs, -1, np.int32),
        np.arange(len(phase.packs), dtype=np.int32),
    )
    entry[phase.packs] = entries
    near = [hops[phase.packs, nu] for nu in range(d) if nu != phase.direction]
    if phase.direction != axis:  # whose last lane reads one pack further
        near.append(hops[hops[phase.packs, axis], 2 * d])
    pairs = np.sort(np.hstack([[entries, entry[own]] for own in near]), axis=0)
    return pairs[:, (pairs[0] >= 0) & (pairs[0] != pairs[1])]


def _levels(task: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For each entry, the longest chain of those in its task that must come before it."""
    earlier, later = pairs[:, task[pairs[0]] == task[pairs[1]]]
    place = (later - np.searchsorted(task, task[later])).astype(np.uint8)
    level, by_place = np.zeros(len(task), np.int64), np.argsort(place, kind="stable")
    for own in np.split(by_place, np.cumsum(np.bincount(place))):
        np.maximum.at(level, later[own], level[earlier[own]] + 1)
    return level


def _banded(shares: np.ndarray, pairs: np.ndarray, threads: int, bands: int) -> np.ndarray:
    """The order of the tasks, and then their owners. If it may, one band of every plane goes
    before the next. Each follows the one before it down the lattice, on another thread.
    """
    band = (shares * bands).astype(int)
    if np.any(band[pairs[0]] > band[pairs[1]]):
        return np.array([np.arange(len(shares)), shares * threads], int)
    order = np.argsort(band, kind="stable")
    return np.array([order, band[order] % threads])


def route_of(layout: Diagonals, threads: int, numbers: int) -> Route:
    """For links of so many numbers."""
    plane = 8 * LANES * numbers * layout.d * layout.packs / max(layout.shape)
    bands = threads * math.ceil(min(plane / _CACHED, STRIPS) / threads)
    first, each = [0], []
    for phase in layout.phases():
        starts, shares = _strips(phase)
        entries = np.arange(len(phase.packs))
        task, pairs = np.searchsorted(starts, entries, "right") - 1, _touching(layout, phase)
        number, owner = _banded(shares, task[pairs], threads, bands)
        turn = np.argsort(number)[task]
        front = turn * TASK + _levels(task, pairs)
        order = np.argsort(front, kind="stable")
        batch = np.minimum(np.searchsorted(front[order], front[order], "right") - entries, BATCH)
        lanes = np.packbits(phase.lanes[order], 1, "little").ravel()
        listed = phase.packs[order], lanes, batch.astype(np.uint8), first[-1] + number
        tasks = tasks_of(owner, turn[pairs], threads, first[-1])
        each.append(([phase.direction], np.bincount(turn), *listed, *tasks))
        first.append(first[-1] + len(starts))
    direction, sizes, packs, *rest, owner, needs = map(np.concatenate, zip(*each, strict=True))
    packs = np.append(packs, np.zeros(2 * FORESIGHT)).astype(np.int32)
    starts = np.append(0, np.cumsum(sizes))
    return Route._make((direction, np.array(first), starts, packs, *rest, Tasks(owner, needs)))
