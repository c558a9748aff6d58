"""The sum of Cov(t) under local-lex at L = inf, by integrals of at most two dimensions.

Lex, even-odd and local-lex are one process in space and time, and differ only in how they *cut* it
into sweeps. Time in that process is counted in half steps. Each momentum is then an autoregression
of order two,

    φ(τ + 1) = ζμ φ(τ) + (1 − ζ) φ(τ − 1) + noise,    with μ = 1 − λ/ω²,

whose spectrum at the frequency w is

    S = ζγ/ω² / [ζ²(cos w − μ)² + γ² sin²w],    with γ = 2 − ζ.

The two ends of a bond φ_x φ_(x+r) are some half steps apart, and the cut decides how many. With
blocks of side B, a bond of length r along an axis *spans* r − 2(r // B) half steps from the first
B − r % B sites of a block, and two fewer from the rest. That pattern has period B, and each of its
Fourier components q adds 2 ∫ |V_q|² S(p, w) S(p + q, w) to the sum of Cov(t) over all t, negative
t included. The *vertex* V_q is the Fourier transform of the bonds in space and time.

This gives the variance and the total alone, since C(t) itself depends on the cut.
docs/explanations/methods.md has the derivation.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.covariance import Covariance, PrecomputedCovariance
from lhmc_cli.exact.zone import panels
from lhmc_cli.exact.zone.density_of_states import DensityOfStates, cached_density_of_states
from lhmc_cli.exact.zone.spectral_density import (
    SpectralDensity,
    TrigPolynomial,
    multiply_polynomials,
)
from lhmc_cli.model.runs import Run

_FIRST_PERIOD = 16  # A mean over q starts with this many points, plus twice the longest bond,
_MEAN_TOLERANCE = 1e-9  # and has converged once doubling them changes it by at most this fraction.
_AXIS_ORDER = 12  # The rule along the axis of the bonds has this many nodes in each panel.
_BATCH_NODES = 2**15  # An integrand is evaluated at about this many nodes at a time.


class _VertexTerm(NamedTuple):
    """One term c sin(ur + wδ) of the vertex in ``_odd_vertex_integral``.

    Attributes
    ----------
    coefficient : complex
        The factor c.
    length : int
        The length r of the bond.
    span : int
        δ, the mean of the two numbers of half steps that the bond can span.
    """

    coefficient: complex
    length: int
    span: int


def is_applicable(run: Run, K: SpectralDensity) -> bool:
    """Return whether this method serves a run and an observable.

    Each step must be one sweep. The observable must be the energy alone, or else have no energy
    term and all its bonds along axes.
    """
    if run.sweeps != 1:
        return False
    if K.half_energy:
        return not K.T
    return all(np.count_nonzero(r) <= 1 for r in K.T)


def estimate_seconds(run: Run, K: SpectralDensity, side: float) -> float:
    """Return about how many seconds the total takes, for blocks of this side."""
    d = run.lattice.d
    axes_with_bonds = min(1 + len(K.T) // 2, d)
    return 1e-3 * side * (1 + K.reach) * (1 + 10 * (d - 1)) * axes_with_bonds


def energy_covariance(
    run: Run, K: SpectralDensity, sides: Sequence[int], under_lex: Covariance
) -> Covariance:
    """Return the variance and the total of the energy, as a correction to those under lex.

    The general formula of ``bond_covariance`` would cancel at small mass.

    Parameters
    ----------
    run : Run
        A run with one sweep in a step.
    K : SpectralDensity
        A multiple of the energy.
    sides : sequence of int
        The side of a block along each axis.
    under_lex : Covariance
        The covariance for each site of the same observable under lex at L = inf.

    Returns
    -------
    Covariance
        The variance and the total for each site, and no other lags.
    """
    bond_weight = -2 * K.half_energy
    total = under_lex.total()
    # One bond in B spans −1 half step, where under lex it spans +1. That scales the odd part of
    # the vertex at q = 0 by 1 − 2/B, and brings in the components with q ≠ 0.
    at_zero = _odd_vertex_integral(run, 0.0, (_VertexTerm(bond_weight, length=1, span=0),))
    for B, axis_count in Counter(sides).items():
        change = _modulated_part(run, {1: bond_weight}, B) - at_zero * (B - 1) / B**2
        total += axis_count * change / 2
    return PrecomputedCovariance(under_lex.lags(0), total)


def bond_covariance(run: Run, K: SpectralDensity, sides: Sequence[int]) -> Covariance:
    """Return the variance and the total of a sum of bonds along the axes.

    Parameters
    ----------
    run : Run
        A run with one sweep in a step.
    K : SpectralDensity
        The observable, which has no energy term. It may have bonds of length 0, as phi2 does.
    sides : sequence of int
        The side of a block along each axis.

    Returns
    -------
    Covariance
        The variance and the total for each site, and no other lags.
    """
    states = cached_density_of_states(run.lattice.d, run.mass, K.reach)
    lam, weights = states.rule(multiply_polynomials(K.T, K.T))
    variance = float(2 * weights @ lam[:, 0] ** -2)
    two_sided_sum = _uniform_part(run, K.T, sides, states)
    for axis, B in enumerate(sides):
        bonds = {r[axis]: 2 * c for r, c in K.T.items() if r[axis] > 0}
        two_sided_sum += _modulated_part(run, bonds, B)
    return PrecomputedCovariance(np.array([variance]), (two_sided_sum - variance) / 2)


def _uniform_part(
    run: Run, T: TrigPolynomial, sides: Sequence[int], states: DensityOfStates
) -> float:
    """Return 2 ∫ V² S², the part of the two-sided sum that comes from q = 0.

    Its vertex V(p, w) is that of the bonds in T, averaged over the sites of a block.
    """
    # The vertex is a polynomial in p and w. The last entry of each key is the span in half steps.
    vertex: TrigPolynomial = defaultdict(float)
    for r, c in T.items():
        length = sum(r)
        B = sides[int(np.argmax(np.abs(r)))]
        whole_blocks, remainder = divmod(length, B)
        span = length - 2 * whole_blocks
        vertex[(*r, span)] += c * (B - remainder) / B
        if remainder:
            vertex[(*r, span - 2)] += c * remainder / B

    # Write V² as Σ_n cos(nw) times a polynomial in p.
    by_harmonic: dict[int, TrigPolynomial] = defaultdict(lambda: defaultdict(float))
    for key, c in multiply_polynomials(vertex, vertex).items():
        by_harmonic[abs(key[-1])][key[:-1]] += c

    lam, _ = states.rule()
    J = _squared_spectrum_moments(run, lam, max(by_harmonic))
    return 2 * sum(
        float(states.rule(polynomial)[1] @ J[n]) for n, polynomial in by_harmonic.items()
    )


def _modulated_part(run: Run, bonds: dict[int, float], side: int) -> float:
    """Return the part of the two-sided sum from q ≠ 0, for bonds {length: weight} on one axis.

    The momenta of the cut are q = 2πj/``side``. For a long side the mean over them is an integral,
    which two shorter periods give as soon as they agree.
    """
    # A bond that is a whole number of blocks long has the same span from every site.
    bonds = {r: c for r, c in bonds.items() if r % side}
    if not bonds:
        return 0.0
    vertex_integral = cache(partial(_odd_vertex_integral, run))

    def component(j: int, B: int) -> float:
        """Return B² times the term at q = 2πj/B, for blocks of side B."""
        q = 2 * np.pi * j / B
        terms = []
        for r, c in bonds.items():
            # These are the midpoints of the bonds that span two half steps fewer.
            midpoints = np.arange(-(r % B), 0) + r / 2
            form_factor = np.exp(-1j * q * midpoints).sum()
            terms.append(_VertexTerm(c * form_factor, length=r, span=r - 2 * (r // B) - 1))
        return vertex_integral(q, tuple(terms))

    def mean_component(B: int) -> float:
        """Return the mean of the components over all q, including q = 0."""
        total = component(0, B)
        with feedback.progress("zone integral", B // 2) as advance:
            for j in range(1, B // 2 + 1):
                multiplicity = 1 if 2 * j == B else 2  # −q gives the same as q
                total += multiplicity * component(j, B)
                advance(1)
        return total / B

    period = _FIRST_PERIOD + 2 * max(bonds)
    previous_mean = math.inf
    while side > 2 * period:
        mean = mean_component(period)
        still_changing = abs(mean - previous_mean) > _MEAN_TOLERANCE * abs(mean)
        if not still_changing:
            break
        period, previous_mean = 2 * period, mean
    else:
        period = side  # A shorter period would save little.
    return (mean_component(period) - component(0, side) / side) / side


def _cosine_coefficients(u: np.ndarray, terms: tuple[_VertexTerm, ...]) -> dict[int, np.ndarray]:
    """Return {n: the coefficient of cos(nw) in |Σ c sin(ur + wδ)|²}, each in the shape of u.

    The part that is odd in w is left out, since it integrates to zero.
    """
    coefficients: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(u)))
    for first in terms:
        for second in terms:
            weight = (first.coefficient * np.conj(second.coefficient)).real / 2
            sines = np.sin(u * first.length) * np.sin(u * second.length)
            cosines = np.cos(u * first.length) * np.cos(u * second.length)
            span_difference = abs(first.span - second.span)
            span_sum = abs(first.span + second.span)
            coefficients[span_difference] += weight * sines
            coefficients[span_sum] += weight * sines
            if first.span and second.span:
                coefficients[span_difference] += weight * cosines
                coefficients[span_sum] -= weight * cosines
    return coefficients


def _odd_vertex_integral(run: Run, q: float, terms: tuple[_VertexTerm, ...]) -> float:
    """Return 2 ∫ |V|² S(u − q/2) S(u + q/2), for the vertex V = 2 sin w Σ c sin(ur + wδ).

    That vertex is the difference between bonds that span δ − 1 and δ + 1 half steps. The momentum
    along their axis is u. The integral over w has a closed form, and the other axes enter through
    their density of states.
    """
    [zeta] = run.zetas
    d, half_q = run.lattice.d, q / 2
    # The integrand peaks where μ is near ±1, and where the two values of μ meet. It is the same at
    # π − u as at u, so the rule stops at π/2.
    edges = panels.graded_edges(
        smallest=min(run.mass, zeta.gap) / 4,
        top=np.pi / 2,
        equal_panels=3 + max(term.length for term in terms),
    )
    nodes, weights = panels.composite_rule(edges, _AXIS_ORDER)
    coefficients = _cosine_coefficients(nodes, terms)
    max_harmonic = max(coefficients)

    if d > 1:
        transverse_lam, transverse_weights = cached_density_of_states(d - 1, run.mass, 0).rule()
    else:
        transverse_lam, transverse_weights = np.full((1, 2), run.mass**2), np.ones(1)

    total = 0.0
    batch_count = 1 + len(nodes) * len(transverse_weights) // _BATCH_NODES
    for batch in np.array_split(np.arange(len(nodes)), batch_count):
        u = nodes[batch, None]
        # This axis adds 2 − 2 cos u cos(q/2) to λ, on average over the two momenta.
        axis_lam = 2 * np.sin((u - half_q) / 2) ** 2 + 2 * np.sin((u + half_q) / 2) ** 2
        mu_split = 2 * np.sin(u) * np.sin(half_q) / run.omega2
        moments = _sine_squared_moments(
            run,
            lam=transverse_lam[:, 0] + axis_lam,
            lam_opposite=transverse_lam[:, 1] + (4 - axis_lam),
            mu_split=mu_split,
        )
        for n, I in enumerate(islice(moments, max_harmonic + 1)):
            total += float((weights * coefficients[n])[batch] @ I @ transverse_weights)
    return 16 / np.pi * total


def _sine_squared_moments(
    run: Run, lam: np.ndarray, lam_opposite: np.ndarray, mu_split: np.ndarray | float
) -> Iterator[np.ndarray]:
    """Yield I_n = ∫ dw/2π cos(nw) sin²w S₁S₂ for n = 0, 1, …, each in the shape of ``lam``.

    S₁ and S₂ are the spectra at μ ± ``mu_split``. The μ between them belongs to the eigenvalue
    λ_p = ``lam``, for which λ_(p+π) = ``lam_opposite``.

    With ψ the autoregression's response to an impulse, sin w S = (ζ/ω²) Σ_k ψ_k sin((k + 1)w). So
    I_n is made of X_n = Σ_k ψ₁,k ψ₂,k+n, its mirror image Y_n, and C_n, the convolution of the two
    ψ at n − 2. Each of these follows a recurrence like that of the field.
    """
    [zeta] = run.zetas
    omega2, gamma = run.omega2, zeta.gap
    mu = (lam_opposite - lam) / (2 * omega2)
    denominator = gamma**2 * lam * lam_opposite / omega2**2 + (zeta.value * mu_split) ** 2
    X0 = gamma / zeta.value / denominator  # This is Y_0 too.
    scale = (zeta.value / omega2) ** 2 / 4
    yield scale * 2 * X0

    # The two autoregressions are φ(τ + 1) = a φ(τ) + b φ(τ − 1), with a = a1 and with a = a2.
    a1 = zeta.value * (mu + mu_split)
    a2 = zeta.value * (mu - mu_split)
    b = 1 - zeta.value
    # Each pair holds the previous term of a sequence and the current one, starting at n = 1.
    asymmetry = mu_split * zeta.value / gamma
    zero = np.zeros(X0.shape)
    X = (X0, X0 * (mu - asymmetry))
    Y = (X0, X0 * (mu + asymmetry))
    C = (zero, zero)
    psi = (zero, zero + 1)  # ψ₁ at n − 1
    while True:
        yield scale * (X[1] + Y[1] - C[1])
        X = (X[1], a2 * X[1] + b * X[0])
        Y = (Y[1], a1 * Y[1] + b * Y[0])
        C = (C[1], a2 * C[1] + b * C[0] + psi[1])
        psi = (psi[1], a1 * psi[1] + b * psi[0])


def _squared_spectrum_moments(run: Run, lam: np.ndarray, max_n: int) -> list[np.ndarray]:
    """Return J_n = ∫ dw/2π cos(nw) S², from n = 0 to at least ``max_n``.

    ``lam`` holds λ_p and λ_(p+π), with shape (nodes, 2), and each J_n has shape (nodes,). The first
    two have closed forms. The rest follow from J_(n+2) − 2 J_n + J_(n−2) = −4 I_n, with the I_n of
    ``_sine_squared_moments``.
    """
    [zeta] = run.zetas
    omega2 = run.omega2
    gap_ratio = zeta.gap / zeta.value
    lam_product = lam.prod(axis=1)
    mu = (lam[:, 1] - lam[:, 0]) / (2 * omega2)
    I = list(islice(_sine_squared_moments(run, lam[:, 0], lam[:, 1], 0.0), max(max_n, 2)))
    centred_moment = gap_ratio * mu * omega2**2 / lam_product**2  # ∫ dw/2π (cos w − μ) S²
    J0 = (I[0] + 2 * mu * centred_moment + gap_ratio / (2 * lam_product)) * omega2**2 / lam_product
    J = [J0, mu * J0 + centred_moment, J0 - 2 * I[0]]
    for n in range(1, max_n - 1):
        J.append(2 * J[n] - J[abs(n - 2)] - 4 * I[n])
    return J
