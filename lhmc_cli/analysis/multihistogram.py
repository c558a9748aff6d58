"""Combining runs at several couplings, to estimate means at any coupling between them.

This is the multi-histogram method of Ferrenberg and Swendsen, without bins, in which form it is
also known as MBAR. Run k has N_k rows, the action S_k and the free energy f_k. All the rows
together are a sample of the density D = Σ_k N_k exp(f_k − S_k), so at an action S a row weighs
w ∝ exp(−S)/D. The *share* of run k in a row is p_k = N_k exp(f_k − S_k)/D, and the free energies
are those for which the shares of each run add up to its N_k.

An estimate whose fluctuation in a row is φ depends on the free energies too. To first order, its
error is the sum over the rows of the *influence* wφ + p·H⁻¹g. Here g_k = Σ wφp_k, and H is the
Hessian of the equations for f. The influence is a series along each run, so the usual estimator
gives its error, with the autocorrelation. See "Reweighting" in docs/explanations/estimator.md.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.covariance import covariance_from_waves, n_waves_needed, slowest_waves
from lhmc_cli.analysis.estimate import errors_of_means
from lhmc_cli.errors import LhmcError

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-10  # the shares of a run must add up to its length within this fraction of it
_MAX_STEP = 30.0  # no free energy changes by more than this in one step of Newton's method
_MIN_LOG_WEIGHT = -200.0  # smaller weights are raised to this, as denormal numbers are slow
_MIN_SHARED_ROWS = 3.0  # two runs overlap if this many rows could have come from either
_NEGLIGIBLE_WEIGHT = 1e-15  # a run with less of the weight than this is not read
# The influence is summed over blocks of rows, which keeps its error and saves time. A run gets at
# least the first number of blocks, and all runs together at least the second.
_MIN_BLOCKS_PER_RUN = 500
_MIN_BLOCKS = 8000
_MIN_BLOCKS_PER_CHAIN = 16
# If a run's blocks give less than this part of the variance, their autocorrelation is ignored.
_NEGLIGIBLE_VARIANCE = 1e-5


class NoOverlap(LhmcError):
    """The runs fall into groups that have no rows in common.

    Attributes
    ----------
    runs
        The numbers of two runs that are neighbours in the list, but lie in different groups.
    """

    def __init__(self, runs: tuple[int, int]) -> None:
        super().__init__(f"the runs {runs[0]} and {runs[1]} do not overlap")
        self.runs = runs


class TargetWeights(NamedTuple):
    """The weights of the rows at one value of the coupling.

    Attributes
    ----------
    rows
        The rows that matter. All others have no weight.
    weights
        The weight of each of those. They add up to 1.
    by_run
        The total weight of each run, with shape (runs,).
    """

    rows: slice
    weights: np.ndarray
    by_run: np.ndarray

    def mean(self, values: np.ndarray) -> float:
        """Return the weighted mean of an array that has a value for each of ``rows``."""
        return float(values[0] + self.weights @ (values - values[0]))


class InfluenceCovariance(NamedTuple):
    """The covariance of several estimates.

    Attributes
    ----------
    correlation
        Their correlation matrix.
    wave_errors, dof
        These are as in ``CovarianceOfMeans``.
    """

    correlation: np.ndarray
    wave_errors: np.ndarray
    dof: int


class MultiHistogram:
    """The free energies of several runs, from which follow weights and errors at any coupling.

    Parameters
    ----------
    actions
        The action of every row at the coupling of each run, with shape (runs, rows). The rows come
        run by run, and chain by chain. A number that depends only on the row may be subtracted from
        all actions, here and in ``weights_at``. Subtracting the row's own keeps the rounding small.
    chain_lengths
        The lengths of the chains of each run. The runs should be in order of their coupling.

    Attributes
    ----------
    free_energies
        The f_k, of which the first is 0.
    run_rows
        The rows of each run.

    Raises
    ------
    NoOverlap
        If the runs do not determine their free energies.
    """

    def __init__(self, actions: np.ndarray, chain_lengths: Sequence[Sequence[int]]) -> None:
        self._lengths = np.array([sum(lengths) for lengths in chain_lengths])
        self._run_starts = np.cumsum(self._lengths) - self._lengths
        self.run_rows = list(map(slice, self._run_starts, np.cumsum(self._lengths)))
        self._shares = np.empty_like(actions)
        self._solve(actions)
        self._check_overlap()
        self._divide_into_blocks(chain_lengths)
        self._block_shares = np.add.reduceat(self._shares, self._block_starts, axis=1)

    def _solve(self, actions: np.ndarray) -> None:
        """Find the free energies by Newton's method, as the minimum of a convex function."""
        # Start from the trapezoidal rule, df = ⟨dS⟩, between each run and the next.
        differences = [
            np.mean([np.mean(actions[k + 1, rows] - actions[k, rows]) for rows in neighbours])
            for k, neighbours in enumerate(zip(self.run_rows, self.run_rows[1:], strict=False))
        ]
        self.free_energies = np.cumsum([0.0, *differences])
        objective = self._update_shares(actions, self.free_energies)
        for _ in range(_MAX_ITERATIONS):
            totals = self._shares.sum(axis=1)
            self._overlap = self._shares @ self._shares.T
            self._hessian = np.diag(totals) - self._overlap
            tolerance = _TOLERANCE + 4 * np.spacing(np.abs(self.free_energies).max())
            if np.all(np.abs(totals - self._lengths) <= tolerance * self._lengths):
                return
            step = self._solve_hessian(self._lengths - totals)
            step *= min(1, _MAX_STEP / np.abs(step).max())
            rounding = 1e-13 * (np.abs(self._log_density).sum() + self._lengths.sum())
            while (new := self._update_shares(actions, self.free_energies + step)) > (
                objective + rounding
            ):
                step /= 2
            self.free_energies, objective = self.free_energies + step, new
        self._check_overlap()
        raise LhmcError("the free energies do not converge; check the action, or add runs")

    def _solve_hessian(self, vector: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector, with the free energy of the first run held fixed."""
        # The ridge matters only between runs that do not overlap, which are refused in the end.
        reduced = self._hessian[1:, 1:] + 1e-8 * np.eye(len(vector) - 1)
        return np.r_[0.0, np.linalg.solve(reduced, vector[1:])]

    def _update_shares(self, actions: np.ndarray, free_energies: np.ndarray) -> float:
        """Compute the shares and log D for these free energies, and return Σ log D − Σ N_k f_k."""
        shares = self._shares
        np.subtract((free_energies + np.log(self._lengths))[:, None], actions, out=shares)
        largest = shares.max(axis=0)
        shares -= largest
        np.exp(np.maximum(shares, _MIN_LOG_WEIGHT, out=shares), out=shares)
        totals = shares.sum(axis=0)
        shares /= totals
        self._log_density = largest + np.log(totals)
        return float(self._log_density.sum() - self._lengths @ free_energies)

    def _check_overlap(self) -> None:
        """Raise ``NoOverlap`` unless every run is joined to the first by a path of overlaps."""
        overlaps = self._overlap >= _MIN_SHARED_ROWS
        is_joined = np.arange(len(overlaps)) == 0
        for _ in overlaps:
            is_joined |= overlaps[is_joined].any(axis=0)
        if not is_joined.all():
            first_apart = int(np.argmin(is_joined))
            raise NoOverlap((first_apart - 1, first_apart))

    def _divide_into_blocks(self, chain_lengths: Sequence[Sequence[int]]) -> None:
        """Divide each chain into blocks of one size, and perhaps a shorter one at its end."""
        wanted_blocks = max(_MIN_BLOCKS_PER_RUN, _MIN_BLOCKS // len(chain_lengths))
        starts: list[int] = []
        self._block_sizes = []
        self._whole_blocks: list[list[slice]] = []  # for each chain of each run
        row = 0
        for lengths in chain_lengths:
            size = min(sum(lengths) // wanted_blocks, min(lengths) // _MIN_BLOCKS_PER_CHAIN) or 1
            self._block_sizes.append(size)
            self._whole_blocks.append([])
            for length in lengths:
                self._whole_blocks[-1].append(slice(len(starts), len(starts) + length // size))
                starts += range(row, row + length, size)
                row += length
        self._block_starts = np.array(starts)

    def weights_at(self, action: np.ndarray) -> TargetWeights:
        """Return the weights at a coupling, given the action that every row has there."""
        weights = -action - self._log_density
        weights -= weights.max()
        np.exp(np.maximum(weights, _MIN_LOG_WEIGHT, out=weights), out=weights)
        by_run = np.add.reduceat(weights, self._run_starts)
        used_runs = np.flatnonzero(by_run > _NEGLIGIBLE_WEIGHT * by_run.sum())
        rows = slice(self.run_rows[used_runs[0]].start, self.run_rows[used_runs[-1]].stop)
        return TargetWeights(rows, weights[rows] / by_run.sum(), by_run / by_run.sum())

    def influence(self, target: TargetWeights, fluctuation: np.ndarray) -> np.ndarray:
        """Return the influence of each block of rows on an estimate.

        Parameters
        ----------
        target
            The weights of the estimate.
        fluctuation
            Its fluctuation φ in each of the target's rows, whose weighted mean must be 0. For the
            mean of x, that is x − ⟨x⟩.

        Returns
        -------
        numpy.ndarray
            An array with shape (blocks,), for ``error`` and ``covariance``. A linear combination of
            estimates has the same combination of these arrays.
        """
        rows = target.rows
        weighted = target.weights * fluctuation
        influence = self._solve_hessian(self._shares[:, rows] @ weighted) @ self._block_shares
        first, last = np.searchsorted(self._block_starts, [rows.start, rows.stop])
        influence[first:last] += np.add.reduceat(
            weighted, self._block_starts[first:last] - rows.start
        )
        return influence

    def _chains_of_run(self, influence: np.ndarray, run: int) -> list[np.ndarray]:
        """Return one run's part of an influence, as chains whose mean is about its sum."""
        block_count = self._lengths[run] / self._block_sizes[run]
        return [block_count * influence[blocks] for blocks in self._whole_blocks[run]]

    def errors_by_run(self, influences: Sequence[np.ndarray], method: str) -> np.ndarray:
        """Return the error that each run gives to each estimate, with shape (estimates, runs).

        They add in quadrature. ``method`` is the estimator of the autocorrelation.
        """
        errors = np.zeros((len(influences), len(self._lengths)))
        for run in range(len(self._lengths)):
            for number, influence in enumerate(influences):
                blocks = np.concatenate(self._chains_of_run(influence, run))
                errors[number, run] = blocks.std() / math.sqrt(max(len(blocks) - 1, 1))
        matters = errors**2 > _NEGLIGIBLE_VARIANCE * np.sum(errors**2, axis=1, keepdims=True)
        for run in range(len(self._lengths)):
            numbers = np.flatnonzero(matters[:, run]).tolist()
            series = [self._chains_of_run(influences[number], run) for number in numbers]
            errors[numbers, run] = errors_of_means(series, method)
        return errors

    def covariance(
        self, influences: Sequence[np.ndarray], errors_by_run: np.ndarray
    ) -> InfluenceCovariance:
        """Return the covariance of estimates whose errors are above 0, as a sum over the runs."""
        matrix = np.zeros((len(influences), len(influences)))
        wave_count = n_waves_needed(len(influences))
        dofs = []
        for run, errors in enumerate(errors_by_run.T):
            numbers = np.flatnonzero(errors > 0).tolist()
            series = [self._chains_of_run(influences[number], run) for number in numbers]
            if series:
                waves = [slowest_waves(chains, wave_count) for chains in series]
                part = covariance_from_waves(waves, errors[numbers], sum(map(len, series[0])))
                scales = part.wave_errors / errors[numbers]
                matrix[np.ix_(numbers, numbers)] += part.matrix * np.outer(scales, scales)
                dofs.append(part.dof)
        wave_errors = np.sqrt(np.diag(matrix))
        correlation = matrix / np.outer(wave_errors, wave_errors)
        return InfluenceCovariance(correlation, wave_errors, min(dofs))
