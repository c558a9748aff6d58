"""The mean and the integrated autocorrelation of one quantity, with their errors and any warnings.

A is the sum of the autocorrelation C(t) over all lags from 1. The variance of the mean is larger
than that of independent points by the factor 2A + 1, which is called the (statistical)
inefficiency. The method ``ar`` in autoregression.py estimates it, as do the two classical methods
in windows.py. This file runs one of them, and then the checks in diagnostics.py.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis import diagnostics, windows
from lhmc_cli.analysis.autoregression import MAX_LOG_ERROR, SpectrumAtZero, spectra_at_zero
from lhmc_cli.analysis.rhat import rhat
from lhmc_cli.analysis.series import Chains, Places, StandardisedSeries, as_chains, standardise
from lhmc_cli.analysis.weights import check_weights, reweight, weighted_mean
from lhmc_cli.errors import LhmcError, public
from lhmc_cli.feedback import format_bracketed

_MIN_CHAIN_POINTS = 8  # A is estimated only if some chain has this many points
_WINDOW_METHODS = {"gamma": windows.gamma_method, "binning": windows.binning}
METHODS = ("ar", *_WINDOW_METHODS)  # the names of the estimators, with the default first


@dataclass(frozen=True)
class Estimate:
    """The mean and the integrated autocorrelation of a series, from ``estimate`` or ``derive``.

    Attributes
    ----------
    n : int
        The number of points in all chains.
    mean : float
        The mean of all the points, under their weights if they have any. From ``derive`` it is the
        value of the function.
    mean_err : float
        The standard error of ``mean``, which allows for the autocorrelation.
    A : float
        The sum of the autocorrelation C(t) over t = 1, 2, …. The variance of the mean is 2A + 1
        times that of independent points. It is nan if the chains are constant, or if they all have
        fewer than 8 points.
    A_err : float
        The statistical error of ``A``.
    method : str
        The estimator: "ar", "gamma" or "binning".
    flags : dict of str to str
        The name of each reason to doubt the result, with a sentence that explains it. It is empty
        if all is well. The names are "short", "drift", "outlier", "disagree", "stuck", "weights",
        "negative" and "undefined", and ``man lhmc-acf`` describes them.
    A_upper : float
        An upper bound on A that also allows for a slow mode too weak to be seen. It is nan unless
        ``diagnose`` or ``tau_exp`` was given.
    rhat : float
        The rank-normalised split R-hat, which is near 1 if the chains and their halves agree. It
        too is nan unless ``diagnose`` or ``tau_exp`` was given.
    weighted_variance : float or None
        The variance of the points under their weights. It is None if there are no weights, or if
        the series is too short or too constant to have an A.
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
        parts = []
        for name, value, error in [("mean", self.mean, self.mean_err), ("A", self.A, self.A_err)]:
            text = format_bracketed(value, error) or f"{value:g}"
            parts.append(f"{name}={text}")
        for name, value in [("A_upper", self.A_upper), ("rhat", self.rhat)]:
            if not math.isnan(value):
                parts.append(f"{name}={value:.4g}")
        parts.append(f"n={self.n}")
        if self.flags:
            parts.append(f"flags={'+'.join(self.flags)}")
        return f"Estimate({', '.join(parts)})"

    @property
    def tau_int(self) -> float:
        """The integrated autocorrelation time, A + ½. Its error is ``A_err``."""
        return self.A + 0.5

    @property
    def n_eff(self) -> float:
        """The number of independent, equally weighted points that would give as precise a mean.

        It is n/(2A + 1), or under weights ``weighted_variance`` over the square of ``mean_err``. It
        is nan where that is not a positive number.
        """
        variance = self.weighted_variance
        if variance is not None:
            return variance / self.mean_err**2 if variance > 0 and self.mean_err else math.nan
        return self.n / (2 * self.A + 1) if self.A > -0.5 else math.nan


class PreparedSeries(NamedTuple):
    """A series, which may have gaps and weights, in each of the forms that ``estimate_many`` needs.

    Attributes
    ----------
    raw
        The chains as they were given.
    places
        For each chain with gaps, the step of each of its points. None means that there are no gaps.
    weights
        The weight of each point, in arrays like the chains, or None.
    standardised
        The chains after they have been reweighted together, and standardised.
    separately_reweighted
        The chains after each has been reweighted by itself, which is how they are compared with one
        another. Without weights these are the raw chains.
    """

    raw: Chains
    places: Places | None
    weights: Chains | None
    standardised: StandardisedSeries
    separately_reweighted: Chains

    @classmethod
    def from_chains(
        cls, raw: Chains, places: Places | None = None, weights: Chains | None = None
    ) -> "PreparedSeries":
        """Prepare a series for analysis. The arguments are the attributes of the same names.

        Raises
        ------
        LhmcError
            If a point is nan or infinite, or if the weights add up to 0.
        """
        standardised = standardise(reweight(raw, weights))
        separately_reweighted = raw if weights is None else _reweight_separately(raw, weights)
        return cls(raw, places, weights, standardised, separately_reweighted)


