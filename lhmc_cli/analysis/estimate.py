"""The integrated autocorrelation of one quantity, with its error and any doubts about it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lhmc_cli.analysis import diagnostics, windows
from lhmc_cli.analysis.autoregression import relative, spectrum_at_zero
from lhmc_cli.analysis.series import Chains, as_chains, standardise
from lhmc_cli.errors import LhmcError

_FEWEST = 8


_WINDOWS = {"gamma": windows.gamma_method, "binning": windows.binning}
METHODS = ("ar", *_WINDOWS)


def _measure(chains: Chains, method: str) -> tuple[float, float, float]:
    """2A + 1, its error, and the relative error that is due to noise alone."""
    if method in _WINDOWS:
        value, error = _WINDOWS[method](chains)
        return value, error, error / value if value > 0 else 0
    spectrum = spectrum_at_zero(chains)
    return spectrum.value, spectrum.value * relative(spectrum.error), relative(spectrum.noise)


@dataclass(frozen=True)
class Estimate:
    """A is the sum of C(t) from t = 1. ``flags`` maps each doubt to its explanation."""

    n: int
    mean: float
    mean_err: float
    A: float
    A_err: float
    method: str
    flags: dict[str, str]

    @property
    def tau_int(self) -> float:
        return self.A + 0.5

    @property
    def n_eff(self) -> float:
        return self.n / (2 * self.A + 1) if self.A > -0.5 else math.nan


def estimate(data: np.ndarray | Sequence, *, method: str = "ar") -> Estimate:
    """From one series, or from several chains, whose autocovariances are pooled."""
    if method not in METHODS:
        raise LhmcError(f"unknown method '{method}'; use {', '.join(METHODS)}")
    series = standardise(as_chains(data))
    chains, n, nan = series.chains, series.n, math.nan
    if max(map(len, chains)) < _FEWEST:
        flags = {"short": f"chains of under {_FEWEST} points give no A; at least 100 are needed"}
        return Estimate(n, series.mean, nan, nan, nan, method, flags)
    if series.scale == 0:
        flags = {"undefined": "it is constant, so A is undefined"}
        return Estimate(n, series.mean, 0.0, nan, nan, method, flags)
    value, error, noise = _measure(chains, method)
    doubts = {
        "short": diagnostics.too_short(chains, value, noise),
        "drift": diagnostics.drift(chains),
        "outlier": diagnostics.outlier(chains),
        "disagree": diagnostics.disagreement(chains),
        "negative": None if value > 0 else "2A + 1 is not positive, so this method has failed",
    }
    mean_err = series.scale * math.sqrt(value / (n - min(value, n / 2))) if value > 0 else nan
    flags = {name: why for name, why in doubts.items() if why}
    return Estimate(n, series.mean, mean_err, (value - 1) / 2, error / 2, method, flags)
