"""A function of means as the mean of one series, after Wolff (hep-lat/0306017).

Each function gives chains of the form value + fluctuation. Their mean is the value, and to first
order their fluctuation is the value's own, so the usual estimate of them has the right error.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from lhmc_cli.analysis.estimate import Estimate, analyse
from lhmc_cli.analysis.expression import Expression, identifier
from lhmc_cli.analysis.series import Chains, as_chains, length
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


class Undefined(LhmcError):
    """The expression or its gradient does not exist at the means."""


def function_of(
    expression: Expression, series: Mapping[str, Chains], fixed: Mapping[str, float]
) -> list[np.ndarray]:
    """For f(⟨a⟩, ⟨b⟩, …), whose fluctuation is Σ ∂f/∂a (a − ⟨a⟩)."""
    shapes = {tuple(map(len, chains)) for chains in series.values()}
    if len(shapes) > 1:
        raise LhmcError(f"{', '.join(series)} differ in length, so they were not measured together")
    means = {name: _mean(chains) for name, chains in series.items()}
    value, gradient = expression.at(means, fixed)
    if math.isnan(value):
        where = ", ".join(f"{name} = {mean:.6g}" for name, mean in means.items())
        raise Undefined(f"'{expression.text}' or its slope is not finite at {where}")
    return [
        sum(
            (slope * (series[name][i] - means[name]) for name, slope in gradient.items()),
            np.zeros(size),
        )
        + value
        for i, size in enumerate(shapes.pop())
    ]


def derive(
    expression: str,
    data: Mapping[str, np.ndarray | Sequence],
    *,
    weights: np.ndarray | Sequence | None = None,
    method: str = "ar",
    diagnose: bool = False,
    tau_exp: float | None = None,
) -> Estimate:
    """A function of the means of series that were measured together, as "1-mag4/(3*mag2**2)".

    Each of ``data``, and ``weights``, is one series or several chains, as for ``estimate``.
    """
    parsed, known = Expression(expression), {identifier(name): name for name in data}
    parsed.check(list(known))
    series = {name: as_chains(data[known[name]]) for name in parsed.names if name in known}
    if weights is not None:
        w = as_chains(weights)
        if any(list(map(len, own)) != list(map(len, w)) for own in series.values()) or not all(
            np.all(x >= 0) for x in w
        ):
            raise LhmcError("the weights must be at least 0, and one for each measurement")
        series = {name: reweighted(chains, w) for name, chains in series.items()}
    return analyse(function_of(parsed, series, {}), None, method, diagnose, tau_exp)
