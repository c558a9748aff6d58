"""One chain of the periodic free field, swept by a team of threads.

Each has a strip, and follows the one before it down the lattice. Each also has a copy of the
generator, and skips the words of the others. So the field is that of ``chain.py``, to the bit.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import kernel, piece
from lhmc_cli.compiled.team import TILES, Member, Tasks, begin, finish, meet, share
from lhmc_cli.compiled.vectors import lane_sum
from lhmc_cli.simulate.kernels.chain import Meters, bond, fold
from lhmc_cli.simulate.kernels.noise import (
    Generator,
    close_state,
    open_state,
    pairs,
    skipped,
    some_normals,
)
from lhmc_cli.simulate.kernels.rows import BLOCK, Piece, update_row
from lhmc_cli.simulate.kernels.stencils import Hops, Rows
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe


class Strips(NamedTuple):
    """Each task has a range of ``rows``, and one of ``sites`` along them."""

    colours: int
    rows: np.ndarray
    sites: np.ndarray
    tasks: Tasks
    noise: np.ndarray  # for each thread


@piece
def _words(rows: int, group: int, n: int) -> int:
    """That so many rows use up, from the start of a group."""
    return 2 * (rows // group * pairs(group * n) + pairs(rows % group * n))


@piece
def _colour(
    member: Member,
    plan: Rows,
    strips: Strips,
    field: np.ndarray,
    s: Generator,
    weights: Hops,
    colour: int,
) -> Generator:
    n, rows, group = plan.n, len(field) // strips.colours, max(1, BLOCK // plan.n)
    noise, start, stop = strips.noise[member.rank], 0, 0  # it is that of these rows
    for task in range(len(strips.rows)):
        if strips.tasks.owner[task] != member.rank:
            continue
        first, last = strips.sites[task, 0], strips.sites[task, 1]
        begin(member, strips.tasks, task)
        for row in range(strips.rows[task, 0], strips.rows[task, 1]):
            if row >= stop:
                start = row if group == 1 else row - row % group
                if start > stop:
                    s = skipped(s, _words(start - stop, group, n))
                stop = min(start + group, rows)
                count = (stop - start) * n
                s = some_normals(s, noise, count, first, count - (n - last))
            at = Piece(row, first, last, noise, (row - start) * n)
            update_row(plan, field, weights, at, colour)
        finish(member, task)
    return skipped(s, _words(rows - stop, group, n))


@piece
def _measure(field: np.ndarray, meters: Meters, tile: int, out: np.ndarray) -> None:
    start = 2 * (len(field) // 2 * tile // TILES)
    stop = 2 * (len(field) // 2 * (tile + 1) // TILES) if tile + 1 < TILES else len(field)
    own, bonds, probes = field[start:stop], len(meters.bond_shifts), len(meters.probes)
    out[0] = lane_sum(field_sum(own))
    for b in range(bonds):
        out[1 + b] = lane_sum(bond(field, meters, b, start, stop))
    for k in range(probes):
        out[1 + bonds + k] = lane_sum(probe(own, meters.probes[k, start:stop], 0))
    if meters.fourth:
        out[1 + bonds + probes] = lane_sum(power_sum(own, 4))


@kernel
def advance(
    member: Member,
    plan: Rows,
    strips: Strips,
    field: np.ndarray,
    states: np.ndarray,
    weights: np.ndarray,
    every: int,
    meters: Meters,
    out: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """Take len(out) steps, and measure each tile after each."""
    s = open_state(states[member.rank])
    for step in range(len(out)):
        for sweep in range(every * len(weights)):
            w = sweep % len(weights)
            hops = Hops(weights[w, 0], weights[w, 1], weights[w, 2])
            for colour in range(strips.colours):
                s = _colour(member, plan, strips, field, s, hops, colour)
                meet(member)
        for tile in share(member, TILES):
            _measure(field, meters, tile, out[step, tile])
        if len(snapshots) and not member.rank:
            fold(field, snapshots[step])
        meet(member)
    close_state(states[member.rank], s)
