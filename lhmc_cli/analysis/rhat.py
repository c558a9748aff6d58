"""The rank-normalised split R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner."""

import math
from functools import lru_cache

import numpy as np

from lhmc_cli.analysis.series import Chains


@lru_cache(2)
def _normal_scores(n: int) -> np.ndarray:
    """Blom's, for the ranks 1, 2, … n."""
    from scipy.special import ndtri

    return ndtri((np.arange(1, n + 1) - 3 / 8) / (n + 1 / 4))


def _of_ranks(x: np.ndarray, sizes: np.ndarray) -> float:
    order, scores = np.argsort(x), _normal_scores(len(x))
    ends = np.flatnonzero(np.diff(x[order])) + 1
    if len(ends) < len(x) - 1:  # ties share the mean of their ranks
        from scipy.special import ndtri

        ends = np.r_[0, ends, len(x)]
        ranks = (ends[:-1] + ends[1:] + 1) / 2
        scores = np.repeat(ndtri((ranks - 3 / 8) / (len(x) + 1 / 4)), np.diff(ends))
    z = np.empty(len(x))
    z[order] = scores
    starts = np.cumsum(sizes) - sizes
    means = np.add.reduceat(z, starts) / sizes
    within = np.mean(np.add.reduceat((z - np.repeat(means, sizes)) ** 2, starts) / (sizes - 1))
    if not within > 1e-20:
        return math.inf if np.ptp(means) > 1e-10 else math.nan
    return math.sqrt(1 - 1 / sizes.mean() + means.var(ddof=1) / within)


def rhat(chains: Chains) -> float:
    """The larger of that of the values and that of their distance from the median."""
    halves = [h for x in chains if len(x) > 3 for h in (x[: len(x) // 2], x[-(len(x) // 2) :])]
    x, sizes = np.concatenate(halves), np.array(list(map(len, halves)))
    return float(np.fmax(_of_ranks(x, sizes), _of_ranks(np.abs(x - np.median(x)), sizes)))
