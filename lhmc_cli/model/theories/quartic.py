"""The φ⁴ field, S = ½ φᵀ(Q − m²)φ + Σ (½ m² φ² + ¼ λ φ⁴ − hφ).

The run's mass is Hartree's, which solves μ² = m² + 3λ⟨φ²⟩_μ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model.action import (
    LIMIT,
    from_variance,
    is_estimated,
    lowest_mode,
    root_mass,
    signed_square,
    spectrum,
)
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.ranges import number
from lhmc_cli.model.runs import Run, Theory
from lhmc_cli.model.theories.free import masses_in
from lhmc_cli.model.tunings import Zeta

DEEPEST = 1e10  # of m⁴/λ at m² < 0: past it the maps cannot resolve a well
# With no -z, c is kept while its 2 − ζ is above this; a deeply ordered field needs the second.
_LEAST_GAP, _LEAST_ORDERED_GAP = 0.002, 0.1
_DEEP = 20  # the ratio of the squares of the ordered and the symmetric mass
_BINS = 2**16


@dataclass(frozen=True)
class Quartic(Theory):
    """The bare m², of either sign, and λ > 0."""

    m2: float
    coupling: float

    no_exact_route = "lambda > 0 has no linear update and no exact A; measure it with lhmc-simulate"
    rule = "maps"
    energy_sums = ("square", "edges", "fourth")

    @classmethod
    def claims(cls, cells: Mapping[str, str]) -> bool:
        return number(cells.get("lambda", "0"), "lambda") != 0

    @classmethod
    def parse(
        cls, cells: Mapping[str, str], geometry: Geometry, lattice: Lattice
    ) -> tuple[float, Theory]:
        """In a table m2 decides, and mu follows."""
        given, coupling = masses_in(cells, geometry), number(cells["lambda"], "lambda")
        if not 0 <= coupling <= LIMIT:
            raise LhmcError(f"lambda must lie between 0 and {LIMIT:g}, not {cells['lambda']}")
        if not lattice.finite:
            raise Refused(
                "lambda > 0 has no exact route; measure it with lhmc-simulate and a finite -L"
            )
        if not all(abs(value) <= LIMIT for value in given.values()) or given.get("m", 0) < 0:
            raise LhmcError(
                f"with lambda > 0, m2 and mu must lie within {LIMIT:g} of 0, and m from 0"
            )
        if set(given) == {"mu"}:
            return given["mu"], cls(
                bare_mass_squared(geometry, lattice, given["mu"], coupling), coupling
            )
        quartic = cls(given.get("m2", given.get("m", 0) ** 2) + 0.0, coupling)
        if quartic.m2 < -math.sqrt(DEEPEST * coupling):
            raise Refused(
                f"at m2 = {quartic.m2:g} lambda must be at least m2^2/{DEEPEST:g} = "
                f"{quartic.m2**2 / DEEPEST:.3g}, or the wells are too narrow to resolve; raise it"
            )
        mu = root_mass(geometry, lattice, lambda mu2, v: mu2 - quartic.m2 - 3 * coupling * v)
        if is_estimated(geometry, lattice) and given.get("mu", mu) != mu:
            return given["mu"], quartic  # it was asked for, which is better than the estimate
        if is_estimated(geometry, lattice):
            feedback.note(
                "on so large a graph the column mu is an estimate; it only guides the tunings"
            )
        return given["mu"] if math.isclose(
            given.get("mu", math.nan), mu, rel_tol=1e-6
        ) else mu, quartic

    def columns(self, run: Run) -> tuple[str, ...]:
        return "m2", "lambda", "mu"

    def cells(self, run: Run) -> dict[str, Any]:
        return {"m2": self.m2, "lambda": self.coupling}

    def words(self, run: Run) -> str:
        return f"m2={self.m2:g} lambda={self.coupling:g}"

    def seed_parts(self) -> tuple[tuple | None, tuple | None]:
        return (self.m2, self.coupling), None

    def parameters(self) -> dict[str, str]:
        return {"lambda": repr(self.coupling), "m2": repr(self.m2)}

    def bare_m2(self, run: Run) -> float:
        return self.m2

    def softest_m2(self, run: Run) -> float:
        if run.geometry.gridded:
            return self.m2
        edges = run.geometry.edges(run.lattice)
        slack = min(0.0, float(np.min(edges.diagonal - abs(edges.matrix()).sum(axis=1))))
        rounding = 1e-9 * edges.diagonal.max()
        deep = self.m2 < 0 and self.m2**2 > _DEEP * self.coupling
        unstable = lowest_mode(run.geometry, run.lattice) < -rounding
        return self.m2 + slack if (deep or unstable) and slack < -rounding else self.m2

    def default_step(self, run: Run) -> Run:
        """At c, unless the energy would freeze there.

        In the ordered phase the symmetric Hartree mass is nearly 0, and is not the one that counts.
        """
        gap = (c := run.tuned("c")).gap
        if gap < _LEAST_ORDERED_GAP or run.source:
            source = abs(run.source.values(run.lattice.volume).mean()) if run.source else 0
            M2 = ordered_mass(run.geometry, run.lattice, self, source) ** 2
            mu2 = signed_square(run.mass) + lowest_mode(run.geometry, run.lattice)
            if mu2 * (1 if run.source else _DEEP) < M2:
                gap = M2 / (M2 + run.pull / 2)
            if gap < _LEAST_GAP:  # the best for even-odd, which is sound in any order
                gap = max(math.sqrt(gap), _LEAST_GAP)
        if gap == c.gap:
            return super().default_step(run)
        return replace(run, zetas=(Zeta.of(round(2 - float(f"{gap:.2g}"), 9)),), tuning="auto")

    def as_in_format_2(self, run: Run, from_mu: bool) -> Run:
        """At c by default, and with a rough m² for a given μ."""
        if from_mu:
            m2 = bare_mass_squared(run.geometry, run.lattice, run.mass, self.coupling, rough=True)
            run = replace(run, theory=replace(self, m2=m2))
        return super().default_step(run) if run.tuning == "auto" else run

    def first_field(self, run: Run, start: str, rng: np.random.Generator) -> np.ndarray:
        volume = run.lattice.volume
        if start == "cold":
            return np.zeros(volume)
        if start == "hot":  # bounded, since the maps are poor very far out
            width = width_of(self.m2 + run.geometry.edges(run.lattice).diagonal, self.coupling)
            return width * rng.uniform(-2, 2, volume)
        h = float(run.source.values(volume).mean()) if run.source else 0.0
        well = mode_of(self.softest_m2(run), self.coupling, abs(h))
        side = math.copysign(well, h) if h else rng.choice([-well, well])
        return np.full(volume, side)  # so that no domain wall must die

    def energy(self, run: Run, sums: Mapping[object, np.ndarray]) -> np.ndarray:
        return super().energy(run, sums) + self.coupling / 4 * sums["fourth"]


def bare_mass_squared(
    geometry: Geometry, lattice: Lattice, mu: float, coupling: float, rough: bool = False
) -> float:
    """``rough`` takes the Gauss rule even for a large file, as checkpoints of format 2 did."""
    return from_variance(geometry, lattice, mu, signed_square(mu), -3 * coupling, rough)


def mode_of(D: float, coupling: float, force: float) -> float:
    """The largest root of λφ³ + Dφ = F, for F ≥ 0, by Newton's method from above."""
    phi = math.sqrt(max(-D, 0) / coupling) + (force / coupling) ** (1 / 3)
    for _ in range(200 if force else 0):
        phi -= (phi * (coupling * phi**2 + D) - force) / (3 * coupling * phi**2 + D)
    return phi


