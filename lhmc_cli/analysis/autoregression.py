"""The default estimator: the spectrum at zero frequency, from an average over linear predictors.

A predictor uses the last p values, which follows oscillating and negative correlations, and
perhaps one exponential moving average, which finds a weak slow tail for two more parameters.
All of them are solved at once from the autocovariance, and weighted by penalised likelihood. The
same is done on block means, which take over if they show something that single steps missed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lhmc_cli.analysis import tails
from lhmc_cli.analysis.series import (
    Chains,
    block_means,
    fft_size,
    lag_products,
    length,
    spectrum_of,
    time_scales,
)

_MAX_LAG = 4096
_MAX_ORDER = 128
_ORDER_PENALTY = 2.5  # per coefficient; AIC has 2
_TAIL_PENALTY = 7.0  # for a moving average
_SCALE_PENALTY = 2.0  # per e-fold of its time scale: the longer, the more its noise costs
_DOUBT = 0.45  # the error bar scales those two by this, to cover a tail that is only hinted at
_HEAVY_TAILS = 0.7  # extra distrust of the likelihood at the kurtosis of a squared Gaussian, 15
_LONGEST_DELAY = 64  # past this, a likely unseen tail outlasts _MAX_LAG, so longer blocks judge it
_COARSENING = 8
_FEWEST_BLOCKS = 200
_TAKE_OVER = 5.0  # standard errors by which block means must differ
_SANDWICH_POINTS = 2**18


@dataclass(frozen=True)
class Spectrum:
    """``value`` is 2A + 1 for a series of unit variance. Its logarithm has the error ``noise``,
    and the further variance ``unseen`` from a tail that may be too weak to detect.
    """

    value: float
    noise: float
    unseen: float

    @property
    def error(self) -> float:
        return math.sqrt(self.noise**2 + self.unseen)


def relative(log_error: float) -> float:
    """Two of these reach as far up as two errors of the logarithm do."""
    return math.expm1(2 * min(log_error, 2)) / 2


@dataclass(frozen=True)
class _Average:
    """The mean of ln S(0) over predictors, and what the error needs of the most likely one."""

    log_value: float
    extra_variance: float  # from not knowing which predictor is right
    hinted_variance: float  # the part of that which is due to a tail only hinted at
    plain_variance: float  # from the likeliest one's coefficients, were e independent
    whitening: np.ndarray  # filter from x to the innovation e
    leverage: np.ndarray  # filter from x to u, where an innovation moves ln S(0) by 2eu/n
    innovation: float


@dataclass(frozen=True)
class _Level(Spectrum):
    """The result at one block size, with the predictor's delay in blocks."""

    delay: float


def spectrum_at_zero(chains: Chains, means: int = 1) -> Spectrum:
    """For chains of unit variance, from which this many means were subtracted."""
    levels = _levels(chains, means)
    for_tail = next(levels)
    value, noise = for_tail.value, for_tail.noise
    for coarse in levels:
        gap, expected = abs(math.log(coarse.value / value)), math.hypot(coarse.noise, noise)
        if for_tail.delay > _LONGEST_DELAY:
            for_tail = coarse
        if gap > _TAKE_OVER * expected:
            value, noise, for_tail = coarse.value, coarse.noise, coarse
        elif gap > 2 * expected:
            noise = math.sqrt(noise**2 + gap**2 - 4 * expected**2)
    positive = min(max(10 * (value - 1), 0), 1)  # no tail is expected unless A > 0
    return Spectrum(value, noise, positive * for_tail.unseen)


def _levels(chains: Chains, means: int) -> Iterator[_Level]:
    """For single steps, and then for ever longer blocks while there are enough."""
    size, squares = 1, None
    while True:
        yield _at_block_size(chains, squares, size, means)
        long = [i for i, chain in enumerate(chains) if len(chain) >= 16 * _COARSENING]
        needed = max(_FEWEST_BLOCKS * _COARSENING, length(chains) / 2)
        if sum(len(chains[i]) for i in long) < needed:
            return
        squares = [
            block_means(squares[i], _COARSENING) if squares else _block_squares(chains[i])
            for i in long
        ]
        chains, size = [block_means(chains[i], _COARSENING) for i in long], size * _COARSENING
        if not any(chain.any() for chain in chains):
            return


