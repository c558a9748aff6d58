"""The default estimator of 2A + 1: the spectrum at zero frequency, averaged over linear predictors.

A is the sum of the autocorrelation C(t) over all lags from 1, and 2A + 1 is S/γ₀, where S is the
spectrum at zero frequency and γ₀ is the variance. The steps are derived in
docs/explanations/estimator.md, under the same numbers:

1. Measure the autocovariance γ (autocovariance.py).
2. Solve many linear predictors from it, each of which gives an S (predictors.py).
3. Remove the bias of each predictor's ln S.
4. Average ln(S/γ₀) over the predictors, weighted by their penalised likelihoods.
5. Find the error, from the noise of the likeliest predictor (influence.py) and the spread of all.
6. Repeat all this on the means of ever longer blocks, to see time scales beyond the largest lag.
7. Bound what a slow mode that is hidden in the noise could add.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.autocovariance import autocovariance
from lhmc_cli.analysis.influence import sandwich_variances
from lhmc_cli.analysis.predictors import DECAY_TIMES, Predictors
from lhmc_cli.analysis.series import Chains, Places, block_means, fill_gaps, total_length

# The penalties of a predictor in step 4, in units of −2 ln(likelihood). These are the constants
# that were chosen by trial.
_PENALTY_PER_LAG = 2.5
_PENALTY_PER_AVERAGE = 4.0
_PENALTY_PER_E_FOLD = 3.0  # for each factor of e in its longest time scale
_PENALTY_FOR_LOWERING = 16.0  # if its averages lower the spectrum, which a slow mode cannot do

# Bounds on the work.
_MAX_LAG = 4096  # the largest lag at which γ is measured
_MAX_ORDER = 128  # the most lags that a predictor may use

_BLOCKING_FACTOR = 8  # each round of step 6 makes the blocks this many times longer
_TAKE_OVER_ERRORS = 4  # the result from blocks takes over if it differs by more errors than this
MAX_LOG_ERROR = 2  # an error of ln(2A + 1) is capped at this before it is exponentiated


@dataclass(frozen=True)
class SpectrumAtZero:
    """The estimate of 2A + 1 for one series.

    Attributes
    ----------
    inefficiency
        2A + 1, the statistical inefficiency: the factor by which the autocorrelation raises the
        variance of the mean.
    log_error
        The standard error of ln(2A + 1).
    bounds
        For each time scale, how large 2A + 1 could be if the series had a slow mode of that scale.
        It is empty unless bounds were asked for.
    """

    inefficiency: float
    log_error: float
    bounds: dict[float, float]

    def upper_bound(self, tau: float) -> float:
        """Step 7: return the largest 2A + 1 that slow modes of time scales up to ``tau`` allow.

        The bound is at least two errors above the estimate. Past the longest scale that could be
        tested, its excess over the estimate grows in proportion to ``tau``.
        """
        scales = sorted(self.bounds)
        n_covering = bisect.bisect_left(scales, tau) + 1  # through the first that reaches tau
        scale_bounds = [self.bounds[scale] for scale in scales[:n_covering]]
        two_errors_up = self.inefficiency * math.exp(2 * min(self.log_error, MAX_LOG_ERROR))
        bound = max([two_errors_up, *scale_bounds])
        extrapolation = max(1, tau / max(scales, default=1))
        return self.inefficiency + (bound - self.inefficiency) * extrapolation


class _BlockedSeries(NamedTuple):
    """A series at one size of block, which is a single point until step 6.

    Attributes
    ----------
    chains
        The measured points of each chain, or the means of their blocks.
    filled
        The same chains, with zeros where points are missing.
    present
        The presence masks of ``filled``, or None if no points are missing.
    mean_squares
        The mean of x² in each block. It is empty if the blocks are single points.
    """

    chains: Chains
    filled: Chains
    present: Chains | None
    mean_squares: Chains = ()

    def shape(self) -> tuple[list[int], list[int]]:
        """Return the lengths of the chains, without and with their gaps."""
        return list(map(len, self.chains)), list(map(len, self.filled))


def spectrum_at_zero(chains: Chains, n_means: int = 1) -> SpectrumAtZero:
    """Estimate 2A + 1 for one series without gaps. See ``spectra_at_zero`` for the arguments."""
    return spectra_at_zero([(chains, None)], n_means)[0]


def spectra_at_zero(
    series_list: Sequence[tuple[Chains, Places | None]], n_means: int = 1, with_bounds: bool = False
) -> list[SpectrumAtZero]:
    """Estimate 2A + 1 for each of several series.

    Neighbours in the list whose chains have the same lengths are solved together, which is quicker.
    Step 6 is skipped for a series that has gaps to fill.

    Parameters
    ----------
    series_list
        For each series, its chains and their places. The chains must be standardised.
    n_means
        How many means were subtracted from each series: 1, or the number of chains if each had its
        own mean subtracted. Step 3 corrects for the bias from each of them.
    with_bounds
        Whether to find the bounds that step 7 needs.

    Returns
    -------
    list of SpectrumAtZero
        The estimate for each series, in order.
    """
    unblocked = []
    for chains, places in series_list:
        filled, present = fill_gaps(chains, places)
        unblocked.append(_BlockedSeries(filled if present is None else chains, filled, present))
    spectra = []
    for _, group in groupby(unblocked, _BlockedSeries.shape):
        spectra += _estimate_group(list(group), n_means, with_bounds)
    for i, series in enumerate(unblocked):
        if not series.present:
            spectra[i] = _include_longer_scales(spectra[i], series.chains, n_means, with_bounds)
    return spectra


def _estimate_group(
    group: list[_BlockedSeries], n_means: int, with_bounds: bool
) -> list[SpectrumAtZero]:
    """Carry out steps 1 to 5 for series of one shape.

    The unbiased γ need not be positive definite. Where it is not, the biased γ is used, which
    always is.
    """
    try:
        predictors = _solve_predictors(group, unbiased=True)
    except np.linalg.LinAlgError:
        if len(group) > 1:  # take them singly, so that only those that need it get the biased γ
            return [_estimate_group([series], n_means, with_bounds)[0] for series in group]
        predictors = _solve_predictors(group, unbiased=False)
    return _average_predictors(group, predictors, n_means, with_bounds)


def _solve_predictors(group: list[_BlockedSeries], unbiased: bool) -> Predictors:
    """Steps 1 and 2: measure γ for series of one shape, and solve all their predictors."""
    chains = group[0].filled
    n = total_length(chains)
    # This is the length of the chain that a point is in, averaged over the points.
    typical_length = sum(len(chain) ** 2 for chain in chains) // n
    max_order = int(max(1, min(_MAX_ORDER, 2 * n ** (1 / 3) + 8, n // 10, typical_length // 4)))
    lags = max(min(_MAX_LAG, typical_length), max_order + 1)
    scales = 2 ** np.arange(0, math.log2(max(lags / DECAY_TIMES, 1)), 0.5)  # 1, √2, 2, …
    gammas = []
    for series in group:
        gamma, bias_factor = autocovariance(series.filled, lags, series.present)
        gammas.append(gamma / bias_factor if unbiased else gamma)
    return Predictors(np.array(gammas), max_order, scales, n)


def _average_predictors(
    group: list[_BlockedSeries], predictors: Predictors, n_means: int, with_bounds: bool
) -> list[SpectrumAtZero]:
    """Steps 3 to 5: combine the predictors of each series into one estimate, with its error.

    The arrays here and in the functions below have a row for each series and a column for each
    predictor. The columns run over the orders, and within an order over the subsets of averages.
    """
    n = total_length(group[0].chains)
    log_estimates, gaussian_variances = _unbiased_log_estimates(
        predictors, n, n_means, is_blocked=bool(group[0].mean_squares)
    )

    # Step 4: weight the predictors by their penalised likelihoods. In a series that comes in
    # bursts a good fit proves less, so the misfit is divided by κ.
    misfits = n * np.log(predictors.innovation_variance.reshape(len(group), -1))
    size_penalties, lowering_penalties = _penalties(predictors)
    best_if_gaussian = np.argmin(misfits + size_penalties + lowering_penalties, axis=1)
    kappa, noise_variances = _measure_noise(group, predictors, best_if_gaussian, gaussian_variances)
    scores = misfits / kappa + size_penalties
    best_scores = (scores + lowering_penalties).min(axis=1, keepdims=True)
    weights = np.exp((best_scores - scores - lowering_penalties) / 2)
    weights /= weights.sum(axis=1, keepdims=True)
    mean_logs = np.sum(weights * log_estimates, axis=1)
    inefficiencies = np.exp(np.minimum(mean_logs, math.log(n) + 2))  # at most e² n

    # Step 5: add the noise of the likeliest predictor and the spread between the predictors.
    noise_of_likeliest = _take_from_rows(noise_variances, np.argmax(weights, axis=1))
    variance_between = np.sum(weights * (log_estimates - mean_logs[:, None]) ** 2, axis=1)
    log_errors = np.sqrt(noise_of_likeliest + variance_between)

    if with_bounds:
        bounds = _bounds_by_scale(predictors, scores, log_estimates, noise_variances)
    else:
        bounds = [{} for _ in group]
    return list(map(SpectrumAtZero, inefficiencies.tolist(), log_errors.tolist(), bounds))


def _unbiased_log_estimates(
    predictors: Predictors, n: int, n_means: int, is_blocked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Step 3: return each predictor's ln(2A + 1) without its bias, and its Gaussian variance.

    The variance is v = 4S 1ᵀG⁻¹1/n. Each mean that was subtracted lowers ln S by v/2 + 1/n, and γ₀
    by S/n. The S of block means is not divided by their γ₀, since it must stay in units of the
    variance of single points, which is 1.
    """
    n_series = len(predictors.spectrum)
    S = predictors.spectrum.reshape(n_series, -1)
    gaussian_variances = 4 * S * predictors.inverse_gram_sum.reshape(n_series, -1) / n
    log_estimates = np.log(S) + n_means * (gaussian_variances / 2 + 1 / n)
    if not is_blocked:
        gamma_0 = predictors.G[:, 0, :1]
        log_estimates -= np.log(gamma_0 + np.minimum(n_means * S / n, gamma_0))
    return log_estimates, gaussian_variances


