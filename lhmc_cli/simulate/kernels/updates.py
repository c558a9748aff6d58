"""The update of one number, given the force F on it: one rule for each action.

Each takes a float, or a vector of sites that are not neighbours. It returns the new value, and 1
where a proposal was rejected. The sweeps know nothing of the action.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import by_type, piece
from lhmc_cli.compiled.vectors import (
    Real,
    any_less,
    exp,
    floor,
    fma,
    gather,
    peek,
    sqrt,
    where_less,
)

DEGREE = 5
FORCES, KNOTS, REACH = 128, 512, 6.0  # intervals in a table of quantiles, and its last u
RISING = 0.36  # the least c/b² of a cubic map; it rises everywhere from 1/3
_TERMS = DEGREE + 1
_CENTRE, _WIDTH, _B, _C = (1 + k * _TERMS for k in range(4))  # where each starts in a row
_NEWTON_STEPS = 200
# In equilibrium a site has this much more action than at its mode once in 1e21 updates, which is
# rarer than the largest noise that is ever drawn.
_LOST = 50.0
_DOUBTFUL = 5.0  # the loss in a proposal from which that is checked


class Weights(NamedTuple):
    """Of eq:d20: 1 − ζ, ζ and √(ζ(2 − ζ))."""

    keep: float
    zeta: float
    kick: float


class Site(NamedTuple):
    scale: Real
    diagonal: float  # of the quadratic action
    kind: int  # the row of the rule's table that serves it


class Noise(NamedTuple):
    normal: Real
    uniform: Real


class Proposal(NamedTuple):
    """The slopes are du/dφ, up to a common factor."""

    value: Real
    squares: Real  # Δu²/2
    slope: Real
    new_slope: Real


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
def _polynomial(table: np.ndarray, first: int, x: Real) -> Real:
    total = fma(peek(table, first), x, peek(table, first + 1))
    for k in range(2, _TERMS):
        total = fma(total, x, peek(table, first + k))
    return total


@piece
def _by_cubic(
    rule: Cubic, kind: int, force: Real, phi: Real, pi: Real, weights: Weights
) -> Proposal:
    table, row = rule.table, kind * rule.table.shape[1]
    far = force * peek(table, row)
    x = where_less(far, 1.0, far, 1.0)
    width, b = _polynomial(table, row + _WIDTH, x), _polynomial(table, row + _B, x)
    beyond = (far - x) * (1 / peek(table, row))
    centre = fma(beyond, width * width, _polynomial(table, row + _CENTRE, x))
    c, least = _polynomial(table, row + _C, x), RISING * b * b
    c = where_less(c, least, least, c)
    z = (phi - centre) / width
    u, slope = z * fma(z, fma(z, c, b), 1.0), fma(z, fma(z, 3.0 * c, b + b), 1.0)
    v = fma(weights.keep, u, weights.kick * pi)
    z = v * fma(v, fma(v, fma(b + b, b, -c), -b), 1.0)  # the inverse's Taylor series
    for _ in range(2):  # Chebyshev's method is of third order, and two steps nearly always do
        inverse = 1.0 / fma(z, fma(z, 3.0 * c, b + b), 1.0)
        step = fma(z, fma(z, fma(z, c, b), 1.0), -v) * inverse
        z = fma(-step, fma(step, fma(z, 3.0 * c, b) * inverse, 1.0), z)
    left = _NEWTON_STEPS if any_less(1e-10, step * step) else 0
    while left:  # Newton's converges from anywhere on a rising cubic
        step = fma(z, fma(z, fma(z, c, b), 1.0), -v) / fma(z, fma(z, 3.0 * c, b + b), 1.0)
        z = z - step
        left = left - 1 if any_less(1e-16, step * step) else 0
    new_slope = fma(z, fma(z, 3.0 * c, b + b), 1.0)
    return Proposal(fma(width, z, centre), 0.5 * (v - u) * (v + u), slope, new_slope)


@piece
def _knot(table: np.ndarray, place: Real, share: Real) -> Real:
    low = gather(table, place)
    return fma(share, gather(table, place + (KNOTS + 1.0)) - low, low)


@piece
def _by_quantiles(
    rule: Quantiles, kind: int, force: Real, phi: Real, pi: Real, weights: Weights
) -> Proposal:
    """Past the outer knots the line goes straight on."""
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
    v = fma(weights.keep, u, weights.kick * pi)
    along = (v + REACH) / spacing
    k = where_less(0.0, along, floor(where_less(along, KNOTS - 1.0, along, KNOTS - 1.0)), 0.0)
    low = _knot(table, first + k, share)
    after = _knot(table, first + k + 1.0, share) - low
    return Proposal(fma(along - k, after, low), 0.5 * (v - u) * (v + u), after, before)


@by_type({Cubic: _by_cubic, Quantiles: _by_quantiles})
def _propose(
    rule: Cubic | Quantiles, kind: int, force: Real, phi: Real, pi: Real, weights: Weights
) -> Proposal:
    raise NotImplementedError("compiled only")


@piece
def _gaussian(
    rule: Gaussian, site: Site, phi: Real, force: Real, noise: Noise, weights: Weights
) -> tuple[Real, Real]:
    """eq:d20."""
    s = site.scale
    own = fma(weights.keep, phi, weights.kick * s * noise.normal)
    return fma(weights.zeta * s * s, force, own), 0.0


@piece
def _gain(coupling: float, D: float, force: Real, phi: Real, new: Real, besides: Real) -> Real:
    """S(φ) − S(new), and something ``besides``."""
    quadratic = fma(0.25 * coupling, fma(new, new, phi * phi), 0.5 * D)
    return fma(phi - new, fma(new + phi, quadratic, -force), besides)


@piece
def _mode(coupling: float, D: float, force: Real) -> Real:
    """The largest root of λφ³ + Dφ = F for F ≥ 0, by Newton's method from above."""
    y = sqrt((max(-D, 0.0) + sqrt(coupling) * force) / coupling) + sqrt(1.0 / sqrt(coupling))
    for _ in range(_NEWTON_STEPS):
        step = (y * fma(coupling * y, y, D) - force) / fma(3.0 * coupling * y, y, D)
        y = y - step
        if not any_less(1e-9 * y, step):
            break
    return y


