"""The sum over time under local-lex at L = inf, by integrals of at most two dimensions.

It gives the variance and the total alone, since C(t) itself depends on the cut.

Every order here cuts the same process in space and time into sweeps. In half steps, each momentum
of that process is an AR(2) with spectrum S = ζγ/ω² / [ζ²(cos w − μ)² + γ² sin²w], where γ = 2 − ζ
and μ = 1 − λ/ω². docs/methods.md has the derivation.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import islice

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.covariance import Covariance, Known
from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.density import Density, density
from lhmc_cli.exact.zone.profile import Profile, Series, product
from lhmc_cli.model.runs import Run

_FIRST_SIDE, _AGREED = 16, 1e-9


def applies(run: Run, K: Profile) -> bool:
    """Each step is one sweep, and the observable is the energy or has all its bonds along axes."""
    along_axes = all(np.count_nonzero(r) <= 1 for r in K.T)
    return run.sweeps == 1 and (not K.T if K.half_energy else along_axes)


def seconds(run: Run, K: Profile, side: float) -> float:
    d = run.lattice.d
    return 1e-3 * side * (1 + K.reach) * (1 + 10 * (d - 1)) * min(1 + len(K.T) // 2, d)


def energy(run: Run, K: Profile, sides: Sequence[int], lex: Covariance) -> Covariance:
    """For blocks of these sides, from the energy under lex at L = inf.

    The general formula would cancel at small mass.
    """
    link, total = -2 * K.half_energy, lex.total()
    straight = _odd_variance(run, 0.0, ((link, 1, 0),))
    for B, axes in Counter(sides).items():
        total += axes * (_modulated(run, {1: link}, B) - straight * (B - 1) / B**2) / 2
    return Known(lex.lags(0), total)


def bonds(run: Run, K: Profile, sides: Sequence[int]) -> Covariance:
    states = density(run.lattice.d, run.mass, K.reach)
    lam, weights = states.rule(product(K.T, K.T))
    variance, summed = float(2 * weights @ lam[:, 0] ** -2), _uniform(run, K.T, sides, states)
    for mu, B in enumerate(sides):
        summed += _modulated(run, {r[mu]: 2 * c for r, c in K.T.items() if r[mu] > 0}, B)
    return Known(np.array([variance]), (summed - variance) / 2)


def _uniform(run: Run, T: Series, sides: Sequence[int], states: Density) -> float:
    """2 ∫ V² S², for the vertex V(p, w) averaged over a block."""
    vertex: Series = defaultdict(float)
    for r, c in T.items():
        B = sides[int(np.argmax(np.abs(r)))]
        blocks, rest = divmod(sum(r), B)
        vertex[(*r, sum(r) - 2 * blocks)] += c * (B - rest) / B
        if rest:
            vertex[(*r, sum(r) - 2 * blocks - 2)] += c * rest / B
    by_lag: dict[int, Series] = defaultdict(lambda: defaultdict(float))
    for key, c in product(vertex, vertex).items():
        by_lag[abs(key[-1])][key[:-1]] += c
    J = _squared_moments(run, states.rule()[0], max(by_lag))
    return 2 * sum(float(states.rule(series)[1] @ J[n]) for n, series in by_lag.items())


def _modulated(run: Run, weights: dict[int, float], side: int) -> float:
    """The variance from the momenta q ≠ 0 of the cut, for bonds {length: weight} on one axis.

    A bond of length r spans r − 2(r // B) half steps from the first B − r % B sites of a block,
    and two fewer from the rest. For a long side the sum over q is an integral, which two shorter
    sides give as soon as they agree.
    """
    if not (weights := {r: c for r, c in weights.items() if r % side}):
        return 0.0
    variance = cache(partial(_odd_variance, run))

    def at(j: int, B: int) -> float:
        q, terms = 2 * np.pi * j / B, []
        for r, c in weights.items():
            rest = np.exp(-1j * q * (np.arange(-(r % B), 0) + r / 2)).sum()
            terms.append((c * rest, r, r - 2 * (r // B) - 1))
        return variance(q, tuple(terms))

    def mean_over(B: int) -> float:
        """Of all q, with 0."""
        total = at(0, B)
        with feedback.progress("zone integral", B // 2) as advance:
            for j in range(1, B // 2 + 1):
                total += (1 if 2 * j == B else 2) * at(j, B)
                advance(1)
        return total / B

    B, before = _FIRST_SIDE + 2 * max(weights), math.inf
    while side > 2 * B and abs((mean := mean_over(B)) - before) > _AGREED * abs(mean):
        B, before = 2 * B, mean
    return (mean_over(B if side > 2 * B else side) - at(0, side) / side) / side


def _odd_variance(run: Run, q: float, terms: tuple[tuple[complex, int, int], ...]) -> float:
    """2 ∫ |V|² S(u − q/2) S(u + q/2), with V = 2 sin w Σ c sin(ur + wδ) over terms (c, r, δ)."""
    [zeta], d, h = run.zetas, run.lattice.d, q / 2
    # The integrand peaks where μ is near ±1, and where the two values of μ meet.
    edges = panels.graded(min(run.mass, zeta.gap) / 4, np.pi / 2, 3 + max(t[1] for t in terms))
    u, weights = panels.flat_rule(edges, 12)  # π − u gives the same
    factors: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(u)))
    for c, r, delta in terms:
        for other, s, epsilon in terms:
            size = (c * np.conj(other)).real / 2
            sines, cosines = np.sin(u * r) * np.sin(u * s), np.cos(u * r) * np.cos(u * s)
            factors[abs(delta - epsilon)] += size * sines
            factors[abs(delta + epsilon)] += size * sines
            if delta and epsilon:
                factors[abs(delta - epsilon)] += size * cosines
                factors[abs(delta + epsilon)] -= size * cosines
    others, share = np.full((1, 2), run.mass**2), np.ones(1)
    if d > 1:
        others, share = density(d - 1, run.mass, 0).rule()
    total, top = 0.0, max(factors)
    for chosen in np.array_split(np.arange(len(u)), 1 + len(u) * len(share) // 2**15):
        v = u[chosen, None]
        own = 2 * np.sin((v - h) / 2) ** 2 + 2 * np.sin((v + h) / 2) ** 2  # 2 − 2 cos u cos h
        split = 2 * np.sin(v) * np.sin(h) / run.omega2
        moments = _odd_moments(run, others[:, 0] + own, others[:, 1] + (4 - own), split)
        for n, I in enumerate(islice(moments, top + 1)):
            total += float((weights * factors[n])[chosen] @ I @ share)
    return 16 / np.pi * total


def _odd_moments(
    run: Run, lam: np.ndarray, opposite: np.ndarray, split: np.ndarray | float
) -> Iterator[np.ndarray]:
    """I_n = ∫ dw/2π cos(nw) sin²w S₁S₂ for n = 0, 1, …, at μ ± ``split``.

    sin w S = (ζ/ω²) Σ ψ_k sin((k + 1)w), with ψ the AR(2)'s response to an impulse. So I_n is made
    of X = Σ ψ₁,k ψ₂,k+n, its mirror image Y, and the convolution C of the two ψ at n − 2.
    """
    [zeta], omega2 = run.zetas, run.omega2
    z, gamma, mu = zeta.value, zeta.gap, (opposite - lam) / (2 * omega2)
    H = gamma / z / (gamma**2 * lam * opposite / omega2**2 + (z * split) ** 2)
    scale = (z / omega2) ** 2 / 4
    yield scale * 2 * H
    a1, a2, b, zero = z * (mu + split), z * (mu - split), 1 - z, np.zeros(H.shape)
    shift = split * z / gamma
    X, Y, C, psi = (H, H * (mu - shift)), (H, H * (mu + shift)), (zero, zero), (zero, zero + 1)
    while True:
        yield scale * (X[1] + Y[1] - C[1])
        X, Y = (X[1], a2 * X[1] + b * X[0]), (Y[1], a1 * Y[1] + b * Y[0])
        C, psi = (C[1], a2 * C[1] + b * C[0] + psi[1]), (psi[1], a1 * psi[1] + b * psi[0])


def _squared_moments(run: Run, lam: np.ndarray, top: int) -> list[np.ndarray]:
    """J_n = ∫ dw/2π cos(nw) S² for n = 0…top, from J_(n+2) − 2 J_n + J_(n−2) = −4 I_n."""
    [zeta], omega2 = run.zetas, run.omega2
    ratio, both, mu = (
        zeta.gap / zeta.value,
        lam.prod(axis=1),
        (lam[:, 1] - lam[:, 0]) / (2 * omega2),
    )
    I = list(islice(_odd_moments(run, lam[:, 0], lam[:, 1], 0.0), max(top, 2)))
    first = ratio * mu * omega2**2 / both**2  # ∫ (cos w − μ) S²
    J = [(I[0] + 2 * mu * first + ratio / (2 * both)) * omega2**2 / both]
    J += [mu * J[0] + first, J[0] - 2 * I[0]]
    for n in range(1, top - 1):
        J.append(2 * J[n] - J[abs(n - 2)] - 4 * I[n])
    return J
