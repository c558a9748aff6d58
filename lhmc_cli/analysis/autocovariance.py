"""The pooled autocovariance that the predictors are solved from: step 1 of docs/estimator.md."""

from functools import lru_cache, reduce

import numpy as np

from lhmc_cli.analysis.series import Chains, lag_products, length

_WILD = 4  # times their due share of the variance


@lru_cache(64)
def _taper(n: int, edge: int, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The rising ramp of a split cosine bell, and the bell's overlap with itself at each lag."""
    ramp = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / max(edge, 1)) ** 2
    flat = min(n - 2 * edge, lags + 1)  # a longer middle only adds to every lag
    window = np.concatenate([ramp, np.ones(flat), ramp[::-1]])
    return ramp, lag_products([window], lags) + (n - 2 * edge - flat)


def _tapered_products(chains: Chains, ramps: Chains, lags: int) -> np.ndarray:
    """The ends are tapered in place and then put back, which spares a copy of a long series."""
    ends = [(x[: len(ramp)], x[::-1][: len(ramp)]) for x, ramp in zip(chains, ramps, strict=True)]
    saved = [(first.copy(), last.copy()) for first, last in ends]
    for (first, last), ramp in zip(ends, ramps, strict=True):
        first *= ramp
        last *= ramp
    products = lag_products(chains, lags)
    for (first, last), own in zip(ends, saved, strict=True):
        first[:], last[:] = own
    return products


def autocovariance(
    chains: Chains, lags: int, present: Chains | None
) -> tuple[np.ndarray, np.ndarray]:
    """γ with the same divisor at every lag, and the factor by which that makes each too small.

    The ends are tapered, so that a tall peak does not leak to zero frequency; but not if they hold
    a wild point, which would then count in the mean and not in its error.
    """
    edges = [min(len(x) // 50, 1024) for x in chains]
    ends = np.concatenate(
        [end for x, k in zip(chains, edges, strict=True) for end in (x[:k], x[len(x) - k :])]
    )
    if ends @ ends * length(chains) > _WILD * len(ends) * sum(
        np.einsum("i,i", x, x) for x in chains
    ):
        edges = [0] * len(chains)
    ramps, overlaps = zip(
        *(_taper(len(x), k, lags) for x, k in zip(chains, edges, strict=True)), strict=True
    )
    overlap = reduce(np.add, overlaps)
    if present is not None:
        overlap = _tapered_products(present, ramps, lags)
    gamma = _tapered_products(chains, ramps, lags) / overlap[0]
    gamma[0] *= 1 + 1e-11  # keeps an exactly predictable series solvable
    return gamma, np.maximum(overlap / overlap[0], overlap[1] / overlap[0] / 2 or 1)