@piece
def _mapped(
    rule: Cubic | Quantiles, site: Site, phi: Real, force: Real, noise: Noise, weights: Weights
) -> tuple[Real, Real]:
    """eq:d20 on u(φ), which is nearly a unit Gaussian; and Metropolis's test on what is left.

    The step in u is in detailed balance with exp(−u²/2). So the proposal is accepted with chance
    exp(−ΔS + Δu²/2) u′(φ)/u′(new), and that is exact for any rising u(φ).
    """
    s, D = site.scale, site.diagonal
    sign = where_less(force, 0.0, -1.0, 1.0)  # the maps are for F ≥ 0, which includes −0
    proposal = _propose(rule, site.kind, sign * force * s, sign * phi / s, noise.normal, weights)
    new = sign * s * proposal.value
    gain = _gain(rule.coupling, D, force, phi, new, proposal.squares)
    bar = noise.uniform * proposal.new_slope
    least = fma(gain, fma(gain, fma(gain, 1 / 6, 0.5), 1.0), 1.0)  # never above exp(gain)
    if not any_less(proposal.slope * least, bar):
        return new, 0.0 * new
    if any_less(gain, -_DOUBTFUL):  # a site that a start has left far outside the map comes back
        mode = sign * _mode(rule.coupling, D, sign * force)
        phi = where_less(_LOST, _gain(rule.coupling, D, force, phi, mode, 0.0), mode, phi)
    chance = proposal.slope * exp(gain)
    return where_less(bar, chance, new, phi), where_less(bar, chance, 0.0, 1.0)


Scalar = Gaussian | Cubic | Quantiles


@by_type({Gaussian: _gaussian, Cubic: _mapped, Quantiles: _mapped})
def update(
    rule: Scalar, site: Site, phi: Real, force: Real, noise: Noise, weights: Weights
) -> tuple[Real, Real]:
    raise NotImplementedError("compiled only")
