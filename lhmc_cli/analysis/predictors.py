"""Linear predictors of a series, all solved at once from its autocovariance γ.

A predictor regresses x_t on the last p values and on up to two exponential moving averages of the
past. With coefficients a, and an innovation of variance σ², the spectrum at zero frequency is
S = σ²/(1 − Σa)². This is step 2 of docs/estimator.md.
"""

from functools import cache, lru_cache

import numpy as np

_BEYOND = 9  # lags past the order that AIC picks; more would get no weight
DECAYS = 16  # an average is used only if the lags cover this many of its time scales


@lru_cache(8)
def _powers(scales: tuple[float, ...], lags: int) -> np.ndarray:
    """r^t for t = 0…lags, with r = exp(−1/τ) for each scale τ."""
    return np.exp(-np.arange(lags + 1) / np.array(scales).reshape(-1, 1))


def _gram(gamma: np.ndarray, order: int, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of the regressors (lags, then averages) with each other, and with x_t."""
    index, r = np.arange(order), powers[:, 1]
    gaps = index[:, None] - index
    lagged, L = gamma[np.abs(gaps)], powers[:, 1:] @ gamma[1:]
    mixed = (1 - r) * ((lagged * (gaps >= 0)) @ powers[:, :order].T + powers[:, :order].T * L)
    averaged = np.outer(1 - r, 1 - r) * (gamma[0] + L[:, None] + L) / (1 - np.outer(r, r))
    G = np.empty((order + len(r),) * 2)
    G[:order, :order], G[:order, order:] = lagged, mixed
    G[order:, :order], G[order:, order:] = mixed.T, averaged
    return G, np.concatenate([gamma[1 : order + 1], (1 - r) * L / r])


class Predictors:
    """Arrays have a row for each p from 1, and a column for each entry of ``averages``: the
    indices into ``scales`` of none, one or two. Where a predictor does not exist, σ² is infinite.

    With G the regressors' covariance and c theirs with x_t, everything is a quadratic form in G⁻¹:
    σ² = γ₀ − cG⁻¹c, 1 − Σa = 1 − 1G⁻¹c and ``spread`` = 1G⁻¹1. Orthogonalising the regressors in
    turn makes each a running sum.
    """

    def __init__(self, gamma: np.ndarray, order: int, scales: np.ndarray, n: int) -> None:
        self.order, self.scales = order, scales
        self.powers = _powers(tuple(scales), len(gamma) - 1)
        self.G, self.c = G, c = _gram(gamma, order, self.powers)
        sides = np.column_stack([c[:order], np.ones(order), G[:order, order:]])
        white = np.linalg.solve(np.linalg.cholesky(G[:order, :order]), sides)
        left = gamma[0] - np.cumsum(white[:, 0] ** 2)
        if not left[-1] > 0:
            raise np.linalg.LinAlgError
        white = white[: np.argmin(n * np.log(left) + 2 * np.arange(order)) + _BEYOND]
        # forms[p] is what is left of the forms in (x_t, 1, each average) after p lags.
        size = sides.shape[1]
        start = np.ones((size, size))
        start[0, 0], start[1, 1], start[2:, 2:] = gamma[0], 0, G[order:, order:]
        start[0, 2:] = start[2:, 0] = c[order:]
        forms = start - np.cumsum(white[:, :, None] * white[:, None, :], axis=0)
        self.averages, first, second = _subsets(len(scales))
        ends, links = forms[:, [0, 0, 1], [0, 1, 1]], forms[:, 2:, :2]
        own = np.einsum("pjj->pj", forms[:, 2:, 2:])
        single, own = _with_regressor(ends[:, None], links, own, gamma[0])
        overlap = forms[:, 2 + first, 2 + second]
        share = overlap / own[:, first]
        rest = links[:, second] - share[..., None] * links[:, first]
        double, _ = _with_regressor(
            single[:, first], rest, own[:, second] - share * overlap, gamma[0]
        )
        innovation, slack, spread = np.moveaxis(np.hstack([ends[:, None], single, double]), -1, 0)
        valid = (innovation > 0) & (slack > 0)
        if not valid[:, 0].any():
            raise np.linalg.LinAlgError
        self.innovation = np.where(valid, innovation, np.inf)
        self.spectrum = np.where(valid, innovation, 1) / np.where(valid, slack, 1) ** 2
        self.spread = np.where(valid, -spread, 0)
        # For each column, the number of averages and the longest of their scales (1 if none).
        self.count = np.repeat([0, 1, 2], [1, len(scales), len(second)])
        self.longest = np.concatenate([[1], scales, scales[second]])

    def filters(self, row: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        """From x to the innovation e, and to the u for which a point moves Σa by (1 − Σa) eu/n."""
        averages = list(self.averages[column])
        used = np.array([*range(row + 1), *(self.order + j for j in averages)])
        solved = np.linalg.solve(
            self.G[used[:, None], used], np.column_stack([self.c[used], np.ones(len(used))])
        )
        reach = max([row + 1, *(int(DECAYS * self.scales[j]) for j in averages)])
        powers = self.powers[averages]
        taps = np.zeros((2, reach + 1))
        taps[:, 1:] = solved[row + 1 :].T @ ((1 - powers[:, 1:2]) * powers[:, :reach])
        taps[:, 1 : row + 2] += solved[: row + 1].T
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
    ends: np.ndarray, links: np.ndarray, own: np.ndarray, scale: float
) -> tuple[np.ndarray, np.ndarray]:
    """The three forms after one more regressor, and its variance; nan if it holds nothing new."""
    own = np.where(own > 1e-9 * scale, own, np.nan)
    return ends - links[..., [0, 0, 1]] * links[..., [0, 1, 1]] / own[..., None], own
