"""One chain of the periodic free field, swept by a team of threads.

Each has a strip, and follows the one before it down the lattice. Each also has a copy of the
generator, which it moves on to its own words. So the field is that of ``chain.py``, to the bit.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import by_type, kernel, piece
from lhmc_cli.compiled.team import TILES, Member, Tasks, begin, finish, meet, ready, share
from lhmc_cli.compiled.vectors import LANES, get, lane_sum, poke, prefetch, put, reserve, splat
from lhmc_cli.simulate.kernels.chain import Meters, bond, fold
from lhmc_cli.simulate.kernels.jumps import jumped
from lhmc_cli.simulate.kernels.marks import Marks, mark, moved_cut
from lhmc_cli.simulate.kernels.noise import (
    Ahead,
    Generator,
    angles,
    close_state,
    open_state,
    radii,
)
from lhmc_cli.simulate.kernels.rows import Piece, noise_group, update_row
from lhmc_cli.simulate.kernels.stencils import Hops, Rows
from lhmc_cli.simulate.kernels.sums import power_sum, probe


class WholeRows(NamedTuple):
    """Each task has a range of ``rows``. ``jumps`` has one to each task from its owner's last, and
    then one for each thread to the end of the sweep.
    """

    colours: int
    rows: np.ndarray
    tasks: Tasks
    jumps: np.ndarray
    sums: np.ndarray  # of each row in each colour
    noise: np.ndarray  # for each thread


class CutRows(NamedTuple):
    """Lex in d = 2, where each task has a piece of its ``rows``. The one jump is over a sweep."""

    colours: int
    rows: np.ndarray
    tasks: Tasks
    jumps: np.ndarray
    sums: np.ndarray
    noise: np.ndarray
    marks: tuple[Marks, Marks]  # for the even sweeps and for the odd
    partial: np.ndarray  # for each row, the sum that one thread hands on to the next


Strips = WholeRows | CutRows


class Turn(NamedTuple):
    """A sweep over one colour, and how many came before it in this call."""

    weights: Hops
    colour: int
    number: int


@piece
def _whole_rows(
    strips: WholeRows, member: Member, plan: Rows, field: np.ndarray, s: Generator, turn: Turn
) -> Generator:
    n, rows, group = plan.n, len(field) // strips.colours, noise_group(plan.n)
    noise, tasks = strips.noise[member.rank], len(strips.rows)
    for task in range(member.rank, tasks, member.size):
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
                at = Piece(row, 0, n, noise, (row - start) * n, splat(0.0))
                total = update_row(plan, field, turn.weights, at, turn.colour)
                poke(strips.sums, turn.colour * rows + row, lane_sum(total))
        finish(member, task)
    return jumped(s, strips.jumps, tasks + member.rank)


@piece
def _cut_row(
    strips: CutRows, member: Member, plan: Rows, field: np.ndarray, row: int, turn: Turn
) -> None:
    marks, noise = strips.marks[turn.number % 2], strips.noise[member.rank]
    first, stop = marks.cuts[member.rank], marks.cuts[member.rank + 1]
    states = marks.states[member.rank, row]
    # What other cores have touched is slow to come: the next row's marks, a sum, and both ends.
    for i in range(states.size, 2 * states.size, LANES):
        prefetch(states, i)
    if first:
        prefetch(strips.partial, row * LANES)
    else:
        reserve(strips.partial, row * LANES)
    prefetch(field[row], (first or plan.n) - 1)
    prefetch(field[row], stop if stop < plan.n else 0)
    reserve(field[row], first)
    reserve(field[row], stop - 1)
    ahead = Ahead(field, (row + 2) * field.shape[1] + first, 1)  # the next row's neighbour
    radii(open_state(states[0]), noise, stop - first, ahead)
    angles(open_state(states[1]), noise, stop - first, ahead)
    before = get(strips.partial, row) if first else splat(0.0)
    total = update_row(plan, field, turn.weights, Piece(row, first, stop, noise, -first, before), 0)
    if stop < plan.n:
        put(strips.partial, row, total)
    else:
        poke(strips.sums, row, lane_sum(total))


@piece
def _cut_rows(
    strips: CutRows, member: Member, plan: Rows, field: np.ndarray, s: Generator, turn: Turn
) -> Generator:
    marks, following = strips.marks[turn.number % 2], strips.marks[1 - turn.number % 2]
    if turn.number == 0:
        while mark(member, marks, s):
            pass
        meet(member)
    s = jumped(s, strips.jumps, 0)
    task, tasks, sent, unmarked = member.rank, len(strips.rows), 0, True
    while task < tasks or unmarked:
        idle = task >= tasks or not ready(member, strips.tasks, task)
        filling = task == member.rank  # a wait that says nothing of who is quicker
        if unmarked and idle and not filling:
            unmarked = mark(member, following, s)
            if unmarked:
                sent += 1
        else:
            begin(member, strips.tasks, task)
            for row in range(strips.rows[task, 0], strips.rows[task, 1]):
                _cut_row(strips, member, plan, field, row, turn)
            finish(member, task)
            task += member.size
    if member.rank:
        marks.cuts[member.rank] = moved_cut(member, following, sent)
    return s


@by_type({WholeRows: _whole_rows, CutRows: _cut_rows})
def _take_turn(
    strips: Strips, member: Member, plan: Rows, field: np.ndarray, s: Generator, turn: Turn
) -> Generator:
    raise NotImplementedError("compiled only")


@piece
def _measure(
    field: np.ndarray, sums: np.ndarray, meters: Meters, tile: int, out: np.ndarray
) -> None:
    start = 2 * (len(field) // 2 * tile // TILES)
    stop = 2 * (len(field) // 2 * (tile + 1) // TILES) if tile + 1 < TILES else len(field)
    own, bonds, probes = field[start:stop], len(meters.bond_shifts), len(meters.probes)
    for row in range(start, stop):
        out[0] += sums[row]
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
    s, turns = open_state(states[member.rank]), 0
    for step in range(len(out)):
        for sweep in range(every * len(weights)):
            w = sweep % len(weights)
            hops = Hops(weights[w, 0], weights[w, 1], weights[w, 2])
            for colour in range(strips.colours):
                s = _take_turn(strips, member, plan, field, s, Turn(hops, colour, turns))
                turns += 1
                meet(member)
        for tile in share(member, TILES):
            _measure(field, strips.sums, meters, tile, out[step, tile])
        if len(snapshots) and not member.rank:
            fold(field, snapshots[step])
        meet(member)
    close_state(states[member.rank], s)
