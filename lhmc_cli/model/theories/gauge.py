"""Gauge fields on a torus, with Wilson's action S = β Σ (1 − Re tr U_p / N) over the plaquettes.

The group ``free`` is their limit of weak coupling: a real A on each link, and S = ½ β Σ F².

A field has the shape (*extents, d, *link_shape), and link number site × d + μ leaves that site
along the axis μ. It is packed as ``diagonals.py`` describes.
"""

from __future__ import annotations  # so that numpy.random is not imported until it is used

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar, final

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model import links, tunings
from lhmc_cli.model.diagonals import (
    LANES,
    LINK_SCHEMES,
    DiagonalLayout,
    best_width,
    diagonal_layout,
)
from lhmc_cli.model.geometry import Geometry
from lhmc_cli.model.groups import FREE, GROUPS, SU2, U1, GaugeGroup, dagger
from lhmc_cli.model.hartree import LIMIT
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.overrelaxation import overrelax_gaussian, overrelax_unit_vector
from lhmc_cli.model.parameters import Cells, Parameter
from lhmc_cli.model.schemes import Loader, Scheme
from lhmc_cli.model.theories.base import SINGLE_PRECISION, LocalUpdates, System, Theory
from lhmc_cli.model.theories.quartic import LAMBDA
from lhmc_cli.model.theories.sites import MASSES
from lhmc_cli.model.theories.spins import BETA
from lhmc_cli.model.tunings import Zeta

GAUGE = Parameter(
    "gauge",
    ("--gauge",),
    "Put a gauge field on the links, with the group {choices}. The last is the Gaussian limit of "
    "weak coupling.",
    value_type=str,
    attribute="group_name",
    choices=GROUPS,
)

_DEFAULT_REFLECTIONS = 4
_SLOW_MOMENTUM = 0.6  # of the wave that sets the default trajectory of HMC
_BATCH = 2**12  # packs or links that are projected at a time, which bounds the memory
# The time to update two narrow packs, over that for one standard pack. A link that is a single
# number has so little arithmetic that it is dearer to find it in memory.
_NARROW_COST_OF_MATRICES, _NARROW_COST_OF_NUMBERS = 1.2, 1.7
_ROUNDING = 1e-13  # a link that is so near to its group keeps its bits

# U(1) in d = 4 has a first-order transition at this β, and a run may stick so far from it.
_TRANSITION_BETA, _METASTABLE_RANGE = 1.011, 0.012
# SU(N) in d = 4 has a bulk transition, of first order from N = 5. A run may stick between these β.
_BULK_RANGES = {5: (16.55, 16.75), 6: (24.2, 24.6), 7: (33.0, 34.2), 8: (43.5, 45.0)}
# The charge of U(1) in d = 2 freezes from this β, which matters from this ⟨Q²⟩ = V/4π²β.
_FROZEN_BETA, _LEAST_CHARGE_SQUARED = 4.0, 0.05


