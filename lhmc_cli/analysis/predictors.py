"""Linear predictors of a series, all solved at once from its autocovariance γ.

A predictor regresses x_t on the last p values and on up to two exponential moving averages of the
past. With coefficients a, and an innovation of variance σ², the spectrum at zero frequency is
S = σ²/(1 − Σa)². This is step 2 of docs/estimator.md.
"""

from functools import cache, lru_cache

import numpy as np

_BEYOND = 9  # lags past the order that AIC picks; more would get no weight
_NOTHING_NEW = 1e-9  # of γ₀: a regressor with less variance of its own is not used
DECAYS = 16  # an average is used only if the lags cover this many of its time scales


@lru_cache(8)
def _powers(scales: tuple[float, ...], lags: int) -> np.ndarray:
    """r^t for t = 0…lags, with r = exp(−1/τ) for each scale τ."""
    return np.exp(-np.arange(lags + 1) / np.array(scales).reshape(-1, 1))


def _gram(gamma: np.ndarray, order: int, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of the regressors (lags, then averages) with each other, and with x_t."""
    index, r, early = np.arange(order), powers[:, 1], powers[:, :order].T
    gaps = index[:, None] - index
    lagged, L = gamma[:, np.abs(gaps)], gamma[:, None, 1:] @ powers[:, 1:].T
    mixed = (1 - r) * ((lagged * (gaps >= 0)) @ early + early * L)
    sums = gamma[:, :1, None] + L + L.swapaxes(1, 2)
    G = np.empty((len(gamma), order + len(r), order + len(r)))
    G[:, :order, :order] = lagged
    G[:, :order, order:] = mixed
    G[:, order:, :order] = mixed.swapaxes(1, 2)
    G[:, order:, order:] = sums * np.outer(1 - r, 1 - r) / (1 - np.outer(r, r))
    return G, np.hstack([gamma[:, 1 : order + 1], (1 - r) * L[:, 0] / r])


def _after_lags(G: np.ndarray, c: np.ndarray, order: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """What is left of the forms in (x_t, 1, each average) after each number of lags; and for each
    series, whether so many lags are worth a look.
    """
    sides = np.dstack([c[:, :order], np.ones((len(G), order)), G[:, :order, order:]])
    white = np.linalg.solve(np.linalg.cholesky(G[:, :order, :order]), sides)
    variance = G[:, 0, 0]
    left = variance[:, None] - np.cumsum(white[..., 0] ** 2, axis=1)
    if not np.all(left[:, -1] > 0):
        raise np.linalg.LinAlgError
    wanted = np.argmin(n * np.log(left) + 2 * np.arange(order), axis=1) + _BEYOND
    white = white[:, : wanted.max()]
    start = np.ones((len(G), sides.shape[2], sides.shape[2]))
    start[:, 0, 0], start[:, 1, 1], start[:, 2:, 2:] = variance, 0, G[:, order:, order:]
    start[:, 0, 2:] = start[:, 2:, 0] = c[:, order:]
    forms = start[:, None] - np.cumsum(white[..., :, None] * white[..., None, :], axis=1)
    return forms, np.arange(white.shape[1]) < wanted[:, None]


class Predictors:
    """Of several series of n points, each with its row of ``gamma``.

    Arrays are indexed by the series, by p from 1, and by the entry of ``averages``: the indices
    into ``scales`` of none, one or two. Where a predictor does not exist, σ² is infinite.

    With G the regressors' covariance and c theirs with x_t, everything is a quadratic form in G⁻¹:
    σ² = γ₀ − cG⁻¹c, 1 − Σa = 1 − 1G⁻¹c and ``spread`` = 1G⁻¹1. Orthogonalising the regressors in
    turn makes each a running sum.
    """

    def __init__(self, gamma: np.ndarray, order: int, scales: np.ndarray, n: int) -> None:
        self.order, self.scales = order, scales
        self.powers = _powers(tuple(scales), gamma.shape[1] - 1)
        self.G, self.c = _gram(gamma, order, self.powers)
        self.averages, first, second = _subsets(len(scales))
        forms, wanted = _after_lags(self.G, self.c, order, n)
        least = _NOTHING_NEW * gamma[:, :1, None]
        none = np.stack([forms[..., 0, :1], forms[..., 0, 1:2], forms[..., 1, 1:2]])
        links = np.stack([forms[..., 0, 2:], forms[..., 1, 2:]])
        own = np.einsum("...jj->...j", forms[..., 2:, 2:])
        single, own = _with_regressor(none, links, own, least)
        overlap = forms[..., 2 + first, 2 + second]
        share = overlap / own[..., first]
        rest = links[..., second] - share * links[..., first]
        double, _ = _with_regressor(
            single[..., first], rest, own[..., second] - share * overlap, least
        )
        innovation, slack, spread = np.concatenate([none, single, double], axis=-1)
        valid = (innovation > 0) & (slack > 0) & wanted[..., None]
        if not valid[..., 0].any(axis=1).all():
            raise np.linalg.LinAlgError
        self.innovation = np.where(valid, innovation, np.inf)
        self.spectrum = np.where(valid, innovation, 1) / np.where(valid, slack, 1) ** 2
        self.spread = np.where(valid, -spread, 0)
        # For each entry of averages, their number and the longest of their scales (1 if none).
        self.count = np.repeat([0, 1, 2], [1, len(scales), len(second)])
        self.longest = np.concatenate([[1], scales, scales[second]])

    def filters(self, series: int, row: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        """From x to the innovation e, and to the u for which a point moves Σa by (1 − Σa) eu/n."""
        averages = list(self.averages[column])
        used = np.array([*range(row + 1), *(self.order + j for j in averages)])
        sides = np.ones((len(used), 2))
        sides[:, 0] = self.c[series, used]
        solved = np.linalg.solve(self.G[series][used[:, None], used], sides)
        reach = max([row + 1, *(int(DECAYS * self.scales[j]) for j in averages)])
        taps = np.zeros((2, reach + 1))
        taps[:, 1 : row + 2] = solved[: row + 1].T
        for j, coefficients in zip(averages, solved[row + 1 :], strict=True):
            taps[:, 1:] += np.outer(coefficients * (1 - self.powers[j, 1]), self.powers[j, :reach])
        taps[0, 0] = -1
        return -taps[0], taps[1] / (1 - solved[:, 0].sum())


@cache
def _subsets(count: int) -> tuple[list[tuple[int, ...]], np.ndarray, np.ndarray]:
    first, second = np.triu_indices(count, 2)  # neighbouring scales are too alike to pair
    return (
        [(), *zip(range(count)), *zip(first.tolist(), second.tolist(), strict=True)],
        first,
        second,
    )


def _with_regressor(
    forms: np.ndarray, links: np.ndarray, own: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The three forms after one more regressor, and its variance; nan if it holds nothing new."""
    own = np.where(own > least, own, np.nan)
    with_x, with_one = links
    products = np.stack([with_x * with_x, with_x * with_one, with_one * with_one])
    return forms - products / own, own
