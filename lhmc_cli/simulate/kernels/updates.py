"""The update of one site, given the force F on it: one for each action. The sweeps know neither.

Each takes a float, or a vector of sites that are not neighbours. ``site`` is (s, D, kind): a scale,
the diagonal of the quadratic action, and which row of the rule's table serves it. ``weights`` is
(1 − ζ, ζ, √(ζ(2 − ζ))). Each returns the new value, and 1 where a proposal was rejected.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from lhmc_cli.compiled.cache import INLINE, piece
from lhmc_cli.compiled.vectors import any_less, exp, floor, fma, gather, peek, where_less

DEGREE = 5
FORCES, KNOTS, REACH = 128, 512, 6.0  # intervals in a table of quantiles, and its last u


class Gaussian(NamedTuple):
    """The free field, where s = 1/√D."""

    draws: bool = False  # whether it needs a uniform number


class Cubic(NamedTuple):
    """u = z (1 + bz + cz²) with z = (φ − centre)/width, for a conditional with one well.

    A row of ``table`` is 1/F_max, and then those four as polynomials in |F|/F_max.
    """

    coupling: float
    table: np.ndarray
    draws: bool = True


class Quantiles(NamedTuple):
    """φ as a broken line in u, for any conditional.

    A row of ``table`` is 1/F_max, and then φ at each of KNOTS + 1 values of u, for each |F|.
    """

    coupling: float
    table: np.ndarray
    draws: bool = True


@piece
def _gaussian(
    rule: Any, site: Any, phi: Any, force: Any, pi: Any, uniform: Any, weights: Any
) -> Any:
    """eq:d20."""
    keep, zeta, kick = weights
    s = site[0]
    return fma(zeta * s * s, force, fma(keep, phi, kick * s * pi)), 0.0


@piece
def _mapped(rule: Any, site: Any, phi: Any, force: Any, pi: Any, uniform: Any, weights: Any) -> Any:
    """eq:d20 on u(φ), which is nearly a unit Gaussian; and Metropolis's test on what is left.

    The step in u is in detailed balance with exp(−u²/2). So the proposal is accepted with chance
    exp(−ΔS + Δu²/2) u′(φ)/u′(new), and that is exact for any rising u(φ).
    """
    s, D, kind = site
    sign = where_less(force, 0.0, -1.0, 1.0)  # the maps are for F ≥ 0, which includes −0
    y, squares, slope, new_slope = _propose(
        rule, kind, sign * force * s, sign * phi / s, pi, weights
    )
    new = sign * s * y
    quadratic = fma(0.25 * rule.coupling, fma(new, new, phi * phi), 0.5 * D)
    gain = fma(phi - new, fma(new + phi, quadratic, -force), squares)
    bar = uniform * new_slope
    least = fma(gain, fma(gain, fma(gain, 1 / 6, 0.5), 1.0), 1.0)  # never above exp(gain)
    if not any_less(slope * least, bar):
        return new, 0.0 * new
    chance = slope * exp(gain)
    return where_less(bar, chance, new, phi), where_less(bar, chance, 0.0, 1.0)


@piece
def _polynomial(table: np.ndarray, first: int, x: Any) -> Any:
    total = fma(peek(table, first), x, peek(table, first + 1))
    for k in range(2, DEGREE + 1):
        total = fma(total, x, peek(table, first + k))
    return total


@piece
def _by_cubic(rule: Any, kind: int, force: Any, phi: Any, pi: Any, weights: Any) -> Any:
    """The new φ, Δu²/2, and u′ before and after, up to a common factor."""
    table, row, size = rule.table, kind * rule.table.shape[1], DEGREE + 1
    far = force * peek(table, row)
    x = where_less(far, 1.0, far, 1.0)
    width, b = _polynomial(table, row + 1 + size, x), _polynomial(table, row + 1 + 2 * size, x)
    beyond = (far - x) * (1 / peek(table, row))
    centre = fma(beyond, width * width, _polynomial(table, row + 1, x))
    c, least = _polynomial(table, row + 1 + 3 * size, x), 0.36 * b * b
    c = where_less(c, least, least, c)  # u rises everywhere if 3c > b²
    z = (phi - centre) / width
    u, slope = z * fma(z, fma(z, c, b), 1.0), fma(z, fma(z, 3.0 * c, b + b), 1.0)
    v = fma(weights[0], u, weights[2] * pi)
    z = v * fma(v, fma(v, fma(b + b, b, -c), -b), 1.0)  # the inverse's Taylor series
    for _ in range(2):  # Chebyshev's method is of third order, and two steps nearly always do
        inverse = 1.0 / fma(z, fma(z, 3.0 * c, b + b), 1.0)
        step = fma(z, fma(z, fma(z, c, b), 1.0), -v) * inverse
        z = fma(-step, fma(step, fma(z, 3.0 * c, b) * inverse, 1.0), z)
    steps = 0 if any_less(1e-10, step * step) else 200
    while steps < 200:  # Newton's converges from anywhere on a rising cubic
        step = fma(z, fma(z, fma(z, c, b), 1.0), -v) / fma(z, fma(z, 3.0 * c, b + b), 1.0)
        z, steps = z - step, steps + 1 if any_less(1e-16, step * step) else 200
    new_slope = fma(z, fma(z, 3.0 * c, b + b), 1.0)
    return fma(width, z, centre), 0.5 * (v - u) * (v + u), slope, new_slope


@piece
def _knot(table: np.ndarray, place: Any, share: Any) -> Any:
    low = gather(table, place)
    return fma(share, gather(table, place + (KNOTS + 1.0)) - low, low)


@piece
def _by_quantiles(rule: Any, kind: int, force: Any, phi: Any, pi: Any, weights: Any) -> Any:
    """As ``_by_cubic``. Past the outer knots the line goes straight on."""
    table, row, spacing = rule.table, kind * rule.table.shape[1], 2 * REACH / KNOTS
    x = force * (FORCES * peek(table, row))
    x = where_less(x, FORCES - 1e-6, x, FORCES - 1e-6)
    share, first = x - floor(x), fma(floor(x), KNOTS + 1.0, row + 1.0)
    place, half = first, KNOTS // 2
    while half:
        place = where_less(
            phi, _knot(table, place + float(half), share), place, place + float(half)
        )
        half //= 2
    low = _knot(table, place, share)
    before = _knot(table, place + 1.0, share) - low
    u = fma(place - first + (phi - low) / before, spacing, -REACH)
    v = fma(weights[0], u, weights[2] * pi)
    along = (v + REACH) / spacing
    k = where_less(0.0, along, floor(where_less(along, KNOTS - 1.0, along, KNOTS - 1.0)), 0.0)
    low = _knot(table, first + k, share)
    after = _knot(table, first + k + 1.0, share) - low
    return fma(along - k, after, low), 0.5 * (v - u) * (v + u), after, before


def _propose(rule: Any, kind: Any, force: Any, phi: Any, pi: Any, weights: Any) -> Any:
    raise NotImplementedError("compiled only")


def update(rule: Any, site: Any, phi: Any, force: Any, pi: Any, uniform: Any, weights: Any) -> Any:
    raise NotImplementedError("compiled only")


@overload(_propose, jit_options=INLINE)
def _choose_map(rule, kind, force, phi, pi, weights):  # type: ignore[no-untyped-def]
    own = _by_cubic if rule.instance_class is Cubic else _by_quantiles
    return lambda rule, kind, force, phi, pi, weights: own(rule, kind, force, phi, pi, weights)


@overload(update, jit_options=INLINE)
def _choose_update(rule, site, phi, force, pi, uniform, weights):  # type: ignore[no-untyped-def]
    own = _gaussian if rule.instance_class is Gaussian else _mapped
    return lambda rule, site, phi, force, pi, uniform, weights: own(
        rule, site, phi, force, pi, uniform, weights
    )
