"""What a slow tail that is too weak to detect may add to the error of 2A + 1.

Such a tail is left in a predictor's innovations, and multiplies their spectrum by
1 + h/(1 + ω²τ²). A prior over its height h and its time τ is weighed against those innovations.
"""

import math

import numpy as np

from lhmc_cli.analysis.series import fft_size, spectrum_of, time_scales

_ODDS = 0.3  # on a tail, in a Gaussian series with one time scale
# Two signs raise the odds, each along a ramp that starts above its own noise in an AR(1).
_BURSTS = ((1.3, 2.0), (0.0, 3.0))  # as in a square: a product of modes mixes time scales
_SEVERAL_SCALES = ((0.03, 0.3), (0.0, 9.0))  # 2A + 1 is above that of an AR(1) by this fraction
_SLOWER = 6.0  # ln τ is normal, of unit width, about this many times the predictor's delay
_GROWTH = np.geomspace(0.02, 2, 12)  # ln(1 + h), whose prior is exponential with mean 1
_WINDOW = 12  # in a very long series, lower tails still matter: allow the noise 4W/n of a window


def delay(whitening: np.ndarray) -> float:
    """The mean number of steps for which an innovation acts: 1/(1 − ρ) in an AR(1), at least 1."""
    return 1 + max(-float(np.arange(len(whitening)) @ whitening / whitening.sum()), 0)


def unseen_variance(
    gamma: np.ndarray,
    whitening: np.ndarray,
    spectrum: float,
    n: int,
    inflation: float,
    hinted: float,
) -> float:
    """The posterior mean of ln²(1 + h), for n points with autocovariance ``gamma``, whose
    predictor has this filter and this spectrum at zero. Bursts make its noise ``inflation`` times
    that of a Gaussian series. The variance ``hinted`` is in the error already, so it is taken off.
    """
    lags, seen = len(gamma) - 1, delay(whitening)
    times = time_scales(lags, n)
    times = times[times > seen]
    if not len(times):
        return 0.0
    size = fft_size(4 * lags)
    response = np.abs(np.fft.rfft(whitening, size)) ** 2
    left = np.fft.irfft(spectrum_of(gamma[:lags], size) * response)[:lags]
    if left[0] <= 0:
        return 0.0

    # Whittle's likelihood, with the tail as one band of n/2τ frequencies at half its height.
    heights = 4 * np.exp(-np.arange(1, lags) / times[:, None]) @ left[1:] / left[0]
    found, expected = np.maximum(1 + heights / 2, 0.05)[:, None], 1 + np.expm1(_GROWTH) / 2
    evidence = n / (2 * times[:, None]) * (found - found / expected - np.log(expected))

    excess = spectrum / gamma[0] * (gamma[0] - gamma[1]) / (gamma[0] + gamma[1]) - 1
    signs = float(np.interp(inflation, *_BURSTS) + np.interp(excess, *_SEVERAL_SCALES))
    odds = _ODDS + signs
    on_times = np.exp(-(np.log(times / (_SLOWER * seen)) ** 2) / 2) / math.sqrt(2 * math.pi)
    on_times *= math.log(2) / 2  # the spacing of ln τ
    on_heights = _GROWTH * np.exp(-_GROWTH)
    posterior = odds * (on_times @ np.exp(np.minimum(evidence, 60))) * on_heights / on_heights.sum()
    variance = float(posterior @ _GROWTH**2 / (1 + posterior.sum()))
    return max(variance - hinted, min(signs, 1) * 4 * min(_WINDOW, n / 300) / n)
