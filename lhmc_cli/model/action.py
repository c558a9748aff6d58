"""What the theories of a field on sites share: a source, and the variance ⟨φ²⟩_μ of the free field
of mass μ, by which an interacting one finds the μ that stands in for m.
"""

import hashlib
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import allow_memory
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.krylov import dot, gauss_rule, lanczos
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.precision import precision

LIMIT = 1e8  # of |m²|, λ and β
MASSES = ("m", "m2", "mu")
_DENSE = 3000  # nodes, up to which the spectrum of a file is exact
_EXACT_DIGITS = 10
_TRACE_WORK = 2e10  # nodes × entries of the factor: about half a minute
_COLUMNS, _PROBES = 64, 32


@dataclass(frozen=True)
class Source:
    """The h of −Σ hφ: ``numbers`` has one for all sites, or one for each. ``name`` is its cell."""

    name: str | float = field(compare=False)
    numbers: bytes = field(repr=False)

    @property
    def uniform(self) -> bool:
        return len(self.numbers) == 8

    @property
    def identity(self) -> str:
        return (
            repr(self.name) if self.uniform else f"#{hashlib.sha256(self.numbers).hexdigest()[:12]}"
        )

    def values(self, volume: int) -> np.ndarray:
        return np.broadcast_to(np.frombuffer(self.numbers, "<f8"), volume)


def signed_square(mu: float) -> float:
    """Where the geometry alone holds the field, μ² can be negative. μ is then written as −√|μ²|."""
    return math.copysign(mu**2, mu)


@lru_cache(4)
def spectrum(geometry: Geometry, lattice: Lattice) -> tuple[np.ndarray, np.ndarray | float]:
    """The eigenvalues of Q − m² with their shares. For a large file, a Gauss rule for them."""
    volume = lattice.volume
    if geometry.gridded:
        allow_memory(f"{volume} sites", 48.0 * volume, "use a smaller L")
        return geometry.eigenvalues(lattice), 1 / volume
    from scipy import sparse

    edges = geometry.edges(lattice)
    Q = sparse.diags_array(edges.diagonal) - edges.matrix()
    if volume <= _DENSE:
        return np.linalg.eigvalsh(Q.toarray()), 1 / volume
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (volume, 1 + 300_000 // volume))
    nodes, weights = gauss_rule(*deque(lanczos(Q.dot, signs, 120), 1)[0])
    return nodes, weights


def _variance(geometry: Geometry, lattice: Lattice, mu2: float) -> float:
    """⟨φ²⟩ of the free field."""
    values, shares = spectrum(geometry, lattice)
    if not values.min() + mu2 > 0:
        raise LhmcError("the free field of that mu is not positive definite; give a larger --mu")
    return float(np.sum(shares / (values + mu2)))


def _digits(geometry: Geometry, lattice: Lattice) -> int:
    """As many as do not depend on rounding, since they go on to seed a chain."""
    return 10 if geometry.gridded else 8 if lattice.volume <= _DENSE else 4


def is_estimated(geometry: Geometry, lattice: Lattice) -> bool:
    """Whether the Hartree mass comes from random vectors, and not from the whole spectrum."""
    return not geometry.gridded and lattice.volume > _DENSE


def from_variance(
    geometry: Geometry, lattice: Lattice, mu: float, start: float, slope: float, rough: bool
) -> float:
    """The bare parameter start + slope ⟨φ²⟩_μ."""
    mu2, digits = signed_square(mu), _digits(geometry, lattice) + 2
    variance = _variance(geometry, lattice, mu2)
    if is_estimated(geometry, lattice) and not rough:
        variance, error = _solved_variance(geometry, lattice, mu2)
        digits = digits if error else _EXACT_DIGITS
        if error:
            feedback.warn(
                f"on so large a graph --mu gives m2 or beta only to ±{abs(slope) * error:.2g}; "
                "give --m2 or --beta to fix it exactly"
            )
    return float(f"{start + slope * variance:.{digits}g}")


@lru_cache(16)
def _solved_variance(geometry: Geometry, lattice: Lattice, mu2: float) -> tuple[float, float]:
    """tr Q⁻¹/V and its error: from every column where that is quick, else from random signs."""
    Q, volume = precision(geometry, lattice, mu2), lattice.volume
    if Q.factor_fits and Q.fill * volume <= _TRACE_WORK:
        total = 0.0
        for first in range(0, volume, _COLUMNS):
            units = np.eye(volume, min(_COLUMNS, volume - first), -first)
            total += np.trace(Q.solve(units), -first)
        return total / volume, 0.0
    rng = np.random.default_rng(0)
    signs = (rng.choice([-1.0, 1.0], volume) for _ in range(_PROBES))
    samples = [dot(z, Q.solve(z)) / volume for z in signs]
    return float(np.mean(samples)), float(np.std(samples, ddof=1)) / math.sqrt(_PROBES)


def lowest_mode(geometry: Geometry, lattice: Lattice) -> float:
    """The least eigenvalue of Q − m²."""
    return (
        geometry.lowest(lattice)
        if geometry.gridded
        else float(spectrum(geometry, lattice)[0].min())
    )


def root_mass(
    geometry: Geometry, lattice: Lattice, excess: Callable[[float, float], float]
) -> float:
    """The μ at which a rising function of μ² and ⟨φ²⟩_μ is 0.

    It is sought in ln(μ² + the lowest eigenvalue).
    """
    from scipy.optimize import brentq

    values, shares = spectrum(geometry, lattice)
    least = float(values.min())

    def at(x: float) -> float:
        return excess(math.exp(x) - least, np.sum(shares / (values - least + math.exp(x))))

    mu2 = math.exp(brentq(at, -300, 300, xtol=1e-14, maxiter=300)) - least * (abs(least) > 1e-12)
    return math.copysign(float(f"{math.sqrt(abs(mu2)):.{_digits(geometry, lattice)}g}"), mu2)
