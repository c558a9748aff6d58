"""Linear predictors of a series, all solved at once from its autocovariance γ.

This is step 2 of docs/explanations/estimator.md. A predictor regresses x_t on the last p values and
on up to two exponential moving averages of the past. The average with time scale τ is

    (1 − r) Σ_k r^k x_(t−1−k),   where r = exp(−1/τ) and k = 0, 1, ….

Let G be the covariance of these regressors, and c their covariance with x_t. The coefficients are
a = G⁻¹c. What the predictor leaves over is the innovation, of variance σ², and the spectrum at zero
frequency is S = σ²/(1 − Σa)².

Everything that is needed of a predictor is a quadratic form in G⁻¹:

    σ² = γ₀ − cᵀG⁻¹c,    1 − Σa = 1 − 1ᵀG⁻¹c,    and −1ᵀG⁻¹1, which gives the variance of Σa.

These are called the three forms here. Orthogonalising the regressors in turn, as in Gaussian
elimination, makes each form a running sum with one term for each regressor. So all predictors share
the work on the lags, and each average then costs one more step of elimination.
"""

from functools import cache, lru_cache

import numpy as np

# This many orders p are kept from the one that Akaike's criterion (AIC) picks, counting that one.
# Higher orders would get no weight.
_EXTRA_ORDERS = 9
# A regressor is not used unless the earlier ones leave this fraction of γ₀ in it unexplained.
_MIN_NEW_VARIANCE = 1e-9
DECAY_TIMES = 16  # an average is used only if the lags cover this many of its time scales


