"""The covariance of several means, from the slowest cosine waves of their series.

Each series is expanded in cosine waves. At the low frequencies where the spectrum is flat, the
amplitudes of one wave in all the series are an independent draw whose covariance is n times that of
the means. So K waves give a matrix that is positive semi-definite, and that has Wishart's
distribution with K degrees of freedom. docs/explanations/fitting.md says what a fit does with that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.series import Chains, total_length

_MIN_WAVES = 6  # this many are used even if the spectrum is not flat
# The waves that are computed number the larger of these. More would only add bias.
_ENOUGH_WAVES = 250
_ENOUGH_WAVES_PER_SERIES = 20
_BAND_GROWTH = 1.1  # each band of waves that is tested is wider than the last by this factor
_TINY = 1e-300  # stands in for 0 in a logarithm or a divisor


class _PowerTolerance(NamedTuple):
    """How far the logarithm of the waves' power may stray from what the errors of the means imply.

    Attributes
    ----------
    sigmas
        The part that is in units of the standard error of that logarithm.
    over_root_n
        A further part in units of 1/√n, since the errors of the means are uncertain too.
    """

    sigmas: float
    over_root_n: float

    def limit(self, log_power_error: float, n: int) -> float:
        """Return the largest deviation that is tolerated in series of n points."""
        return self.sigmas * log_power_error + self.over_root_n / math.sqrt(n)


_TOLERANCE_ON_AVERAGE = _PowerTolerance(sigmas=0.7, over_root_n=3)  # for the mean over the series
_TOLERANCE_IN_ANY_SERIES = _PowerTolerance(sigmas=3, over_root_n=10)


@dataclass(frozen=True)
class CovarianceOfMeans:
    """The estimated covariance of the means of several series.

    Attributes
    ----------
    matrix
        The covariance, with shape (series, series). Its correlations are those of the waves, and
        its diagonal holds the squares of the errors that were given.
    wave_errors
        The error of each mean according to the waves themselves. These errors are noisier, but they
        vary together from series to series. Where neighbouring series are strongly correlated, only
        they keep the small eigenvalues right.
    dof
        The number of waves that were used, which is the number of degrees of freedom.
    """

    matrix: np.ndarray
    wave_errors: np.ndarray
    dof: int


def n_waves_needed(n_series: int) -> int:
    """Return how many waves of each series to compute, for the covariance of ``n_series`` means."""
    return max(_ENOUGH_WAVES, _ENOUGH_WAVES_PER_SERIES * n_series)


def slowest_waves(chains: Chains, count: int) -> np.ndarray:
    """Return the amplitudes of the slowest cosine waves in all the chains of a series.

    The differences between the chains' own means count as the slowest waves of all.

    Parameters
    ----------
    chains
        The chains of one series.
    count
        The number of waves. Fewer are returned if the series has no more than ``count`` points.

    Returns
    -------
    numpy.ndarray
        The amplitudes in order of rising frequency. They are scaled so that the square of each
        estimates the squared error of the mean.
    """
    from scipy.fft import dct

    origin = chains[0][0]  # subtracted first, so that a large offset costs no accuracy
    lengths, means = np.array([(len(chain), np.mean(chain - origin)) for chain in chains]).T
    # Helmert's contrasts compare the mean of each chain with that of all the chains before it.
    n_before = np.cumsum(lengths)[:-1]
    contrasts = means[1:] - np.cumsum(lengths * means)[:-1] / n_before
    amplitudes = [contrasts * np.sqrt(n_before * lengths[1:] / (n_before + lengths[1:]))]
    frequencies = [np.zeros(len(contrasts))]
    for chain in chains:
        chain_amplitudes = dct(chain - origin, norm="ortho")[1 : count + 1]
        amplitudes.append(chain_amplitudes)
        frequencies.append(np.arange(1, len(chain_amplitudes) + 1) / len(chain))
    slowest = np.argsort(np.concatenate(frequencies), kind="stable")[:count]
    return np.concatenate(amplitudes)[slowest] / math.sqrt(total_length(chains))


def covariance_from_waves(
    waves: Sequence[np.ndarray], errors: np.ndarray, n: int
) -> CovarianceOfMeans:
    """Return the covariance of the means of series that were measured together.

    Parameters
    ----------
    waves
        The amplitudes of each series, from ``slowest_waves``. Their chains must have the same
        lengths.
    errors
        The standard error of each mean, with shape (series,). All must be above 0.
    n
        The number of points in each series.

    Returns
    -------
    CovarianceOfMeans
        The estimate from the widest band of slow waves whose power agrees with the errors.
    """
    scaled_waves = np.array(waves) / errors[:, None]
    dof = _flat_band_width(scaled_waves, n)
    band = scaled_waves[:, :dof]
    norms = np.linalg.norm(band, axis=1).clip(_TINY)
    unit_vectors = band / norms[:, None]
    correlation = unit_vectors @ unit_vectors.T
    np.fill_diagonal(correlation, 1)
    return CovarianceOfMeans(
        matrix=correlation * np.outer(errors, errors),
        wave_errors=errors * norms / math.sqrt(dof),
        dof=dof,
    )


def _flat_band_width(scaled_waves: np.ndarray, n: int) -> int:
    """Return the largest number of the slowest waves whose power is what the errors imply.

    ``scaled_waves`` has a row for each series, in units of the error of its mean. So its mean
    square is 1 where the spectrum is flat.
    """
    n_waves = scaled_waves.shape[1]
    cumulative_power = np.cumsum(scaled_waves**2, axis=1)
    width = widest_flat = min(_MIN_WAVES, n_waves)
    while width < n_waves:
        width = min(math.ceil(width * _BAND_GROWTH), n_waves)
        log_powers = np.log(cumulative_power[:, width - 1] / width + _TINY)
        log_power_error = math.sqrt(2 / width)
        average_agrees = abs(log_powers.mean()) <= _TOLERANCE_ON_AVERAGE.limit(log_power_error, n)
        all_agree = np.abs(log_powers).max() <= _TOLERANCE_IN_ANY_SERIES.limit(log_power_error, n)
        if average_agrees and all_agree:
            widest_flat = width
    return widest_flat
