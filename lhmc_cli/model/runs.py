"""A run: everything that fixes one Markov chain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.model import tunings
from lhmc_cli.model.action import Quartic, Source, Spins, lowest_mode, ordered_mass, signed_square
from lhmc_cli.model.geometry import PERIODIC, Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.precision import Precision, precision
from lhmc_cli.model.schemes import Scheme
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
    "beta",
    "mu",
    "source",
    "zeta",
    "tuning",
    "sweeps",
    "clusters",
)
# With no -z, c is kept while its 2 − ζ is above this; a deeply ordered field needs the second.
_LEAST_GAP, _LEAST_ORDERED_GAP = 0.002, 0.1
_MOST_REFLECTIONS = 12  # in a default step; μ is no measure of an ordered phase
_DEEP = 20  # the ratio of the squares of the ordered and the symmetric mass


class Sweep(NamedTuple):
    zeta: Zeta
    direction: int


class Clusters(NamedTuple):
    """Swendsen and Wang's update of the signs."""


Move = Sweep | Clusters


@dataclass(frozen=True)
class Run:
    """One step of the chain is its ``moves`` in turn, ``every`` times over.

    Build one with ``make_run``. ``zetas`` is empty while a ``best`` tuning is still to be found.
    With a ``quartic`` term, ``mass`` is the Hartree mass, and with ``spins`` that at N = ∞.
    """

    scheme: Scheme
    lattice: Lattice
    mass: float
    zetas: tuple[Zeta, ...]
    tuning: str = "fixed"
    every: int = 1
    geometry: Geometry = PERIODIC
    quartic: Quartic | None = None
    source: Source | None = None
    clusters: bool = False
    spins: Spins | None = None

    @property
    def moves(self) -> tuple[Move, ...]:
        sweeps = (Sweep(zeta, way) for zeta in self.zetas for way in self.scheme.directions)
        return (*sweeps, *[Clusters()] * self.clusters)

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
        return self.quartic.m2 if self.quartic else signed_square(self.mass)

    @property
    def pull(self) -> float:
        """The mean over the sites of Σ|W|."""
        return (
            2 * self.lattice.d if self.geometry.gridded else self.geometry.edges(self.lattice).pull
        )

    @property
    def stiffness(self) -> float:
        """About 1/s², for the variance s² of a site whose neighbours are held."""
        if self.spins:
            return self.spins.beta * self.pull + self.spins.components
        return self.pull + max(signed_square(self.mass), 0)

    def softest_m2(self) -> float:
        """The m² that bounds how far the field goes, where the edges can pull harder than it."""
        if self.geometry.gridded or not self.quartic:
            return self.m2
        edges = self.geometry.edges(self.lattice)
        slack = min(0.0, float(np.min(edges.diagonal - abs(edges.matrix()).sum(axis=1))))
        deep = self.m2 < 0 and self.m2**2 > _DEEP * self.quartic.coupling
        unstable = lowest_mode(self.geometry, self.lattice) < -1e-9 * edges.diagonal.max()
        return self.m2 + slack * ((deep or unstable) and slack < -1e-9 * edges.diagonal.max())

    @property
    def field_shape(self) -> tuple[int, ...]:
        return (*self.lattice.shape, self.components) if self.spins else self.lattice.shape

    @property
    def components(self) -> int:
        return self.spins.components if self.spins else 1

    @property
    def size(self) -> int:
        """The numbers in a field."""
        return self.lattice.volume * self.components

    @property
    def interacting(self) -> bool:
        return bool(self.quartic or self.spins)

    @property
    def linear(self) -> bool:
        """Whether a step is linear in the field, as the exact routes need."""
        return not (self.interacting or self.clusters)

    @property
    def stencilled(self) -> bool:
        """Whether it is one of the paper's: free, periodic, and in a scheme that needs no edges."""
        listed = self.scheme.kind in ("symmetric", "colour")
        return self.geometry.periodic and self.linear and not (listed or self.source)

    def order(self) -> np.ndarray:
        return self.scheme.order(self.lattice, self.geometry)

    def precision(self) -> Precision:
        """Q of the free field, as a sparse matrix."""
        return precision(self.geometry, self.lattice, self.m2)

    def tuned(self, name: str) -> Zeta:
        return tunings.tuned(name, self.geometry, self.lattice, self.mass)

    def automatic(self) -> "Run":
        """At the default ζ. That is c, unless an interacting field's energy would freeze there.

        In the ordered phase the symmetric Hartree mass is nearly 0, and is not the one that counts.
        Spins take a heatbath in every step, after reflections for about a correlation length.
        """
        if self.spins:
            length = math.sqrt(self.pull) / self.mass if self.mass > 0 else math.inf
            reflections = round(min(length, _MOST_REFLECTIONS))
            return replace(self, zetas=tunings.mixture(reflections), tuning="auto")
        c = self.tuned("c")
        gap = c.gap
        if self.quartic and (gap < _LEAST_ORDERED_GAP or self.source):
            source = abs(self.source.values(self.lattice.volume).mean()) if self.source else 0
            M2 = ordered_mass(self.geometry, self.lattice, self.quartic, source) ** 2
            mu2 = signed_square(self.mass) + lowest_mode(self.geometry, self.lattice)
            if mu2 * (1 if self.source else _DEEP) < M2:
                gap = M2 / (M2 + self.pull / 2)
            if gap < _LEAST_GAP:  # the best for even-odd, which is sound in any order
                gap = max(math.sqrt(gap), _LEAST_GAP)
        if gap == c.gap:
            return replace(self, zetas=(c,), tuning="c")
        return replace(self, zetas=(Zeta.of(round(2 - float(f"{gap:.2g}"), 9)),), tuning="auto")

    def hop(self, zeta: Zeta) -> float:
        """t = ζ/ω², the weight of each neighbour in eq:d20."""
        return zeta.value / self.omega2

    def noise(self, zeta: Zeta) -> float:
        """√(ζ(2−ζ))/ω, the weight of the noise in eq:d20."""
        return math.sqrt(zeta.value * zeta.gap / self.omega2)

    def cells(self) -> dict[str, Any]:
        """A cell for each of COLUMNS, for a table that other kinds of run may share."""
        values = [zeta.value for zeta in self.zetas]
        rooted = self.mass < 0 and not self.quartic  # which rounded the m2 that was given
        return {
            "geometry": self.geometry.name,
            "scheme": self.scheme.name,
            "d": self.lattice.d if self.geometry.gridded else None,
            "L": self.lattice.shape[0] if self.lattice.cubic else self.lattice.label,
            "m": self.mass,
            "m2": float(f"{self.m2:.15g}") if rooted else self.m2,
            "lambda": self.quartic.coupling if self.quartic else 0.0,
            "spins": self.components,
            "beta": self.spins.beta if self.spins else None,
            "mu": self.mass,
            "source": self.source.name if self.source else 0.0,
            "zeta": values[0] if len(values) == 1 else "/".join(map(repr, values)),
            "tuning": self.tuning,
            "sweeps": self.sweeps,
            "clusters": self.clusters,
        }

    def columns(self) -> dict[str, Any]:
        """The cells that identify this run in a table of its own."""
        names = [*column_names([self]), "sweeps"]
        return {name: cell for name, cell in self.cells().items() if name in names}

    def __repr__(self) -> str:
        return f"Run({self}{f' every={self.every}' * (self.every > 1)})"

    def __str__(self) -> str:
        zeta = tunings.shortened(f"{z.value:g}" for z in self.zetas) or self.tuning
        where = [self.geometry.name] * (not self.geometry.periodic)
        where += [f"d={self.lattice.d} L={self.lattice.label}"] * self.geometry.gridded
        action = [f"m2={self.m2:g}" if self.quartic or self.mass < 0 else f"m={self.mass:g}"]
        action += [f"lambda={self.quartic.coupling:g}"] if self.quartic else []
        if self.spins:
            action = [f"spins={self.components} beta={self.spins.beta:g}"]
        action += [f"source={self.source.name}"] if self.source else []
        step = [f"zeta={zeta}", *["clusters"] * self.clusters]
        return " ".join([self.scheme.name, *where, *action, *step])


def column_names(runs: Iterable[Run]) -> list[str]:
    """Those of COLUMNS that a table of these runs needs."""
    runs = list(runs)
    unused = ["m"] if any(run.quartic or run.mass < 0 for run in runs) else ["m2", "lambda", "mu"]
    unused = ["m", "m2", "lambda"] if any(run.spins for run in runs) else [*unused, "spins", "beta"]
    unused += ["geometry"] * all(run.geometry.periodic for run in runs)
    unused += ["source"] * all(run.source is None for run in runs)
    unused += ["clusters"] * (not any(run.clusters for run in runs))
    unused += ["sweeps"] * all(
        run.every * max(len(run.zetas), 1) * len(run.scheme.directions) == 1 for run in runs
    )
    return [name for name in COLUMNS if name not in unused]
