"""O(N) spins: unit vectors, with S = −β Σ W s·s′ over the edges, minus Σ h s₀ over the sites.

The run's mass is the μ of the model at N = ∞, which solves β/N = ⟨φ²⟩_μ.
"""

from __future__ import annotations  # so that numpy.random is not imported until it is used

import math
from dataclasses import dataclass
from typing import ClassVar, final

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model import hartree, tunings
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.hartree import LIMIT
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.overrelaxation import overrelax_unit_vector
from lhmc_cli.model.parameters import Cells, Parameter
from lhmc_cli.model.ranges import parse_number
from lhmc_cli.model.theories.base import SINGLE_PRECISION, LocalUpdates, System, Theory
from lhmc_cli.model.theories.quartic import LAMBDA
from lhmc_cli.model.theories.sites import HARTREE_MASS, SiteTheory, finite_size_m2, hopping
from lhmc_cli.model.tunings import Zeta

SPINS = Parameter(
    "spins",
    ("--spins",),
    "Put a unit vector of so many components on each site: the O(N) model.",
    value_type=int,
    attribute="components",
    absent=1,
)
BETA = Parameter(
    "beta", ("--beta",), "The coupling of spins, or of a gauge field.", attribute="beta"
)

MAX_COMPONENTS = 1024
_LEAST_BETA = 1e-30  # below this the mass counts as infinite
_MOST_REFLECTIONS = 12  # in a default step, since μ is no measure of an ordered phase


