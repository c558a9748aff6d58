"""The integrated autocorrelation of one quantity, with its error and any doubts about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lhmc_cli.analysis import diagnostics, windows
from lhmc_cli.analysis.autoregression import Spectrum, spectrum_at_zero
from lhmc_cli.analysis.rhat import rhat
from lhmc_cli.analysis.series import Chains, Places, Series, as_chains, standardise
from lhmc_cli.analysis.weights import dominated, mean, reweighted
from lhmc_cli.errors import LhmcError
from lhmc_cli.feedback import bracketed

_FEWEST = 8


_WINDOWS = {"gamma": windows.gamma_method, "binning": windows.binning}
METHODS = ("ar", *_WINDOWS)


@dataclass(frozen=True)
class Estimate:
    """A is the sum of C(t) from t = 1. ``flags`` maps each doubt to its explanation.

    ``A_upper`` and ``rhat`` are nan unless they were asked for.
    """

    n: int
    mean: float
    mean_err: float
    A: float
    A_err: float
    method: str
    flags: dict[str, str]
    A_upper: float = math.nan
    rhat: float = math.nan
    weighted_variance: float | None = None

    def __repr__(self) -> str:
        pairs = {"mean": (self.mean, self.mean_err), "A": (self.A, self.A_err)}
        parts = [f"{name}={bracketed(*pair) or f'{pair[0]:g}'}" for name, pair in pairs.items()]
        asked = {"A_upper": self.A_upper, "rhat": self.rhat}
        parts += [f"{name}={value:.4g}" for name, value in asked.items() if not math.isnan(value)]
        parts += [f"n={self.n}", *[f"flags={'+'.join(self.flags)}"] * bool(self.flags)]
        return f"Estimate({', '.join(parts)})"

    @property
    def tau_int(self) -> float:
        return self.A + 0.5

    @property
    def n_eff(self) -> float:
        """The number of independent, equally weighted points that would be as precise."""
        if (variance := self.weighted_variance) is not None:
            return variance / self.mean_err**2 if variance > 0 and self.mean_err else math.nan
        return self.n / (2 * self.A + 1) if self.A > -0.5 else math.nan


def estimate(
    data: np.ndarray | Sequence,
    *,
    method: str = "ar",
    diagnose: bool = False,
    tau_exp: float | None = None,
) -> Estimate:
    """From one series, or from several chains, whose autocovariances are pooled.

    ``diagnose`` adds ``A_upper`` and ``rhat``. So does ``tau_exp``, the slowest time scale.
    """
    return analyse(as_chains(data), None, method, diagnose, tau_exp)


def analyse(
    raw: Chains,
    places: Places | None,
    method: str,
    diagnose: bool,
    tau_exp: float | None,
    weights: Chains | None = None,
) -> Estimate:
    """``estimate``, for chains that may have gaps and weights."""
    if method not in METHODS:
        raise LhmcError(f"unknown method '{method}'; use {', '.join(METHODS)}")
    if tau_exp is not None and not 0 < tau_exp < math.inf:
        raise LhmcError(f"tau_exp must be a finite number above 0, not {tau_exp}")
    data = reweighted(raw, weights)
    series, diagnose = standardise(data), diagnose or tau_exp is not None
    chains, n, nan = series.chains, series.n, math.nan
    if max(map(len, chains)) < _FEWEST:
        flags = {"short": f"chains of under {_FEWEST} points give no A; at least 100 are needed"}
        return Estimate(n, series.mean, nan, nan, nan, method, flags)
    if all(x[0] == x[-1] and x.min() == x.max() for x in raw):
        flags = {
            "undefined": f"it is constant{' in each chain' * (series.scale > 0)}, so A is undefined"
        }
        return Estimate(n, series.mean, nan if series.scale else 0.0, nan, nan, method, flags)

    def measure(places: Places | None, bounded: bool) -> tuple[float, float, Spectrum | None]:
        """2A + 1, its error, and the spectrum if it was needed."""
        spectrum = (
            spectrum_at_zero(chains, 1, places, bounded) if bounded or method == "ar" else None
        )
        if spectrum is None or method in _WINDOWS:
            return *_WINDOWS[method](chains, places), spectrum
        # Two of these errors reach as far up as two errors of the logarithm do.
        return spectrum.value, spectrum.value * math.expm1(2 * min(spectrum.error, 2)) / 2, spectrum

    value, error, spectrum = measure(places, diagnose)
    # The mean is of the points that there are, so its error is that of the chains closed up.
    closed = measure(None, False)[0] if any(own is not None for own in places or []) else value
    each = data if weights is None else _each_reweighted(raw, weights)
    doubts = {
        "short": diagnostics.too_short(chains, closed),
        "drift": diagnostics.drift(chains, closed),
        "outlier": diagnostics.outlier(chains),
        "disagree": diagnostics.disagreement(
            chains if weights is None else standardise(each).chains
        ),
        "stuck": diagnostics.stuck(raw),
        "weights": None if weights is None else dominated(weights),
        "negative": None if value > 0 else "2A + 1 is not positive, so this method has failed",
    }
    mean_err = _error(series, closed)
    flags = {name: why for name, why in doubts.items() if why}
    found = Estimate(n, series.mean, mean_err, (value - 1) / 2, error / 2, method, flags)
    if weights is not None:
        variance = mean([(x - series.mean) ** 2 for x in raw], weights)
        found = replace(found, weighted_variance=variance)
    if spectrum is None or not diagnose:
        return found
    # Unless told, allow for a tail halfway, in ratio, from the time scale seen to the length.
    upper = spectrum.upper(tau_exp or math.sqrt(n * max(spectrum.value, 1)) / 4)
    return replace(found, A_upper=(max(upper, value + 2 * error) - 1) / 2, rhat=rhat(each))


def _error(series: Series, value: float) -> float:
    """Of the mean, from 2A + 1."""
    n = series.n
    return series.scale * math.sqrt(value / (n - min(value, n / 2))) if value > 0 else math.nan


def error_of_mean(chains: Chains, method: str) -> float:
    """That alone, with no diagnostics."""
    series = standardise(chains)
    if not series.scale or max(map(len, chains)) < _FEWEST:
        return math.nan if series.scale else 0.0
    if method in _WINDOWS:
        return _error(series, _WINDOWS[method](series.chains, None)[0])
    return _error(series, spectrum_at_zero(series.chains).value)


def _each_reweighted(chains: Chains, weights: Chains) -> Chains:
    """To compare chains, whose weights may differ by any factor."""
    pairs = zip(chains, weights, strict=True)
    return [reweighted([x], [w])[0] for x, w in pairs if abs(w.sum()) > 1e-12 * np.abs(w).max()]