@dataclass(frozen=True)
class GaugeTheory(Theory, LocalUpdates):
    """What the compact gauge theories share with the free one.

    Attributes
    ----------
    group_name
        A key of ``GROUPS``.
    beta
        The coupling β. It is nan for a field whose file does not state it.
    """

    group_name: str
    beta: float

    name = "gauge"
    parameters = (GAUGE, BETA)
    selected_by = (GAUGE,)
    default_observable = "plaquette"
    action_slopes: ClassVar = {"beta": ("energy/beta", "volume*d*(d-1)/2*(1-plaquette)")}
    slow_observables = ("plaquette", "abs-polyakov")

    @property
    def group(self) -> GaugeGroup:
        """The group in which the links lie."""
        return GROUPS[self.group_name]

    def site_shape(self, lattice: Lattice) -> tuple[int, ...]:
        return lattice.d, *self.group.link_shape

    def updates_per_site(self, lattice: Lattice) -> int:
        return lattice.d

    def action(self, system: System, field: np.ndarray) -> float:
        return self.beta * links.total_plaquette_action(self.group, self.group.to_matrices(field))

    def force(self, system: System, field: np.ndarray) -> np.ndarray:
        """Return −∂S/∂A for real links, and for SU(N) a matrix F of the Lie algebra on each link.

        When a link U becomes exp(εX)U, the action changes by −ε Re tr X†F.
        """
        velocity = links.flow_velocity(self.group, self.group.to_matrices(field))
        force = self.beta / self.group.N * velocity
        return force if self.group.link_shape else force[..., 0, 0].imag

    def draw_momenta(
        self, system: System, field: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return a real π for each real link, and for SU(N) the matrix 2ΣπᵃTᵃ.

        The generators have tr TᵃTᵇ = −½δᵃᵇ. With the factor 2, ``force`` is the rate of change.
        """
        if not self.group.link_shape:
            return rng.standard_normal(field.shape)
        real, imaginary = rng.standard_normal((2, *field.shape))
        return math.sqrt(2) * self.group.algebra_part(real + 1j * imaginary)

    def kinetic_energy(self, momenta: np.ndarray) -> float:
        return super().kinetic_energy(momenta) / (2 if self.group.link_shape else 1)

    def drift(
        self, system: System, field: np.ndarray, momenta: np.ndarray, time: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take each link U to exp(time × ΣπᵃTᵃ)U, and an angle to itself plus time × π."""
        group = self.group
        generators = momenta / 2 if group.link_shape else 1j * momenta[..., None, None]
        moved = group.multiply(group.exponential(time * generators), group.to_matrices(field))
        return group.from_matrices(moved), momenta

    def lowest_frequency(self, system: System) -> float:
        """Return the frequency of a wave of fixed length at weak coupling, where it is √(β/2N) p.

        A gauge field has no mass to go by. This makes the default trajectory 2 for SU(3) at β = 6.
        """
        stiffness = self.beta / (2 * self.group.N if self.group.link_shape else 1)
        return _SLOW_MOMENTUM * math.sqrt(stiffness if self.gaussian else max(stiffness, 1))

    def sweep_order(self, system: System, rng: np.random.Generator) -> np.ndarray:
        return self.layout(system).order()

    def overrelax(
        self,
        system: System,
        field: np.ndarray,
        order: np.ndarray,
        zeta: Zeta,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Update each link in turn, given its staples."""
        lattice, U = system.lattice, self.group.to_matrices(field).copy()
        for number in order:
            site, mu = divmod(int(number), lattice.d)
            x = np.unravel_index(site, lattice.shape)
            staples = _staples(self.group, U, np.array(x), mu)
            U[x][mu] = self._overrelax_link(U[x][mu], staples, zeta, rng)
        return self.group.from_matrices(U)

    @abstractmethod
    def _overrelax_link(
        self, link: np.ndarray, staples: np.ndarray, zeta: Zeta, rng: np.random.Generator
    ) -> np.ndarray:
        """Return the new matrix of a link, of shape (N, N).

        Its plaquettes are its products with the ``staples``, which have the shape (2(d − 1), N, N).
        """

    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return random links for a hot start, and else unit links, which have no defect."""
        layout, group = self.layout(system), self.group
        packed = np.empty((layout.packs, layout.d, group.packed_size, layout.width))
        packed[:] = np.array(group.packed_identity)[:, None]
        if start == "hot":
            for first in range(0, layout.packs, _BATCH):
                batch = np.moveaxis(packed[first : first + _BATCH], -1, 1)
                filled = layout.filled[first : first + _BATCH]
                batch[filled] = group.project(rng.standard_normal(batch[filled].shape))
        return packed.ravel()

    @classmethod
    def parse(cls, cells: Cells, geometry: Geometry, lattice: Lattice) -> tuple[float, Theory]:
        """Build the theory from the group and β, which for the free field defaults to 1."""
        name = _group_name(cells)
        if name not in GROUPS:
            raise LhmcError(f"unknown --gauge '{cells['gauge']}'; use {', '.join(GROUPS)}")
        if {*MASSES, "spins"} & set(cells) or LAMBDA.is_set(cells):
            raise LhmcError(
                "a gauge field has only --beta; leave out the mass, --lambda and --spins"
            )
        if not geometry.periodic:
            raise LhmcError("a gauge field lives on a torus; leave out --boundary and any graph")
        if not 2 <= lattice.d <= 4:
            raise LhmcError(f"a gauge field needs d from 2 to 4, not {lattice.d}; give -d")
        is_free = name == FREE.name
        if not is_free and "beta" not in cells:
            raise LhmcError(f"--gauge {name} needs its coupling; give --beta")
        beta = BETA.convert(cells.get("beta", "1"))
        least_beta = 1 / LIMIT if is_free else 0
        if not least_beta <= beta <= LIMIT:
            raise LhmcError(f"beta must lie between {least_beta:g} and {LIMIT:g}, not {beta:g}")
        return 0.0, cls(name, beta)

    def require_couplings(self) -> None:
        if math.isnan(self.beta):
            raise LhmcError("the file of this field does not state beta; give it to read_field")

    def check(self, system: System) -> None:
        if system.source:
            raise LhmcError("a source would break the gauge symmetry; leave out --source")

    @classmethod
    def noun(cls) -> str:
        return "a gauge field"

    @property
    def no_exact_route(self) -> str:
        return "only --gauge free has an exact A; measure the others with lhmc-simulate"

    def layout(self, system: System) -> DiagonalLayout:
        """Return where the links lie in a packed field. Without sweeps they lie as for lex."""
        scheme = system.scheme.kind if system.scheme.has_sweeps else "lex"
        least_saving = (
            _NARROW_COST_OF_MATRICES if self.group.link_shape else _NARROW_COST_OF_NUMBERS
        )
        return diagonal_layout(system.lattice, scheme, best_width(system.lattice, least_saving))

    @property
    def dtype(self) -> str:
        return "<c16" if self.group.link_shape else "<f8"

    def pack(self, system: System, field: np.ndarray) -> np.ndarray:
        numbers = self.group.pack(field.reshape(-1, *self.site_shape(system.lattice)))
        return self.layout(system).pack(numbers, np.array(self.group.packed_identity)).ravel()

    def unpack(self, system: System, packed: np.ndarray) -> np.ndarray:
        return self.group.unpack(self.layout(system).unpack(packed)).reshape(system.field_shape)

    def to_stored(self, system: System, packed: np.ndarray) -> np.ndarray:
        return self.layout(system).to_standard(packed, np.array(self.group.packed_identity))

    def from_stored(self, system: System, stored: np.ndarray) -> np.ndarray:
        return self.layout(system).from_standard(stored)

    def packed_bytes(self, system: System) -> float:
        lanes = LANES * self.layout(system).standard.packs
        return 8.0 * lanes * system.lattice.d * self.group.packed_size

    def validate_field(self, system: System, fields: np.ndarray) -> np.ndarray:
        """Check the links, and bring matrices of single precision exactly into the group."""
        fields, group = super().validate_field(system, fields), self.group
        if not group.link_shape:
            return fields
        matrices = np.require(fields, requirements=["C", "W"]).reshape(-1, *group.link_shape)
        for first in range(0, len(matrices), _BATCH):
            batch = matrices[first : first + _BATCH]
            with np.errstate(all="ignore"):
                nearest = group.unpack(group.project(group.pack(batch)))
            distance = np.abs(nearest - batch).max()
            if not distance < SINGLE_PRECISION:
                raise LhmcError(f"a link lies outside the group {group.name}, by {distance:.2g}")
            if distance > _ROUNDING:
                batch[:] = nearest
        return matrices.reshape(fields.shape)

    def parse_scheme(self, text: str, lattice: Lattice, load: Loader, geometry: Geometry) -> Scheme:
        kind = text.strip().lower()
        if kind not in LINK_SCHEMES:
            raise LhmcError(f"links have no order '{text}'; use {', '.join(LINK_SCHEMES)} or hmc")
        return Scheme(kind, kind)

    def tuning_names(self, system: System) -> list[str]:
        return []

    def tuned_zeta(self, system: System, name: str) -> Zeta:
        raise LhmcError(
            f"a gauge field has no mass to tune {name} by; give -z 4x2/1, a number or best"
        )

    def default_zetas(self, system: System) -> tuple[tuple[Zeta, ...], str]:
        return tunings.mixture(_DEFAULT_REFLECTIONS), "auto"


@final
class CompactGauge(GaugeTheory):
    """Wilson's theory for U(1) or SU(N)."""

    fixed_length = True

    def _overrelax_link(
        self, link: np.ndarray, staples: np.ndarray, zeta: Zeta, rng: np.random.Generator
    ) -> np.ndarray:
        """Update a phase as an O(2) spin, or each SU(2) subgroup of a matrix as an O(4) spin.

        The second is the method of Cabibbo and Marinari (1982). The link is multiplied by an R in
        the subgroup, whose part of the action is −(β/N) Re tr RW for the sum W of the plaquettes.
        """
        N, staple_sum = self.group.N, staples.sum(axis=0)
        if N == 1:
            spin, h = link.view(float).ravel(), self.beta * dagger(staple_sum).view(float).ravel()
            return overrelax_unit_vector(spin, h, zeta, rng).view(complex).reshape(1, 1)
        link, quaternions = link.copy(), SU2.unpack(np.eye(4))
        for subgroup in self.group.subgroups:
            rows = list(subgroup)
            W = (link @ staple_sum)[np.ix_(rows, rows)]
            h = self.beta / N * np.trace(quaternions @ W, axis1=1, axis2=2).real
            R = overrelax_unit_vector(np.array(SU2.packed_identity), h, zeta, rng)
            link[rows] = SU2.unpack(R) @ link[rows]
        return link

    def warning(self, system: System) -> str | None:
        """Return a warning if a run may stick in one phase, or in one topological sector."""
        lattice, beta = system.lattice, self.beta
        lowest, highest = _BULK_RANGES.get(self.group.N, (math.inf, math.inf))
        if lattice.d == 4 and lowest <= beta <= highest:
            return (
                "near this first-order bulk transition a run may stay in one phase; "
                "compare --start cold with --start hot"
            )
        if self.group != U1:
            return None
        is_near_transition = abs(beta - _TRANSITION_BETA) < _METASTABLE_RANGE
        if lattice.d == 4 and is_near_transition and min(lattice.shape) >= LANES:
            return (
                "near this first-order transition a run may stay in one phase; compare --start hot"
            )
        has_charge = lattice.volume > _LEAST_CHARGE_SQUARED * 4 * math.pi**2 * beta
        if lattice.d == 2 and beta > _FROZEN_BETA and has_charge:
            return (
                "the charge may freeze at this coupling, which biases every mean; measure charge:0"
            )
        return None


@final
class FreeGauge(GaugeTheory):
    """The Gaussian theory of a real number on each link."""

    gaussian = True

    @classmethod
    def matches(cls, cells: Cells) -> bool:
        return super().matches(cells) and _group_name(cells) == FREE.name

    def _overrelax_link(
        self, link: np.ndarray, staples: np.ndarray, zeta: Zeta, rng: np.random.Generator
    ) -> np.ndarray:
        """Apply eq. (2) of the paper (eq:d20), with β times the number of staples for ω²."""
        omega, mean = math.sqrt(self.beta * len(staples)), -staples.imag.mean(axis=0)
        return 1j * (mean + overrelax_gaussian(omega * (link.imag - mean), zeta, rng) / omega)

    def initial_field(self, system: System, start: str, rng: np.random.Generator) -> np.ndarray:
        """Return a field in equilibrium, in Feynman's gauge: a massless scalar in each direction.

        In a hot field every mode is as large as the slowest mode is in equilibrium.
        """
        lattice = system.lattice
        if start == "cold":
            return super().initial_field(system, start, rng)
        eigenvalues = lattice.eigenvalues_at(0, lattice.rfft_wave_numbers())
        eigenvalues.flat[0] = math.inf
        if start == "hot":
            eigenvalues = np.full_like(eigenvalues, eigenvalues.min())
        A = np.empty(system.field_shape)
        for direction in range(lattice.d):
            noise = np.fft.rfftn(rng.standard_normal(lattice.shape))
            modes = noise / np.sqrt(self.beta * eigenvalues)
            A[..., direction] = np.fft.irfftn(modes, lattice.shape, range(lattice.d))
        return self.pack(system, A)


def _group_name(cells: Cells) -> str:
    """Return the key of ``GROUPS`` that the cell ``gauge`` spells, as su2 for SU(2)."""
    return cells["gauge"].strip().lower().replace("(", "").replace(")", "")


def _staples(group: GaugeGroup, U: np.ndarray, x: np.ndarray, mu: int) -> np.ndarray:
    """Return the 2(d − 1) staples of the link from x along μ, of shape (2(d − 1), N, N)."""
    d = len(x)
    unit = np.eye(d, dtype=int)

    def link(site: np.ndarray, direction: int) -> np.ndarray:
        return U[tuple(site % U.shape[:d])][direction]

    staples = []
    for nu in range(d):
        if nu == mu:
            continue
        end, above, below = x + unit[mu], x + unit[nu], x - unit[nu]
        upper = link(end, nu), dagger(link(above, mu)), dagger(link(x, nu))
        lower = dagger(link(end - unit[nu], nu)), dagger(link(below, mu)), link(below, nu)
        staples += [reduce(group.multiply, upper), reduce(group.multiply, lower)]
    return np.array(staples)
