"""A run, which is everything that fixes one Markov chain; and what it asks of its theory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any, ClassVar, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.machine import allow_memory
from lhmc_cli.model import tunings
from lhmc_cli.model.action import Source, signed_square
from lhmc_cli.model.geometry import PERIODIC, Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables import (
    Observable,
    as_observable,
    check_meaning,
    no_files,
    parse_observable,
    spelled_out,
)
from lhmc_cli.model.precision import Precision, precision
from lhmc_cli.model.schemes import Loader, Scheme, parse_scheme
from lhmc_cli.model.tunings import Zeta

COLUMNS = (
    "geometry",
    "scheme",
    "d",
    "L",
    "m",
    "m2",
    "lambda",
    "spins",
    "gauge",
    "beta",
    "mu",
    "source",
    "zeta",
    "tuning",
    "sweeps",
    "clusters",
)

WOLFF = "wolff"
SINGLE_PRECISION = 1e-5  # how far a stored field may be from its constraint


class Sweep(NamedTuple):
    zeta: Zeta
    direction: int


class Clusters(NamedTuple):
    """An update of the signs: of all clusters, or of some single ones."""


Move = Sweep | Clusters


class Theory(ABC):
    """An action and its field. The defaults are those of one real number on each site.

    ``engine``, ``rule`` and ``routes`` name its files in simulate/engines/ and in exact/.
    """

    family: ClassVar = "fields"  # the theories of one family can share a table
    gaussian: ClassVar = False  # so that a sweep is linear, and a chain starts in equilibrium
    dtype = "<f8"  # of a stored field
    fixed_length: ClassVar = False  # so that a step mixes reflections with a heatbath
    takes_clusters: ClassVar = True
    no_exact_route: ClassVar[str | None] = None  # why
    engine: ClassVar[str | None] = None  # None for those that every field on sites shares
    rule: ClassVar[str | None] = None
    routes: ClassVar[str | None] = None
    default_observable: ClassVar = "mag2"
    watched: ClassVar[tuple[str, ...]] = ("abs-mag", "energy")  # by a pilot run, for the warm-up
    energy_sums: ClassVar[tuple[str, ...]] = ("square", "edges")

    @classmethod
    @abstractmethod
    def claims(cls, cells: Mapping[str, str]) -> bool:
        """Whether a run with these cells is its own."""

    @classmethod
    @abstractmethod
    def parse(
        cls, cells: Mapping[str, str], geometry: Geometry, lattice: Lattice
    ) -> tuple[float, "Theory"]:
        """The mass that guides the tunings, and the theory."""

    @abstractmethod
    def columns(self, run: "Run") -> tuple[str, ...]:
        """Those of COLUMNS that state the action."""

    @abstractmethod
    def cells(self, run: "Run") -> dict[str, Any]:
        """For those columns, but for m and mu."""

    @abstractmethod
    def words(self, run: "Run") -> str:
        """The same, for a message."""

    @abstractmethod
    def first_field(self, run: "Run", start: str, rng: np.random.Generator) -> np.ndarray:
        """As its engine keeps it."""

    def check(self, run: "Run") -> None:
        """Refuse what has no meaning for it."""
        return

    def scheme(self, text: str, lattice: Lattice, load: Loader, geometry: Geometry) -> Scheme:
        return parse_scheme(text, lattice, load, geometry)

    def seed_parts(self) -> tuple[tuple | None, tuple | None]:
        """What enters a chain's seed: beside the geometry, and at the end."""
        return None, None

    def parameters(self) -> dict[str, str]:
        """What a checkpoint compares."""
        return {}

    def site_shape(self, lattice: Lattice) -> tuple[int, ...]:
        return ()

    def updates_per_site(self, lattice: Lattice) -> int:
        return 1

    def stored(self, run: "Run", field: np.ndarray) -> np.ndarray:
        """A field in the run's ``field_shape``, from that which its engine keeps."""
        return field.reshape(run.field_shape)

    def held(self, run: "Run", field: np.ndarray) -> np.ndarray:
        """The reverse."""
        return np.ascontiguousarray(field, float).ravel()

    def packed_bytes(self, run: "Run") -> float:
        """Return the size of a field as its engine keeps it."""
        return 8.0 * run.size

    def admitted(self, run: "Run", fields: np.ndarray) -> np.ndarray:
        """Fields from outside, which must be ones that it can have."""
        if not np.can_cast(fields.dtype, self.dtype) or not np.isfinite(fields).all():
            raise LhmcError("the field has values that are not finite, or not real")
        return np.asarray(fields, self.dtype)

    def spelled_out(self, text: str, lattice: Lattice) -> list[str]:
        return spelled_out(text, lattice)

    def observable(self, text: str, lattice: Lattice, load: Loader) -> Observable:
        return parse_observable(text, lattice, load)

    def check_observable(self, run: "Run", observable: Observable) -> None:
        check_meaning(observable, run.geometry)

    def energy(self, run: "Run", sums: Mapping[object, np.ndarray]) -> np.ndarray:
        """From the ``energy_sums`` that an engine records."""
        return (run.m2 * sums["square"] + sums["edges"]) / 2 - sums.get("source", 0)

    def of_components(self, kind: str, parts: np.ndarray) -> np.ndarray:
        """An observable of this kind, from its value for each component."""
        return parts

    def tuning_names(self, run: "Run") -> Iterable[str]:
        return tunings.NAMES if run.geometry.periodic else ["c"]

    def tuned(self, run: "Run", name: str) -> Zeta:
        return tunings.tuned(name, run.geometry, run.lattice, run.mass)

    def default_step(self, run: "Run") -> "Run":
        return replace(run, zetas=(run.tuned("c"),), tuning="c")

    def as_in_format_2(self, run: "Run", from_mu: bool) -> "Run":
        """With the choices that were made when checkpoints had that format."""
        return run

    def start_note(self, run: "Run") -> str | None:
        """What a user should know of its start in equilibrium."""
        return None

    def doubt(self, run: "Run") -> str | None:
        """Why such a run may stick, with no sign of that in its series."""
        return None

    def bare_m2(self, run: "Run") -> float:
        return signed_square(run.mass)

    def softest_m2(self, run: "Run") -> float:
        """The m² that bounds how far the field goes, where the edges can pull harder than it."""
        return run.m2

    @property
    def edge_weight(self) -> float:
        """By which the action multiplies W."""
        return 1.0

    def stiffness(self, run: "Run") -> float:
        """About 1/s², for the variance s² of a site whose neighbours are held."""
        return run.pull + max(signed_square(run.mass), 0)

    def allow_memory(self, run: "Run", observables: tuple[Observable, ...]) -> None:
        """The peak comes while the tables of edges are made."""
        volume, d = run.lattice.volume, run.lattice.d
        packed = run.linear and run.geometry.gridded and not run.scheme.randomised
        each = (
            48.0 if run.stencilled else 60.0 + (20 * d if packed else 80 * d + 40 * run.components)
        )
        allow_memory(f"{volume} sites", volume * each, "use a smaller L")

    def update_seconds(self, run: "Run") -> float:
        """Roughly, on a core of today."""
        quick = run.geometry.gridded and run.scheme.kind != "random"
        return 1e-9 * (2.5 if quick else 9) * (1 if run.linear else 3)


