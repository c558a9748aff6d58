"""Sweeps of one chain, eight sites of a row at a time.

A row is the last axis, padded with zeros to a multiple of eight. Each function is eq:d20,
φ′ = keep·φ + hop·ΣF + kick·π, in the order of its scheme.
"""

from typing import Any

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import (
    LANES,
    first,
    fma,
    load,
    peek,
    ramp,
    shuffle,
    splat,
    store,
    where_less,
)
from lhmc_cli.simulate.kernels.noise import normals, uniforms

BLOCK = 512  # sites' worth of noise made at a time, to stay in the first-level cache

_right = shuffle(*range(1, 9))
_up1, _up2, _up4 = (shuffle(*range(8 - k, 16 - k)) for k in (1, 2, 4))
_last = shuffle(*[7] * 8)
_doubled = shuffle(0, 0, 1, 1, 2, 2, 3, 3)
_alternate = shuffle(0, 8, 0, 8, 0, 8, 0, 8)


@piece
def _across(field: np.ndarray, across: np.ndarray, row: int, j: int, total: Any) -> Any:
    """``total`` plus the neighbours in the other rows."""
    for k in range(across.shape[1]):
        total = total + load(field, peek(across, row * across.shape[1] + k) + j)
    return total


@piece
def _scan(b: Any, t: float) -> Any:
    """y_i = b_i + t y_(i−1) within a vector, in three steps."""
    b = fma(t, _up1(0.0, b), b)
    b = fma(t * t, _up2(0.0, b), b)
    return fma(t * t * (t * t), _up4(0.0, b), b)


@piece
def _ends(n: int) -> Any:
    """The start of a row's last vector, and masks there for the real sites and the last site."""
    tail = (n - 1) // LANES * LANES
    real = where_less(ramp(), n - tail, 1.0, 0.0)
    return tail, real, where_less(ramp(), n - tail - 1, 0.0, real)


@piece
def lex(plan: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> None:
    """All that a site needs is known in advance but its left neighbour: a linear recurrence."""
    keep, hop, kick = weights
    n, across, noise = plan.n, plan.across, plan.noise
    rows, stride = field.shape
    tail, real, last = _ends(n)
    powers = _scan(where_less(ramp(), 1.0, hop, 0.0), hop)  # hop, hop², … hop⁸
    eighth, wrap = _last(powers, powers), hop * last
    group = max(1, BLOCK // n)
    for start in range(0, rows, group):
        stop = min(start + group, rows)
        normals(state, noise, (stop - start) * n)
        for row in range(start, stop):
            base, drawn = row * stride, (row - start) * n
            carry, here = splat(peek(field, base + n - 1)), load(field, base)
            for j in range(0, tail, LANES):
                ahead = load(field, base + j + LANES)
                own = fma(keep, here, kick * load(noise, drawn + j))
                y = _scan(fma(hop, _across(field, across, row, j, _right(here, ahead)), own), hop)
                store(field, base + j, fma(powers, carry, y))
                carry, here = fma(eighth, carry, _last(y, y)), ahead
            own = fma(keep, here, kick * load(noise, drawn + tail))
            y = _scan(fma(hop, _across(field, across, row, tail, _right(here, 0.0)), own), hop)
            y = fma(powers, carry, y) * real
            # The last site's right neighbour is the first, which has its new value.
            store(field, base + tail, fma(wrap, peek(field, base) if tail else first(y), y))


@piece
def even_odd(plan: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> None:
    """Every lane is computed, and those of the right colour are kept."""
    keep, hop, kick = weights
    n, across, noise = plan.n, plan.across, plan.noise
    rows, stride = field.shape
    tail, real, last = _ends(n)
    half, group = n // 2, max(1, 2 * BLOCK // n)
    for colour in range(2):
        for start in range(0, rows, group):
            stop = min(start + group, rows)
            normals(state, noise, (stop - start) * half)
            for row in range(start, stop):
                base, drawn = row * stride, (row - start) * half
                odd = float(peek(plan.parity, row) ^ colour)
                moving = _alternate(splat(1.0 - odd), odd)
                behind, here = splat(peek(field, base + n - 1)), load(field, base)
                wrap = last * first(here)
                for j in range(0, tail + 1, LANES):
                    if j < tail:
                        ahead = load(field, base + j + LANES)
                        right = _right(here, ahead)
                    else:
                        ahead, right, moving = here, _right(here, 0.0) + wrap, moving * real
                    pi = load(noise, drawn + (j >> 1))
                    own = fma(keep, here, kick * _doubled(pi, pi))
                    new = fma(hop, _across(field, across, row, j, _up1(behind, here) + right), own)
                    store(field, base + j, where_less(0.0, moving, new, here))
                    behind, here = here, ahead


@piece
def rotated(field: np.ndarray, base: int, j: int, shift: int, n: int) -> Any:
    """Sites j + shift, j + shift + 1, … (mod n) of the row at ``base``; zeros past its end."""
    before = load(field, base + min(j + shift, n))
    after = load(field, base + max(j + shift - n, -LANES))
    return where_less(ramp(), n - j, where_less(ramp(), n - j - shift, before, after), 0.0)


@piece
def move_origin(plan: Any, field: np.ndarray, spare: np.ndarray, state: Any, draw: bool) -> None:
    """Copy the field to ``spare``, translated to start at a random site, or else at site 0."""
    shape, origin, source = plan.shape, plan.origin, plan.source
    rows, stride = field.shape
    if draw:
        uniforms(state, plan.noise, len(shape))
    source[0], count, shift = 0, 1, 0
    for mu in range(len(shape)):
        extent = shape[mu]
        target = int(plan.noise[mu] * extent) if draw else 0
        shift = target - origin[mu] + (extent if target < origin[mu] else 0)
        origin[mu] = target
        if mu < len(shape) - 1:  # extend the table of source rows by this axis
            for i in range(count - 1, -1, -1):
                outer = source[i] * extent
                for x in range(extent):
                    source[i * extent + x] = (
                        outer + x + shift - (extent if x + shift >= extent else 0)
                    )
            count *= extent
    for row in range(rows):
        base = peek(source, row) * stride
        for j in range(0, stride, LANES):
            store(spare, row * stride + j, rotated(field, base, j, shift, plan.n))