def _reweight_separately(chains: Chains, weights: Chains) -> Chains:
    """Reweight each chain by itself, leaving out any whose weights add up to 0.

    The chains can then be compared, although their weights may differ by any factor.
    """
    return [
        reweight([chain], [chain_weights])[0]
        for chain, chain_weights in zip(chains, weights, strict=True)
        if abs(chain_weights.sum()) > 1e-12 * np.abs(chain_weights).max()
    ]


@public
def estimate(
    data: np.ndarray | Sequence,
    *,
    method: str = "ar",
    diagnose: bool = False,
    tau_exp: float | None = None,
) -> Estimate:
    """Estimate the mean of a Monte Carlo series, its error, and the integrated autocorrelation.

    Parameters
    ----------
    data : array_like
        One chain, with shape (n,); or several independent chains, as an array with shape
        (chains, n) or as a list of arrays of any lengths. A pandas Series, or a DataFrame with one
        column, is one chain. The autocovariances of several chains are pooled, about their common
        mean. The masked points of a masked array are left out.
    method : {"ar", "gamma", "binning"}
        "ar" reads 2A + 1 from the spectrum at zero frequency, averaged over autoregressive models,
        and copes with a C(t) that oscillates. "gamma" is Wolff's sum of C(t) with an automatic
        window, and "binning" uses √n bins. docs/explanations/estimator.md explains the choice.
    diagnose : bool
        Whether to compute ``A_upper`` and ``rhat`` too.
    tau_exp : float, optional
        The slowest time scale of the chain, in points, if it is known. ``A_upper`` then allows for
        hidden modes up to this scale, in place of √(n(2A + 1))/4. It implies ``diagnose``.

    Returns
    -------
    Estimate
        The result. Look at its ``flags``: a series that is too short, drifts or is constant is
        reported there, and raises no error.

    Raises
    ------
    LhmcError
        If the data are empty, are not real numbers in one of those shapes, or hold a nan or an
        infinity; if the method is unknown; or if ``tau_exp`` is not finite and positive.
    """
    return estimate_many([PreparedSeries.from_chains(as_chains(data))], method, diagnose, tau_exp)[
        0
    ]


def estimate_many(
    samples: Sequence[PreparedSeries], method: str, diagnose: bool, tau_exp: float | None
) -> list[Estimate]:
    """Return the estimate of each of several series.

    It is quickest to give many short series in one call, since neighbours in the list whose chains
    have the same lengths are solved together.

    Parameters
    ----------
    samples
        The series, which may have gaps and weights.
    method, diagnose, tau_exp
        These are the options of ``estimate``.

    Returns
    -------
    list of Estimate
        One for each series, in order.

    Raises
    ------
    LhmcError
        If the method is unknown, or if ``tau_exp`` is not finite and positive.
    """
    if method not in METHODS:
        raise LhmcError(f"unknown method '{method}'; use {', '.join(METHODS)}")
    if tau_exp is not None and not 0 < tau_exp < math.inf:
        raise LhmcError(f"tau_exp must be a finite number above 0, not {tau_exp}")
    diagnose = diagnose or tau_exp is not None

    degenerate_estimates = [_estimate_if_degenerate(sample, method) for sample in samples]
    spectra: dict[int, SpectrumAtZero] = {}  # by the index in ``samples``
    if diagnose or method == "ar":  # A_upper needs the spectrum, whatever the method
        indices = [i for i, degenerate in enumerate(degenerate_estimates) if degenerate is None]
        series_list = [(samples[i].standardised.chains, samples[i].places) for i in indices]
        spectra.update(
            zip(indices, spectra_at_zero(series_list, with_bounds=diagnose), strict=True)
        )
    estimates = []
    for i, (sample, degenerate) in enumerate(zip(samples, degenerate_estimates, strict=True)):
        if degenerate is not None:
            estimates.append(degenerate)
        else:
            estimates.append(_full_estimate(sample, spectra.get(i), method, diagnose, tau_exp))
    return estimates


def _estimate_if_degenerate(sample: PreparedSeries, method: str) -> Estimate | None:
    """Return an estimate without A if the chains are too short or are constant, and else None."""
    series = sample.standardised
    if max(map(len, series.chains)) < _MIN_CHAIN_POINTS:
        flags = {
            "short": f"chains of under {_MIN_CHAIN_POINTS} points give no A, so they are taken as "
            "independent; at least 100 are needed"
        }
        mean_err = _error_of_mean(series, inefficiency=1.0) if series.n > 1 else math.nan
    elif all(chain[0] == chain[-1] and chain.min() == chain.max() for chain in sample.raw):
        where = " in each chain" if series.scale > 0 else ""
        flags = {"undefined": f"it is constant{where}, so A is undefined"}
        mean_err = math.nan if series.scale else 0.0
    else:
        return None
    return Estimate(
        n=series.n,
        mean=series.mean,
        mean_err=mean_err,
        A=math.nan,
        A_err=math.nan,
        method=method,
        flags=flags,
    )


