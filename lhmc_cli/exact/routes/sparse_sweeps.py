"""Any geometry in any fixed order, without a dense matrix: as ``sweeps``, with solves for the FFT.

Linear: Cov(t) = a·M^t Σa. Quadratic: with ΣKΣ = Σ_i w_i v_i v_iᵀ, Cov(t) = 2 Σ_i w_i φᵀKφ at
φ = M^t v_i. For the energy the v_i are the columns of ΣC, where CCᵀ = Q, and for phi2 those of Σ.
"""

import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused
from lhmc_cli.exact.algebra.sparse_forms import SparseForm
from lhmc_cli.exact.covariance import UNDERFLOW, Covariance
from lhmc_cli.exact.limits import Task, settling_steps
from lhmc_cli.machine import available_cores
from lhmc_cli.model.runs import Run

_LANES = 8
_TOLERANCE = 1e-9
Reader = Callable[[np.ndarray], np.ndarray]


def _per_sweep(run: Run) -> float:
    """Seconds."""
    return 2e-9 * run.precision().Q.nnz + 2e-8


def cost(run: Run, form: np.ndarray | SparseForm, task: Task) -> tuple[float, float]:
    """Seconds and bytes."""
    Q, volume = run.precision(), run.lattice.volume
    steps = task.lags if task.kind == "lags" else settling_steps(run) / len(run.scheme.directions)
    seconds, size = (steps + 1) * run.sweeps * _per_sweep(run), 40.0 * Q.Q.nnz + 100.0 * volume
    if not isinstance(form, SparseForm):
        return 2 * seconds, size
    if form.shifts:
        return math.inf, math.inf
    batches = (bool(form.energy) + bool(form.phi2)) * volume / _LANES
    factor = min(volume, 60 + 3 * Q.width**2 / volume) * volume if batches else 0  # its entries
    return len(form.squares) * seconds + batches * (
        0.4 * seconds + 2e-8 * factor
    ), size + 40 * factor


