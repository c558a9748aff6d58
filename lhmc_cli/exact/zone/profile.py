"""The spectral density of an extensive observable at L = inf: K = e λ/2 + T(p).

T is a trigonometric polynomial, held as {r: coefficient of e^(ip·r)}. The energy term stays apart
so that K/λ does not cancel at small mass.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.forms import Quadratic, Vector
from lhmc_cli.model.lattice import eigenvalue
from lhmc_cli.model.runs import Run

Series = dict[Vector, float]
MAX_REACH = 64
MAX_TERMS = 1200


@dataclass(frozen=True)
class Profile:
    half_energy: float
    T: Series

    @property
    def reach(self) -> int:
        """The largest component of any r in T²."""
        return 2 * max((abs(step) for r in self.T for step in r), default=0)

    def at(self, angles: np.ndarray, mass: float) -> np.ndarray:
        K = self.half_energy * eigenvalue(angles, mass)
        return K + sum(c * np.cos(angles @ np.array(r)) for r, c in self.T.items())


def product(a: Series, b: Series) -> Series:
    result: Series = defaultdict(float)
    for r, x in a.items():
        for s, y in b.items():
            result[tuple(i + j for i, j in zip(r, s, strict=True))] += x * y
    return result


def opposite(a: Series) -> Series:
    """T(p + π)."""
    return {r: -c if sum(r) % 2 else c for r, c in a.items()}


def profile(run: Run, form: Quadratic) -> Profile:
    T: Series = defaultdict(float)
    for r, weight in form.corr.items():
        T[r] += weight / 2
        T[tuple(-step for step in r)] += weight / 2
    if form.table is not None:
        T = _interpolant(form.table)
        _check_cancellation(run, T)
    result = Profile(form.energy / 2, dict(T))
    if result.reach > 2 * MAX_REACH or len(T) > MAX_TERMS:
        raise Refused(
            f"at L = inf the observable may reach {MAX_REACH} sites and have {MAX_TERMS} terms, "
            f"not {result.reach // 2} and {len(T)}; use a finite L"
        )
    return result


def _interpolant(table: np.ndarray) -> Series:
    """The trigonometric polynomial of lowest degree through the table's values."""
    coefficients = np.fft.fftn(table).real / table.size
    T: Series = defaultdict(float)
    for index in np.argwhere(np.abs(coefficients) > 1e-14 * np.abs(coefficients).max()).tolist():
        images: list[Vector] = [()]
        for k, n in zip(index, table.shape, strict=True):
            steps = [k, -k] if 2 * k == n else [k if 2 * k < n else k - n]
            images = [(*r, step) for r in images for step in steps]
        for r in images:
            T[r] += coefficients[tuple(index)] / len(images)
    return T


def _check_cancellation(run: Run, T: Series) -> None:
    """The terms of T² are integrated apart against 1/λ³, so a K that is small at p = 0 cancels."""
    size, m, d = sum(map(abs, T.values())), min(run.mass, 1), run.lattice.d
    peak = m ** (d - 6)
    if 1e-13 * size**2 * peak > 1e-8 * (sum(T.values()) ** 2 * peak + size**2 * (1 + m ** (d - 2))):
        raise Refused("this K is too small at q = 0 to keep 8 digits at this m; use a finite L")
