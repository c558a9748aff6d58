"""A run: everything that fixes one Markov chain."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from lhmc_cli.model import tunings
from lhmc_cli.model.action import Quartic
from lhmc_cli.model.geometry import PERIODIC, Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.schemes import Scheme
from lhmc_cli.model.tunings import Zeta

if TYPE_CHECKING:
    from lhmc_cli.model.precision import Precision

COLUMNS = ("geometry", "scheme", "d", "L", "m", "m2", "lambda", "mu", "zeta", "tuning", "sweeps")


@dataclass(frozen=True)
class Run:
    """One step of the chain is a sweep at each of ``zetas`` in turn, ``every`` times over.

    Build one with ``make_run``. ``zetas`` is empty while a ``best`` tuning is still to be found.
    With a ``quartic`` term, ``mass`` is the Hartree mass.
    """

    scheme: Scheme
    lattice: Lattice
    mass: float
    zetas: tuple[Zeta, ...]
    tuning: str = "fixed"
    every: int = 1
    geometry: Geometry = PERIODIC
    quartic: Quartic | None = None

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
        return self.quartic.m2 if self.quartic else self.mass**2

    @property
    def stencilled(self) -> bool:
        """Whether it is one of the paper's: free, periodic, and in a scheme that needs no links."""
        linked = self.scheme.kind in ("symmetric", "colour")
        return self.geometry.periodic and not (self.quartic or linked)

    def order(self) -> np.ndarray:
        return self.scheme.order(self.lattice, self.geometry)

    def precision(self) -> "Precision":
        """Q of the free field, as a sparse matrix."""
        from lhmc_cli.model.precision import precision

        return precision(self.geometry, self.lattice, self.m2)

    def tuned(self, name: str) -> Zeta:
        return tunings.tuned(name, self.geometry, self.lattice, self.mass)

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
            "lambda": self.quartic.coupling if self.quartic else 0.0,
            "mu": self.mass,
            "zeta": values[0] if len(values) == 1 else "/".join(map(repr, values)),
            "tuning": self.tuning,
            "sweeps": self.sweeps,
        }

    def columns(self) -> dict[str, Any]:
        """The cells that identify this run in a table of its own."""
        names = [*column_names([self]), "sweeps"]
        return {name: cell for name, cell in self.cells().items() if name in names}

    def __str__(self) -> str:
        zeta = "/".join(f"{z.value:g}" for z in self.zetas) or self.tuning
        where = [self.geometry.name] * (not self.geometry.periodic)
        where += [f"d={self.lattice.d} L={self.lattice.label}"] * self.geometry.gridded
        action = (
            f"m2={self.m2:g} lambda={self.quartic.coupling:g}"
            if self.quartic
            else f"m={self.mass:g}"
        )
        return " ".join([self.scheme.name, *where, action, f"zeta={zeta}"])


def column_names(runs: Iterable[Run]) -> list[str]:
    """Those of COLUMNS that a table of these runs needs."""
    runs = list(runs)
    unused = ["m"] if any(run.quartic for run in runs) else ["m2", "lambda", "mu"]
    unused += ["geometry"] * all(run.geometry.periodic for run in runs)
    unused += ["sweeps"] * all(
        run.every * max(len(run.zetas), 1) * len(run.scheme.directions) == 1 for run in runs
    )
    return [name for name in COLUMNS if name not in unused]
