"""Sweeps one site at a time: in any order from a table, or at random.

A row of ``plan.table`` is the position of a site and then of its neighbours. The field is flat,
or of shape (V, 8) for eight chains that move together, one in each lane.
"""

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import LANES, Real, floor, fma, get, peek, put, splat, where_less
from lhmc_cli.simulate.kernels.noise import normals, uniforms
from lhmc_cli.simulate.kernels.stencils import Hops, Lanes, Ordered, Random, RandomLexLanes


@piece
def _update(field: np.ndarray, table: np.ndarray, i: int, pi: Real, weights: Hops) -> None:
    """eq:d20. The last neighbour is the one most likely to have only just changed."""
    keep, hop, kick = weights
    width = table.shape[1]
    x = peek(table, i * width)
    total = fma(keep, get(field, x), kick * pi)
    for k in range(1, width, 2):
        total = fma(hop, get(field, peek(table, i * width + k)), total)
        total = fma(hop, get(field, peek(table, i * width + k + 1)), total)
    put(field, x, total)


@piece
def in_order(
    plan: Ordered | Lanes | RandomLexLanes, field: np.ndarray, state: np.ndarray, weights: Hops
) -> None:
    table, noise = plan.table, plan.noise
    block = len(noise)
    for start in range(0, len(table), block):
        count = min(block, len(table) - start)
        normals(state, noise, count * (noise.size // block))
        for i in range(count):
            _update(field, table, start + i, get(noise, i), weights)


@piece
def at_random(plan: Random, field: np.ndarray, state: np.ndarray, weights: Hops) -> None:
    """V hits, each at a site of its own choosing and with fresh noise.

    Neighbours come from the table of rows, since one of sites would not stay in the cache.
    """
    keep, hop, kick = weights
    n, noise, axes = plan.n, plan.noise, len(plan.shape) - 1
    volume, stride = len(plan.across) * n, len(field) // len(plan.across)
    per_site = 1 / n
    for start in range(0, volume, len(noise)):
        count = min(len(noise), volume - start)
        uniforms(state, plan.picks, count)
        normals(state, noise, count)
        for i in range(count):
            site = int(peek(plan.picks, i) * volume)
            row = int((site + 0.5) * per_site) if axes else 0
            j = site - row * n
            x = row * stride + j
            along = (x + (1 if j < n - 1 else 1 - n), x - (1 if j else 1 - n))
            total = fma(keep, get(field, x), kick * get(noise, i))
            for side in range(2):
                for mu in range(axes):
                    base = peek(plan.across, (2 * row + side) * axes + mu)
                    total = fma(hop, get(field, base + j), total)
                total = fma(hop, get(field, along[side]), total)
            put(field, x, total)


@piece
def move_origins(
    plan: RandomLexLanes, field: np.ndarray, spare: np.ndarray, state: np.ndarray, draw: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Translate each lane to start at a random site of its own, or else at site 0.

    Each pass moves the lanes whose shift has one binary digit set, from one array to the other.
    Returns the array that ends up with the field, and the other.
    """
    volume, row = len(field), 0
    if draw:
        uniforms(state, plan.noise, LANES * len(plan.shape))
    for mu in range(len(plan.shape)):
        extent = plan.shape[mu]
        target = floor(get(plan.noise, mu) * float(extent)) if draw else splat(0.0)
        shift = target - get(plan.origin, mu)
        shift = where_less(shift, 0.0, shift + float(extent), shift)
        put(plan.origin, mu, target)
        digit = 1
        while 2 * digit < extent:
            digit *= 2
        while digit:
            for x in range(volume):
                moved = get(field, peek(plan.hops, row * volume + x))
                put(spare, x, where_less(shift, float(digit), get(field, x), moved))
            shift = where_less(shift, float(digit), shift, shift - float(digit))
            field, spare, digit, row = spare, field, digit // 2, row + 1
    return field, spare
