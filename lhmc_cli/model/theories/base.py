"""What a theory must define, and the defaults for everything else.

``Theory`` is made of five parts, by purpose. Only ``Physics`` has abstract methods, so a new theory
declares its parameters and writes ``action``, ``force`` and ``initial_field``. A scalar field with
another potential needs even less: see ``ScalarTheory`` in ``sites.py``.

A theory holds only its couplings. Its methods learn of the lattice from a ``System``.
"""

from __future__ import annotations  # so that numpy.random is not imported until it is used

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import ClassVar

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.feedback import format_cells
from lhmc_cli.model import tunings
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.hartree import signed_square
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.parameters import Cells, HasParameters
from lhmc_cli.model.precision import Precision, precision
from lhmc_cli.model.schemes import Loader, Scheme, parse_scheme
from lhmc_cli.model.source import ExternalSource
from lhmc_cli.model.tunings import Zeta

SINGLE_PRECISION = 1e-5  # how far a stored field may lie from its sphere or its group


class System:
    """A theory on a lattice: the part of a run that theories, observables and moves may read.

    Every ``Run`` is a system, and adds the moves of its step.

    Attributes
    ----------
    theory
        The action, with its couplings.
    lattice, geometry
        How the sites are numbered, and how they are joined.
    mass
        The m of a free field. In an interacting theory it is the μ that stands in for m in the
        tunings. It is negative where its square is.
    source
        The external source h, or None.
    scheme
        The order in which a sweep visits the sites.
    """

    theory: Theory
    lattice: Lattice
    geometry: Geometry
    mass: float
    source: ExternalSource | None
    scheme: Scheme

    @property
    def m2(self) -> float:
        """The bare m² in the action."""
        return self.theory.bare_m2(self)

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of a field: the lattice's extents, and then the shape at one site."""
        return (*self.lattice.shape, *self.theory.site_shape(self.lattice))

    @property
    def components(self) -> int:
        """How many entries of a field belong to one site."""
        return math.prod(self.theory.site_shape(self.lattice))

    @property
    def size(self) -> int:
        """How many entries a field has."""
        return self.lattice.volume * self.components

    @property
    def updates(self) -> int:
        """How many sites or links a sweep updates."""
        return self.lattice.volume * self.theory.updates_per_site(self.lattice)

    @property
    def mean_degree(self) -> float:
        """The total absolute weight of a site's edges, averaged over the sites: 2d on a grid."""
        if self.geometry.is_grid:
            return 2 * self.lattice.d
        return self.geometry.edges(self.lattice).mean_degree

    def source_values(self) -> np.ndarray:
        """Return h at each site, as a read-only array of shape (V,). Without a source it is 0."""
        volume = self.lattice.volume
        return self.source.values(volume) if self.source else np.broadcast_to(0.0, volume)

    def order(self) -> np.ndarray:
        """Return the numbers of the sites, in the order of the scheme."""
        return self.scheme.order(self.lattice, self.geometry)

    def precision(self) -> Precision:
        """Return the precision matrix Q of the free field that has the bare m²."""
        return precision(self.geometry, self.lattice, self.m2)