class Predictors:
    """All the linear predictors of several series of equal length.

    The arrays that describe the predictors have the shape (series, orders, subsets). Row p − 1 of
    the second axis is for p lags, and the third axis runs over the entries of ``averages``. A
    predictor that does not exist, or has too many lags to be of use, has an infinite σ².

    Parameters
    ----------
    gamma
        The autocovariance of each series, with shape (series, lags + 1).
    max_order
        The largest p to consider. It must be less than the number of lags.
    scales
        The time scales of the moving averages, in rising order.
    n
        The number of points in each series.

    Attributes
    ----------
    G, c
        The covariances of all the regressors with each other and with x_t, with the shapes
        (series, regressors, regressors) and (series, regressors). The ``max_order`` lags come
        first, and then the averages.
    decays
        r^t for each time scale and each lag t, with shape (scales, lags + 1).
    averages
        The subsets of the moving averages that a predictor may use. Each is a tuple of none, one or
        two indices into ``scales``. The empty one comes first.
    n_averages, longest_scale
        For each subset, the number of its averages and the longest of their scales (1 if none).
    innovation_variance
        σ² for each predictor.
    spectrum
        S for each predictor.
    inverse_gram_sum
        1ᵀG⁻¹1 for each predictor, over the regressors that it uses.

    Raises
    ------
    numpy.linalg.LinAlgError
        If the γ of some series is not positive definite, or no predictor of lags alone is valid.
    """

    def __init__(self, gamma: np.ndarray, max_order: int, scales: np.ndarray, n: int) -> None:
        """Solve every predictor, by eliminating first the lags and then the averages."""
        self.max_order = max_order
        self.scales = scales
        self.decays = _decays(tuple(scales), gamma.shape[1] - 1)
        self.G, self.c = _regressor_covariances(gamma, max_order, self.decays)
        self.averages, shorter, longer = _subsets_of_averages(len(scales))
        self.n_averages = np.repeat([0, 1, 2], [1, len(scales), len(longer)])
        self.longest_scale = np.concatenate([[1], scales, scales[longer]])

        remainders, is_useful_order = _eliminate_lags(self.G, self.c, max_order, n)
        min_variance = _MIN_NEW_VARIANCE * gamma[:, :1, None]
        forms = _eliminate_averages(remainders, shorter, longer, min_variance)
        innovation_variance, one_minus_sum, minus_inverse_gram_sum = forms
        valid = (innovation_variance > 0) & (one_minus_sum > 0) & is_useful_order[..., None]
        if not valid[..., 0].any(axis=1).all():
            raise np.linalg.LinAlgError
        self.innovation_variance = np.where(valid, innovation_variance, np.inf)
        self.spectrum = (
            np.where(valid, innovation_variance, 1) / np.where(valid, one_minus_sum, 1) ** 2
        )
        self.inverse_gram_sum = np.where(valid, -minus_inverse_gram_sum, 0)

    def filters(self, series: int, row: int, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the two filters that give the series e and u of step 5 for one predictor.

        Convolving x with the first gives the innovation e. The second gives u, which is
        1ᵀG⁻¹(the regressors)/(1 − Σa). A point moves Σa by (1 − Σa) e u/n.

        Parameters
        ----------
        series, row, column
            The index of the predictor in the arrays. It has ``row + 1`` lags, and the moving
            averages ``averages[column]``.

        Returns
        -------
        tuple of numpy.ndarray
            The taps of the two filters, from lag 0. They have the same length.
        """
        order = row + 1
        averages = list(self.averages[column])
        regressors = np.array([*range(order), *(self.max_order + j for j in averages)])
        right_sides = np.ones((len(regressors), 2))
        right_sides[:, 0] = self.c[series, regressors]
        # The two columns of the solution are a = G⁻¹c and G⁻¹1.
        solution = np.linalg.solve(self.G[series][regressors[:, None], regressors], right_sides)
        max_lag = max([order, *(int(DECAY_TIMES * self.scales[j]) for j in averages)])
        taps = np.zeros((2, max_lag + 1))
        taps[:, 1 : order + 1] = solution[:order].T
        for j, coefficients in zip(averages, solution[order:], strict=True):
            r = self.decays[j, 1]
            taps[:, 1:] += np.outer(coefficients * (1 - r), self.decays[j, :max_lag])
        taps[0, 0] = -1  # this makes the first row the prediction less x_t, which is −e
        return -taps[0], taps[1] / (1 - solution[:, 0].sum())


@lru_cache(8)
def _decays(scales: tuple[float, ...], lags: int) -> np.ndarray:
    """Return r^t for t = 0…lags, with a row for each time scale τ, where r = exp(−1/τ)."""
    return np.exp(-np.arange(lags + 1) / np.array(scales).reshape(-1, 1))


@cache
def _subsets_of_averages(n_scales: int) -> tuple[list[tuple[int, ...]], np.ndarray, np.ndarray]:
    """Return the subsets of none, one or two moving averages that a predictor may use.

    The list of all subsets is followed by two arrays, which hold the index of the shorter and of
    the longer time scale of each pair. Neighbouring scales are too alike to be paired.
    """
    shorter, longer = np.triu_indices(n_scales, 2)
    singles = [(j,) for j in range(n_scales)]
    pairs = zip(shorter.tolist(), longer.tolist(), strict=True)
    return [(), *singles, *pairs], shorter, longer


def _regressor_covariances(
    gamma: np.ndarray, order: int, decays: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return G and c of each series, for ``order`` lags followed by all the moving averages."""
    r = decays[:, 1]
    early_decays = decays[:, :order].T
    lag_index = np.arange(order)
    separations = lag_index[:, None] - lag_index
    # Unlike indexing, take keeps each series contiguous. Its products then round in the same way,
    # however many other series there are.
    lag_with_lag = gamma.take(np.abs(separations), axis=1)
    # Σ γ_t r^t over t ≥ 1, with shape (series, 1, scales).
    damped_sums = gamma[:, None, 1:] @ decays[:, 1:].T
    # An average holds points that are no older than a given lag, and points that are older.
    with_newer_points = (lag_with_lag * (separations >= 0)) @ early_decays
    lag_with_average = (1 - r) * (with_newer_points + early_decays * damped_sums)
    two_sided_sums = gamma[:, :1, None] + damped_sums + damped_sums.swapaxes(1, 2)
    G = np.empty((len(gamma), order + len(r), order + len(r)))
    G[:, :order, :order] = lag_with_lag
    G[:, :order, order:] = lag_with_average
    G[:, order:, :order] = lag_with_average.swapaxes(1, 2)
    G[:, order:, order:] = two_sided_sums * np.outer(1 - r, 1 - r) / (1 - np.outer(r, r))
    c = np.hstack([gamma[:, 1 : order + 1], (1 - r) * damped_sums[:, 0] / r])
    return G, c


def _eliminate_lags(
    G: np.ndarray, c: np.ndarray, order: int, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Eliminate the first p lags from the regression, for each p that is of use to some series.

    Returns
    -------
    remainders : numpy.ndarray
        The symmetric matrix (a Schur complement) that is left for each series and each p, with
        shape (series, orders, 2 + scales, 2 + scales). Its index 0 stands for x_t, index 1 for the
        vector of ones, and index 2 + j for average j. So the entries [0, 0], [0, 1] and [1, 1] are
        the three forms of the predictor without averages.
    is_useful_order : numpy.ndarray
        Whether each p is close enough to AIC's choice for each series, with shape (series, orders).
    """
    n_series = len(G)
    right_sides = np.dstack([c[:, :order], np.ones((n_series, order)), G[:, :order, order:]])
    # Row p − 1 holds the components along lag p, made orthogonal to the earlier lags.
    components = np.linalg.solve(np.linalg.cholesky(G[:, :order, :order]), right_sides)
    variance = G[:, 0, 0]
    innovation_variances = variance[:, None] - np.cumsum(components[..., 0] ** 2, axis=1)
    if not np.all(innovation_variances[:, -1] > 0):
        raise np.linalg.LinAlgError
    aic = n * np.log(innovation_variances) + 2 * np.arange(order)
    n_useful_orders = np.argmin(aic, axis=1) + _EXTRA_ORDERS
    components = components[:, : n_useful_orders.max()]

    size = right_sides.shape[2]
    without_lags = np.ones((n_series, size, size))
    without_lags[:, 0, 0] = variance
    without_lags[:, 1, 1] = 0
    without_lags[:, 2:, 2:] = G[:, order:, order:]
    without_lags[:, 0, 2:] = without_lags[:, 2:, 0] = c[:, order:]
    remainders = without_lags[:, None] - np.cumsum(
        components[..., :, None] * components[..., None, :], axis=1
    )
    return remainders, np.arange(components.shape[1]) < n_useful_orders[:, None]


def _eliminate_averages(
    remainders: np.ndarray, shorter: np.ndarray, longer: np.ndarray, min_variance: np.ndarray
) -> np.ndarray:
    """Return the three forms of every predictor, with shape (3, series, orders, subsets).

    ``remainders`` comes from ``_eliminate_lags``, and ``shorter`` and ``longer`` are the indices of
    the two averages of each pair.
    """
    with_no_average = np.stack(
        [remainders[..., 0, :1], remainders[..., 0, 1:2], remainders[..., 1, 1:2]]
    )
    couplings = np.stack([remainders[..., 0, 2:], remainders[..., 1, 2:]])
    variances = np.einsum("...jj->...j", remainders[..., 2:, 2:])
    with_one_average, variances = _add_regressor(
        with_no_average, couplings, variances, min_variance
    )
    # The longer average of a pair is made orthogonal to the shorter one before it is added.
    covariances = remainders[..., 2 + shorter, 2 + longer]
    projections = covariances / variances[..., shorter]
    with_two_averages, _ = _add_regressor(
        forms=with_one_average[..., shorter],
        couplings=couplings[..., longer] - projections * couplings[..., shorter],
        variance=variances[..., longer] - projections * covariances,
        min_variance=min_variance,
    )
    return np.concatenate([with_no_average, with_one_average, with_two_averages], axis=-1)


def _add_regressor(
    forms: np.ndarray, couplings: np.ndarray, variance: np.ndarray, min_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the three forms after one more regressor is eliminated, and that regressor's variance.

    The regressor must be orthogonal to the earlier ones. ``couplings`` holds its entries with x_t
    and with the vector of ones. Both results are nan where its variance does not exceed
    ``min_variance``, since it then adds nothing new.
    """
    variance = np.where(variance > min_variance, variance, np.nan)
    with_x, with_ones = couplings
    products = np.stack([with_x * with_x, with_x * with_ones, with_ones * with_ones])
    return forms - products / variance, variance