def _full_estimate(
    sample: PreparedSeries,
    spectrum: SpectrumAtZero | None,
    method: str,
    diagnose: bool,
    tau_exp: float | None,
) -> Estimate:
    """Return the estimate of a series that has an A.

    ``spectrum`` may be None only for a window method without ``diagnose``.
    """
    series = sample.standardised
    if spectrum is None or method in _WINDOW_METHODS:
        inefficiency, inefficiency_err = _WINDOW_METHODS[method](series.chains, sample.places)
    else:
        inefficiency = spectrum.inefficiency
        # Two of these errors reach as far up as two errors of the logarithm do.
        log_error = min(spectrum.log_error, MAX_LOG_ERROR)
        inefficiency_err = inefficiency * math.expm1(2 * log_error) / 2
    # The mean is that of the points that exist, so its error needs the 2A + 1 of the chains with
    # their gaps closed up.
    has_gaps = any(steps is not None for steps in sample.places or [])
    gapless_inefficiency = _inefficiencies([series], method)[0] if has_gaps else inefficiency
    flags = _find_flags(sample, inefficiency, gapless_inefficiency)
    mean_err = _error_of_mean(series, gapless_inefficiency)
    weighted_variance = None
    if sample.weights is not None:
        squared_deviations = [(chain - series.mean) ** 2 for chain in sample.raw]
        weighted_variance = weighted_mean(squared_deviations, sample.weights)
    basic_estimate = Estimate(
        n=series.n,
        mean=series.mean,
        mean_err=mean_err,
        A=(inefficiency - 1) / 2,
        A_err=inefficiency_err / 2,
        method=method,
        flags=flags,
        weighted_variance=weighted_variance,
    )
    if spectrum is None or not diagnose:
        return basic_estimate
    # Unless the slowest time scale is given, allow for one that lies about halfway, in ratio,
    # between the time scale that is seen and the length of the series.
    slowest_scale = tau_exp or math.sqrt(series.n * max(spectrum.inefficiency, 1)) / 4
    upper_bound = max(spectrum.upper_bound(slowest_scale), inefficiency + 2 * inefficiency_err)
    return replace(
        basic_estimate, A_upper=(upper_bound - 1) / 2, rhat=rhat(sample.separately_reweighted)
    )


def _find_flags(
    sample: PreparedSeries, inefficiency: float, gapless_inefficiency: float
) -> dict[str, str]:
    """Run every check on a series, and return the explanation of each failure under its flag."""
    chains, weights = sample.standardised.chains, sample.weights
    explanations = {
        "short": diagnostics.check_length(chains, gapless_inefficiency),
        "drift": diagnostics.check_drift(chains, gapless_inefficiency),
        "outlier": diagnostics.check_outlier(chains),
        "disagree": diagnostics.check_agreement(
            chains if weights is None else standardise(sample.separately_reweighted).chains
        ),
        "stuck": diagnostics.check_stuck(sample.raw),
        "weights": None if weights is None else check_weights(weights),
    }
    if not inefficiency > 0:
        explanations["negative"] = "2A + 1 is not positive, so this method has failed"
    return {flag: explanation for flag, explanation in explanations.items() if explanation}


def _inefficiencies(series_list: list[StandardisedSeries], method: str) -> list[float]:
    """Return 2A + 1 for each series, without its error and without regard to any gaps."""
    if method in _WINDOW_METHODS:
        return [_WINDOW_METHODS[method](series.chains, None)[0] for series in series_list]
    spectra = spectra_at_zero([(series.chains, None) for series in series_list])
    return [spectrum.inefficiency for spectrum in spectra]


def _error_of_mean(series: StandardisedSeries, inefficiency: float) -> float:
    """Return the standard error of the mean from 2A + 1, or nan if that is not positive.

    Subtracting the mean costs the variance 2A + 1 points, as it costs independent data one point.
    So the divisor is n − (2A + 1), though never less than n/2.
    """
    if not inefficiency > 0:
        return math.nan
    n = series.n
    return series.scale * math.sqrt(inefficiency / (n - min(inefficiency, n / 2)))


def errors_of_means(chains_of_series: Iterable[Chains], method: str) -> list[float]:
    """Return the standard error of the mean of each of several series, with no diagnostics.

    The error is 0 for a constant series, and nan for any other whose chains are too short for an A.
    """
    series_list = [standardise(chains) for chains in chains_of_series]
    has_A = [
        series.scale > 0 and max(map(len, series.chains)) >= _MIN_CHAIN_POINTS
        for series in series_list
    ]
    inefficiencies = iter(_inefficiencies(list(compress(series_list, has_A)), method))
    errors = []
    for series, series_has_A in zip(series_list, has_A, strict=True):
        if series_has_A:
            errors.append(_error_of_mean(series, next(inefficiencies)))
        elif series.scale:
            errors.append(math.nan)
        else:
            errors.append(0.0)
    return errors
