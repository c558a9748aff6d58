"""Sweeps of one chain, eight sites of a row at a time.

A row is the last axis, padded with zeros to a multiple of eight. Each function is eq:d20,
φ′ = keep·φ + hop·ΣF + kick·π, in the order of its scheme.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import by_type, piece
from lhmc_cli.compiled.vectors import (
    LANES,
    Real,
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
from lhmc_cli.simulate.kernels.stencils import EvenOdd, Hops, Lex, RandomLex, Rows

BLOCK = 512  # sites' worth of noise made at a time, to stay in the first-level cache

_right = shuffle(*range(1, 9))
_up1, _up2, _up4 = (shuffle(*range(8 - k, 16 - k)) for k in (1, 2, 4))
_last = shuffle(*[7] * 8)


@piece
def _across(plan: Rows, field: np.ndarray, row: int, j: int, total: Real) -> Real:
    """``total`` plus the neighbours in the other rows."""
    count = 2 * len(plan.shape) - 2  # known to the compiler, which unrolls the loop
    for k in range(count):
        total = total + load(field, peek(plan.across, row * count + k) + j)
    return total


@piece
def _scan(b: Real, t: float) -> Real:
    """y_i = b_i + t y_(i−1) within a vector, in three steps."""
    b = fma(t, _up1(0.0, b), b)
    b = fma(t * t, _up2(0.0, b), b)
    return fma(t * t * (t * t), _up4(0.0, b), b)


@piece
def _ends(n: int) -> tuple[int, Real, Real]:
    """The start of a row's last vector, and masks there for the real sites and the last site."""
    tail = (n - 1) // LANES * LANES
    real = where_less(ramp(), n - tail, 1.0, 0.0)
    return tail, real, where_less(ramp(), n - tail - 1, 0.0, real)


class Piece(NamedTuple):
    """The sites of a row from ``first`` up to ``stop``. Their noise is from ``drawn`` on.

    An update returns ``total`` plus their new values, in lanes.
    """

    row: int
    first: int
    stop: int
    noise: np.ndarray
    drawn: int
    total: Real


@piece
def lex_row(plan: Lex | RandomLex, field: np.ndarray, weights: Hops, at: Piece, _: int) -> Real:
    """All that a site needs is known in advance but its left neighbour: a linear recurrence."""
    keep, hop, kick = weights
    row, start, stop, noise, drawn, total = at
    base, (tail, real, last) = row * field.shape[1], _ends(plan.n)
    powers = _scan(where_less(ramp(), 1.0, hop, 0.0), hop)  # hop, hop², … hop⁸
    eighth, wrap = _last(powers, powers), hop * last
    carry, here = splat(peek(field, base + (start or plan.n) - 1)), load(field, base + start)
    for j in range(start, min(stop, tail), LANES):
        ahead = load(field, base + j + LANES)
        own = fma(keep, here, kick * load(noise, drawn + j))
        y = _scan(fma(hop, _across(plan, field, row, j, _right(here, ahead)), own), hop)
        new = fma(powers, carry, y)
        store(field, base + j, new)
        total = total + new
        carry, here = fma(eighth, carry, _last(y, y)), ahead
    if stop == plan.n:
        own = fma(keep, here, kick * load(noise, drawn + tail))
        y = _scan(fma(hop, _across(plan, field, row, tail, _right(here, 0.0)), own), hop)
        y = fma(powers, carry, y) * real
        # The last site's right neighbour is the first, which has its new value.
        new = fma(wrap, peek(field, base) if tail else first(y), y)
        store(field, base + tail, new)
        total = total + new
    return total


@piece
def even_odd_row(plan: EvenOdd, field: np.ndarray, weights: Hops, at: Piece, colour: int) -> Real:
    """Always a whole row, which is stored as two: its sites at even x, then those at odd x."""
    keep, hop, kick = weights
    row, stride, (tail, real, last) = at.row, field.shape[1], _ends(plan.n)
    odd = peek(plan.parity, row) ^ colour
    base, other = (2 * row + odd) * stride, (2 * row + 1 - odd) * stride
    # One neighbour in the row has the same index, and the other the next or last.
    edge, lane = (tail, last) if odd else (0, where_less(ramp(), 1.0, 1.0, 0.0))
    wrapped = peek(field, other if odd else other + plan.n - 1)
    total = at.total
    for j in range(0, tail + 1, LANES):
        side = load(field, other + j + 2 * odd - 1)
        if j == edge:
            side = where_less(0.0, lane, wrapped, side)
        force = _across(plan, field, row, odd * stride + j, side + load(field, other + j))
        own = fma(keep, load(field, base + j), kick * load(at.noise, at.drawn + j))
        new = fma(hop, force, own)
        if j == tail:
            new = new * real
        store(field, base + j, new)
        total = total + new
    return total


@by_type({Lex: lex_row, RandomLex: lex_row, EvenOdd: even_odd_row})
def update_row(plan: Rows, field: np.ndarray, weights: Hops, at: Piece, colour: int) -> Real:
    raise NotImplementedError("compiled only")


@piece
def noise_group(n: int) -> int:
    """The rows of n sites whose noise is made together."""
    return max(1, BLOCK // n)


@piece
def sweep(plan: Rows, field: np.ndarray, state: np.ndarray, weights: Hops, colours: int) -> None:
    n, rows, group = plan.n, len(field) // colours, noise_group(plan.n)
    for colour in range(colours):
        for start in range(0, rows, group):
            stop = min(start + group, rows)
            normals(state, plan.noise, (stop - start) * n)
            for row in range(start, stop):
                at = Piece(row, 0, n, plan.noise, (row - start) * n, splat(0.0))
                update_row(plan, field, weights, at, colour)


class Rotation(NamedTuple):
    shift: int
    n: int
    straddle: int  # where a vector straddles the row's end
    before: Real  # its lanes that lie before the end
    tail: int
    real: Real


@piece
def rotation(shift: int, n: int) -> Rotation:
    straddle = (n - shift) // LANES * LANES
    tail, real, _ = _ends(n)
    before = where_less(ramp(), n - shift - straddle, 1.0, 0.0)
    return Rotation(shift, n, straddle, before, tail, real)


@piece
def rotated(field: np.ndarray, base: int, j: int, how: Rotation) -> Real:
    """Sites j + shift, j + shift + 1, … (mod n) of the row at ``base``; zeros past its end."""
    shift, n, straddle, before, tail, real = how
    values = load(field, base + j + shift - (0 if j < straddle else n))
    if j == straddle:
        values = where_less(0.0, before, load(field, base + j + shift), values)
    return values * real if j == tail else values


@piece
def move_origin(
    plan: RandomLex, field: np.ndarray, spare: np.ndarray, state: np.ndarray, draw: bool
) -> tuple[np.ndarray, np.ndarray]:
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
    how = rotation(shift, plan.n)
    for row in range(rows):
        base = peek(source, row) * stride
        for j in range(0, stride, LANES):
            store(spare, row * stride + j, rotated(field, base, j, how))
    return spare, field
