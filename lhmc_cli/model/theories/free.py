"""The free field, S = ½ φᵀQφ − Σ hφ: the paper's, or any other with a sparse Q."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.action import MASSES
from lhmc_cli.model.geometry import FILES, Geometry
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.precision import Precision, check_definite, solved
from lhmc_cli.model.ranges import number
from lhmc_cli.model.runs import Run, Theory

MASS_RANGE = (1e-15, 1e15)
_ERROR = 1e-10  # of a field that is burnt in, relative and in every mode
_ROW_SECONDS = 1.4e-9  # for an update of the torus by rows, between AVX-512 and AVX2
_SLAB = 2**18  # modes that are transformed together; between slabs a thread waits for the GIL


def masses_in(cells: Mapping[str, str], geometry: Geometry) -> dict[str, float]:
    given = {name: number(cells[name], name) for name in MASSES if name in cells}
    if not given and geometry.kind not in FILES:
        raise LhmcError("the mass is missing; give -m, --m2 or --mu")
    return given or {"m": 0.0}


@dataclass(frozen=True)
class Free(Theory):
    gaussian = True

    @classmethod
    def claims(cls, cells: Mapping[str, str]) -> bool:
        return True

    @classmethod
    def parse(
        cls, cells: Mapping[str, str], geometry: Geometry, lattice: Lattice
    ) -> tuple[float, Theory]:
        return _free_mass(masses_in(cells, geometry), geometry), cls()

    def check(self, run: Run) -> None:
        if not run.geometry.periodic:
            check_definite(run.geometry, run.lattice, run.m2)

    def columns(self, run: Run) -> tuple[str, ...]:
        return ("m2", "lambda", "mu") if run.mass < 0 else ("m",)

    def cells(self, run: Run) -> dict[str, Any]:
        """A negative mass is a root, which rounded the m2 that was given."""
        return {"m2": float(f"{run.m2:.15g}") if run.mass < 0 else run.m2}

    def words(self, run: Run) -> str:
        return f"m2={run.m2:g}" if run.mass < 0 else f"m={run.mass:g}"

    def first_field(self, run: Run, start: str, rng: np.random.Generator) -> np.ndarray:
        """In exact equilibrium; or if hot, with every mode as large as the slowest is there."""
        lattice, geometry = run.lattice, run.geometry
        if start == "cold":
            return np.zeros(lattice.volume)
        if run.source:
            mean = solved(geometry, lattice, run.m2, np.array(run.source.values(lattice.volume)))
            return mean + self.first_field(replace(run, source=None), start, rng)
        white = rng.standard_normal(lattice.shape)
        if start == "hot":
            if geometry.periodic:
                return white.ravel() / run.mass
            return white.ravel() / np.sqrt(run.precision().bounds[0] * run.precision().D)
        if geometry.gridded:
            return _from_modes(run, white).ravel()
        Q = run.precision()
        return Q.solve((Q.root @ white)[:, None])[:, 0] if Q.factor_fits else _burnt_in(Q, white)

    def update_seconds(self, run: Run) -> float:
        if run.stencilled and run.scheme.kind in ("lex", "even-odd"):
            return _ROW_SECONDS
        return super().update_seconds(run)

    def start_note(self, run: Run) -> str | None:
        if run.geometry.gridded or run.precision().factor_fits:
            return None
        count = burn_in_steps(run.precision())
        return f"Q is too large to factor, so each chain has a burn-in of {count} Chebyshev steps"


def _free_mass(given: dict[str, float], geometry: Geometry) -> float:
    if "m" not in given and given.get("m2", 0) < 0 and geometry.kind not in ("periodic", "open"):
        return -math.sqrt(-given["m2"])  # walls or a matrix may hold it; if not, Q says so
    if "m" not in given and not given.get("m2", 0) >= 0:
        raise LhmcError(f"m2 = {given['m2']:g} needs --lambda above 0, or the field has no bottom")
    mass = given["m"] if "m" in given else math.sqrt(given["m2"]) if "m2" in given else given["mu"]
    if "m" not in given and math.isclose(given.get("mu", math.nan), mass, rel_tol=1e-6):
        mass = given["mu"]
    if mass == 0 and not geometry.periodic:
        return 0.0
    if not 0 < mass < math.inf:
        raise LhmcError(f"m must be a finite number above 0, not {mass:g}")
    if not MASS_RANGE[0] <= mass <= MASS_RANGE[1]:
        raise LhmcError(f"m must lie between {MASS_RANGE[0]:g} and {MASS_RANGE[1]:g}, not {mass}")
    return mass


def _on_torus(lattice: Lattice, mass: float, white: np.ndarray) -> np.ndarray:
    """Turn white into Q^-½ white. By slabs, since whole copies would cost more than the FFT."""
    shape, waves = lattice.shape, lattice.real_waves()
    if lattice.d == 1:
        roots = np.sqrt(lattice.eigenvalues_at(mass, waves))
        return np.fft.irfft(np.fft.rfft(white) / roots, shape[0])
    modes, inner = np.empty([len(k) for k in waves], complex), range(1, lattice.d)
    for slab in _slabs(modes, 0):
        modes[slab] = np.fft.rfftn(white[slab], axes=inner)
    for slab in _slabs(modes, 1):
        roots = np.sqrt(lattice.eigenvalues_at(mass, [waves[0], waves[1][slab], *waves[2:]]))
        scaled = np.fft.fft(modes[:, slab], axis=0) / roots
        modes[:, slab] = np.fft.ifft(scaled, axis=0)
    for slab in _slabs(modes, 0):
        white[slab] = np.fft.irfftn(modes[slab], shape[1:], inner)
    return white


def _slabs(array: np.ndarray, axis: int) -> list[slice]:
    length = array.shape[axis]
    thickness = max(1, _SLAB * length // array.size)
    return [slice(start, start + thickness) for start in range(0, length, thickness)]


def _from_modes(run: Run, white: np.ndarray) -> np.ndarray:
    lattice = run.lattice
    if run.geometry.periodic:
        return _on_torus(lattice, run.mass, white)
    modes = white.ravel() / np.sqrt(run.m2 + run.geometry.eigenvalues(lattice))
    return run.geometry.in_modes(lattice, modes, inverse=True)


def burn_in_steps(Q: Precision) -> int:
    """How many of Chebyshev's terms leave x^-½ within _ERROR on the spectrum of D⁻¹Q.

    The branch point at 0 lies on Bernstein's ellipse 1/r. The k-th coefficient is at most 2rᵏ of
    the largest value, which is √κ of the least.
    """
    low, high = Q.bounds
    root = math.sqrt(high / low) + 1e-6
    r = (root - 1) / (root + 1)
    return 2 + math.ceil(math.log(_ERROR * (1 - r) / (2 * root)) / math.log(r))


def _burnt_in(Q: Precision, white: np.ndarray) -> np.ndarray:
    """D^-½ p(D^-½ Q D^-½) π with p near x^-½, by Chebyshev's recursion: a product with Q a step."""
    from scipy.fft import dct

    (low, high), steps = Q.bounds, burn_in_steps(Q)
    middle, half = (high + low) / 2, (high - low) / 2 + 1e-12
    nodes = middle + half * np.cos(np.pi * (np.arange(2 * steps) + 0.5) / (2 * steps))
    coefficients = dct(nodes**-0.5)[:steps] / (2 * steps)
    before, term = white, (Q.scaled @ white - middle * white) / half
    field = coefficients[0] / 2 * white
    for coefficient in coefficients[1:]:
        field += coefficient * term
        before, term = term, 2 / half * (Q.scaled @ term - middle * term) - before
    return field / np.sqrt(Q.D)
