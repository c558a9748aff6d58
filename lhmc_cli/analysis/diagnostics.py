"""Checks that a series can bear an estimate. Each gives a sentence, or None if all is well."""

import math

import numpy as np

from lhmc_cli.analysis.autoregression import spectrum_at_zero
from lhmc_cli.analysis.series import Chains, block_means, length, standardise

_TIMES_NEEDED = 50  # lengths of 2A + 1
_COARSE = 2**14  # a long chain is judged from this many block means
_CHECKED_CHAINS = 16


def too_short(chains: Chains, value: float, relative_error: float) -> str | None:
    """``value`` is 2A + 1."""
    n = length(chains)
    needed = _TIMES_NEEDED * max(value, 2)
    if relative_error > 0.6:
        needed = max(needed, n * min(relative_error / 0.4, 4) ** 2)
    if n < needed:
        return f"{n} points are too few; at least {_round_up(needed)} are needed"
    typical = sum(len(chain) ** 2 for chain in chains) / n
    if typical < 5 * value:
        return f"chains of {typical:.0f} points are too short; each needs {_round_up(10 * value)}"
    return None


def _round_up(x: float) -> int:
    unit = 10 ** max(0, int(math.log10(x)) - 1)
    return math.ceil(x / unit) * unit


def _coarse(chain: np.ndarray, longest: int) -> np.ndarray:
    size = longest // _COARSE
    return block_means(chain, size) if size > 1 else chain


def drift(chains: Chains) -> str | None:
    for chain in sorted(chains, key=len, reverse=True)[:_CHECKED_CHAINS]:
        if len(chain) >= 100 and _starts_outside(chain):
            return "it starts far from where it settles, so it is not thermalised"
        if len(chain) >= 100 and _wanders(_coarse(chain, len(chain))):
            return "its mean drifts, so it is not stationary"
    return None


def _starts_outside(chain: np.ndarray) -> bool:
    late = chain[len(chain) // 2 :]
    low, high = late.min(), late.max()
    margin = (high - low) / 2
    outside = (chain[:3] < low) | (chain[:3] > high)
    return bool(margin > 0 and outside.all() and not low - margin < chain[0] < high + margin)


def _wanders(x: np.ndarray) -> bool:
    """The running sum against a Brownian bridge, whose scale comes from the calmer half."""
    scales = []
    for half in np.array_split(x, 2):
        time = np.arange(len(half)) - (len(half) - 1) / 2
        rest = standardise([half - time * (time @ half) / (time @ time)])
        if np.ptp(half) > 0:
            spectrum = spectrum_at_zero(rest.chains, means=2) if rest.scale > 1e-12 else None
            inflated = spectrum.value * math.exp(2 * min(spectrum.error, 2)) if spectrum else 1
            scales.append(rest.scale * math.sqrt(max(inflated, 1)))
    bridge = np.abs(np.cumsum(x - x.mean())).max() / math.sqrt(len(x))
    # Kolmogorov's law gives 2.3 a chance of 5e-5.
    return bool(np.ptp(x) > 0 and bridge > 2.3 * min(scales, default=0))


def outlier(chains: Chains) -> str | None:
    """A point far beyond what the tail of the others predicts, even were it a power law."""
    n = length(chains)
    if n < 30:
        return None
    near, far = (10, 100) if n >= 400 else (3, 12)
    centre = np.median(np.concatenate([chain[:: 1 + n // 4096] for chain in chains]))
    largest = []
    for chain in chains:
        # In a long chain each extreme lies in a block of its own, so the blocks' extremes do.
        size = max(1, len(chain) // _COARSE)
        starts = np.arange(0, len(chain), size)
        low, high = np.minimum.reduceat(chain, starts), np.maximum.reduceat(chain, starts)
        largest.append(np.maximum(high - centre, centre - low))
    deviations = np.sort(np.concatenate(largest))[::-1]
    top, inner, outer = deviations[0], deviations[near - 1], deviations[far - 1]
    if outer <= 1e-14 * top and inner > 1e-14 * top:
        return None  # rare events of one size, not an outlier
    growth = (inner / outer) ** 3.5 if outer > 0 else 1
    if top <= max(3, min(growth, 1e3)) * inner:
        return None
    which = int(np.argmax([chain.max() for chain in largest]))
    where = int(np.argmax(np.abs(chains[which] - centre))) + 1
    place = f"point {where}" + (f" of chain {which + 1}" if len(chains) > 1 else "")
    return f"{place} is a wild outlier, which pulls A towards 0"


def disagreement(chains: Chains) -> str | None:
    """χ² of the chains' means, with errors from the variation within chains."""
    chains = [chain for chain in chains if len(chain) >= 8]
    if len(chains) < 2:
        return None
    sizes, means = np.array([(len(chain), chain.mean()) for chain in chains]).T
    within = standardise([chain - mean for chain, mean in zip(chains, means, strict=True)])
    scatter = sizes @ (means - np.average(means, weights=sizes)) ** 2
    dof = len(chains) - 1
    allowed = 1e-20
    if within.scale > 1e-12:
        spectrum = spectrum_at_zero(within.chains, means=len(chains))
        # Wilson and Hilferty's quantile of χ², at a chance of 2e-4.
        quantile = dof * (1 - 2 / (9 * dof) + 3.5 * math.sqrt(2 / (9 * dof))) ** 3
        value = spectrum.value * math.exp(min(spectrum.error, 2)) + 2 / sizes.min()
        allowed = quantile * value * within.scale**2
        if dof >= 7 and sizes.mean() < 100 * value:
            # Short chains lose their slowest variation with their means. The two halves of each
            # still show it, and need no model: an F test.
            halves = [(x[: len(x) // 2].mean() - x[len(x) // 2 :].mean()) / 2 for x in chains]
            allowed = max(allowed, sizes @ np.square(halves) * math.exp(7 / math.sqrt(dof)))
    if scatter <= allowed:
        return None
    return f"the means of its {len(chains)} chains disagree, so they have not mixed"


def burn_in(chain: np.ndarray) -> int:
    """Twice the cut that minimises the error of the mean of what is left (MSER), at most half.

    The minimum comes while a bias as large as the noise remains, hence the factor of two.
    """
    size = max(5, len(chain) // _COARSE)
    if len(chain) < 10 * size:
        return 0
    x = block_means(standardise([chain]).chains[0], size)[::-1]
    x = x - x[: len(x) // 2].mean()
    kept = np.arange(1, len(x) + 1)
    scatter = np.cumsum(x**2) - np.cumsum(x) ** 2 / kept
    cut = int(np.argmin((scatter / kept**2)[::-1][: len(x) // 2]))
    return min(2 * cut * size, len(chain) // 2)
