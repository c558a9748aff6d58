"""The spectral density K_p of an extensive observable φᵀKφ, as a function of p at L = inf.

It is held as K = eλ/2 + T(p), where e is the multiple of the energy in the observable, and T is a
trigonometric polynomial. The energy term stays apart so that K/λ does not cancel at small mass.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.forms import QuadraticForm, Vector
from lhmc_cli.model.lattice import eigenvalue
from lhmc_cli.model.runs import Run

# The polynomial Σ_r c_r e^(ip·r), as {r: c_r}. Its term at r belongs to the bond φ_x φ_(x+r).
TrigPolynomial = dict[Vector, float]

MAX_REACH = 64  # An observable with a bond that is longer than this along any axis is refused,
MAX_TERMS = 1200  # and so is one with more terms than this in T.
_ZERO_COEFFICIENT = 1e-14  # A Fourier coefficient below this fraction of the largest is dropped.
_TERM_ERROR = 1e-13  # This is taken as the relative error of the integral of each term of T²,
_MAX_ERROR = 1e-8  # and this is the relative error that their sum may have.


@dataclass(frozen=True)
class SpectralDensity:
    """The function K_p = ``half_energy`` λ_p + T(p).

    Attributes
    ----------
    half_energy : float
        Half the multiple of the energy in the observable.
    T : TrigPolynomial
        All the other terms. It has the same coefficient at r and at −r.
    """

    half_energy: float
    T: TrigPolynomial

    @property
    def reach(self) -> int:
        """The largest component of any r in T², which sets how fast an integrand oscillates."""
        return 2 * max((abs(step) for r in self.T for step in r), default=0)

    def evaluate(self, p: np.ndarray, mass: float) -> np.ndarray:
        """Return K_p, of shape (...), at momenta given as angles of shape (..., d)."""
        energy_term = self.half_energy * eigenvalue(p, mass)
        return energy_term + sum(c * np.cos(p @ np.array(r)) for r, c in self.T.items())


def multiply_polynomials(first: TrigPolynomial, second: TrigPolynomial) -> TrigPolynomial:
    """Return the product of two trigonometric polynomials."""
    product: TrigPolynomial = defaultdict(float)
    for r, c_r in first.items():
        for s, c_s in second.items():
            product[tuple(i + j for i, j in zip(r, s, strict=True))] += c_r * c_s
    return product


def shift_by_pi(T: TrigPolynomial) -> TrigPolynomial:
    """Return the polynomial T(p + π), where π is added to every component of p."""
    return {r: -c if sum(r) % 2 else c for r, c in T.items()}


def build_spectral_density(run: Run, form: QuadraticForm) -> SpectralDensity:
    """Return the spectral density of the extensive terms of a quadratic observable.

    Parameters
    ----------
    run : Run
        The run, of which only the mass and the dimension matter.
    form : QuadraticForm
        The observable. If it has a table of K_q, that takes the place of its ``corr`` terms.

    Raises
    ------
    Refused
        If T reaches too far or has too many terms, or if its integrals would cancel.
    """
    T: TrigPolynomial = defaultdict(float)
    for r, weight in form.corr.items():
        T[r] += weight / 2
        T[tuple(-step for step in r)] += weight / 2
    if form.spectrum is not None:
        T = _interpolate_table(form.spectrum)
        _check_cancellation(run, T)
    K = SpectralDensity(form.energy / 2, dict(T))
    if K.reach > 2 * MAX_REACH:
        raise Refused(
            f"at L = inf an observable may reach over {MAX_REACH} sites, and this one reaches over "
            f"{K.reach // 2}; use a finite L"
        )
    if len(T) > MAX_TERMS:
        raise Refused(
            f"at L = inf an observable may have {MAX_TERMS} terms, and this one has {len(T)}; "
            "use a finite L"
        )
    return K


def _lowest_frequencies(k: int, n: int) -> list[int]:
    """Return the frequencies nearest to 0 that a grid of n points cannot tell from k."""
    if 2 * k == n:
        return [k, -k]
    return [k if 2 * k < n else k - n]


def _interpolate_table(table: np.ndarray) -> TrigPolynomial:
    """Return the trigonometric polynomial of lowest degree through a table of K_q."""
    coefficients = np.fft.fftn(table).real / table.size
    is_significant = np.abs(coefficients) > _ZERO_COEFFICIENT * np.abs(coefficients).max()
    T: TrigPolynomial = defaultdict(float)
    for index in np.argwhere(is_significant).tolist():
        # A coefficient at half the grid's extent is shared equally between r and −r on that axis.
        aliases: list[Vector] = [()]
        for k, n in zip(index, table.shape, strict=True):
            aliases = [(*r, step) for r in aliases for step in _lowest_frequencies(k, n)]
        for r in aliases:
            T[r] += coefficients[tuple(index)] / len(aliases)
    return T


def _check_cancellation(run: Run, T: TrigPolynomial) -> None:
    """Refuse a T that is so small at p = 0 that its integrals would lose their digits.

    The terms of T² are integrated one at a time against 1/λ³, whose peak at p = 0 gives each of
    them a size of about m^(d − 6). If T(0) is small, those large parts cancel.
    """
    m, d = min(run.mass, 1), run.lattice.d
    size = sum(map(abs, T.values()))
    at_zero = sum(T.values())
    peak = m ** (d - 6)
    error = _TERM_ERROR * size**2 * peak
    integral = at_zero**2 * peak + size**2 * (1 + m ** (d - 2))
    if error > _MAX_ERROR * integral:
        raise Refused("this K is too small at q = 0 to keep 8 digits at this m; use a finite L")