@final
@dataclass(frozen=True)
class Spins(SiteTheory, LocalUpdates):
    """The O(N) model. A field has the shape (*extents, N).

    Attributes
    ----------
    components
        N, which is at least 2.
    beta
        The coupling β.
    """

    components: int
    beta: float

    name = "spins"
    parameters = (SPINS, BETA, HARTREE_MASS)
    selected_by = (SPINS,)
    takes_source = True
    takes_any_geometry = True
    fixed_length = True
    action_slopes: ClassVar = {"beta": ("energy/beta",)}

    def site_shape(self, lattice: Lattice) -> tuple[int, ...]:
        return (self.components,)

    def action(self, system: System, field: np.ndarray) -> float:
        spins = field.reshape(-1, self.components)
        W = hopping(system.geometry, system.lattice).W
        alignment = np.sum(spins * (W @ spins)) / 2  # W lists each edge from both ends
        return float(-self.beta * alignment - system.source_values() @ spins[:, 0])

    def force(self, system: System, field: np.ndarray) -> np.ndarray:
        spins = field.reshape(-1, self.components)
        h = self.beta * (hopping(system.geometry, system.lattice).W @ spins)
        h[:, 0] += system.source_values()
        tangential = h - np.sum(h * spins, axis=1, keepdims=True) * spins
        return tangential.reshape(field.shape)

    def overrelax(
        self,
        system: System,
        field: np.ndarray,
        order: np.ndarray,
        zeta: Zeta,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Update each spin in turn, in the field h of its neighbours and of the source."""
        edges, source = hopping(system.geometry, system.lattice), system.source_values()
        spins = field.reshape(-1, self.components).copy()
        for site in order:
            h = self.beta * edges.neighbour_sum(spins, site)
            h[0] += source[site]
            spins[site] = overrelax_unit_vector(spins[site], h, zeta, rng)
        return spins.reshape(field.shape)

    def draw_momenta(
        self, system: System, field: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return Gaussian vectors that are perpendicular to their spins."""
        noise = rng.standard_normal(field.shape)
        return noise - np.sum(noise * field, axis=-1, keepdims=True) * field

    def drift(
        self, system: System, field: np.ndarray, momenta: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn each spin along the great circle of its momentum, which turns with it."""
        speed = np.linalg.norm(momenta, axis=-1, keepdims=True)
        cosine, sine_over_speed = np.cos(time * speed), time * np.sinc(time * speed / np.pi)
        spins = cosine * field + sine_over_speed * momenta
        spins /= np.linalg.norm(spins, axis=-1, keepdims=True)  # against rounding
        return spins, cosine * momenta - speed**2 * sine_over_speed * field

    def lowest_frequency(self, system: System) -> float:
        """Return that of the slowest mode at N = ∞, which is √β μ. At β = 0 that tends to √N."""
        if math.isinf(system.mass):
            return math.sqrt(self.components)
        lowest_mode = hartree.lowest_mode(system.geometry, system.lattice)
        lowest = max(hartree.signed_square(system.mass) + lowest_mode, finite_size_m2(system))
        return math.sqrt(self.beta * lowest)

    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return random spins for a hot start, and else parallel ones, which have no vortex.

        Parallel spins follow the source. Without one they point anywhere, unless they are cold.
        """
        volume, N = system.lattice.volume, self.components
        spins = rng.standard_normal((volume if start == "hot" else 1, N))
        h = float(system.source_values().mean())
        if start == "cold" or (h and start != "hot"):
            spins = math.copysign(1, h) * np.eye(1, N)
        spins /= np.sqrt(np.sum(spins**2, axis=1, keepdims=True))
        return np.broadcast_to(spins, (volume, N)).ravel()

    def validate_field(self, system: System, fields: np.ndarray) -> np.ndarray:
        fields = super().validate_field(system, fields)
        if np.any(np.abs(np.linalg.norm(fields, axis=-1) - 1) > SINGLE_PRECISION):
            raise LhmcError("a spin does not have length 1")
        return fields

    @property
    def edge_weight(self) -> float:
        return self.beta

    def stiffness(self, system: System) -> float:
        return self.beta * system.mean_degree + self.components

    def default_zetas(self, system: System) -> tuple[tuple[Zeta, ...], str]:
        """Return about a correlation length of reflections, and then a heatbath."""
        length = math.sqrt(system.mean_degree) / system.mass if system.mass > 0 else math.inf
        return tunings.mixture(round(min(length, _MOST_REFLECTIONS))), "auto"

    @classmethod
    def matches(cls, cells: Cells) -> bool:
        """Return whether either parameter is given, so that ``parse`` can ask for the other."""
        return "spins" in cells or "beta" in cells

    @classmethod
    def parse(cls, cells: Cells, geometry: Geometry, lattice: Lattice) -> tuple[float, Theory]:
        """Build the theory from N, and β or μ. If a table has both, β decides."""
        if "spins" not in cells or not {"beta", "mu"} & set(cells):
            raise LhmcError("spins need both --spins N, and --beta or --mu")
        if {"m", "m2"} & set(cells) or LAMBDA.is_set(cells):
            raise LhmcError("spins have a fixed length; leave out -m, --m2 and --lambda")
        N = SPINS.convert(cells["spins"])
        if not 2 <= N <= MAX_COMPONENTS:
            raise LhmcError(f"--spins must lie between 2 and {MAX_COMPONENTS}, not {N}")
        if not lattice.finite:
            raise Refused(
                "spins have no exact route; measure them with lhmc-simulate and a finite -L"
            )
        stated_mu = parse_number(cells.get("mu", "nan"), "mu")
        if "beta" in cells:
            beta = BETA.convert(cells["beta"])
        else:
            beta = hartree.bare_parameter(geometry, lattice, stated_mu, 0, N)
        if not 0 <= beta <= LIMIT:
            raise LhmcError(f"beta must lie between 0 and {LIMIT:g}, not {beta:g}")
        if geometry.kind == "fixed":
            feedback.note(
                "a wall holds no spin, so fixed boundaries differ from open ones only in mu"
            )

        theory = cls(N, beta + 0.0)
        mu = theory._large_n_mass(geometry, lattice)
        was_asked_for = "beta" not in cells or hartree.is_estimated(geometry, lattice)
        if "mu" in cells and (was_asked_for or math.isclose(stated_mu, mu, rel_tol=1e-6)):
            return stated_mu, theory
        return mu, theory

    def _large_n_mass(self, geometry: Geometry, lattice: Lattice) -> float:
        """Return the μ at which a free field has the variance β/N."""
        if self.beta < _LEAST_BETA:
            return math.inf
        return hartree.solve_gap_equation(
            geometry, lattice, lambda mu2, variance: self.beta / self.components - variance
        )

    @property
    def family(self) -> str:
        return "spins"

    @property
    def no_exact_route(self) -> str:
        return "spins have no linear update and no exact A; measure it with lhmc-simulate"
