"""The φ⁴ field, S = ½ φᵀ(Q − m²)φ + Σ (½ m² φ² + ¼ λ φ⁴ − hφ).

The run's mass is Hartree's, the μ that solves μ² = m² + 3λ⟨φ²⟩_μ.
"""

from __future__ import annotations  # so that numpy.random is not imported until it is used

import math
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model import hartree
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.hartree import LIMIT, signed_square
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.overrelaxation import GRID_POINTS, overrelax_number
from lhmc_cli.model.parameters import Cells, Parameter
from lhmc_cli.model.theories.base import LocalUpdates, System, Theory
from lhmc_cli.model.theories.free import SCALAR_FAMILY
from lhmc_cli.model.theories.sites import (
    HARTREE_MASS,
    MASS,
    MASS_SQUARED,
    ScalarTheory,
    given_masses,
    hopping,
)
from lhmc_cli.model.tunings import Zeta

LAMBDA = Parameter(
    "lambda",
    ("--lambda",),
    "Add the interaction lambda phi^4/4 to the action. Default: 0.",
    attribute="coupling",
    absent=0.0,
    starts_run=False,
)

DEEPEST = 1e10  # the largest m⁴/λ at m² < 0; past it the kernels' tables cannot resolve a well

# The default ζ keeps 2 − ζ above the first of these. Below the second, the field may be ordered.
_LEAST_GAP, _LEAST_ORDERED_GAP = 0.002, 0.1
_DEEPLY_ORDERED = 20  # the ratio of the squares of the ordered and the symmetric mass
_SPECTRUM_BINS = 2**16  # a longer list of eigenvalues is binned before it is iterated over
_GRID_WIDTHS = 12  # how far the quadrature for one site reaches beyond the minimum of its action


