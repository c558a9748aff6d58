"""Quantiles, with errors from the series that says whether each point lies below one.

That series has a mean like any other, so its error allows for autocorrelation, chains and weights.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.estimate import errors_of_means
from lhmc_cli.analysis.series import Chains
from lhmc_cli.analysis.weights import mean, reweighted, shares

_FEWEST_BEYOND = 3  # independent points, without which the data end before the quantile might


class Quantile(NamedTuple):
    value: float
    error: float
    n_eff: float


def deviation(chains: Chains, weights: Chains | None) -> float:
    centre, n = mean(chains, weights), sum(map(len, chains))
    unit = max(float(np.abs(x - centre).max()) for x in chains) or 1.0
    variance = mean([((x - centre) / unit) ** 2 for x in chains], weights)
    unbiased = n / (n - 1) if weights is None and n > 1 else 1
    return unit * math.sqrt(variance * unbiased) if variance >= 0 else math.nan


def _inverse_distribution(chains: Chains, weights: Chains | None) -> Callable[[float], float]:
    x = np.concatenate(chains)
    if weights is None:
        x, levels = np.sort(x), np.linspace(0, 1, len(x))
    else:
        order = np.argsort(x)
        w = np.concatenate(shares(weights))[order] / len(x)
        x, w = x[order][w != 0], w[w != 0]
        levels = np.maximum.accumulate(np.cumsum(w) - w / 2)  # signed weights could make it fall
    return lambda p: float(np.interp(p, levels, x))


def quantiles(
    many: Sequence[tuple[Chains, Chains | None]], levels: Sequence[float], method: str
) -> list[list[Quantile]]:
    """Of each series, with its weights. The error is half the width of the interval that one error
    of the level spans.
    """
    inverses = [_inverse_distribution(chains, weights) for chains, weights in many]
    found: list[list[Quantile]] = [[] for _ in many]
    for level in levels:
        indicators = [
            ([(x <= value) * 1.0 for x in chains], weights)
            for (chains, weights), value in zip(many, (f(level) for f in inverses), strict=True)
        ]
        spreads = errors_of_means((reweighted(*own) for own in indicators), method)
        for own, inverse, indicator, spread in zip(
            found, inverses, indicators, spreads, strict=True
        ):
            share = mean(*indicator)
            error = (inverse(level + spread) - inverse(level - spread)) / 2
            n_eff = share * (1 - share) / spread**2 if spread else math.nan
            own.append(Quantile(inverse(level), error, n_eff))
    return found


def too_far_out(levels: Sequence[float], found: Sequence[Quantile]) -> str | None:
    for level, quantile in zip(levels, found, strict=True):
        if (beyond := quantile.n_eff * min(level, 1 - level)) < _FEWEST_BEYOND:
            return (
                f"q{100 * level:g} has {beyond:.2g} independent points beyond it, and needs "
                f"{_FEWEST_BEYOND}; it may lie further out than its error says"
            )
    return None