class Physics(ABC):
    """The field of a theory and its action. The defaults are for one real number on each site.

    Attributes
    ----------
    gaussian
        Whether the action is quadratic. ``initial_field`` must then give exact equilibrium, and
        chains are not thermalised.
    fixed_length
        Whether the field lies on a sphere or in a compact group.
    default_observable
        What is measured when nothing is asked for.
    takes_source
        Whether the action includes ``system.source_values()``. If not, a source is refused.
    takes_any_geometry
        Whether the action follows ``system.geometry``. If not, all but a torus is refused.
    action_slopes
        For each coupling in which the action is linear, formulas for dS/d(coupling), in observables
        and parameters. ``lhmc-acf --reweight`` takes the first whose observables were measured.
    """

    gaussian: ClassVar[bool] = False
    fixed_length: ClassVar[bool] = False
    default_observable: ClassVar[str] = "energy"
    takes_source: ClassVar[bool] = False
    takes_any_geometry: ClassVar[bool] = False
    action_slopes: ClassVar[dict[str, tuple[str, ...]]] = {}

    @abstractmethod
    def action(self, system: System, field: np.ndarray) -> float:
        """Return the action S, so that a field has the probability density exp(−S).

        Parameters
        ----------
        system
            The lattice, the geometry, the mass and the source.
        field
            An array of shape ``system.field_shape``, which must be left as it is.
        """

    @abstractmethod
    def force(self, system: System, field: np.ndarray) -> np.ndarray:
        """Return minus the gradient of the action, along the sphere or group if there is one.

        The arguments are those of ``action``, and the result has the shape of the field.
        """

    @abstractmethod
    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return the field from which a chain starts.

        Parameters
        ----------
        system
            The lattice, the geometry, the mass and the source.
        start
            ``cold`` for an ordered field, ``hot`` for a disordered one, or ``equilibrium`` for
            whichever field thermalises soonest.
        rng
            The only source of randomness that may be used.

        Returns
        -------
        numpy.ndarray
            The field as ``pack`` gives it, which by default is flat.
        """

    def site_shape(self, lattice: Lattice) -> tuple[int, ...]:
        """Return the shape of the field at one site."""
        return ()

    def updates_per_site(self, lattice: Lattice) -> int:
        """Return how many variables at each site a sweep updates separately."""
        return 1

    def bare_m2(self, system: System) -> float:
        """Return the m² in the action."""
        return signed_square(system.mass)

    def require_couplings(self) -> None:
        """Raise ``LhmcError`` if a coupling is unknown, as it is in another program's file."""
        return

    def check(self, system: System) -> None:
        """Raise ``LhmcError`` if the theory has no meaning for this system."""
        return


class Labels(HasParameters):
    """How a theory is asked for, and how tables, messages and seeds name it.

    The defaults follow from its ``parameters``.
    """

    @classmethod
    def noun(cls) -> str:
        """Return the words with which a message refers to the theory."""
        return f"the theory {cls.name}"

    @property
    def family(self) -> str:
        """A plural noun for the theories that have like columns, and so can share a table."""
        return f"{self.name} fields"

    def columns(self, system: System) -> tuple[str, ...]:
        """Return the columns that a table needs in order to state this action."""
        return tuple(parameter.column for parameter in self.parameters)

    def describe(self, system: System) -> str:
        """Return the parameters as a message shows them."""
        return format_cells(self.cells())

    def seed_parts(self) -> tuple[tuple, tuple]:
        """Return the values that enter a chain's seed: beside the geometry, and at the end."""
        return (), tuple(self.cells().values())


class Storage:
    """How a field is kept between steps and in checkpoints: as a flat array of real numbers."""

    @property
    def dtype(self) -> str:
        """The type of a field's entries, as users see it and as files store it."""
        return "<f8"

    def pack(self, system: System, field: np.ndarray) -> np.ndarray:
        """Convert a field of shape ``system.field_shape`` to a flat array of real numbers."""
        return np.ascontiguousarray(field, self.dtype).ravel().view(float)

    def unpack(self, system: System, packed: np.ndarray) -> np.ndarray:
        """Convert the result of ``pack`` to a field, which may share its memory."""
        return packed.view(self.dtype).reshape(system.field_shape)

    def to_stored(self, system: System, packed: np.ndarray) -> np.ndarray:
        """Convert a packed field, or rows of them, to the form that a checkpoint holds."""
        return packed

    def from_stored(self, system: System, stored: np.ndarray) -> np.ndarray:
        """Convert the result of ``to_stored`` back to packed fields."""
        return stored

    def packed_bytes(self, system: System) -> float:
        """Return the size of a packed field as a checkpoint holds it. In memory it may be less."""
        return float(np.dtype(self.dtype).itemsize * system.size)

    def validate_field(self, system: System, fields: np.ndarray) -> np.ndarray:
        """Return a field from outside, or a stack of them, with the theory's ``dtype``.

        The argument may be overwritten, and the result may share its memory.

        Raises
        ------
        LhmcError
            If the theory cannot have such a field.
        """
        if not np.can_cast(fields.dtype, self.dtype):
            raise LhmcError(f"the field has values that are not real, but of type {fields.dtype}")
        if not np.isfinite(fields).all():
            raise LhmcError("the field has values that are not finite")
        return np.asarray(fields, self.dtype)


