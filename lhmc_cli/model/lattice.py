"""A periodic hypercubic lattice. Sites and momenta are numbered in C order from 0."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.ranges import whole

MAX_DIM = 30


@dataclass(frozen=True)
class Lattice:
    """``shape`` is empty at L = inf, where only ``d``, ``finite``, ``even`` and ``label`` apply."""

    d: int
    shape: tuple[int, ...]

    @property
    def finite(self) -> bool:
        return bool(self.shape)

    @property
    def even(self) -> bool:
        return all(n % 2 == 0 for n in self.shape)

    @property
    def cubic(self) -> bool:
        return len(set(self.shape)) == 1

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def label(self) -> str:
        if not self.finite:
            return "inf"
        return str(self.shape[0]) if self.cubic else "x".join(map(str, self.shape))

    def coordinates(self) -> np.ndarray:
        """Integer coordinates, shape (V, d)."""
        return np.indices(self.shape).reshape(self.d, -1).T

    def shifted(self, r: Sequence[int]) -> np.ndarray:
        """The number of the site x + r, for each x."""
        sites = np.arange(self.volume, dtype=np.uint32).reshape(self.shape)
        return np.roll(sites, [-step for step in r], range(self.d)).ravel()

    def neighbours(self) -> np.ndarray:
        """Shape (V, 2d): the d forward neighbours, then the d backward ones.

        On an extent of 2 the same site appears twice, and counts twice.
        """
        steps = np.eye(self.d, dtype=int)
        table = np.empty((self.volume, 2 * self.d), np.uint32)
        for k, r in enumerate([*steps, *-steps]):
            table[:, k] = self.shifted(r)
        return table

    def parity(self) -> np.ndarray:
        """(Σ x_μ) mod 2 for each site."""
        return reduce(np.add.outer, [np.arange(n) for n in self.shape]).ravel() % 2

    def stagger(self) -> np.ndarray:
        """The unit vector a with stag = a·φ."""
        return (1 - 2 * self.parity()) / math.sqrt(self.volume)

    def phase(self, p: Sequence[int]) -> np.ndarray:
        """2π Σ p_μ x_μ / L_μ for each site."""
        turns = [int(k) % n * np.arange(n) % n / n for k, n in zip(p, self.shape, strict=True)]
        return 2 * np.pi * reduce(np.add.outer, turns).ravel()

    def angles(self, momenta: np.ndarray) -> np.ndarray:
        """Integer momenta as angles in [−π, π), so that small ones keep all their digits."""
        extents = np.array(self.shape)
        return 2 * np.pi * ((momenta + extents // 2) % extents - extents // 2) / extents

    def eigenvalues(self, mass: float) -> np.ndarray:
        """λ_p of Q = m² − Δ for each momentum."""
        return self.eigenvalues_at(mass, [np.arange(n) for n in self.shape]).ravel()

    def real_waves(self) -> list[np.ndarray]:
        """The wave numbers along each axis that the transform of a real field keeps."""
        return [np.arange(n) for n in (*self.shape[:-1], self.shape[-1] // 2 + 1)]

    def eigenvalues_at(self, mass: float, waves: Sequence[np.ndarray]) -> np.ndarray:
        """On the grid that has these wave numbers along each axis."""
        axes = [np.minimum(k, n - k) / n for k, n in zip(waves, self.shape, strict=True)]
        eigenvalues = reduce(np.add.outer, [4 * np.sin(np.pi * a) ** 2 for a in axes])
        eigenvalues += mass**2
        return eigenvalues


def eigenvalue(angles: np.ndarray, mass: float) -> np.ndarray:
    """λ = m² + Σ 4 sin²(p_μ/2), the paper's f_p², with μ on the last axis."""
    return mass**2 + 4 * np.sum(np.sin(angles / 2) ** 2, axis=-1)


def parse_lattice(size: str, dim: str | None = None) -> Lattice:
    """From ``32``, ``16x16x32`` or ``inf``, and the dimension if one was given."""
    d = None if dim is None else whole(dim, "d")
    sides = size.strip().lower().replace("×", "x").split("x")
    if not 1 <= (len(sides) if d is None else d) <= MAX_DIM:
        raise LhmcError(f"d must be between 1 and {MAX_DIM}, not {dim or len(sides)}")
    if sides in (["inf"], ["infinity"]):
        return Lattice(d or 1, ())
    try:
        shape = tuple(whole(side, "L") for side in sides)
    except LhmcError:
        raise LhmcError(
            f"L must be a whole number, a shape like 4x6 or inf, not '{size}'"
        ) from None
    if min(shape) < 2:
        raise LhmcError(f"L must be at least 2 in every direction, not {size}")
    if len(shape) == 1:
        shape *= d or 1
    if d not in (None, len(shape)):
        raise LhmcError(f"L = {size} has {len(shape)} dimensions but d = {d}; leave d out")
    if math.prod(shape) > 2**200:
        raise LhmcError(f"L = {size} has over 2^200 sites; use L = inf")
    return Lattice(len(shape), shape)
