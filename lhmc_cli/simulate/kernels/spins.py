"""The rule for a unit vector s, whose density given its neighbours is exp(h·s).

Let θ be its angle to h. A rising map takes θ to a radius r, so that the tangent vector u of that
length is nearly a unit Gaussian in N − 1 dimensions. The update is eq:d20 on u, and Metropolis's
test on what is left. At ζ = 2 that is the reflection about h, which needs neither map nor test.

The field is N planes, one for each component, and each laid out as a scalar field is.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import (
    LANES,
    Real,
    any_less,
    deposit,
    fetch,
    floor,
    fma,
    gather,
    load,
    load_like,
    peek,
    poke,
    splat,
    sqrt,
    store,
    store_like,
    where_less,
    zero_like,
)
from lhmc_cli.simulate.kernels.clusters import Bonds, flip_signs
from lhmc_cli.simulate.kernels.noise import log, normals, uniforms
from lhmc_cli.simulate.kernels.plans import Local, Packs, Sites, Visit, force_on
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.updates import Weights

ROWS, KNOTS, CELLS = 128, 256, 512
WIDTH = 2 * LANES  # of the widest pack
NUDGE = 1e-100  # gives h a direction where it vanishes, and is lost in rounding elsewhere
_TINY = 1e-16  # the least 1 ± cos θ, and the least r²


class Sphere(NamedTuple):
    """With S² = 1 + 2|h|/N, row k of ``table`` serves 1 − 1/S² from k/ROWS on.

    It holds ρ = S tan(θ/2) at r = 0, ``spacing``, 2 ``spacing``, …, and the map is the broken line.
    For each row and each of CELLS steps in ρ/(1 + ρ), ``guess`` is the last knot below that.
    """

    components: int
    beta: float
    stride: int  # from one plane to the next
    table: np.ndarray
    guess: np.ndarray
    spacing: float
    h: np.ndarray  # this and the rest are scratch
    u: np.ndarray
    before: np.ndarray  # a plane
    after: np.ndarray


class Point(NamedTuple):
    """A place on the map."""

    r: Real
    height: Real  # 1 + cos θ
    sin: Real
    slope: Real  # dρ/dr, up to a constant


class Departure(NamedTuple):
    """eq:d20 gives u = kept (s − parallel h) + noise. The rest is for its ``arrival``."""

    kept: Real
    parallel: Real
    size: Real  # of h
    inverse: Real
    S: Real
    row: Real
    point: Point


@piece
def at_least(x: Real, least: float) -> Real:
    return where_less(least, x, x, least)


@piece
def _cell(x: Real, cells: int) -> Real:
    """The whole part of x ≥ 0, but within a table of so many cells even for a nan."""
    return floor(where_less(x, cells - 1.0, x, cells - 1.0))


@piece
def _from_angle(rule: Sphere, row: Real, S: Real, cos: Real) -> Point:
    height = at_least(1.0 + cos, _TINY)
    sin = sqrt(height * at_least(1.0 - cos, _TINY))
    rho, first = S * sin / height, (KNOTS + 1.0) * row
    place = gather(rule.guess, fma(row, CELLS, _cell(CELLS - CELLS / (1.0 + rho), CELLS)))
    place = where_less(gather(rule.table[1:], place), rho, place + 1.0, place)
    high = gather(rule.table[1:], place)
    while any_less(high, rho):  # which the last knot of a row ends
        place = where_less(high, rho, place + 1.0, place)
        high = gather(rule.table[1:], place)
    low = gather(rule.table, place)
    slope = high - low
    r = rule.spacing * (place - first + (rho - low) / slope)
    return Point(r, height, sin, slope)


@piece
def _from_radius(rule: Sphere, row: Real, S: Real, r: Real) -> Point:
    along = r * (1 / rule.spacing)
    k = _cell(along, KNOTS)
    place = fma(KNOTS + 1.0, row, k)
    low = gather(rule.table, place)
    slope = gather(rule.table[1:], place) - low
    rho = fma(along - k, slope, low)
    scale = (S + S) / fma(rho, rho, S * S)
    return Point(r, scale * S, scale * rho, slope)


@piece
def _accepts(rule: Sphere, size: Real, old: Point, new: Point, uniform: Real) -> Real:
    """Above 0 if it does. The true density of u, over the Gaussian one, is

    exp(|h| cos θ + r²/2) (sin θ/r)^(N − 2) (1 + cos θ) dρ/dr.
    """
    gain = fma(size, new.height - old.height, 0.5 * (new.r - old.r) * (new.r + old.r))
    gain = fma(rule.components - 2.0, log(new.sin * old.r / (old.sin * new.r)), gain)
    return gain - log(uniform * (old.height * old.slope) / (new.height * new.slope))


@piece
def departure(rule: Sphere, hh: Real, hs: Real, weights: Weights) -> Departure:
    size = sqrt(hh)
    inverse, S2 = 1.0 / size, fma(size, 2 / rule.components, 1.0)
    S, row = sqrt(S2), _cell(ROWS - ROWS / S2, ROWS)
    old = _from_angle(rule, row, S, hs * inverse)
    kept, parallel = weights.keep * old.r / old.sin, hs * inverse * inverse
    return Departure(kept, parallel, size, inverse, S, row, old)


@piece
def arrival(rule: Sphere, old: Departure, uu: Real, uh: Real, uniform: Real) -> tuple[Real, ...]:
    """The weights of s, u and h in the new spin. That of s is 1 if the move is rejected, else 0."""
    stray = uh * old.inverse  # the part of the noise that is not tangent, and is dropped
    new = _from_radius(rule, old.row, old.S, sqrt(at_least(fma(-stray, stray, uu), _TINY)))
    margin = _accepts(rule, old.size, old.point, new, uniform)
    of_s, of_u = where_less(0.0, margin, 0.0, 1.0), where_less(0.0, margin, new.sin / new.r, 0.0)
    of_h = where_less(0.0, margin, fma(-stray, of_u, new.height - 1.0) * old.inverse, 0.0)
    return of_s, of_u, of_h


@piece
def _noisy(
    rule: Sphere, local: Local, field: np.ndarray, at: Visit, hh: Real, hs: Real, weights: Weights
) -> Real:
    old = departure(rule, hh, hs, weights)
    uu = uh = zero_like(hh)
    for c in range(rule.components):
        h, s = load_like(rule.h, c * WIDTH, hh), load_like(field, c * rule.stride + at.position, hh)
        kick = weights.kick * load_like(local.noise, c * BLOCK + at.drawn, hh)
        u = fma(old.kept, fma(-old.parallel, h, s), kick)
        store_like(rule.u, c * WIDTH, u)
        uu, uh = fma(u, u, uu), fma(u, h, uh)
    uniform = fetch(local.uniform, at.drawn, at.lanes)
    of_s, of_u, of_h = arrival(rule, old, uu, uh, uniform)
    for c in range(rule.components):
        i = c * rule.stride + at.position
        h, u = load_like(rule.h, c * WIDTH, hh), load_like(rule.u, c * WIDTH, hh)
        deposit(field, i, fma(of_h, h, fma(of_u, u, of_s * load_like(field, i, hh))), at.lanes)
    return where_less(0.0, uniform, of_s, 0.0)  # none in empty lanes


@piece
def _reflect(rule: Sphere, field: np.ndarray, at: Visit, along: Real) -> None:
    """``along`` is h·s/h·h. A step of Newton's for 1/|s| keeps rounding from adding up."""
    unit = zero_like(along) + 1.5
    for c in range(rule.components):
        s = load_like(field, c * rule.stride + at.position, along)
        unit = fma(-0.5 * s, s, unit)
    of_h = (unit + unit) * along
    for c in range(rule.components):
        i = c * rule.stride + at.position
        h, s = load_like(rule.h, c * WIDTH, along), load_like(field, i, along)
        deposit(field, i, fma(of_h, h, -unit * s), at.lanes)


