"""Swendsen and Wang's update of the signs, which are an Ising model (Brower and Tamayo, 1989).

An edge is bound with chance 1 − exp(−2Wφφ′), and each cluster gets a random sign. Node 0 is a ghost
that never flips. Its edges to the sites are the source, and site i is node i + 1.

Bonds between consecutive nodes make runs, which need no search. The other bonds join runs in a
forest, in which a parent never comes after its child.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import LANES, less_bits, load, peek, poke, store, where_less
from lhmc_cli.simulate.kernels.noise import (
    close_state,
    open_state,
    radius_squared,
    uniforms,
    xoshiro,
)

WORD = 64  # edges whose bonds are drawn together; the lists are padded to whole words
# For each byte of bonds, how many runs have begun up to each of its nodes.
_BREAKS = np.cumsum(~np.arange(2**LANES)[:, None] >> np.arange(LANES) & 1, axis=1, dtype=np.uint64)


class Bonds(NamedTuple):
    """A strength is 4W: an edge is bound if 2E < 4Wφφ′, for E of a unit exponential."""

    place: np.ndarray  # the position of each site in the field
    along: np.ndarray  # the strength between each node and the one before
    later: np.ndarray  # the two nodes of each other link
    earlier: np.ndarray
    strength: np.ndarray
    straight: np.ndarray  # whether eight edges have consecutive nodes at both ends
    values: np.ndarray  # of the nodes; this and the rest are scratch
    run: np.ndarray
    parent: np.ndarray
    sign: np.ndarray  # of each run
    products: np.ndarray
    pairs: np.ndarray  # of runs that are still to be joined


@piece
def _label_runs(bonds: Bonds, state: np.ndarray) -> int:
    """Their number."""
    s, values, count = open_state(state), bonds.values, -1
    for i in range(0, len(bonds.along), LANES):
        word, s = xoshiro(s)
        pull = load(bonds.along, i) * load(values, i) * load(values, i - 1)
        row = LANES * less_bits(radius_squared(word), pull)
        store(bonds.run, i, load(_BREAKS, row) + count)
        count += int(np.int64(peek(_BREAKS, row + LANES - 1)))
    close_state(state, s)
    return count + 1


@piece
def _root(parent: np.ndarray, run: int) -> int:
    """Two steps nearly always reach it, and taking them blindly spares a branch."""
    run = peek(parent, peek(parent, run))
    while peek(parent, run) != run:
        run = peek(parent, run)
    return run


@piece
def _join(parent: np.ndarray, a: int, b: int) -> None:
    first, second = _root(parent, a), _root(parent, b)
    root = min(first, second)
    for run in (max(first, second), a, b):
        poke(parent, run, root)


@piece
def _adopt(bonds: Bonds, state: np.ndarray) -> int:
    """Make the earliest run that each is bound to its parent. Most have just one, and so need no
    search and no branch. Any other goes into ``pairs``, and their number is returned.
    """
    pending = 0
    s, values = open_state(state), bonds.values
    for start in range(0, len(bonds.strength), WORD):
        bound = 0
        for k in range(start, start + WORD, LANES):
            if peek(bonds.straight, k // LANES):
                products = load(values, peek(bonds.later, k)) * load(values, peek(bonds.earlier, k))
            else:
                for lane in range(LANES):
                    a, b = peek(bonds.later, k + lane), peek(bonds.earlier, k + lane)
                    poke(bonds.products, lane, peek(values, a) * peek(values, b))
                products = load(bonds.products, 0)
            word, s = xoshiro(s)
            pull = load(bonds.strength, k) * products
            bound |= less_bits(radius_squared(word), pull) << (k - start)
        while bound:
            k = start + trailing_zeros(bound)
            bound &= bound - 1
            child = np.uint32(peek(bonds.run, peek(bonds.later, k)))
            new, old = np.uint32(peek(bonds.run, peek(bonds.earlier, k))), peek(bonds.parent, child)
            poke(bonds.parent, child, min(old, new))
            poke(bonds.pairs, 2 * pending, old)
            poke(bonds.pairs, 2 * pending + 1, new)
            pending += (old != child) & (old != new)
    close_state(state, s)
    return pending


@piece
def draw_signs(bonds: Bonds, state: np.ndarray) -> None:
    """From ``values``, a factor of ±1 for each run."""
    runs = _label_runs(bonds, state)
    for run in range(runs):
        poke(bonds.parent, run, run)
    pending = _adopt(bonds, state)
    for run in range(runs):
        poke(bonds.parent, run, peek(bonds.parent, peek(bonds.parent, run)))
    for k in range(pending):
        _join(bonds.parent, peek(bonds.pairs, 2 * k), peek(bonds.pairs, 2 * k + 1))
    uniforms(state, bonds.sign, runs)
    for run in range(0, runs, LANES):
        store(bonds.sign, run, where_less(load(bonds.sign, run), 0.5, -1.0, 1.0))
    poke(bonds.sign, 0, 1.0)
    for run in range(runs):
        poke(bonds.sign, run, peek(bonds.sign, peek(bonds.parent, run)))


@piece
def flip_signs(bonds: Bonds, field: np.ndarray, state: np.ndarray) -> None:
    """Of one chain (V,), or of each of eight (V, 8) in turn."""
    chains = field.shape[-1] if field.ndim == 2 else 1
    for chain in range(chains):
        for i in range(len(bonds.place)):
            poke(bonds.values, i + 1, peek(field, peek(bonds.place, i) * chains + chain))
        draw_signs(bonds, state)
        for i in range(len(bonds.place)):
            new = peek(bonds.sign, peek(bonds.run, i + 1)) * peek(bonds.values, i + 1)
            poke(field, peek(bonds.place, i) * chains + chain, new)
