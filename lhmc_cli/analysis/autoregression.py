"""The default estimator: 2A + 1 as the spectrum at zero, averaged over linear predictors.

The numbered steps are derived in docs/estimator.md.
"""

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np

from lhmc_cli.analysis.autocovariance import autocovariance
from lhmc_cli.analysis.predictors import DECAYS, Predictors
from lhmc_cli.analysis.series import Chains, Places, block_means, fft_size, laid_out, length

# The constants that were chosen by trial: what a predictor pays, in −2 ln(likelihood).
_PER_LAG = 2.5
_PER_AVERAGE = 4.0
_PER_E_FOLD = 3.0  # of its longest time scale
_AGAINST = 16.0  # if its averages lower the spectrum, as a slow mode cannot

# Bounds on the work.
_MAX_LAG = 4096
_MAX_ORDER = 128
_SANDWICH_POINTS = 2**18
_COARSENING = 8
_TAKE_OVER = 4  # standard errors


@dataclass(frozen=True)
class Spectrum:
    """``value`` is 2A + 1, and ``error`` is that of its logarithm. ``bounds`` maps a time scale to
    how far up ``value`` could be, were there a tail of that scale.
    """

    value: float
    error: float
    bounds: dict[float, float]

    def upper(self, tau: float) -> float:
        """Step 7: the bound for any tail up to this scale."""
        scales = sorted(self.bounds)
        within = [self.bounds[scale] for scale in scales[: bisect.bisect_left(scales, tau) + 1]]
        bound = max([self.value * math.exp(2 * min(self.error, 2)), *within])
        return self.value + (bound - self.value) * max(1, tau / max(scales, default=1))


def spectrum_at_zero(
    chains: Chains, means: int = 1, places: Places | None = None, bounded: bool = False
) -> Spectrum:
    """For chains of unit variance, from which this many means were subtracted.

    Step 6: while the chains outlast the lags, means of ever longer blocks get a say.
    """
    filled, present = laid_out(chains, places)
    chains = filled if present is None else chains
    found = _at_one_size(chains, [], means, bounded, (filled, present))
    size = 1
    squares: Chains = []
    while present is None and max(map(len, chains)) > 2 * _MAX_LAG:
        squares = [block_means(x, _COARSENING) for x in squares] or list(
            map(_block_squares, chains)
        )
        chains, size = [block_means(x, _COARSENING) for x in chains], size * _COARSENING
        if not any(x.any() for x in chains):
            break
        coarse = _at_one_size(chains, squares, means, bounded, (chains, None))
        reach = max(found.bounds, default=0)
        longer = {size * t: size * bound for t, bound in coarse.bounds.items() if size * t > reach}
        gap = abs(math.log(size * coarse.value / found.value))
        slow = coarse.value * length(chains) > sum(x @ x for x in chains)  # blocks still correlate
        if slow and gap > _TAKE_OVER * math.hypot(coarse.error, found.error):
            found = replace(found, value=size * coarse.value, error=coarse.error)
        found = replace(found, bounds=found.bounds | longer)
    return found


