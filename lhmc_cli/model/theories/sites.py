"""What the theories of a field on sites share, and the base of those with one number on each."""

from __future__ import annotations  # so that numpy.random is not imported until it is used

import math
from abc import abstractmethod
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.feedback import format_cells
from lhmc_cli.model.geometry import NETWORK_KINDS, Geometry
from lhmc_cli.model.hartree import lowest_mode, signed_square
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.parameters import Cells, Parameter
from lhmc_cli.model.precision import check_definite
from lhmc_cli.model.ranges import parse_number
from lhmc_cli.model.theories.base import System, Theory

MASS = Parameter(
    "m",
    ("-m", "--mass"),
    "The mass m of a scalar field.",
)
MASS_SQUARED = Parameter(
    "m2", ("--m2",), "The bare m^2, in place of -m. With --lambda it may be negative."
)
HARTREE_MASS = Parameter(
    "mu",
    ("--mu",),
    "The Hartree mass, which is that of the free field most like this one. It takes the place of "
    "-m, or for spins of --beta.",
)
MASS_PARAMETERS = (MASS, MASS_SQUARED, HARTREE_MASS)
MASSES = tuple(parameter.column for parameter in MASS_PARAMETERS)
MASS_RANGE = (1e-15, 1e15)


class Hopping(NamedTuple):
    """The matrix Q − m², as ``diagonal`` minus the sparse matrix ``W`` of the edges."""

    diagonal: np.ndarray
    W: Any

    def neighbour_sum(self, values: np.ndarray, site: int) -> Any:
        """Return (W values)[site], where ``values`` has a row for each site."""
        entries = slice(self.W.indptr[site], self.W.indptr[site + 1])
        return self.W.data[entries] @ values[self.W.indices[entries]]


@lru_cache(2)
def hopping(geometry: Geometry, lattice: Lattice) -> Hopping:
    """Return Q − m² for this geometry."""
    edges = geometry.edges(lattice).merged()
    return Hopping(edges.diagonal, edges.matrix())


class SiteTheory(Theory):
    """A theory with real numbers on the sites, for which mag2, phi2 and the like have a meaning.

    If it lists ``MASS_PARAMETERS`` among its ``parameters``, its mass is given as for a free field,
    and its action finds the square in ``system.m2``.
    """

    unheld_parameters: ClassVar[tuple[Parameter, ...]] = MASS_PARAMETERS
    default_observable = "mag2"
    slow_observables = ("abs-mag", "energy")

    @property
    def edge_weight(self) -> float:
        """The factor of −½ φᵀWφ in the action."""
        return 1.0

    def stiffness(self, system: System) -> float:
        """Return roughly one over the variance of a site whose neighbours are held fixed."""
        return system.mean_degree + max(signed_square(system.mass), 0)

    @classmethod
    def parse(cls, cells: Cells, geometry: Geometry, lattice: Lattice) -> tuple[float, Theory]:
        has_mass = any(parameter in cls.parameters for parameter in MASS_PARAMETERS)
        mass = _free_mass(given_masses(cells, geometry), geometry) if has_mass else 0.0
        return mass, cls(**cls.field_values(cells))

    def columns(self, system: System) -> tuple[str, ...]:
        """Return any m, and the couplings. A negative m² takes the columns of φ⁴, at λ = 0."""
        if MASS not in self.parameters:
            return super().columns(system)
        mass_columns = ("m2", "lambda", "mu") if system.mass < 0 else ("m",)
        return (*mass_columns, *self.cells())

    def describe(self, system: System) -> str:
        if MASS not in self.parameters:
            return super().describe(system)
        mass_cell = {"m2": system.m2} if system.mass < 0 else {"m": system.mass}
        return format_cells(mass_cell | self.cells())


