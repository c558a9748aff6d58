"""O(N) spins: unit vectors, with S = −β Σ W s·s′ over the edges.

The run's mass is that at N = ∞, which solves β/N = ⟨φ²⟩_μ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError, Refused
from lhmc_cli.model import tunings
from lhmc_cli.model.action import LIMIT, from_variance, is_estimated, root_mass
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.ranges import number, whole
from lhmc_cli.model.runs import SINGLE_PRECISION, Run, Theory

MAX_COMPONENTS = 1024
_LEAST_BETA = 1e-30  # below which the mass counts as infinite
_MOST_REFLECTIONS = 12  # in a default step; μ is no measure of an ordered phase


@dataclass(frozen=True)
class Spins(Theory):
    components: int
    beta: float

    family = "spins"
    no_exact_route = "spins have no linear update and no exact A; measure it with lhmc-simulate"
    rule = "sphere"
    fixed_length = True

    @classmethod
    def claims(cls, cells: Mapping[str, str]) -> bool:
        return "spins" in cells or "beta" in cells

    @classmethod
    def parse(
        cls, cells: Mapping[str, str], geometry: Geometry, lattice: Lattice
    ) -> tuple[float, Theory]:
        """In a table beta decides, and mu follows."""
        if "spins" not in cells or not {"beta", "mu"} & set(cells):
            raise LhmcError("spins need both --spins N, and --beta or --mu")
        if {"m", "m2"} & set(cells) or number(cells.get("lambda", "0"), "lambda"):
            raise LhmcError("spins have a fixed length; leave out -m, --m2 and --lambda")
        if not 2 <= (N := whole(cells["spins"], "--spins")) <= MAX_COMPONENTS:
            raise LhmcError(f"--spins must lie between 2 and {MAX_COMPONENTS}, not {N}")
        if not lattice.finite:
            raise Refused(
                "spins have no exact route; measure them with lhmc-simulate and a finite -L"
            )
        mu = number(cells.get("mu", "nan"), "mu")
        beta = (
            number(cells["beta"], "beta")
            if "beta" in cells
            else from_variance(geometry, lattice, mu, 0, N, False)
        )
        if not 0 <= beta <= LIMIT:
            raise LhmcError(f"beta must lie between 0 and {LIMIT:g}, not {beta:g}")
        if geometry.kind == "fixed":
            feedback.note(
                "a wall holds no spin, so fixed boundaries differ from open ones only in mu"
            )
        spins = cls(N, beta + 0.0)
        own = math.inf
        if beta >= _LEAST_BETA:
            own = root_mass(geometry, lattice, lambda mu2, v: beta / N - v)
        asked = "mu" in cells and ("beta" not in cells or is_estimated(geometry, lattice))
        return mu if asked or math.isclose(mu, own, rel_tol=1e-6) else own, spins

    def columns(self, run: Run) -> tuple[str, ...]:
        return "spins", "beta", "mu"

    def cells(self, run: Run) -> dict[str, Any]:
        return {"spins": self.components, "beta": self.beta}

    def words(self, run: Run) -> str:
        return f"spins={self.components} beta={self.beta:g}"

    def seed_parts(self) -> tuple[tuple | None, tuple | None]:
        return None, (self.components, self.beta)

    def parameters(self) -> dict[str, str]:
        return {"--spins": str(self.components), "beta": repr(self.beta)}

    def site_shape(self, lattice: Lattice) -> tuple[int, ...]:
        return (self.components,)

    def admitted(self, run: Run, fields: np.ndarray) -> np.ndarray:
        fields = super().admitted(run, fields)
        if np.any(np.abs(np.linalg.norm(fields, axis=-1) - 1) > SINGLE_PRECISION):
            raise LhmcError("a spin does not have length 1")
        return fields

    def check_observable(self, run: Run, observable: Observable) -> None:
        super().check_observable(run, observable)
        if {"phi2", "phi4"} & {term.kind for term in observable.terms}:
            raise LhmcError("spins have length 1, so phi2 and phi4 are 1; try energy or mag2")

    @property
    def edge_weight(self) -> float:
        return self.beta

    def stiffness(self, run: Run) -> float:
        return self.beta * run.pull + self.components

    def default_step(self, run: Run) -> Run:
        """A heatbath, after reflections for about a correlation length."""
        length = math.sqrt(run.pull) / run.mass if run.mass > 0 else math.inf
        reflections = round(min(length, _MOST_REFLECTIONS))
        return replace(run, zetas=tunings.mixture(reflections), tuning="auto")

    def first_field(self, run: Run, start: str, rng: np.random.Generator) -> np.ndarray:
        """Hot spins point anywhere. The others are parallel, so that no vortex must die."""
        volume, N = run.lattice.volume, run.components
        spins = rng.standard_normal((volume if start == "hot" else 1, N))
        h = float(run.source.values(volume).mean()) if run.source else 0.0
        if start == "cold" or (h and start != "hot"):
            spins = math.copysign(1, h) * np.eye(1, N)
        spins /= np.sqrt(np.sum(spins**2, axis=1, keepdims=True))
        return np.broadcast_to(spins, (volume, N)).ravel()

    def energy(self, run: Run, sums: Mapping[object, np.ndarray]) -> np.ndarray:
        energy = self.beta / 2 * sums["edges"]
        if run.source:
            energy[:, 0] -= sums["source"][:, 0]
        return energy

    def of_components(self, kind: str, parts: np.ndarray) -> np.ndarray:
        return parts[:, :1] if kind in ("mag", "stag", "site") else parts.sum(1, keepdims=True)

    def update_seconds(self, run: Run) -> float:
        return super().update_seconds(run) * self.components / 2