def _block_squares(chain: np.ndarray) -> np.ndarray:
    blocks = chain[: len(chain) // _COARSENING * _COARSENING].reshape(-1, _COARSENING)
    return np.einsum("ij,ij->i", blocks, blocks) / _COARSENING


def _family(chains: Chains, present: Chains | None) -> Predictors:
    """Steps 1 and 2. The unbiased γ need not be positive definite; the other always is."""
    n = length(chains)
    typical = sum(len(chain) ** 2 for chain in chains) // n
    order = int(max(1, min(_MAX_ORDER, 2 * n ** (1 / 3) + 8, n // 10, typical // 4)))
    lags = max(min(_MAX_LAG, typical), order + 1)
    scales = 2 ** np.arange(0, math.log2(max(lags / DECAYS, 1)), 0.5)
    gamma, overlap = autocovariance(chains, lags, present)
    try:
        return Predictors(gamma / overlap, order, scales, n)
    except np.linalg.LinAlgError:
        return Predictors(gamma, order, scales, n)


def _at_one_size(
    chains: Chains,
    squares: Chains,
    means: int,
    bounded: bool,
    in_time: tuple[Chains, Chains | None],
) -> Spectrum:
    """Of block means, ``squares`` are the means of x² over the same blocks."""
    n, family = length(chains), _family(*in_time)
    # Step 3: each predictor's ln(2A + 1), with its Gaussian variance and without its bias.
    S, variance = family.spectrum, family.G[0, 0]
    variances = 4 * S * family.spread / n
    logs = np.log(S) + means * (variances / 2 + 1 / n)
    if not squares:
        logs -= np.log(variance + np.minimum(means * S / n, variance))
    # Step 4: weights from the penalised likelihood, which bursts make claim too much.
    misfit = n * np.log(family.innovation)
    prices = _PER_AVERAGE * family.count + _PER_E_FOLD * np.log(family.longest)
    prices = _PER_LAG * np.arange(len(S))[:, None] + prices
    against = _AGAINST * (S[:, :1] > S)
    first = np.unravel_index(np.argmin(misfit + prices + against), S.shape)
    of_coefficients, of_all = _sandwich(chains, squares, family, int(first[0]), int(first[1]))
    inflation = max(1, of_coefficients / variances[first])
    score = misfit / inflation + prices
    weights = np.exp(((score + against).min() - score - against) / 2)
    weights /= weights.sum()
    mean = float(np.vdot(weights, logs))
    # Step 5: the noise of the likeliest predictor, and the doubt between them.
    noise = np.maximum(
        of_all + inflation * (variances - variances[first]), inflation * variances / 2
    )
    error = math.sqrt(noise.flat[np.argmax(weights)] + np.vdot(weights, (logs - mean) ** 2))
    bounds = {}
    for scale in family.scales.tolist() if bounded else []:
        own = np.where((family.longest == scale) & (family.count > 0), score, np.inf)
        if np.isfinite(own.flat[i := np.argmin(own)]):
            bounds[scale] = math.exp(logs.flat[i] + 2 * min(math.sqrt(noise.flat[i]), 2))
    return Spectrum(math.exp(min(mean, math.log(n) + 2)), error, bounds)


def _sandwich(
    chains: Chains, squares: Chains, family: Predictors, row: int, column: int
) -> tuple[float, float]:
    """The variance of ln S from the coefficients alone, and all that of ln(S/γ₀).

    It is that of the sum of each point's influence, taken in batches, so nothing need be Gaussian.
    """
    x, filters = _first_points(chains), family.filters(row, column)
    if len(filters[0]) > 64:
        size = fft_size(len(x) + len(filters[0]))
        e, u = np.fft.irfft(np.fft.rfft(x, size) * np.fft.rfft(filters, size))[:, : len(x)]
    else:
        e, u = (np.convolve(x, taps)[: len(x)] for taps in filters)
    relative = _first_points(squares) if squares else x * x
    on_coefficients = 2 * e * u
    influences = (
        on_coefficients,
        on_coefficients + e * e / family.innovation[row, column] - relative,
    )
    # A filter starts without a past, and would take one from the chain before.
    starts = np.cumsum([0, *map(len, chains)])
    skipped = np.arange(min(len(filters[0]) - 1, max(map(len, chains)) // 10))
    used = np.ones(len(x), bool)
    early = np.add.outer(starts, skipped).ravel()
    if 2 * np.count_nonzero(early < len(x)) < len(x):
        used[early[early < len(x)]] = False
    count = int(used.sum())
    C = family.c[: family.order] / family.G[0, 0]
    memory = max(1 + 2 * C @ C, family.spectrum[row, column] / family.G[0, 0] / 2)
    batch = max(1, count // 400, int(min(4 * memory, count / 12)))
    of_coefficients, of_all = (
        block_means(own[used], batch).var(ddof=1) * batch / length(chains) for own in influences
    )
    return of_coefficients, of_all


def _first_points(chains: Chains) -> np.ndarray:
    room = np.maximum(_SANDWICH_POINTS - np.cumsum([0, *map(len, chains)]), 0)
    return np.concatenate([chain[:count] for chain, count in zip(chains, room, strict=False)])