def _penalties(predictors: Predictors) -> tuple[np.ndarray, np.ndarray]:
    """Return the two penalties of step 4 for each predictor.

    The first is for its size, and is the same for every series. The second applies if its S is
    below that of the predictor with the same lags and no averages.
    """
    n_series, n_orders, _ = predictors.spectrum.shape
    for_lags = _PENALTY_PER_LAG * np.arange(n_orders)
    for_time_scale = _PENALTY_PER_E_FOLD * np.log(predictors.longest_scale)
    for_averages = _PENALTY_PER_AVERAGE * predictors.n_averages + for_time_scale
    size_penalties = np.add.outer(for_lags, for_averages).ravel()
    lowers_spectrum = predictors.spectrum[..., :1] > predictors.spectrum
    return size_penalties, _PENALTY_FOR_LOWERING * lowers_spectrum.reshape(n_series, -1)


def _measure_noise(
    group: list[_BlockedSeries],
    predictors: Predictors,
    reference_columns: np.ndarray,
    gaussian_variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Step 5: return κ for each series, and the variance of each predictor's ln(2A + 1).

    The noise is measured for just one predictor of each series, given by ``reference_columns``. κ
    is the factor, at least 1, by which the variance from its coefficients exceeds the Gaussian one.
    Any other predictor gets the measured variance plus κ times the difference of their Gaussian
    variances, but at least κ/2 times its own Gaussian variance.
    """
    n_subsets = len(predictors.averages)
    measurements = []
    for i, series in enumerate(group):
        row, column = divmod(reference_columns[i], n_subsets)
        measurements.append(
            sandwich_variances(series.chains, series.mean_squares, predictors, (i, row, column))
        )
    coefficient_variance, total_variance = np.transpose(measurements)[..., None]
    reference_variance = _take_from_rows(gaussian_variances, reference_columns)[:, None]
    kappa = np.fmax(1, coefficient_variance / reference_variance)
    noise_variances = np.maximum(
        total_variance + kappa * (gaussian_variances - reference_variance),
        kappa * gaussian_variances / 2,
    )
    return kappa, noise_variances


def _include_longer_scales(
    spectrum: SpectrumAtZero, chains: Chains, n_means: int, with_bounds: bool
) -> SpectrumAtZero:
    """Step 6: revise an estimate with those from the means of ever longer blocks.

    This goes on while some chain is more than twice as long as the largest lag. A coarser result
    takes over if its blocks are still correlated and it differs significantly. Its bounds at longer
    time scales are added in any case.
    """
    block_size = 1
    mean_squares: Chains = []
    while max(map(len, chains)) > 2 * _MAX_LAG:
        if mean_squares:
            mean_squares = [block_means(squares, _BLOCKING_FACTOR) for squares in mean_squares]
        else:
            mean_squares = [_block_mean_squares(chain) for chain in chains]
        chains = [block_means(chain, _BLOCKING_FACTOR) for chain in chains]
        block_size *= _BLOCKING_FACTOR
        if not any(chain.any() for chain in chains):
            break
        blocked = _BlockedSeries(chains, filled=chains, present=None, mean_squares=mean_squares)
        # The result is the spectrum of the block means, which is (2A + 1)/block_size.
        [coarse] = _estimate_group([blocked], n_means, with_bounds)
        coarse_inefficiency = block_size * coarse.inefficiency

        log_difference = abs(math.log(coarse_inefficiency / spectrum.inefficiency))
        combined_error = math.hypot(coarse.log_error, spectrum.log_error)
        sum_of_squares = sum(chain @ chain for chain in chains)
        blocks_correlate = coarse.inefficiency * total_length(chains) > sum_of_squares
        if blocks_correlate and log_difference > _TAKE_OVER_ERRORS * combined_error:
            spectrum = replace(
                spectrum, inefficiency=coarse_inefficiency, log_error=coarse.log_error
            )

        longest_scale = max(spectrum.bounds, default=0)
        longer_bounds = {
            block_size * scale: block_size * bound
            for scale, bound in coarse.bounds.items()
            if block_size * scale > longest_scale
        }
        spectrum = replace(spectrum, bounds=spectrum.bounds | longer_bounds)
    return spectrum


def _block_mean_squares(chain: np.ndarray) -> np.ndarray:
    """Return the mean of x² in each block of ``_BLOCKING_FACTOR`` points, without forming x²."""
    n_blocks = len(chain) // _BLOCKING_FACTOR
    blocks = chain[: n_blocks * _BLOCKING_FACTOR].reshape(-1, _BLOCKING_FACTOR)
    return np.einsum("ij,ij->i", blocks, blocks) / _BLOCKING_FACTOR


def _bounds_by_scale(
    predictors: Predictors,
    scores: np.ndarray,
    log_estimates: np.ndarray,
    noise_variances: np.ndarray,
) -> list[dict[float, float]]:
    """Step 7: return, for each series, the upper bound on 2A + 1 at each time scale.

    It lies two errors above the estimate of the predictor with the lowest score, among those whose
    longest moving average has that scale. A scale with no valid predictor is left out.
    """
    n_series, n_orders, _ = predictors.spectrum.shape
    bounds: list[dict[float, float]] = [{} for _ in range(n_series)]
    for scale in predictors.scales.tolist():
        subset_has_scale = (predictors.longest_scale == scale) & (predictors.n_averages > 0)
        columns = np.flatnonzero(np.tile(subset_has_scale, n_orders))
        best = columns[np.argmin(scores[:, columns], axis=1)]
        log_errors = np.minimum(np.sqrt(_take_from_rows(noise_variances, best)), MAX_LOG_ERROR)
        log_bounds = _take_from_rows(log_estimates, best) + 2 * log_errors
        for i in np.flatnonzero(np.isfinite(_take_from_rows(scores, best))):
            bounds[i][scale] = math.exp(log_bounds[i])
    return bounds


def _take_from_rows(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return ``matrix[i, columns[i]]`` for each row i."""
    return matrix[np.arange(len(matrix)), columns]