class Tuning:
    """How the sweeps of a theory are chosen, and how its chains are thermalised.

    Attributes
    ----------
    slow_observables
        Those whose autocorrelation a pilot run measures, to set the length of the warm-up.
    """

    slow_observables: ClassVar[tuple[str, ...]] = ("energy",)

    def parse_scheme(self, text: str, lattice: Lattice, load: Loader, geometry: Geometry) -> Scheme:
        """Return the order of a sweep that ``--scheme`` names, or raise ``LhmcError``."""
        return parse_scheme(text, lattice, load, geometry)

    def tuning_names(self, system: System) -> Iterable[str]:
        """Return the named values of ζ at which the search for the best one may end."""
        return tunings.NAMES if system.geometry.periodic else ["c"]

    def tuned_zeta(self, system: System, name: str) -> Zeta:
        """Return the ζ of a named tuning such as ``c``, or raise ``LhmcError``."""
        return tunings.zeta_of_tuning(name, system.geometry, system.lattice, system.mass)

    def default_zetas(self, system: System) -> tuple[tuple[Zeta, ...], str]:
        """Return the ζ of each sweep in the default step, and its cell in the column ``tuning``."""
        return (self.tuned_zeta(system, "c"),), "c"

    def start_note(self, system: System) -> str | None:
        """Return what a user should know about the start in equilibrium, if anything."""
        return None

    def warning(self, system: System) -> str | None:
        """Return the reason why a chain may get stuck with no sign of it, if there is one."""
        return None


class Motion:
    """How the field moves in global Hybrid Monte Carlo. The defaults are for real numbers.

    The momenta have the shape of the field, and their rate of change is the theory's ``force``. A
    theory on a sphere or in a group overrides at least ``draw_momenta`` and ``drift``.
    """

    def draw_momenta(
        self, system: System, field: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return momenta for this field, with the probability density exp(−``kinetic_energy``)."""
        return rng.standard_normal(field.shape)

    def kinetic_energy(self, momenta: np.ndarray) -> float:
        """Return ½Σπ²."""
        return float(np.sum(np.abs(momenta) ** 2) / 2)

    def drift(
        self, system: System, field: np.ndarray, momenta: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return a new field and its momenta, after they have moved for a time with no force."""
        return field + time * momenta, momenta

    def lowest_frequency(self, system: System) -> float:
        """Return roughly the frequency of the slowest mode, which sets the default trajectory."""
        return 1.0


class Theory(Physics, Labels, Storage, Tuning, Motion):
    """An action and its field. A subclass is a frozen dataclass of its couplings."""

    def require_motion(self) -> None:
        """Raise ``LhmcError`` if the field is not of plain real numbers, yet moves as those do."""
        is_plain = not self.fixed_length and np.dtype(self.dtype) == float
        if not is_plain and type(self).drift is Motion.drift:
            raise LhmcError(f"{self.noun()} does not say how its field moves, so it has no HMC")

    @classmethod
    def parse(cls, cells: Cells, geometry: Geometry, lattice: Lattice) -> tuple[float, Theory]:
        """Build the theory from the cells of a run.

        Returns
        -------
        mass : float
            The value of ``System.mass``. It is 0 for a theory that has none.
        theory : Theory
            An instance of this class.

        Raises
        ------
        LhmcError
            If a parameter is missing, malformed or out of its range.
        """
        return 0.0, cls(**cls.field_values(cells))

    @property
    def no_exact_route(self) -> str:
        """The message with which ``lhmc-exact`` and ``lhmc-matrix`` refuse the theory."""
        return f"{self.noun()} has no exact A; measure it with lhmc-simulate"


class LocalUpdates(ABC):
    """A base for the theories that have an overrelaxation sweep. Others need another move."""

    @abstractmethod
    def overrelax(
        self,
        system: System,
        field: np.ndarray,
        order: np.ndarray,
        zeta: Zeta,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Update some variables one after another, each given all the others.

        Parameters
        ----------
        system
            The lattice, the geometry, the mass and the source.
        field
            An array of shape ``system.field_shape``, which must be left as it is.
        order
            The numbers of the sites or links to update. A number may appear more than once.
        zeta, rng
            The overrelaxation parameter, and the source of the noise.

        Returns
        -------
        numpy.ndarray
            The new field.
        """

    def sweep_order(self, system: System, rng: np.random.Generator) -> np.ndarray:
        """Return the variables of one forward sweep. A randomised scheme draws them anew."""
        lattice = system.lattice
        if system.scheme.kind == "random":
            return rng.integers(lattice.volume, size=lattice.volume)
        if system.scheme.kind == "random-lex":
            return lattice.shifted([int(rng.integers(extent)) for extent in lattice.shape])
        return system.order()
