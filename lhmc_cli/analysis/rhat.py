"""The rank-normalised split R-hat of Vehtari, Gelman, Simpson, Carpenter and Bürkner."""

import math
from functools import lru_cache

import numpy as np

from lhmc_cli.analysis.series import Chains


def _score(ranks: np.ndarray, n: int) -> np.ndarray:
    """Blom's."""
    from scipy.special import ndtri

    return ndtri((ranks - 3 / 8) / (n + 1 / 4))


@lru_cache(2)
def _normal_scores(n: int) -> np.ndarray:
    return _score(np.arange(1, n + 1), n)


def _of_ranks(ordered: np.ndarray, halves: np.ndarray, sizes: np.ndarray) -> float:
    """From the values in rising order, and the half chain that each is from."""
    z, n = _normal_scores(len(ordered)), len(ordered)
    same = np.concatenate([[False], ordered[1:] == ordered[:-1], [False]])
    if (tied := np.flatnonzero(same[1:] | same[:-1])).size:  # ties share the mean of their ranks
        firsts, lasts = tied[~same[tied]], tied[~same[tied + 1]]
        z = z.copy()
        z[tied] = np.repeat(_score((firsts + lasts) / 2 + 1, n), lasts - firsts + 1)
    means = np.bincount(halves, z) / sizes
    within = np.sum(np.bincount(halves, (z - means[halves]) ** 2) / (sizes - 1)) / len(sizes)
    if not within > 1e-20:
        return math.inf if np.ptp(means) > 1e-10 else math.nan
    return math.sqrt(1 - len(sizes) / n + means.var(ddof=1) / within)


def rhat(chains: Chains) -> float:
    """The larger of that of the values and that of their distance from the median."""
    parts = [h for x in chains if len(x) > 3 for h in (x[: len(x) // 2], x[-(len(x) // 2) :])]
    x, sizes = np.concatenate(parts), np.array(list(map(len, parts)))
    order = np.argsort(x)
    x, halves = x[order], np.repeat(np.arange(len(sizes)), sizes)[order]
    distances = np.abs(x - (x[len(x) // 2 - 1] + x[len(x) // 2]) / 2)
    order = np.argsort(distances, kind="stable")  # they fall and then rise, so this is one merge
    folded = _of_ranks(distances[order], halves[order], sizes)
    return float(np.fmax(_of_ranks(x, halves, sizes), folded))
