"""Wolff's single clusters (1989), for a scalar field or for spins.

The components along a random axis are an Ising model. A cluster grows from a random site with the
bonds of ``clusters.py``, and is reflected. A source decides on that by Metropolis's test.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import LANES, fma, peek, poke, prefetch, sqrt, store
from lhmc_cli.simulate.kernels.noise import (
    close_state,
    normals,
    open_state,
    radius_squared,
    uniforms,
    xoshiro,
)

STOCK = 256  # exponentials that are made at a time, beyond those of one site
_AHEAD = 3  # places in the queue, from which a site's edges are fetched into the cache


class Singles(NamedTuple):
    """So many ``clusters`` in a move. Sites have the numbers of their positions in the field."""

    clusters: int
    axis: np.ndarray  # a number for each component
    stride: int  # from one component to the next
    start: np.ndarray
    neighbour: np.ndarray
    strength: np.ndarray  # 4W, for each edge or one for all, which leaves more room in the cache
    source: np.ndarray
    joined: np.ndarray  # whether a site is in the cluster; this and the rest are scratch
    queue: np.ndarray
    along: np.ndarray  # the component of each site in the queue
    stock: np.ndarray  # of 2E, for E of a unit exponential


@piece
def _restock(stock: np.ndarray, state: np.ndarray) -> int:
    s = open_state(state)
    for i in range(0, len(stock), LANES):
        word, s = xoshiro(s)
        store(stock, i, radius_squared(word))
    close_state(state, s)
    return len(stock)


@piece
def _along(singles: Singles, field: np.ndarray, site: int, N: int) -> float:
    total = peek(singles.axis, 0) * peek(field, site)
    for c in range(1, N):
        total = fma(peek(singles.axis, c), peek(field, c * singles.stride + site), total)
    return total


@piece
def _grow(
    singles: Singles, field: np.ndarray, state: np.ndarray, left: int, N: int
) -> tuple[int, int]:
    """From the queue's first site. Its size, and what is left of the stock.

    Each neighbour is written past the end of the queue, which moves on only if it is bound. That
    spares a branch which the processor could not foresee.
    """
    done, size, spacing = 0, 1, min(len(singles.strength) - 1, 1)
    while done < size:
        x, pull = peek(singles.queue, done), peek(singles.along, done)
        first, stop = peek(singles.start, x), peek(singles.start, x + 1)
        prefetch(singles.start, peek(singles.queue, min(done + 2 * _AHEAD, size - 1)))
        coming = peek(singles.queue, min(done + _AHEAD, size - 1))
        prefetch(singles.neighbour, peek(singles.start, coming))
        if left <= stop - first:
            left = _restock(singles.stock, state)
        for k in range(first, stop):
            y, left = peek(singles.neighbour, k), left - 1
            along, joined = _along(singles, field, y, N), peek(singles.joined, y)
            strength = peek(singles.strength, k * spacing)
            bound = int(peek(singles.stock, left) < strength * pull * along)
            poke(singles.queue, size, y)
            poke(singles.along, size, along)
            poke(singles.joined, y, joined | bound)
            size += bound & (joined ^ 1)
        done += 1
    return size, left


@piece
def _flip_some(singles: Singles, field: np.ndarray, state: np.ndarray, N: int) -> int:
    axis, flipped, left = singles.axis, 0, 0
    for _ in range(singles.clusters):
        uniforms(state, axis, 1)
        x, square = int(peek(axis, 0) * len(singles.joined)), 0.0
        normals(state, axis, N)
        for c in range(N):
            square = fma(peek(axis, c), peek(axis, c), square)
        for c in range(N):
            poke(axis, c, peek(axis, c) / sqrt(square))
        poke(singles.queue, 0, x)
        poke(singles.along, 0, _along(singles, field, x, N))
        poke(singles.joined, x, 1)
        size, left = _grow(singles, field, state, left, N)
        cost, left = 0.0, left - 1
        for i in range(size if len(singles.source) else 0):
            cost = fma(peek(singles.source, peek(singles.queue, i)), peek(singles.along, i), cost)
        factor = -2.0 if 4 * peek(axis, 0) * cost <= peek(singles.stock, left) else 0.0
        for i in range(size):
            x, change = peek(singles.queue, i), factor * peek(singles.along, i)
            poke(singles.joined, x, 0)
            for c in range(N):
                at = c * singles.stride + x
                poke(field, at, fma(change, peek(axis, c), peek(field, at)))
        flipped += size
    return flipped


@piece
def flip_singles(singles: Singles, field: np.ndarray, state: np.ndarray) -> int:
    """How many sites were in them. For the usual N, the compiler unrolls the loops."""
    if len(singles.axis) == 3:
        return _flip_some(singles, field, state, 3)
    if len(singles.axis) == 1:
        return _flip_some(singles, field, state, 1)
    return _flip_some(singles, field, state, len(singles.axis))
