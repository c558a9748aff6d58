"""A run: everything that fixes one Markov chain."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.model import tunings
from lhmc_cli.model.lattice import Lattice, parse_lattice
from lhmc_cli.model.observables import no_files
from lhmc_cli.model.ranges import number, whole
from lhmc_cli.model.schemes import Loader, Scheme, parse_scheme
from lhmc_cli.model.tunings import Zeta

COLUMNS = ("scheme", "d", "L", "m", "zeta", "tuning", "sweeps")
MASS_RANGE = (1e-15, 1e15)
MAX_EVERY = 10**6


@dataclass(frozen=True)
class Run:
    """One step of the chain is a sweep at each of ``zetas`` in turn, ``every`` times over.

    Build one with ``make_run``. ``zetas`` is empty while a ``best`` tuning is still to be found.
    """

    scheme: Scheme
    lattice: Lattice
    mass: float
    zetas: tuple[Zeta, ...]
    tuning: str = "fixed"
    every: int = 1

    @property
    def omega2(self) -> float:
        return self.mass**2 + 2 * self.lattice.d

    @property
    def sweeps(self) -> int:
        """Sweeps per step."""
        return len(self.zetas) * self.every

    @property
    def ergodic(self) -> bool:
        return any(zeta.gap > 0 for zeta in self.zetas)

    def hop(self, zeta: Zeta) -> float:
        """t = ζ/ω², the weight of each neighbour in eq:d20."""
        return zeta.value / self.omega2

    def noise(self, zeta: Zeta) -> float:
        """√(ζ(2−ζ))/ω, the weight of the noise in eq:d20."""
        return math.sqrt(zeta.value * zeta.gap / self.omega2)

    def columns(self) -> dict[str, str | int | float]:
        """The cells that identify this run in a table."""
        values = [zeta.value for zeta in self.zetas]
        return {
            "scheme": self.scheme.name,
            "d": self.lattice.d,
            "L": self.lattice.shape[0] if self.lattice.cubic else self.lattice.label,
            "m": self.mass,
            "zeta": values[0] if len(values) == 1 else "/".join(map(repr, values)),
            "tuning": self.tuning,
            "sweeps": self.sweeps,
        }

    def __str__(self) -> str:
        zeta = "/".join(f"{z.value:g}" for z in self.zetas) or self.tuning
        lattice = self.lattice
        return f"{self.scheme.name} d={lattice.d} L={lattice.label} m={self.mass:g} zeta={zeta}"


def parse_run(cells: Mapping[str, str], load: Loader = no_files) -> Run:
    """A run from the text of its columns. ``m`` and ``L`` are required; ``every`` is an extra."""
    lattice = parse_lattice(cells["L"], cells.get("d"))
    mass = number(cells["m"], "m")
    if not 0 < mass < math.inf:
        raise LhmcError(f"m must be a finite number above 0, not {cells['m']}")
    if not MASS_RANGE[0] <= mass <= MASS_RANGE[1]:
        raise LhmcError(f"m must lie between {MASS_RANGE[0]:g} and {MASS_RANGE[1]:g}, not {mass}")
    run = Run(parse_scheme(cells.get("scheme", "lex"), lattice, load), lattice, mass, (), "best")
    named = cells.get("tuning", "fixed").strip().lower()
    text = cells.get("zeta", named if "tuning" in cells else "c")
    if text.strip().lower() != "best":
        zetas, tuning = tunings.parse_zetas(text, mass, lattice.d)
        run = replace(run, zetas=zetas, tuning=tuning)
        if tuning == "fixed" and named != "fixed":
            run = _relabel(run, named)
    return replace(run, every=_every(cells, len(run.zetas) or 1))


def _every(cells: Mapping[str, str], cycle: int) -> int:
    if "every" in cells:
        every, rest = whole(cells["every"], "--every"), 0
    else:
        every, rest = divmod(whole(cells.get("sweeps", str(cycle)), "sweeps"), cycle)
    if rest:
        raise LhmcError(
            f"sweeps = {cells['sweeps']} is not a multiple of the {cycle} values of zeta"
        )
    if not 1 <= every <= MAX_EVERY:
        raise LhmcError(f"the spacing (--every) must lie between 1 and {MAX_EVERY}, not {every}")
    return every


def _relabel(run: Run, named: str) -> Run:
    """Restore a named tuning, and with it the digits of 2 − ζ, if the numbers bear it out."""
    names = named.split("/")
    if named == "best" and len(run.zetas) == 1:
        return replace(run, tuning=named)
    if len(names) == len(run.zetas) and set(names) <= {*tunings.NAMES, "fixed"}:
        pairs = [
            (zeta if name == "fixed" else tunings.tuned(name, run.mass, run.lattice.d), zeta)
            for name, zeta in zip(names, run.zetas, strict=True)
        ]
        if all(
            math.isclose(ours.value, given.value, rel_tol=1e-9)
            or float(f"{ours.value:.7g}") == given.value
            for ours, given in pairs
        ):  # as a .txt table has it
            return replace(run, zetas=tuple(ours for ours, _ in pairs), tuning=named)
    feedback.warn(f"{run}: zeta is not the tuning '{named}'; using the number, as tuning 'fixed'")
    return run


def make_run(
    *,
    m: float,
    L: int | float | str | Sequence[int] = "inf",
    d: int | None = None,
    zeta: float | str = "c",
    scheme: str = "lex",
    order: Sequence[int] | np.ndarray | None = None,
    every: int = 1,
) -> Run:
    """A run from the values the options take. ``order`` lists the sites and replaces ``scheme``."""
    size = str(L) if np.ndim(L) == 0 else "x".join(map(str, np.asarray(L)))
    cells = {"m": str(m), "L": size, "zeta": str(zeta), "scheme": scheme, "every": str(every)}
    if d is not None:
        cells["d"] = str(d)
    if order is None:
        run = parse_run(cells)
    else:
        run = parse_run({**cells, "scheme": "order:custom"}, lambda _: np.asarray(order))
    if not run.zetas:
        raise LhmcError("best depends on the observable; call lhmc_cli.exact.best(run, observable)")
    return run