def _block_squares(chain: np.ndarray) -> np.ndarray:
    blocks = chain[: len(chain) // _COARSENING * _COARSENING].reshape(-1, _COARSENING)
    return np.einsum("ij,ij->i", blocks, blocks) / _COARSENING


def _at_block_size(chains: Chains, squares: Chains | None, size: int, means: int) -> _Level:
    n = length(chains)
    typical = sum(len(chain) ** 2 for chain in chains) // n
    order = int(max(1, min(_MAX_ORDER, 2 * n ** (1 / 3) + 8, n // 10, typical // 4)))
    raw, overlap = _autocovariance(chains, max(min(_MAX_LAG, typical), order + 1))
    first = _average(raw, order, n)
    memory = max(2 * float(raw @ raw) / raw[0] ** 2 - 2 * len(raw) / n, 1)  # of x², in steps
    noise = _sandwich(chains, squares, first, memory)
    # Subtracting the mean lowered every autocovariance by the variance of the mean.
    lift = min(math.exp(first.log_value) * means / n, raw[0])
    lifted = raw / np.maximum(overlap, 0.5) + lift
    # Bursts in the variance make the likelihood claim more than it knows.
    inflation = max(1.0, noise.coefficients / first.plain_variance)
    inflation *= 1 + _HEAVY_TAILS * min(max((noise.kurtosis - 3) / 12, 0), 1)
    try:
        final = _average(lifted, order, n / inflation)
    except np.linalg.LinAlgError:
        final = _average(raw, order, n / inflation)
    if not np.array_equal(np.flatnonzero(final.leverage), np.flatnonzero(first.leverage)):
        noise = _sandwich(chains, squares, final, memory)
    error = math.sqrt(noise.ratio + final.extra_variance)
    spectrum = math.exp(final.log_value)
    unseen = tails.unseen_variance(
        lifted, final.whitening, spectrum, n, inflation, final.hinted_variance
    )
    return _Level(size * spectrum / (1 + lift), error, unseen, tails.delay(final.whitening))


def _autocovariance(chains: Chains, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """With the ends tapered, so that a tall peak does not leak to zero frequency.

    Also gives the overlap of the taper with itself, the factor by which each lag is too small.
    """
    tapered, overlap = [], np.zeros(lags + 1)
    windows: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for chain in chains:
        n = len(chain)
        if n not in windows:
            edge = min(n // 50, 1024)
            ramp = np.sin(np.pi / 2 * (np.arange(edge) + 0.5) / max(edge, 1)) ** 2
            flat = min(n - 2 * edge, lags + 1)  # a longer middle only adds to every lag
            window = np.concatenate([ramp, np.ones(flat), ramp[::-1]])
            windows[n] = ramp, lag_products([window], lags) + (n - 2 * edge - flat)
        ramp, own = windows[n]
        chain = chain.copy()
        chain[: len(ramp)] *= ramp
        chain[n - len(ramp) :] *= ramp[::-1]
        tapered.append(chain)
        overlap += own
    gamma = lag_products(tapered, lags) / overlap[0]
    gamma[0] *= 1 + 1e-11  # keeps an exactly predictable series solvable
    return gamma, overlap / overlap[0]


def _average(gamma: np.ndarray, order: int, n: float) -> _Average:
    """All predictors by one Cholesky factor: a cumulative sum gives every p, and a Schur
    complement adds the moving average. Arrays have a row for each p and a column for each scale.
    """
    lags, index = len(gamma) - 1, np.arange(order)
    inverse = np.linalg.inv(np.linalg.cholesky(gamma[np.abs(index[:, None] - index)]))
    target, ones = inverse @ gamma[1 : order + 1], inverse.sum(axis=1)
    innovation = (gamma[0] - np.cumsum(target**2))[:, None]
    slack = (1 - np.cumsum(target * ones))[:, None]  # 1 − Σ coefficients
    spread = np.cumsum(ones**2)[:, None]
    if innovation[-1, 0] <= 0:
        raise np.linalg.LinAlgError

    scales = time_scales(lags, n)
    kernels = np.exp(-np.arange(lags) / scales[:, None])
    kernels /= kernels.sum(axis=1, keepdims=True)
    size = fft_size(2 * lags)
    with_past = np.fft.irfft(np.fft.rfft(kernels, size) * spectrum_of(gamma[:lags], size), size)[
        :, :lags
    ]
    own = np.einsum("ij,ij->i", kernels, with_past)
    shared = inverse @ with_past[:, :order].T
    fresh = own - np.cumsum(shared**2, axis=0)
    usable = fresh > 1e-8 * gamma[0]
    fresh = np.where(usable, fresh, np.inf)
    gain = (kernels @ gamma[1:] - np.cumsum(shared * target[:, None], axis=0)) / fresh
    fresh_one = 1 - np.cumsum(shared * ones[:, None], axis=0)

    innovation = np.hstack([innovation, innovation - gain**2 * np.where(usable, fresh, 0)])
    slack = np.hstack([slack, slack - gain * fresh_one])
    spread = np.hstack([spread, spread + fresh_one**2 / fresh])
    valid = np.hstack([np.ones((order, 1), bool), usable]) & (innovation > 0) & (slack > 0)
    if not valid.any():
        raise np.linalg.LinAlgError
    innovation, slack = np.where(valid, innovation, 1), np.where(valid, slack, 1)
    score = np.where(valid, n * np.log(innovation), np.inf) + _ORDER_PENALTY * index[:, None]
    tail_penalty = np.r_[0, _TAIL_PENALTY + _SCALE_PENALTY * np.log(scales)]
    weights = _weights(score + tail_penalty)
    doubting = _weights(score + _DOUBT * tail_penalty)
    logs = np.log(innovation / slack**2)
    variances = 4 * innovation * spread / slack**2 / n
    mean = float(np.sum(weights * logs))

    row, column = divmod(int(np.argmax(weights)), weights.shape[1])
    back = inverse[: row + 1, : row + 1].T
    coefficients, leverage = back @ target[: row + 1], back @ ones[: row + 1]
    if column:
        j = column - 1
        tail = kernels[j].copy()
        tail[: row + 1] -= back @ shared[: row + 1, j]
        padding = (0, lags - row - 1)
        coefficients = np.pad(coefficients, padding) + gain[row, j] * tail
        leverage = np.pad(leverage, padding) + fresh_one[row, j] / fresh[row, j] * tail
    best = float(variances[row, column])
    hinted = float(np.sum(doubting * logs) - mean) ** 2
    extra = np.sum(weights * (logs - mean) ** 2) + hinted
    extra += max(np.sum(weights * variances) - best, 0)
    # No predictor at all competes for the value, but cannot narrow the error.
    odds = score.min() - (n * math.log(gamma[0]) - 2 * _ORDER_PENALTY)
    others = np.sum(np.exp((score.min() - score - tail_penalty) / 2))
    white = 1 / (1 + others * math.exp(min(-odds / 2, 600)))
    return _Average(
        mean + white * (math.log(gamma[0]) - mean),
        float(extra),
        hinted,
        best,
        np.r_[1, -coefficients],
        np.r_[0, leverage] / slack[row, column],
        float(innovation[row, column]),
    )


@dataclass(frozen=True)
class _Noise:
    """The variance of ln S(0) from the coefficients alone, and all that of ln(S(0)/variance)."""

    coefficients: float
    ratio: float
    kurtosis: float


def _sandwich(chains: Chains, squares: Chains | None, fit: _Average, memory: float) -> _Noise:
    """From the influence of each point, summed in batches, so that nothing need be Gaussian."""
    n, budget = length(chains), _SANDWICH_POINTS
    on_coefficients, on_variances, moments = [], [], np.zeros(3)
    for i, chain in enumerate(chains):
        x = chain[:budget]
        points = fft_size(len(x) + len(fit.whitening))
        modes = np.fft.rfft(x, points)
        e, u = (
            np.fft.irfft(modes * np.fft.rfft(taps, points), points)[: len(x)]
            for taps in (fit.whitening, fit.leverage)
        )
        skip = min(len(fit.whitening), len(x) // 10)  # the filters start without a past
        on_coefficients.append((2 * e * u)[skip:])
        own = squares[i][: len(x)] if squares else x * x
        on_variances.append((e * e / fit.innovation - own)[skip:])
        moments += np.array([len(x), x @ x, (x * x) @ (x * x)])
        budget -= len(x)
        if budget <= 0:
            break
    first, second = np.concatenate(on_coefficients), np.concatenate(on_variances)
    batch = max(1, len(first) // 100, int(min(4 * memory, len(first) / 12)))

    kurtosis = moments[0] * moments[2] / max(moments[1] ** 2, 1e-300)

    def variance(influence: np.ndarray) -> float:
        return float(np.var(block_means(influence, batch), ddof=1) * batch / n)

    return _Noise(variance(first), variance(first + second), kurtosis)


def _weights(score: np.ndarray) -> np.ndarray:
    weights = np.exp((score.min() - score) / 2)
    return weights / weights.sum()