class ScalarTheory(SiteTheory):
    """One real number on each site, with S = ½ φᵀQφ + Σ V(φ) − Σ hφ.

    Q holds the kinetic term and the mass. A subclass lists ``MASS_PARAMETERS`` among its
    ``parameters``, and defines the potential V and its derivative. By default V must be bounded
    from below, and the mass is given as for a free field.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = MASS_PARAMETERS
    takes_source = True
    takes_any_geometry = True
    action_slopes: ClassVar[dict[str, tuple[str, ...]]] = {"m2": ("volume*phi2/2",)}

    @abstractmethod
    def potential(self, phi: np.ndarray) -> np.ndarray:
        """Return V at each of these values, without the mass term."""

    @abstractmethod
    def potential_derivative(self, phi: np.ndarray) -> np.ndarray:
        """Return dV/dφ at each of these values."""

    def action(self, system: System, field: np.ndarray) -> float:
        phi = field.ravel()
        quadratic = phi @ _times_precision(system, phi) / 2
        return float(quadratic + self.potential(phi).sum() - system.source_values() @ phi)

    def force(self, system: System, field: np.ndarray) -> np.ndarray:
        phi = field.ravel()
        gradient = _times_precision(system, phi) + self.potential_derivative(phi)
        return (system.source_values() - gradient).reshape(field.shape)

    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return zero, or for a hot start independent unit Gaussians."""
        volume = system.lattice.volume
        return rng.standard_normal(volume) if start == "hot" else np.zeros(volume)

    def fluctuation_m2(self, system: System) -> float:
        """Return the m² of the free field whose fluctuations are most like those of this one."""
        return signed_square(system.mass)

    def lowest_frequency(self, system: System) -> float:
        lowest = self.fluctuation_m2(system) + lowest_mode(system.geometry, system.lattice)
        if not self.gaussian:  # the mass is only an estimate, and may be nearly 0
            lowest = max(lowest, finite_size_m2(system))
        return math.sqrt(lowest)

    def check(self, system: System) -> None:
        """Refuse a Q that is not positive definite. On a torus the range of m ensures that."""
        if not system.geometry.periodic:
            check_definite(system.geometry, system.lattice, system.m2)


def finite_size_m2(system: System) -> float:
    """Return the 1/ξ² at which ξ is half the lattice. A graph is taken to be √V sites across."""
    lattice = system.lattice
    return 4 / (max(lattice.shape) ** 2 if system.geometry.is_grid else lattice.volume)


def _times_precision(system: System, phi: np.ndarray) -> np.ndarray:
    """Return Qφ for a flat field."""
    diagonal, W = hopping(system.geometry, system.lattice)
    return (system.m2 + diagonal) * phi - W @ phi


def given_masses(cells: Cells, geometry: Geometry) -> dict[str, float]:
    """Return those of m, m2 and mu that the cells give. A graph or a matrix defaults to m = 0.

    Raises
    ------
    LhmcError
        If one of them is not a number, or a grid has none.
    """
    masses = {column: parse_number(cells[column], column) for column in MASSES if column in cells}
    if not masses and geometry.kind not in NETWORK_KINDS:
        raise LhmcError("the mass is missing; give -m, --m2 or --mu")
    return masses or {"m": 0.0}


def _free_mass(masses: dict[str, float], geometry: Geometry) -> float:
    """Return the mass of a free field, from m if that is given, else from m2, else from mu."""
    if "m" in masses:
        mass = masses["m"]
    elif "m2" not in masses:
        mass = masses["mu"]
    elif masses["m2"] < 0 and geometry.kind not in ("periodic", "open"):
        return -math.sqrt(-masses["m2"])  # walls or a matrix may hold it; ``check`` decides
    elif not masses["m2"] >= 0:
        raise LhmcError(f"m2 = {masses['m2']:g} needs --lambda above 0, or the field has no bottom")
    else:
        mass = math.sqrt(masses["m2"])
        if math.isclose(masses.get("mu", math.nan), mass, rel_tol=1e-6):
            mass = masses["mu"]  # in a table that has both, this one was not rounded by squaring

    if mass == 0 and not geometry.periodic:
        return 0.0
    if not 0 < mass < math.inf:
        raise LhmcError(f"m must be a finite number above 0, not {mass:g}")
    if not MASS_RANGE[0] <= mass <= MASS_RANGE[1]:
        raise LhmcError(f"m must lie between {MASS_RANGE[0]:g} and {MASS_RANGE[1]:g}, not {mass}")
    return mass
