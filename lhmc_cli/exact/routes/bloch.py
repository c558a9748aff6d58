"""local-lex:B, which repeats every B sites and so splits into Bloch blocks of size B^d.

The block at twist k holds the momenta k + 2πj/B. With k = 0 it is lex on a lattice of side B.
"""

import math
from collections.abc import Callable

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.exact.algebra.modes import dagger
from lhmc_cli.exact.covariance import Covariance, Poles, compose, joined
from lhmc_cli.exact.forms import Quadratic
from lhmc_cli.exact.limits import FLOPS, Task, dense_products
from lhmc_cli.exact.routes.stein import DenseQuadratic
from lhmc_cli.model.lattice import Lattice, eigenvalue
from lhmc_cli.model.runs import Run


def cell(run: Run) -> Lattice:
    return Lattice(run.lattice.d, (run.scheme.block,) * run.lattice.d)


def cost(run: Run, task: Task, blocks: float) -> tuple[float, float]:
    """Seconds and bytes."""
    size = cell(run).volume
    product = 8 * size**3 / FLOPS + 1e-8 * size**2 + 1e-7
    seconds = blocks * dense_products(run, task, True) * product
    if task.spectral:
        seconds += task.spectral_seconds(size, blocks)
    return seconds, 160.0 * size**2 + 40.0 * blocks * size


class Bloch(Covariance):
    """``twists`` is (n, d). ``density(chosen, angles)`` gives K_p, of shape (blocks, B^d)."""

    method = "bloch"

    def __init__(
        self,
        run: Run,
        twists: np.ndarray,
        weights: np.ndarray,
        density: Callable[[slice, np.ndarray], np.ndarray],
    ) -> None:
        self.run, self.twists, self.weights, self.density = run, twists, weights, density

    def _stack(self, chosen: slice) -> DenseQuadratic:
        run, unit, twists = self.run, cell(self.run), self.twists[chosen]
        size, sites = unit.volume, np.arange(unit.volume)
        angles = twists[:, None, :] + unit.angles(unit.coordinates())
        lam = eigenvalue(angles, run.mass)
        # The earlier neighbours of a site, acting on φ_x = e^(ik·x) u_x with u periodic.
        earlier = np.zeros((len(twists), size, size), complex)
        for j, neighbours in enumerate(unit.neighbours().T):
            phase = np.exp((1j if j < unit.d else -1j) * twists[:, j % unit.d, None])
            earlier[:, sites, neighbours] += phase * (neighbours < sites)
        waves = np.exp(1j * np.array([unit.phase(j) for j in unit.coordinates()])) / math.sqrt(size)
        basis = waves * np.sqrt(lam)[:, None, :]
        sweeps = (
            run.hop(z) * dagger(basis) @ np.linalg.solve(np.eye(size) - run.hop(z) * earlier, basis)
            for z in run.zetas
        )
        K = (self.density(chosen, angles) / lam)[:, :, None] * np.eye(size)
        W = 2 * self.weights[chosen, None, None] * K
        return DenseQuadratic(compose(sweeps, run.every), K, W)

    def _each(self, work: Callable[[DenseQuadratic], object]) -> list:
        count, batch = len(self.twists), max(1, 2**17 // cell(self.run).volume ** 2)
        results = []
        with feedback.progress("Bloch blocks", math.ceil(count / batch)) as advance:
            for start in range(0, count, batch):
                results.append(work(self._stack(slice(start, start + batch))))
                advance(1)
        return results

    def lags(self, n: int) -> np.ndarray:
        return np.sum(self._each(lambda stack: stack.lags(n)), axis=0)

    def total(self) -> float:
        return float(np.sum(self._each(DenseQuadratic.total)))

    def poles(self) -> Poles:
        return joined(self._each(DenseQuadratic.poles))

    def rate(self) -> float:
        return min(self._each(DenseQuadratic.rate))


def block_count(run: Run, form: Quadratic) -> int:
    if form.extensive:
        return run.lattice.volume // cell(run).volume
    return len(form.points(run.lattice))


def quadratic(run: Run, form: Quadratic) -> Bloch:
    lattice = run.lattice
    extents = np.array(lattice.shape)
    cells = extents // run.scheme.block
    offsets = cell(run).coordinates() * cells
    if form.extensive:
        bases = Lattice(lattice.d, tuple(cells)).coordinates()
        grid = form.density(run).reshape(lattice.shape)
        K = np.stack([grid[tuple((bases + offset).T)] for offset in offsets], axis=1)
    else:
        points = form.points(lattice)
        bases = np.unique(np.array(list(points)) % cells, axis=0)
        K = np.array([[points.get(tuple(p), 0.0) for p in base + offsets] for base in bases])
    return Bloch(run, 2 * np.pi * bases / extents, np.ones(len(K)), lambda chosen, _: K[chosen])