def ordered_mass(geometry: Geometry, lattice: Lattice, action: Quartic, source: float) -> float:
    """Hartree's mass about a mean field v, M² = m² + 3λ(v² + ⟨φ²⟩_M); 0 if v comes out as 0.

    It is measured from the lowest mode, and found by iteration from the classical minimum.
    """
    values, shares = spectrum(geometry, lattice)
    least, coupling, variance = float(values.min()), action.coupling, 0.0
    if values.size > _BINS:  # which keeps the iteration cheap
        shares, edges = np.histogram(values, _BINS, weights=np.broadcast_to(shares, values.shape))
        values = (edges[1:] + edges[:-1]) / 2
    for _ in range(100):
        D = action.m2 + least + 3 * coupling * variance
        v = mode_of(D, coupling, source)
        if not v:
            return 0.0
        M2 = D + 3 * coupling * v**2
        variance = (variance + float(np.sum(shares / (values - least + M2)))) / 2
    return math.sqrt(M2)


def width_of(D: Any, coupling: Any) -> Any:
    """The s of exp(−½Dφ² − ¼λφ⁴) in Hartree's approximation, Ds² + 3λs⁴ = 1."""
    root = np.sqrt(D * D + 12 * coupling)
    return np.sqrt(np.where(D > 0, 2 / (root + np.abs(D)), (root + np.abs(D)) / (6 * coupling)))
