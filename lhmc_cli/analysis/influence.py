"""The statistical noise of one linear predictor's estimate, for step 5 of estimator.md.

The influence of a point is how far it moves ln(S/γ₀), where S is the spectrum at zero frequency and
γ₀ is the variance. It is

    (2 e u + e²/σ² − x²/γ₀)/n,

where e and u are the filtered series that ``Predictors.filters`` describes, and σ² is the variance
of e. The first term comes from the predictor's coefficients. The influences are summed in batches,
and the scatter of the batches gives the variance of their total. This is a sandwich estimate, which
does not assume that the series is Gaussian.
"""

from functools import lru_cache
from itertools import accumulate

import numpy as np

from lhmc_cli.analysis.predictors import Predictors
from lhmc_cli.analysis.series import Chains, block_means, fft_size, total_length

_MAX_POINTS = 2**18  # to bound the work, only this many points from the start of a series are used
_MAX_DIRECT_TAPS = 64  # a filter with more taps than this is quicker to apply by FFT
# A batch is this many correlation times long, as far as the limits on the number of batches allow.
_CORRELATION_TIMES_PER_BATCH = 4
_MIN_BATCHES = 12
_MAX_BATCHES = 400  # roughly, since the size of a batch is rounded down


def sandwich_variances(
    chains: Chains, mean_squares: Chains, predictors: Predictors, index: tuple[int, int, int]
) -> tuple[float, float]:
    """Return the variance of one predictor's estimate, from the influence of each point.

    Parameters
    ----------
    chains
        The chains of a standardised series, or the means of blocks of them.
    mean_squares
        If the chains are block means, the mean of x² in each block. Otherwise it is empty.
    predictors
        The predictors that were solved for this series, and perhaps for others.
    index
        The index of one predictor in their arrays: the series, the row and the column.

    Returns
    -------
    coefficient_variance : float
        The variance of ln S that comes from the coefficients alone.
    total_variance : float
        The whole variance of ln(S/γ₀).
    """
    filters = predictors.filters(*index)
    x = _first_points(chains)
    e, u = _apply_filters(x, filters)
    squares = _first_points(mean_squares) if mean_squares else x * x
    coefficient_influence = 2 * e * u
    total_influence = (
        coefficient_influence + e * e / predictors.innovation_variance[index] - squares
    )
    usable = _usable_points(tuple(map(len, chains)), n_taps=len(filters[0]))
    batch_size = _batch_size(predictors, index, n_points=int(usable.sum()))
    batch_fraction = batch_size / total_length(chains)
    return (
        batch_fraction * _variance_of_batch_means(coefficient_influence[usable], batch_size),
        batch_fraction * _variance_of_batch_means(total_influence[usable], batch_size),
    )


def _first_points(chains: Chains) -> np.ndarray:
    """Return the chains joined end to end, and cut off after ``_MAX_POINTS`` points."""
    starts = accumulate(map(len, chains), initial=0)
    return np.concatenate(
        [chain[: max(_MAX_POINTS - start, 0)] for chain, start in zip(chains, starts, strict=False)]
    )


def _apply_filters(x: np.ndarray, filters: tuple[np.ndarray, np.ndarray]) -> list[np.ndarray]:
    """Return the convolution of x with each of two equally long filters, cut to the length of x."""
    n_taps = len(filters[0])
    if n_taps > _MAX_DIRECT_TAPS:
        size = fft_size(len(x) + n_taps)
        return list(np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(filters, size))[:, : len(x)])
    return [np.convolve(x, taps)[: len(x)] for taps in filters]


@lru_cache(16)
def _usable_points(chain_lengths: tuple[int, ...], n_taps: int) -> np.ndarray:
    """Return a mask of the joined points that leaves out the start of each chain.

    A filter has no past to work on there, and would take it from the chain before. No more is left
    out of a chain than a tenth of the longest, and nothing is if half of all points would go.
    """
    usable = np.ones(min(sum(chain_lengths), _MAX_POINTS), bool)
    chain_starts = np.cumsum([0, *chain_lengths])
    skipped_offsets = np.arange(min(n_taps - 1, max(chain_lengths) // 10))
    skipped = np.add.outer(chain_starts, skipped_offsets).ravel()
    skipped = skipped[skipped < len(usable)]
    if 2 * len(skipped) < len(usable):
        usable[skipped] = False
    return usable


def _batch_size(predictors: Predictors, index: tuple[int, int, int], n_points: int) -> int:
    """Return how many points make a batch that is long beside the correlation of the influences.

    Their correlation time is taken as the larger of τ_int and 1 + 2 ΣC(t)², which is the 2A + 1 of
    x² in a Gaussian series.
    """
    series = index[0]
    variance = predictors.G[series, 0, 0]
    C = predictors.c[series, : predictors.max_order] / variance
    correlation_time = max(1 + 2 * C @ C, predictors.spectrum[index] / variance / 2)
    preferred_size = min(_CORRELATION_TIMES_PER_BATCH * correlation_time, n_points / _MIN_BATCHES)
    return max(1, n_points // _MAX_BATCHES, int(preferred_size))


def _variance_of_batch_means(influences: np.ndarray, batch_size: int) -> float:
    """Return the sample variance of the means of consecutive batches."""
    means = block_means(influences, batch_size)
    means -= means.sum() / len(means)
    return means @ means / (len(means) - 1)