@piece
def visit_spin(
    rule: Sphere, plan: Sites | Packs, field: np.ndarray, at: Visit, weights: Weights
) -> Real:
    """The loops are short, so that each keeps its vectors in the processor's registers."""
    local, zero = plan.local, zero_like(fetch(field, at.position, at.lanes))
    for c in range(rule.components):
        force = force_on(plan, field, c * rule.stride, at.number, zero)
        store_like(rule.h, c * WIDTH, rule.beta * force)
    outside = (load_like(local.source, at.position, zero) if len(local.source) else zero) + NUDGE
    store_like(rule.h, 0, load_like(rule.h, 0, zero) + outside)
    hh = hs = zero
    for c in range(rule.components):
        h, s = (
            load_like(rule.h, c * WIDTH, zero),
            load_like(field, c * rule.stride + at.position, zero),
        )
        hh, hs = fma(h, h, hh), fma(h, s, hs)
    hh = at_least(hh, NUDGE**2)
    if weights.kick:
        return _noisy(rule, local, field, at, hh, hs, weights)
    _reflect(rule, field, at, hs / hh)
    return zero


@piece
def draw_for_spins(
    rule: Sphere, local: Local, state: np.ndarray, count: int, weights: Weights
) -> None:
    if weights.kick:
        for c in range(rule.components):
            normals(state, local.noise[c * BLOCK :], count)
        uniforms(state, local.uniform, count)


@piece
def flip_spins(rule: Sphere, bonds: Bonds, field: np.ndarray, state: np.ndarray) -> None:
    """Wolff's embedding: the components along a random axis are a scalar field with signs."""
    axis, square = rule.u, 0.0
    normals(state, axis, rule.components)
    for c in range(rule.components):
        square = fma(peek(axis, c), peek(axis, c), square)
    for c in range(rule.components):
        poke(axis, c, peek(axis, c) / sqrt(square))
    for i in range(0, len(rule.before), LANES):
        along = splat(0.0)
        for c in range(rule.components):
            along = fma(peek(axis, c), load(field, c * rule.stride + i), along)
        store(rule.before, i, along)
        store(rule.after, i, along)
    poke(bonds.values, 0, peek(axis, 0))  # the ghost points along the first component
    flip_signs(bonds, rule.after, state)
    for i in range(0, len(rule.before), LANES):
        change = load(rule.after, i) - load(rule.before, i)
        for c in range(rule.components):
            j = c * rule.stride + i
            store(field, j, fma(peek(axis, c), change, load(field, j)))
