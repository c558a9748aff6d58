"""The autocovariance γ of a series, pooled over its chains: step 1 of estimator.md.

The two ends of each chain are first faded out by a taper, a split cosine bell. An abrupt end would
let a tall peak of the spectrum leak down to zero frequency, where 2A + 1 is read off.
"""

from functools import lru_cache, reduce

import numpy as np

from lhmc_cli.analysis.series import Chains, lag_products, total_length

_POINTS_PER_RAMP_POINT = 50  # the taper fades out 1/50 of a chain at each end,
_MAX_RAMP_LENGTH = 1024  # but no more points than this
# There is no taper if the mean square of the ends is more than this many times that of all points.
_MAX_END_VARIANCE_RATIO = 4
_RIDGE = 1e-11  # γ₀ is raised by this fraction, so that an exactly predictable series is solvable


def autocovariance(
    chains: Chains, lags: int, present: Chains | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the pooled autocovariance of the tapered chains, and its bias at each lag.

    Parameters
    ----------
    chains
        Chains from which the mean has been subtracted, with zeros in any gaps. They must be
        writable, but they are left as they were.
    lags
        The largest lag, which must be at least 1.
    present
        The presence masks of the chains, or None if no points are missing.

    Returns
    -------
    gamma : numpy.ndarray
        γ for the lags 0…lags, with the same divisor at every lag.
    bias_factor : numpy.ndarray
        The factor by which that divisor makes each γ too small. It is given as no less than half
        its value at lag 1, so that dividing by it is safe at lags that have few pairs of points.
    """
    tapers = [
        _taper(len(chain), ramp_length, lags)
        for chain, ramp_length in zip(chains, _ramp_lengths(chains), strict=True)
    ]
    ramps, overlaps = zip(*tapers, strict=True)
    overlap = reduce(np.add, overlaps)
    if present is not None:
        overlap = _tapered_products(present, ramps, lags)
    gamma = _tapered_products(chains, ramps, lags) / overlap[0]
    gamma[0] *= 1 + _RIDGE
    min_bias_factor = overlap[1] / overlap[0] / 2 or 1
    return gamma, np.maximum(overlap / overlap[0], min_bias_factor)


def _ramp_lengths(chains: Chains) -> list[int]:
    """Return how many points to fade out at either end of each chain.

    If the ends hold a wild point, nothing is faded out. That point would otherwise count in the
    mean but not in its error.
    """
    ramp_lengths = [min(len(chain) // _POINTS_PER_RAMP_POINT, _MAX_RAMP_LENGTH) for chain in chains]
    ends = []
    for chain, ramp_length in zip(chains, ramp_lengths, strict=True):
        ends += [chain[:ramp_length], chain[len(chain) - ramp_length :]]
    end_points = np.concatenate(ends)
    end_squares = end_points @ end_points
    all_squares = sum(np.einsum("i,i", chain, chain) for chain in chains)
    if end_squares * total_length(chains) > _MAX_END_VARIANCE_RATIO * len(end_points) * all_squares:
        return [0] * len(chains)
    return ramp_lengths


@lru_cache(64)
def _taper(n: int, ramp_length: int, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the rising ramp of a taper of n points, and its overlap with itself at each lag."""
    ramp = np.sin(np.pi / 2 * (np.arange(ramp_length) + 0.5) / max(ramp_length, 1)) ** 2
    # Only part of the flat middle is built, since each further point of it adds 1 at every lag.
    flat_length = min(n - 2 * ramp_length, lags + 1)
    window = np.concatenate([ramp, np.ones(flat_length), ramp[::-1]])
    return ramp, lag_products([window], lags) + (n - 2 * ramp_length - flat_length)


def _tapered_products(chains: Chains, ramps: Chains, lags: int) -> np.ndarray:
    """Return the lagged products of the chains, with both ends of each multiplied by its ramp.

    The ends are tapered in place and then restored, which avoids a copy of a long series.
    """
    ends = [
        (chain[: len(ramp)], chain[::-1][: len(ramp)])
        for chain, ramp in zip(chains, ramps, strict=True)
    ]
    saved_ends = [(head.copy(), tail.copy()) for head, tail in ends]
    for (head, tail), ramp in zip(ends, ramps, strict=True):
        head *= ramp
        tail *= ramp
    products = lag_products(chains, lags)
    for (head, tail), originals in zip(ends, saved_ends, strict=True):
        head[:], tail[:] = originals
    return products