def _free() -> Theory:
    """Its file builds on this one, so it is looked up when it is needed."""
    return import_module("lhmc_cli.model.theories.free").Free()


@dataclass(frozen=True)
class Run:
    """One step of the chain is its ``moves`` in turn, ``every`` times over.

    Build one with ``make_run``. ``zetas`` is empty while a ``best`` tuning is still to be found.
    In an interacting ``theory``, ``mass`` is what stands in for m in the tunings.
    """

    scheme: Scheme
    lattice: Lattice
    mass: float
    zetas: tuple[Zeta, ...]
    tuning: str = "fixed"
    every: int = 1
    geometry: Geometry = PERIODIC
    theory: Theory = field(default_factory=_free)
    source: Source | None = None
    clusters: bool | str = False  # True for those of Swendsen and Wang, or WOLFF
    singles: int = field(default=0, compare=False)  # of the latter in a step, once that is known

    @property
    def quartic(self) -> Any:
        """The theory if it is φ⁴, for the user; else None."""
        return self.theory if "lambda" in self.theory.cells(self) else None

    @property
    def spins(self) -> Any:
        """The theory if it is that of spins, for the user; else None."""
        return self.theory if "spins" in self.theory.cells(self) else None

    @property
    def moves(self) -> tuple[Move, ...]:
        sweeps = (Sweep(zeta, way) for zeta in self.zetas for way in self.scheme.directions)
        return (*sweeps, Clusters()) if self.clusters else tuple(sweeps)

    @property
    def omega2(self) -> float:
        return self.mass**2 + 2 * self.lattice.d

    @property
    def sweeps(self) -> int:
        """Sweeps per step."""
        return len(self.zetas) * len(self.scheme.directions) * self.every

    @property
    def ergodic(self) -> bool:
        return any(zeta.gap > 0 for zeta in self.zetas)

    @property
    def m2(self) -> float:
        """The bare m²."""
        return self.theory.bare_m2(self)

    @property
    def pull(self) -> float:
        """The mean over the sites of Σ|W|."""
        return (
            2 * self.lattice.d if self.geometry.gridded else self.geometry.edges(self.lattice).pull
        )

    @property
    def stiffness(self) -> float:
        return self.theory.stiffness(self)

    def softest_m2(self) -> float:
        return self.theory.softest_m2(self)

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (*self.lattice.shape, *self.theory.site_shape(self.lattice))

    @property
    def components(self) -> int:
        return math.prod(self.theory.site_shape(self.lattice))

    @property
    def size(self) -> int:
        """The numbers in a field."""
        return self.lattice.volume * self.components

    @property
    def updates(self) -> int:
        """In a sweep."""
        return self.lattice.volume * self.theory.updates_per_site(self.lattice)

    @property
    def interacting(self) -> bool:
        return not self.theory.gaussian

    @property
    def linear(self) -> bool:
        """Whether a step is linear in the field, as the exact routes need."""
        return not (self.interacting or self.clusters)

    @property
    def stencilled(self) -> bool:
        """Whether it is one of the paper's: free, periodic, and in a scheme that needs no edges."""
        listed = self.scheme.kind in ("symmetric", "colour")
        plain = self.theory.engine is None and self.geometry.periodic and self.linear
        return plain and not (listed or self.source)

    def order(self) -> np.ndarray:
        return self.scheme.order(self.lattice, self.geometry)

    def precision(self) -> Precision:
        """Q of the free field, as a sparse matrix."""
        return precision(self.geometry, self.lattice, self.m2)

    def tuned(self, name: str) -> Zeta:
        return self.theory.tuned(self, name)

    def automatic(self) -> "Run":
        """With the default step."""
        return self.theory.default_step(self)

    def observable(
        self, given: Observable | str | np.ndarray | None, load: Loader = no_files
    ) -> Observable:
        """From its name, or from a spectral density K_q. None is the default."""
        if given is None or isinstance(given, str):
            given = self.theory.observable(
                given or self.theory.default_observable, self.lattice, load
            )
        found = as_observable(given, self.lattice)
        self.theory.check_observable(self, found)
        return found

    def observables(
        self, given: str | np.ndarray | None, load: Loader = no_files
    ) -> list[Observable]:
        """All that a name such as slices stands for."""
        if not isinstance(given, str):
            return [self.observable(given)]
        return [self.observable(own, load) for own in self.theory.spelled_out(given, self.lattice)]

    def hop(self, zeta: Zeta) -> float:
        """t = ζ/ω², the weight of each neighbour in eq:d20."""
        return zeta.value / self.omega2

    def noise(self, zeta: Zeta) -> float:
        """√(ζ(2−ζ))/ω, the weight of the noise in eq:d20."""
        return math.sqrt(zeta.value * zeta.gap / self.omega2)

    def cells(self) -> dict[str, Any]:
        """A cell for each of COLUMNS, for a table that other kinds of run may share."""
        values = [zeta.value for zeta in self.zetas]
        return {
            "geometry": self.geometry.name,
            "scheme": self.scheme.name,
            "d": self.lattice.d if self.geometry.gridded else None,
            "L": self.lattice.shape[0] if self.lattice.cubic else self.lattice.label,
            "m": self.mass,
            "m2": self.m2,
            "lambda": 0.0,
            "spins": 1,
            "gauge": None,
            "beta": None,
            "mu": self.mass,
            "source": self.source.name if self.source else 0.0,
            "zeta": values[0] if len(values) == 1 else "/".join(map(repr, values)),
            "tuning": self.tuning,
            "sweeps": self.sweeps,
            "clusters": self.clusters,
        } | self.theory.cells(self)

    def columns(self) -> dict[str, Any]:
        """The cells that identify this run in a table of its own."""
        names = [*column_names([self]), "sweeps"]
        return {name: cell for name, cell in self.cells().items() if name in names}

    def __repr__(self) -> str:
        return f"Run({self} every={self.every})" if self.every > 1 else f"Run({self})"

    def __str__(self) -> str:
        zeta = tunings.shortened(f"{z.value:g}" for z in self.zetas) or self.tuning
        words = [self.scheme.name]
        if not self.geometry.periodic:
            words.append(self.geometry.name)
        if self.geometry.gridded:
            words.append(f"d={self.lattice.d} L={self.lattice.label}")
        words.append(self.theory.words(self))
        if self.source:
            words.append(f"source={self.source.name}")
        words.append(f"zeta={zeta}")
        if self.clusters:
            words.append(WOLFF if self.clusters == WOLFF else "clusters")
        return " ".join(words)


def column_names(runs: Iterable[Run]) -> list[str]:
    """Those of COLUMNS that a table of these runs needs."""
    used = {"scheme", "d", "L", "zeta", "tuning"}
    for run in runs:
        needs = {
            "geometry": not run.geometry.periodic,
            "source": run.source,
            "clusters": run.clusters,
            "sweeps": run.every * max(len(run.zetas), 1) * len(run.scheme.directions) > 1,
        }
        used |= {*run.theory.columns(run), *(name for name, needed in needs.items() if needed)}
    if "m2" in used:
        used.discard("m")
    return [name for name in COLUMNS if name in used]