@final
@dataclass(frozen=True)
class Quartic(ScalarTheory, LocalUpdates):
    """A scalar field with the potential λφ⁴/4.

    Attributes
    ----------
    m2
        The bare m², of either sign.
    coupling
        λ, which is above 0.
    """

    m2: float
    coupling: float

    name = "phi^4"
    parameters = (MASS, MASS_SQUARED, LAMBDA, HARTREE_MASS)
    selected_by = (LAMBDA,)
    action_slopes = ScalarTheory.action_slopes | {"lambda": ("volume*phi4/4",)}

    def potential(self, phi: np.ndarray) -> np.ndarray:
        return self.coupling / 4 * phi**4

    def potential_derivative(self, phi: np.ndarray) -> np.ndarray:
        return self.coupling * phi**3

    def bare_m2(self, system: System) -> float:
        return self.m2

    def overrelax(
        self,
        system: System,
        field: np.ndarray,
        order: np.ndarray,
        zeta: Zeta,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Update each site in turn. Given the others, it has the action ½Dφ² + ¼λφ⁴ − Fφ."""
        edges, h = hopping(system.geometry, system.lattice), system.source_values()
        phi = field.flatten()
        for site in order:
            D = self.m2 + edges.diagonal[site]
            F = edges.neighbour_sum(phi, site) + h[site]
            reach = mode_of(D, self.coupling, abs(F)) + _GRID_WIDTHS * width_of(D, self.coupling)
            grid = np.linspace(-reach, reach, GRID_POINTS)
            action = D / 2 * grid**2 + self.potential(grid) - F * grid
            phi[site] = overrelax_number(phi[site], grid, action, zeta, rng)
        return phi.reshape(field.shape)

    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return a cold or a hot field, or else a uniform one at the bottom of a well.

        A uniform field has no domain wall that would have to die out.
        """
        volume = system.lattice.volume
        if start == "cold":
            return np.zeros(volume)
        if start == "hot":  # bounded, since the kernels' tables are poor very far out
            diagonal = system.geometry.edges(system.lattice).diagonal
            return width_of(self.m2 + diagonal, self.coupling) * rng.uniform(-2, 2, volume)
        h = float(system.source_values().mean())
        well = mode_of(self.softest_m2(system), self.coupling, abs(h))
        return np.full(volume, math.copysign(well, h) if h else rng.choice([-well, well]))

    def softest_m2(self, system: System) -> float:
        """Return the m² that bounds how far the field goes from zero.

        It is below the bare m² where the edges of a precision matrix outweigh its diagonal.
        """
        geometry, lattice = system.geometry, system.lattice
        if geometry.is_grid:
            return self.m2
        edges = geometry.edges(lattice)
        shortfall = min(0.0, float(np.min(edges.diagonal - abs(edges.matrix()).sum(axis=1))))
        rounding = 1e-9 * edges.diagonal.max()
        is_deep = self.m2 < 0 and self.m2**2 > _DEEPLY_ORDERED * self.coupling
        is_unstable = hartree.lowest_mode(geometry, lattice) < -rounding
        if (is_deep or is_unstable) and shortfall < -rounding:
            return self.m2 + shortfall
        return self.m2

    @classmethod
    def parse(cls, cells: Cells, geometry: Geometry, lattice: Lattice) -> tuple[float, Theory]:
        """Build the theory from λ and one mass. If a table has both m2 and mu, m2 decides."""
        masses, coupling = given_masses(cells, geometry), LAMBDA.convert(cells["lambda"])
        if not 0 <= coupling <= LIMIT:
            raise LhmcError(f"lambda must lie between 0 and {LIMIT:g}, not {cells['lambda']}")
        if not lattice.finite:
            raise Refused(
                "lambda > 0 has no exact route; measure it with lhmc-simulate and a finite -L"
            )
        if not all(abs(mass) <= LIMIT for mass in masses.values()) or masses.get("m", 0) < 0:
            raise LhmcError(
                f"with lambda > 0, m2 and mu must lie within {LIMIT:g} of 0, and m from 0"
            )
        if set(masses) == {"mu"}:
            mu = masses["mu"]
            m2 = hartree.bare_parameter(geometry, lattice, mu, signed_square(mu), -3 * coupling)
            return mu, cls(m2, coupling)

        m2 = masses.get("m2", masses.get("m", 0) ** 2) + 0.0
        if m2 < -math.sqrt(DEEPEST * coupling):
            raise Refused(
                f"at m2 = {m2:g} lambda must be at least m2^2/{DEEPEST:g} = "
                f"{m2**2 / DEEPEST:.3g}, or the wells are too narrow to resolve; raise it"
            )
        theory = cls(m2, coupling)
        return theory._hartree_mass(geometry, lattice, masses.get("mu")), theory

    def _hartree_mass(self, geometry: Geometry, lattice: Lattice, stated: float | None) -> float:
        """Return μ. The one that a table states is kept if it agrees, or beats an estimate."""
        mu = hartree.solve_gap_equation(
            geometry, lattice, lambda mu2, variance: mu2 - self.m2 - 3 * self.coupling * variance
        )
        if hartree.is_estimated(geometry, lattice):
            if stated is not None and stated != mu:
                return stated
            feedback.note(
                "on so large a graph the column mu is an estimate; it only guides the tunings"
            )
        if stated is not None and math.isclose(stated, mu, rel_tol=1e-6):
            return stated
        return mu

    def check(self, system: System) -> None:
        """Accept any geometry, since the potential holds the field whatever Q is."""

    @property
    def family(self) -> str:
        return SCALAR_FAMILY

    @property
    def no_exact_route(self) -> str:
        return "lambda > 0 has no linear update and no exact A; measure it with lhmc-simulate"

    def cells(self) -> dict[str, Any]:
        return {"m2": self.m2, "lambda": self.coupling}

    def columns(self, system: System) -> tuple[str, ...]:
        return "m2", "lambda", "mu"

    def describe(self, system: System) -> str:
        return feedback.format_cells(self.cells())

    def seed_parts(self) -> tuple[tuple, tuple]:
        return (self.m2, self.coupling), ()

    def checkpoint_entries(self) -> dict[str, str]:
        return {"lambda": repr(self.coupling), "m2": repr(self.m2)}

    def default_zetas(self, system: System) -> tuple[tuple[Zeta, ...], str]:
        """Return the paper's ζ_c at the Hartree mass, unless that would freeze the energy.

        In the ordered phase the symmetric Hartree mass is nearly 0, which puts ζ_c close to 2.
        The mass of the fluctuations about the mean field is then used instead.
        """
        critical_gap = gap = self.tuned_zeta(system, "c").gap
        if gap < _LEAST_ORDERED_GAP or system.source:
            if ordered_m2 := self._ordered_m2(system):
                gap = ordered_m2 / (ordered_m2 + system.mean_degree / 2)
            if gap < _LEAST_GAP:  # the root is the best for even-odd, and is sound in any order
                gap = max(math.sqrt(gap), _LEAST_GAP)
        if gap == critical_gap:
            return super().default_zetas(system)
        return (Zeta.of(round(2 - float(f"{gap:.2g}"), 9)),), "auto"

    def fluctuation_m2(self, system: System) -> float:
        """Return Hartree's μ², or in the ordered phase that of the fluctuations about the mean."""
        if ordered_m2 := self._ordered_m2(system):
            rounded_m2 = float(f"{ordered_m2:.6g}")  # so that its last bits do not enter a chain
            return rounded_m2 - hartree.lowest_mode(system.geometry, system.lattice)
        return signed_square(system.mass)

    def _ordered_m2(self, system: System) -> float:
        """Return the square of ``_ordered_mass`` if the field is clearly ordered, and else 0."""
        ordered_m2 = self._ordered_mass(system) ** 2
        lowest_mode = hartree.lowest_mode(system.geometry, system.lattice)
        symmetric_m2 = signed_square(system.mass) + lowest_mode
        is_ordered = symmetric_m2 * (1 if system.source else _DEEPLY_ORDERED) < ordered_m2
        return ordered_m2 if is_ordered else 0.0

    def _ordered_mass(self, system: System) -> float:
        """Return Hartree's mass M about a mean field v, or 0 if there is no such field.

        It solves M² = m² + 3λ(v² + ⟨φ²⟩_M), by iteration from the classical minimum, and is
        measured from the lowest mode.
        """
        h = abs(system.source_values().mean())
        eigenvalues, shares = hartree.spectrum(system.geometry, system.lattice)
        lowest, variance = float(eigenvalues.min()), 0.0
        if eigenvalues.size > _SPECTRUM_BINS:
            weights = np.broadcast_to(shares, eigenvalues.shape)
            shares, bin_edges = np.histogram(eigenvalues, _SPECTRUM_BINS, weights=weights)
            eigenvalues = (bin_edges[1:] + bin_edges[:-1]) / 2
        for _ in range(100):
            D = self.m2 + lowest + 3 * self.coupling * variance
            mean_field = mode_of(D, self.coupling, h)
            if not mean_field:
                return 0.0
            M2 = D + 3 * self.coupling * mean_field**2
            variance = (variance + float(np.sum(shares / (eigenvalues - lowest + M2)))) / 2
        return math.sqrt(M2)


def mode_of(D: float, coupling: float, force: float) -> float:
    """Return the largest root of λφ³ + Dφ = F, for F ≥ 0, by Newton's method from above."""
    phi = math.sqrt(max(-D, 0) / coupling) + (force / coupling) ** (1 / 3)
    for _ in range(200 if force else 0):
        phi -= (phi * (coupling * phi**2 + D) - force) / (3 * coupling * phi**2 + D)
    return phi


def width_of(D: Any, coupling: Any) -> Any:
    """Return the width s of exp(−½Dφ² − ¼λφ⁴) in Hartree's approximation, Ds² + 3λs⁴ = 1.

    The arguments may be numbers or arrays.
    """
    root = np.sqrt(D * D + 12 * coupling)
    return np.sqrt(np.where(D > 0, 2 / (root + np.abs(D)), (root + np.abs(D)) / (6 * coupling)))
