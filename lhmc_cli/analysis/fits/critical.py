"""The critical point from a collapse, with two tests of whether to believe it.

First, the collapse must fit clearly better than several *null models*, which are families of smooth
curves with no transition. Second, xc must stay put in *variants* of the fit that corrections to
scaling harm less. If it drifts, the errors are widened. The collapse itself is in ``scaling``.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.fits.inputs import FitData, ParameterSettings
from lhmc_cli.analysis.fits.noise import DataNoise
from lhmc_cli.analysis.fits.scaling import (
    CORRECTIONS,
    EXPONENT_BOUNDS,
    SIZE_COLUMN,
    Collapse,
    aic,
    allowed_coefficient_counts,
    collapse_sigma,
    fit_collapse,
)
from lhmc_cli.analysis.fits.splines import (
    ParameterRange,
    SplineProblem,
    quantile_knots,
    spline_basis,
)
from lhmc_cli.analysis.series import as_numbers
from lhmc_cli.errors import LhmcError, public
from lhmc_cli.feedback import format_bracketed

# A collapse shows a transition if its AIC lies this far below that of every null model.
_AIC_MARGIN = 8
# The sliding null model starts from these shifts for an e-fold in L, in units of the range of x.
_STARTING_SHIFTS = np.linspace(-1, 1, 17)
# The term that dies away in the settling null model is a spline with this many coefficients.
_SETTLING_COEFFICIENTS = 3
# The fit of a null model stops at this relative change of χ².
_NULL_TOLERANCE = 1e-3
# A shift of xc by more than this many standard deviations is a drift, in any variant.
_DRIFT_SIGMAS = 3.0
# In the variant with a correction, a shift by more than this many already widens the errors.
_SLIGHT_DRIFT_SIGMAS = 1.8

# These are the keys of ``Collapse.flags``: for a clear drift, and for one that could be chance.
DRIFT_FLAG = "drift"
SLIGHT_DRIFT_FLAG = "shift"


class NoTransition(LhmcError):
    """The data are fitted as well by curves that have no critical point."""


class _NullModel(NamedTuple):
    """A family of curves with no critical point.

    Attributes
    ----------
    problem
        Its fit to the data.
    starts
        The values of its nonlinear parameters from which that fit may start.
    n_other_parameters
        How many parameters it has beside the coefficients of its main spline.
    """

    problem: SplineProblem
    starts: list[dict]
    n_other_parameters: int


def _spline_columns(u: np.ndarray, n_coefficients: int) -> np.ndarray:
    """Return a basis of splines at u, with knots that suit those points."""
    return spline_basis(u, quantile_knots(u, n_coefficients), n_coefficients)


class _NullModels:
    """Builds the null models for one data set. In each, f is the same spline for all sizes.

    Attributes
    ----------
    sizes
        The distinct sizes, in order.
    size_indices
        The index of each point's size among those.
    log_ratios
        The logarithm of each point's size over the smallest size.
    log_levels
        The logarithm of the mean of |y| + σ, for each distinct size.
    """

    def __init__(self, data: FitData, settings: ParameterSettings) -> None:
        self.settings = settings
        self.x = data.x
        self.y = data.y
        self.sigma = collapse_sigma(data)
        self.sizes, self.size_indices = np.unique(data.columns[SIZE_COLUMN], return_inverse=True)
        self.log_ratios = np.log(data.columns[SIZE_COLUMN] / self.sizes[0])
        totals = np.bincount(self.size_indices, np.abs(self.y) + self.sigma)
        self.log_levels = np.log(totals / np.bincount(self.size_indices))

    def __iter__(self) -> Iterator[_NullModel]:
        """Yield the null models that apply to these data."""
        yield self._sliding()
        yield self._offset()
        if len(self.sizes) > 2:
            yield self._settling()
        # If y changes sign, the multiples of one curve share a zero, which would be a crossing.
        if np.all(self.y > -3 * self.sigma) or np.all(self.y < 3 * self.sigma):
            yield self._multiplied()

    def _sliding(self) -> _NullModel:
        """Return y = L^power f(x − shift ln L), which is the collapse with xc at infinity."""

        def design(values: Mapping[str, float], n_coefficients: int) -> np.ndarray:
            factor = np.exp(values["power"] * self.log_ratios)
            u = self.x - values["shift"] * self.log_ratios
            return _spline_columns(u, n_coefficients) * factor[:, None]

        span = np.ptp(self.x)
        free = {"shift": ParameterRange(span, -2 * span, 2 * span)}
        if "power" in self.settings.fix:
            power = self.settings.fix["power"]
        else:
            power = np.polyfit(np.log(self.sizes), self.log_levels, 1)[0]
            free["power"] = ParameterRange(1, *EXPONENT_BOUNDS["power"])
        starts = [{"shift": shift * span, "power": power} for shift in _STARTING_SHIFTS]
        return _NullModel(SplineProblem(design, self.y, self.sigma, free), starts, len(free))

    def _offset(self) -> _NullModel:
        """Return y = f(x) + c(L), in which each size but the smallest adds its own number."""

        def design(values: Mapping[str, float], n_coefficients: int) -> np.ndarray:
            offset_columns = np.eye(len(self.sizes))[self.size_indices, 1:]
            return np.c_[_spline_columns(self.x, n_coefficients), offset_columns]

        problem = SplineProblem(design, self.y, self.sigma, free={})
        return _NullModel(problem, starts=[{}], n_other_parameters=len(self.sizes) - 1)

    def _settling(self) -> _NullModel:
        """Return y = f(x) + L^−rate g(x), which settles on one curve as L grows."""

        def design(values: Mapping[str, float], n_coefficients: int) -> np.ndarray:
            decay = np.exp(-values["rate"] * self.log_ratios)
            g_columns = _spline_columns(self.x, _SETTLING_COEFFICIENTS) * decay[:, None]
            return np.c_[_spline_columns(self.x, n_coefficients), g_columns]

        free = {"rate": ParameterRange(scale=1, low=0.5, high=6)}
        problem = SplineProblem(design, self.y, self.sigma, free)
        return _NullModel(problem, [{"rate": 1}], n_other_parameters=_SETTLING_COEFFICIENTS + 1)

    def _multiplied(self) -> _NullModel:
        """Return y = c(L) f(x). Its parameters are ln c for each size but the smallest."""

        def design(values: Mapping[str, float], n_coefficients: int) -> np.ndarray:
            factors = np.exp([0, *values.values()])
            return _spline_columns(self.x, n_coefficients) * factors[self.size_indices, None]

        start = {
            str(size): log_level - self.log_levels[0]
            for size, log_level in zip(self.sizes[1:], self.log_levels[1:], strict=True)
        }
        free = dict.fromkeys(start, ParameterRange(1, -math.inf, math.inf))
        return _NullModel(SplineProblem(design, self.y, self.sigma, free), [start], len(start))


def _null_scores(data: FitData, null_model: _NullModel, chi2_unit: float) -> Iterator[float]:
    """Yield a null model's AIC for each size of spline, with χ² in units of ``chi2_unit``."""
    problem, starts, n_other_parameters = null_model
    counts = allowed_coefficient_counts(data, n_other_parameters)
    middle_count = counts[len(counts) // 2]
    values = min(starts, key=lambda start: problem.chi2(start, middle_count))
    for count in counts:
        if count > 3:  # a spline below the cubic is judged at the starting values
            values = problem.minimise(values, count, _NULL_TOLERANCE)
        yield aic(data, problem.chi2(values, count) / chi2_unit, count + n_other_parameters)


def shows_transition(data: FitData, settings: ParameterSettings, fit: Collapse) -> bool:
    """Return whether a collapse fits clearly better than all curves that have no critical point.

    Misfit that both share, as when the errors are too small, is no evidence for either. So if the
    collapse has χ²/dof above 1, every χ² is divided by that. A null model that cannot be fitted is
    passed over.

    Parameters
    ----------
    data
        The points, with their sizes.
    settings
        What the user has fixed. If that includes xc, the transition is taken for granted.
    fit
        The collapse of these points.
    """
    if "xc" in settings.fix:
        return True
    if data.noise:
        chi2 = fit.chi2
        chi2_unit = max(1.0, chi2 / fit.dof)
    else:
        chi2 = fit.chi2 / collapse_sigma(data)[0] ** 2
        chi2_unit = 1.0
    n_parameters = len(data.y) - fit.dof
    threshold = aic(data, chi2 / chi2_unit, n_parameters) + _AIC_MARGIN
    for null_model in _NullModels(data, settings):
        with suppress(ValueError, np.linalg.LinAlgError), np.errstate(all="ignore"):
            if any(score < threshold for score in _null_scores(data, null_model, chi2_unit)):
                return False
    return True


class _Variant(NamedTuple):
    """A repetition of a collapse that corrections to scaling harm less.

    Attributes
    ----------
    description
        How it differs from the original, in words that complete "xc drifts to ...".
    fit
        Its result.
    threshold
        The shift of xc, in standard deviations, above which it widens the errors.
    """

    description: str
    fit: Collapse
    threshold: float


def _variants(data: FitData, settings: ParameterSettings, fit: Collapse) -> Iterator[_Variant]:
    """Yield those variants of a collapse that can be fitted."""
    size = data.columns[SIZE_COLUMN]
    distances = np.abs(data.x - fit.values["xc"])
    with suppress(LhmcError):
        inner = fit_collapse(data.take(distances <= np.median(distances)), settings, near=fit)
        yield _Variant("on the inner half of the points", inner, _DRIFT_SIGMAS)
    if len(set(size)) < 3:
        return
    with suppress(LhmcError):
        larger = fit_collapse(data.take(size > size.min()), settings, near=fit)
        yield _Variant("without the smallest size", larger, _DRIFT_SIGMAS)
    with suppress(LhmcError):
        omega_of_one = replace(settings, fix={**settings.fix, "omega": 1.0})
        corrected = fit_collapse(data, omega_of_one, corrected=True, near=fit)
        yield _Variant("with a correction in 1/L", corrected, _SLIGHT_DRIFT_SIGMAS)


def _xc_pull(fit: Collapse, variant: Collapse) -> float:
    """Return the shift of xc from a collapse to its variant, in standard deviations of that shift.

    The difference of two nested fits has the difference of their variances (Hausman, 1978). That
    is taken to be no less than the variance of the original.
    """
    variance = fit.errors["xc"] ** 2
    shift_error = math.sqrt(max(variant.errors["xc"] ** 2 - variance, variance))
    return abs(variant.values["xc"] - fit.values["xc"]) / shift_error


def _allow_for_drift(data: FitData, settings: ParameterSettings, fit: Collapse) -> Collapse:
    """Return a collapse with wider errors and a flag, if its xc moves by more than chance allows.

    Each parameter's largest shift, among the variants in which xc moves so, is added to its error
    in quadrature.
    """
    if not fit.errors["xc"]:
        return fit
    drifted = [
        variant
        for variant in _variants(data, settings, fit)
        if _xc_pull(fit, variant.fit) > variant.threshold
    ]
    if not drifted:
        return fit
    errors = {}
    for name, value in fit.values.items():
        largest_shift = max(abs(variant.fit.values[name] - value) for variant in drifted)
        errors[name] = math.hypot(fit.errors[name], largest_shift)
    largest_pull = max(_xc_pull(fit, variant.fit) for variant in drifted)
    flag = DRIFT_FLAG if largest_pull > _DRIFT_SIGMAS else SLIGHT_DRIFT_FLAG
    destinations = [
        f"to {format_bracketed(variant.fit.values['xc'], variant.fit.errors['xc'])} "
        f"{variant.description}"
        for variant in drifted
    ]
    explanation = f"xc drifts {' and '.join(destinations)}, so the errors are widened"
    return replace(fit, errors=errors, flags={flag: explanation})


def find_critical_point(data: FitData, settings: ParameterSettings, corrected: bool) -> Collapse:
    """Return the collapse of data that show a transition, with errors that allow for any drift.

    Parameters
    ----------
    data
        The points, with their sizes.
    settings
        What the user has fixed, guessed or given a prior.
    corrected
        Whether to fit corrections to scaling. If so, there is no test for drift.

    Raises
    ------
    NoTransition
        If curves with no critical point fit the data as well.
    LhmcError
        If the inputs are invalid, or the data do not determine a collapse.
    """
    fit = fit_collapse(data, settings, corrected)
    if not shows_transition(data, settings, fit):
        raise NoTransition(
            "the data show no critical point: curves that never cross or sharpen fit them as well"
        )
    return fit if corrected else _allow_for_drift(data, settings, fit)


@public
def collapse(
    x: np.ndarray | Sequence[float],
    size: np.ndarray | Sequence[float],
    y: np.ndarray | Sequence[float],
    yerr: np.ndarray | Sequence[float] | None = None,
    *,
    fix: Mapping[str, float] | None = None,
    guess: Mapping[str, float] | None = None,
    prior: Mapping[str, tuple[float, float]] | None = None,
    terms: Sequence[str] = (),
) -> Collapse:
    """Find a critical point and its exponents by finite-size scaling.

    This fits y = L^power f((x − xc) L^(1/nu)), where f is a spline that is fitted too. It is the
    model scaling of lhmc-fit, and docs/explanations/fitting.md describes the method. No starting
    values are needed.

    Parameters
    ----------
    x
        The coupling or temperature of each point, of shape (points,).
    size
        The side L of the lattice for each point, of shape (points,). There must be at least two
        different sizes, and at least seven points, less one for each fixed parameter.
    y
        The measured quantity at each point, of shape (points,).
    yerr
        The standard errors of y, which are taken as independent. Without them, the errors of the
        parameters come from the scatter about the fit.
    fix
        The values at which to hold any of xc, nu, power and f0 = f(0), and with corrections omega.
        For example, a Binder cumulant has the power 0.
    guess
        Starting values for xc or the exponents. nu must lie between 0.05 and 20, the power between
        −12 and 12, and omega between 0.3 and 6.
    prior
        Gaussian priors on xc or the exponents, each as (value, error). They need ``yerr``.
    terms
        With "corrections", L^−omega g is added to f, where g is a second spline of the same
        argument. That needs three sizes. Unless omega is fixed or has a prior, it gets the prior
        1.0 ± 0.4.

    Returns
    -------
    Collapse
        Its ``values`` are xc, nu, power and f0, and with corrections also omega and g0 = g(0).
        Nothing is printed: ``adequate`` says whether the data collapse, and ``flags`` whether xc
        drifts. Drift is looked for only in a fit without corrections.

    Raises
    ------
    LhmcError
        If an argument is invalid, there are too few points, the data do not determine a collapse,
        or they show no transition. That last test is skipped if xc is fixed.
    """
    term_names = {terms} if isinstance(terms, str) else set(terms)
    if unknown := term_names - {CORRECTIONS}:
        raise LhmcError(f"a collapse has no term {min(unknown)}; use {CORRECTIONS}")
    y = as_numbers(y)
    noise = None if yerr is None else DataNoise(as_numbers(yerr))
    data = FitData(
        x=as_numbers(x),
        y=y,
        noise=noise,
        curve=np.zeros(y.shape, int),
        columns={SIZE_COLUMN: as_numbers(size)},
    )
    return find_critical_point(
        data, ParameterSettings.from_arguments(fix, guess, prior), bool(terms)
    )
