"""One chain of the periodic free field, swept by a team of threads.

Each has a strip, and follows the one before it down the lattice. Each also has a copy of the
generator, which it moves on to its own words. So the field is that of ``chain.py``, to the bit.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import kernel, piece
from lhmc_cli.compiled.team import TILES, Member, Tasks, begin, finish, meet, share
from lhmc_cli.compiled.vectors import LANES, lane_sum, prefetch
from lhmc_cli.simulate.kernels.chain import Meters, bond, fold
from lhmc_cli.simulate.kernels.jumps import jumped
from lhmc_cli.simulate.kernels.noise import (
    PAIR,
    Ahead,
    Generator,
    angles,
    close_state,
    open_state,
    radii,
    xoshiro,
)
from lhmc_cli.simulate.kernels.rows import BLOCK, Piece, update_row
from lhmc_cli.simulate.kernels.stencils import Hops, Rows
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe

SCOUTS = 4  # generators that a thread steps side by side, since one step waits on the last
_MOST_MOVED = 0.4  # of a strip's even width, by which either of its ends may move


class Strips(NamedTuple):
    """Each task has a range of ``rows``.

    If those are whole, ``jumps`` has one to each task from its owner's last, and then one for each
    thread to the end of the sweep. Where rows are cut between the threads, a jump would cost more
    than a piece. Then scouts step through the sweep's words first, and leave ``marks``. There is a
    jump to the first row of each scout, and one over the whole sweep.
    """

    colours: int
    rows: np.ndarray
    cuts: np.ndarray  # the first site of each thread, and the row's end; or empty
    tasks: Tasks
    jumps: np.ndarray
    marks: np.ndarray  # for each thread and row, the generators of its radii and of its angles
    noise: np.ndarray  # for each thread


@piece
def _whole_rows(
    member: Member,
    plan: Rows,
    strips: Strips,
    field: np.ndarray,
    s: Generator,
    weights: Hops,
    colour: int,
) -> Generator:
    n, rows, group = plan.n, len(field) // strips.colours, max(1, BLOCK // plan.n)
    noise, tasks = strips.noise[member.rank], len(strips.rows)
    for task in range(tasks):
        if strips.tasks.owner[task] != member.rank:
            continue
        low, high = strips.rows[task, 0], strips.rows[task, 1]
        s = jumped(s, strips.jumps, task)
        begin(member, strips.tasks, task)
        for start in range(low - low % group, high, group):
            stop = min(start + group, rows)
            count = (stop - start) * n
            ahead = Ahead(field, int(plan.across[start, 0]), strips.colours)  # in the next plane
            s = radii(s, noise, count, ahead)
            s = angles(s, noise, count, ahead)
            for row in range(max(start, low), min(stop, high)):
                at = Piece(row, 0, n, noise, (row - start) * n)
                update_row(plan, field, weights, at, colour)
        finish(member, task)
    return jumped(s, strips.jumps, tasks + member.rank)


@piece
def _mark(member: Member, strips: Strips, s: Generator) -> None:
    """Send this thread's scouts through their rows."""
    rows, first = strips.marks.shape[1] // (SCOUTS * member.size), SCOUTS * member.rank
    a, b = jumped(s, strips.jumps, first), jumped(s, strips.jumps, first + 1)
    c, d = jumped(s, strips.jumps, first + 2), jumped(s, strips.jumps, first + 3)
    for row in range(first * rows, (first + 1) * rows):
        for half in range(2):
            for owner in range(member.size):
                close_state(strips.marks[owner, row, half], a)
                close_state(strips.marks[owner, row + rows, half], b)
                close_state(strips.marks[owner, row + 2 * rows, half], c)
                close_state(strips.marks[owner, row + 3 * rows, half], d)
                for _ in range(strips.cuts[owner], strips.cuts[owner + 1], PAIR):
                    a, b, c, d = xoshiro(a)[1], xoshiro(b)[1], xoshiro(c)[1], xoshiro(d)[1]


@piece
def _balance(member: Member, cuts: np.ndarray, waited: bool) -> None:
    """Cores differ in speed. A thread that caught up with the one before takes some of its sites,
    and any other gives some back.
    """
    width = cuts[member.size] // member.size
    moved = cuts[member.rank] + (-PAIR if waited else PAIR)
    if abs(moved - member.rank * width) < _MOST_MOVED * width:
        cuts[member.rank] = moved


@piece
def _cut_rows(
    member: Member, plan: Rows, strips: Strips, field: np.ndarray, s: Generator, weights: Hops
) -> Generator:
    noise, marks = strips.noise[member.rank], strips.marks[member.rank]
    first, stop = strips.cuts[member.rank], strips.cuts[member.rank + 1]
    count, waited = stop - first, False
    _mark(member, strips, s)
    meet(member)
    for task in range(member.rank, len(strips.rows), member.size):
        waited = begin(member, strips.tasks, task)
        for row in range(strips.rows[task, 0], strips.rows[task, 1]):
            for i in range(0, marks[row].size, LANES):
                prefetch(marks[row], marks[row].size + i)
            ahead = Ahead(field, (row + 1) * field.shape[1] + first, 1)
            radii(open_state(marks[row, 0]), noise, count, ahead)
            angles(open_state(marks[row, 1]), noise, count, ahead)
            update_row(plan, field, weights, Piece(row, first, stop, noise, -first), 0)
        finish(member, task)
    if member.rank:
        _balance(member, strips.cuts, waited)
    return jumped(s, strips.jumps, SCOUTS * member.size)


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
                if len(strips.cuts):
                    s = _cut_rows(member, plan, strips, field, s, hops)
                else:
                    s = _whole_rows(member, plan, strips, field, s, hops, colour)
                meet(member)
        for tile in share(member, TILES):
            _measure(field, meters, tile, out[step, tile])
        if len(snapshots) and not member.rank:
            fold(field, snapshots[step])
        meet(member)
    close_state(states[member.rank], s)
