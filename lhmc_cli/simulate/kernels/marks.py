"""Where each thread's noise starts, when every row is cut between the threads.

A piece of a row is too short to repay a jump. So scouts step through the words of the next sweep,
and leave a copy of the generator at each cut. Whichever threads would otherwise wait send them.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.team import Member, claim
from lhmc_cli.compiled.vectors import LANES, reserve
from lhmc_cli.simulate.kernels.jumps import jumped
from lhmc_cli.simulate.kernels.noise import PAIR, Generator, close_state, xoshiro

SCOUTS = 4  # in a party. They step side by side, since one alone would wait on its own last step
_NEXT = 1  # the jump from any scout to the next. One that is repeated has its branches foreseen
_AHEAD = 4  # marks, which are two rows
_MOST_MOVED = 0.4  # of a strip's even width, by which either of its ends may move
_UNFAIR = 0.4  # of an even share of the parties, by which a thread may miss it and keep its strip


class Marks(NamedTuple):
    """Of one sweep."""

    cuts: np.ndarray  # the first site of each thread, and then the row's end
    states: np.ndarray  # for each thread and row, the generators of its radii and of its angles
    jumps: np.ndarray  # to the first row of each scout


@piece
def _leave(state: np.ndarray, s: Generator) -> None:
    """And ask for the same mark of a later row, which another core last read."""
    close_state(state, s)
    for i in range(0, state.size, LANES):
        reserve(state, _AHEAD * state.size + i)


@piece
def _send(marks: Marks, s: Generator, party: int) -> None:
    cuts, states, jumps = marks
    rows, first = states.shape[1] // len(jumps), SCOUTS * party
    a = jumped(s, jumps, first)
    b = jumped(a, jumps, _NEXT)
    c = jumped(b, jumps, _NEXT)
    d = jumped(c, jumps, _NEXT)
    for row in range(first * rows, (first + 1) * rows):
        for half in range(2):
            for owner in range(len(states)):
                _leave(states[owner, row, half], a)
                _leave(states[owner, row + rows, half], b)
                _leave(states[owner, row + 2 * rows, half], c)
                _leave(states[owner, row + 3 * rows, half], d)
                for _ in range(cuts[owner], cuts[owner + 1], PAIR):
                    a, b, c, d = xoshiro(a)[1], xoshiro(b)[1], xoshiro(c)[1], xoshiro(d)[1]


@piece
def mark(member: Member, marks: Marks, s: Generator) -> bool:
    """Send a party through the sweep that starts with ``s``, and say whether one was left."""
    parties = len(marks.jumps) // SCOUTS
    party = claim(member, parties)
    if party < parties:
        _send(marks, s, party)
    return party < parties


@piece
def moved_cut(member: Member, marks: Marks, sent: int) -> int:
    """Cores differ in speed. So a thread that had time to send many parties takes some sites from
    the one before it, and one that sent few gives some back.
    """
    width, cut = marks.cuts[member.size] // member.size, marks.cuts[member.rank]
    fair = len(marks.jumps) / SCOUTS / member.size
    if abs(sent - fair) <= _UNFAIR * fair:
        return cut
    moved = cut - PAIR if sent > fair else cut + PAIR
    return moved if abs(moved - member.rank * width) < _MOST_MOVED * width else cut
