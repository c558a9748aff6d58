"""The sum over time under local-lex at L = inf, by integrals of at most two dimensions.

Every order here cuts the same process in space and time into sweeps. In half steps, each momentum
of that process is an AR(2) with spectrum S = ζγ/ω² / [ζ²(cos w − μ)² + γ² sin²w], where γ = 2 − ζ
and μ = 1 − λ/ω². docs/methods.md has the derivation.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import islice

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.covariance import Covariance
from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.density import density
from lhmc_cli.exact.zone.profile import Profile, Series, product
from lhmc_cli.model.runs import Run


def applies(run: Run, K: Profile) -> bool:
    """Each step is one sweep, and the observable is the energy or has all its bonds along axes."""
    along_axes = all(np.count_nonzero(r) <= 1 for r in K.T)
    return run.sweeps == 1 and (not K.T if K.half_energy else along_axes)


def seconds(run: Run, K: Profile) -> float:
    d = run.lattice.d
    return 1e-3 * run.scheme.block * (1 + K.reach) * (1 + 10 * (d - 1)) * min(1 + len(K.T) // 2, d)


class _Summed(Covariance):
    """Gives the variance and the total alone, since C(t) itself depends on the cut."""

    def lags(self, n: int) -> np.ndarray:
        assert n == 0
        return np.array([self.variance()])


class Energy(_Summed):
    """From the energy under lex, because the general formula would cancel at small mass."""

    def __init__(self, run: Run, K: Profile, lex: Covariance) -> None:
        self.run, self.link, self.lex = run, -2 * K.half_energy, lex

    def variance(self) -> float:
        return self.lex.variance()

    def total(self) -> float:
        run, B = self.run, self.run.scheme.block
        lost = (B - 1) * _odd_variance(run, 0.0, [(self.link / B, 1, 0)])
        return self.lex.total() + run.lattice.d * (_modulated(run, {1: self.link}) - lost) / 2


class Bonds(_Summed):
    def __init__(self, run: Run, K: Profile) -> None:
        self.run, self.T = run, K.T
        self.states = density(run.lattice.d, run.mass, K.reach)

    def variance(self) -> float:
        lam, weights = self.states.rule(product(self.T, self.T))
        return float(2 * weights @ lam[:, 0] ** -2)

    def total(self) -> float:
        axes = range(self.run.lattice.d)
        bonds = [{r[mu]: 2 * c for r, c in self.T.items() if r[mu] > 0} for mu in axes]
        modulated = sum(_modulated(self.run, along) for along in bonds)
        return (self._uniform() + modulated - self.variance()) / 2

    def _uniform(self) -> float:
        """2 ∫ V² S², for the vertex V(p, w) averaged over a block."""
        B = self.run.scheme.block
        vertex: Series = defaultdict(float)
        for r, c in self.T.items():
            blocks, rest = divmod(sum(r), B)
            vertex[(*r, sum(r) - 2 * blocks)] += c * (B - rest) / B
            if rest:
                vertex[(*r, sum(r) - 2 * blocks - 2)] += c * rest / B
        by_lag: dict[int, Series] = defaultdict(lambda: defaultdict(float))
        for key, c in product(vertex, vertex).items():
            by_lag[abs(key[-1])][key[:-1]] += c
        J = _squared_moments(self.run, self.states.rule()[0], max(by_lag))
        return 2 * sum(float(self.states.rule(series)[1] @ J[n]) for n, series in by_lag.items())


def _modulated(run: Run, bonds: dict[int, float]) -> float:
    """The variance from the momenta q ≠ 0 of the cut, for bonds {length: weight} on one axis.

    A bond of length r spans r − 2(r // B) half steps from the first B − r % B sites of a block,
    and two fewer from the rest.
    """
    B, total = run.scheme.block, 0.0
    bonds = {r: c for r, c in bonds.items() if r % B}
    if not bonds:
        return 0.0
    with feedback.progress("zone integral", B // 2) as advance:
        for j in range(1, B // 2 + 1):
            q, terms = 2 * np.pi * j / B, []
            for r, c in bonds.items():
                rest = np.exp(-1j * q * (np.arange(-(r % B), 0) + r / 2)).sum() / B
                terms.append((c * rest, r, r - 2 * (r // B) - 1))
            total += (1 if 2 * j == B else 2) * _odd_variance(run, q, terms)
            advance(1)
    return total


def _odd_variance(run: Run, q: float, terms: list[tuple[complex, int, int]]) -> float:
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
