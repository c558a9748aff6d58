"""The quartic term of the action, and the Hartree mass that stands in for m beside it.

S = ½ φᵀ(Q − m²)φ + Σ (½ m² φ² + ¼ λ φ⁴). The Hartree mass solves μ² = m² + 3λ⟨φ²⟩_μ.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import allow_memory
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.krylov import gauss_rule, lanczos
from lhmc_cli.model.lattice import Lattice

LIMIT = 1e8  # of |m²| and λ
_DENSE = 3000  # nodes, up to which the spectrum of a file is exact


@dataclass(frozen=True)
class Quartic:
    """The bare m², of either sign, and λ > 0."""

    m2: float
    coupling: float


def signed_square(mu: float) -> float:
    """Where the geometry alone holds the field, μ² can be negative. μ is then written as −√|μ²|."""
    return math.copysign(mu**2, mu)


@lru_cache(4)
def _spectrum(geometry: Geometry, lattice: Lattice) -> tuple[np.ndarray, np.ndarray | float]:
    """The eigenvalues of Q − m² with their shares. For a large file, a Gauss rule for them."""
    volume = lattice.volume
    if geometry.gridded:
        allow_memory(f"{volume} sites", 48.0 * volume, "use a smaller L")
        return geometry.eigenvalues(lattice), 1 / volume
    from scipy import sparse

    links = geometry.links(lattice)
    Q = sparse.diags_array(links.diagonal) - links.matrix()
    if volume <= _DENSE:
        return np.linalg.eigvalsh(Q.toarray()), 1 / volume
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (volume, 1 + 300_000 // volume))
    nodes, weights = gauss_rule(*deque(lanczos(Q.dot, signs, 120), 1)[0])
    return nodes, weights


def _variance(geometry: Geometry, lattice: Lattice, mu2: float) -> float:
    """⟨φ²⟩ of the free field."""
    values, shares = _spectrum(geometry, lattice)
    if not values.min() + mu2 > 0:
        raise LhmcError("the free field of that mu is not positive definite; give a larger --mu")
    return float(np.sum(shares / (values + mu2)))


def _digits(geometry: Geometry, lattice: Lattice) -> int:
    """As many as do not depend on rounding, since they go on to seed a chain."""
    return 10 if geometry.gridded else 8 if lattice.volume <= _DENSE else 4


def bare_mass_squared(geometry: Geometry, lattice: Lattice, mu: float, coupling: float) -> float:
    m2 = signed_square(mu) - 3 * coupling * _variance(geometry, lattice, signed_square(mu))
    return float(f"{m2:.{_digits(geometry, lattice) + 2}g}")


def hartree_mass(geometry: Geometry, lattice: Lattice, action: Quartic) -> float:
    """The two sides cross once. The root is sought in ln(μ² + the lowest eigenvalue)."""
    from scipy.optimize import brentq

    values, shares = _spectrum(geometry, lattice)
    least = float(values.min())

    def excess(x: float) -> float:
        variance = np.sum(shares / (values - least + math.exp(x)))
        return math.exp(x) - least - action.m2 - 3 * action.coupling * variance

    mu2 = math.exp(brentq(excess, -300, 300, xtol=1e-14, maxiter=300)) - least * (
        abs(least) > 1e-12
    )
    return math.copysign(float(f"{math.sqrt(abs(mu2)):.{_digits(geometry, lattice)}g}"), mu2)


def width_of(D: Any, coupling: Any) -> Any:
    """The s of exp(−½Dφ² − ¼λφ⁴) in Hartree's approximation, Ds² + 3λs⁴ = 1."""
    root = np.sqrt(D * D + 12 * coupling)
    return np.sqrt(np.where(D > 0, 2 / (root + np.abs(D)), (root + np.abs(D)) / (6 * coupling)))