class _Sweeper:
    def __init__(self, run: Run, probes: list[np.ndarray], task: Task) -> None:
        from scipy import sparse

        from lhmc_cli.exact.algebra.sparse_kernel import relax_rows

        self.run, self.Q, self.order, self.relax = run, run.precision(), run.order(), relax_rows
        self.D = self.Q.D[self.order]
        hops = sparse.csr_array(
            sparse.diags_array(1 / self.D) @ self.Q.edges.matrix()[self.order][:, self.order]
        )
        self.rows = hops.indptr.astype(np.int32), hops.indices.astype(np.int32), hops.data
        cycle = [
            (z.value, z.value * z.gap, way) for z in run.zetas for way in run.scheme.directions
        ]
        self.sweeps = np.array(cycle * run.every)
        self.probes = np.array([a[self.order] for a in probes]).reshape(-1, len(self.D))
        self.most = 2 * task.max_seconds / (_per_sweep(run) * run.sweeps)
        # A sweep takes at least this share of φᵀQφ, since ‖D^-½ (D/ζ + lower) D^-½‖ ≤ 1/ζ + reach.
        roots = sparse.diags_array(self.Q.D**-0.5)
        reach = (roots @ abs(self.Q.edges.matrix()) @ roots).sum(axis=1).max()
        self.contraction = max(
            z.gap * z.value * self.Q.bounds[0] / (1 + z.value * reach) ** 2 for z in run.zetas
        )

    def blocks(self, start: np.ndarray, limit: float) -> Iterator[np.ndarray]:
        """The kernel's measurements for successive blocks of steps, with φᵀQφ for the last."""
        from lhmc_cli.compiled.vectors import aligned

        field, natural, done = aligned(*start.shape), np.empty(start.shape), 0
        field[:] = start[self.order]
        while done < limit:
            steps = math.ceil(min(32 + done // 8, 2**16, limit - done))
            out = np.zeros((steps, len(self.probes) + 2, *start.shape[1:]))
            self.relax(field, *self.rows, self.D, self.sweeps, self.probes, out)
            natural[self.order] = field
            left = np.abs(np.einsum("i...,i...->...", natural, self.Q.Q @ natural))
            # Summed back from the end, the norm after each step has no cancellation.
            out[:, -1] = np.cumsum(np.concatenate([[left], out[:0:-1, -1]]), axis=0)[::-1]
            yield out
            done += steps
            if left.max() < UNDERFLOW:
                return

    def lags(self, start: np.ndarray, read: Reader, n: int) -> np.ndarray:
        values = np.concatenate([np.zeros(0), *map(read, self.blocks(start, n))])
        return np.pad(values, (0, n - len(values)))

    def total(
        self, start: np.ndarray, read: Reader, tail: Callable[[np.ndarray], float], floor: float
    ) -> float:
        total = 0.0
        for out in self.blocks(start, self.most):
            total += read(out).sum()
            if tail(out[-1, -1]) / self.contraction <= _TOLERANCE * max(abs(total), floor):
                return total
        raise Refused("the sum over sweeps did not converge in time; try a larger m, or --max-time")


class SparseLinear(Covariance):
    method = "sparse-sweeps"

    def __init__(self, run: Run, a: np.ndarray, task: Task) -> None:
        self.sweeper, self.start = _Sweeper(run, [a], task), run.precision().solve(a)
        self._variance = float(a @ self.start)

    def lags(self, n: int) -> np.ndarray:
        return np.r_[self._variance, self.sweeper.lags(self.start, lambda out: out[:, 0], n)]

    def total(self) -> float:
        def tail(norm: np.ndarray) -> float:
            return 2 * math.sqrt(self._variance * norm)

        return self.sweeper.total(self.start, lambda out: out[:, 0], tail, 1e-2 * self._variance)


class SparseQuadratic(Covariance):
    method = "sparse-sweeps"

    def __init__(self, run: Run, form: SparseForm, task: Task) -> None:
        self.form, self.Q = form, run.precision()
        self.sweeper = _Sweeper(run, [v for _, v in form.squares], task)
        self.solved = [self.Q.solve(v) for _, v in form.squares]
        # The norm of K in units of Q.
        self.norm = sum(
            abs(w) * (v @ u) for (w, v), u in zip(form.squares, self.solved, strict=True)
        )
        self.norm += form.energy / 2 + form.phi2 / (self.Q.bounds[0] * self.Q.D.min())
        self.found_variance: float | None = None

    def _starts(self) -> list[tuple[float, Callable[[], np.ndarray]]]:
        """Each 2w, with what makes its vector, or eight of them."""
        from scipy import sparse

        def solved(columns: Any, first: int) -> np.ndarray:
            block = columns[:, first : first + _LANES].toarray()
            return self.Q.solve(np.pad(block, [(0, 0), (0, _LANES - block.shape[1])]))

        form, volume = self.form, len(self.Q.D)
        starts: list[tuple[float, Callable]] = [
            (2 * w, u.copy) for (w, _), u in zip(form.squares, self.solved, strict=True)
        ]
        sources = [(form.energy, sparse.csc_array(self.Q.root))] if form.energy else []
        sources += [(2 * form.phi2, sparse.eye_array(volume, format="csc"))] if form.phi2 else []
        return starts + [
            (w, partial(solved, own, i)) for w, own in sources for i in range(0, volume, _LANES)
        ]

    def _read(self, weight: float, out: np.ndarray) -> np.ndarray:
        """2w φᵀKφ at each step, summed over the lanes."""
        out, form = out.reshape(*out.shape[:2], -1), self.form
        values = form.phi2 * out[:, -2] + form.energy / 2 * out[:, -1]
        for p, (w, _) in enumerate(form.squares):
            values += w * out[:, p] ** 2
        return weight * values.sum(axis=1)

    def _each(self, work: Callable[[np.ndarray, float, float], Any]) -> Any:
        """The sum of work(start, 2w, its share of the variance). It finds the variance too."""
        starts = self._starts()

        def one(item: tuple[float, Callable[[], np.ndarray]]) -> tuple[float, Any]:
            weight, x = item[0], item[1]()
            sums = [
                *(v @ x for _, v in self.form.squares),
                np.sum(x * x, 0),
                np.sum(x * (self.Q.Q @ x), 0),
            ]
            share = float(self._read(weight, np.array([sums]))[0])
            result = work(x, weight, share)
            advance(1)
            return share, result

        with (
            feedback.progress("sweeps", len(starts)) as advance,
            ThreadPoolExecutor(min(available_cores(), 16)) as pool,
        ):
            variance, total = 0.0, 0.0
            for share, result in pool.map(one, starts):
                variance, total = variance + share, total + result
        self.found_variance = variance
        return total

    def variance(self) -> float:
        if self.found_variance is None:
            self._each(lambda *_: 0.0)
        return float(self.found_variance or 0)

    def lags(self, n: int) -> np.ndarray:
        later = self._each(lambda x, w, _: self.sweeper.lags(x, partial(self._read, w), n))
        return np.r_[self.variance(), later]

    def total(self) -> float:
        def work(x: np.ndarray, weight: float, share: float) -> float:
            def tail(norms: np.ndarray) -> float:
                return self.norm * abs(weight) * float(norms.sum())

            return self.sweeper.total(x, partial(self._read, weight), tail, 1e-2 * abs(share))

        return float(self._each(work))
