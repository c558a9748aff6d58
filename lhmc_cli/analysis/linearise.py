"""A function of means as the mean of one series, after Wolff (hep-lat/0306017).

Each function gives chains of the form value + fluctuation. Their mean is the value, and to first
order their fluctuation is the value's own, so the usual estimate of them has the right error.
"""

import math

import numpy as np

from lhmc_cli.analysis.series import Chains, length
from lhmc_cli.errors import LhmcError


def _mean(chains: Chains) -> float:
    return float(sum(chain.sum() for chain in chains)) / length(chains)


def reweighted(chains: Chains, weights: Chains) -> list[np.ndarray]:
    """For ⟨wx⟩/⟨w⟩, whose fluctuation is w (x − value)/⟨w⟩."""
    top = max(w.max() for w in weights)
    if not top > 0:
        raise LhmcError("every weight is 0; check the column")
    total, origin = _mean([w / top for w in weights]), chains[0][0]
    shares = [w / top / total for w in weights]
    value = origin + _mean([w * (x - origin) for x, w in zip(chains, shares, strict=True)])
    return [value + w * (x - value) for x, w in zip(chains, shares, strict=True)]


def circular(chains: Chains, ends: tuple[float, float], weights: Chains | None) -> list[np.ndarray]:
    """For the direction of ⟨exp(ix)⟩ = R exp(i value), whose fluctuation is sin(x − value)/R."""
    low, period = ends[0], ends[1] - ends[0]
    unit = period / (2 * math.pi)
    cos, sin = ([f(x / unit) for x in chains] for f in (np.cos, np.sin))
    if weights is not None:
        cos, sin = reweighted(cos, weights), reweighted(sin, weights)
    c, s = _mean(cos), _mean(sin)
    value = low + (unit * math.atan2(s, c) - low) % period
    scale = unit / max(c * c + s * s, 1e-30)
    return [value + scale * (c * y - s * x) for x, y in zip(cos, sin, strict=True)]
