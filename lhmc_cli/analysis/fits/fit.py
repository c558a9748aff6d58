"""The public function ``fit``, which turns a caller's arrays into the inputs of a fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lhmc_cli.analysis.fits.fitting import Fit, as_named_columns, fit_curves
from lhmc_cli.analysis.fits.inputs import FitData, ParameterSettings, XError
from lhmc_cli.analysis.fits.models import ABSCISSA_NAMES, DECAY_MODELS, Model, parse_model
from lhmc_cli.analysis.fits.noise import DataNoise
from lhmc_cli.analysis.fits.spectrum import SpectrumOptions, fit_spectrum
from lhmc_cli.analysis.series import as_numbers
from lhmc_cli.errors import LhmcError, public


@public
def fit(
    x: np.ndarray | Sequence[float] | Mapping,
    y: np.ndarray | Sequence[float],
    yerr: np.ndarray | Sequence[float] | None = None,
    *,
    model: str = "1/L",
    fix: Mapping[str, float] | None = None,
    period: float = math.inf,
    covariance: np.ndarray | Sequence | None = None,
    covariance_dof: float = math.inf,
    guess: Mapping[str, float] | None = None,
    prior: Mapping[str, tuple[float, float]] | None = None,
    states: int | str | None = None,
    terms: Sequence[str] = (),
    xerr: np.ndarray | Sequence[float] | Mapping | None = None,
) -> Fit:
    """Fit a model to points (x, y) by least squares.

    No starting values are needed: the fit searches for the least χ². The methods are described in
    docs/explanations/fitting.md.

    Parameters
    ----------
    x
        The abscissas, of shape (points,). For a formula of several variables, give a mapping or a
        DataFrame with a column for each.
    y
        The ordinates, of shape (points,).
    yerr
        The standard errors of y, by which the points are weighted. If there are no errors at all,
        those of the parameters come from the scatter about the curve.
    model
        A formula, such as "a + b*exp(-x/xi)". Its variables are x or t, and the keys of ``x`` if
        that is a mapping. Its other names are parameters, except for constants such as pi. Or one
        of these names:

        ========  ==============================================
        1/L       c0 + c1/x
        1/L2      c0 + c2/x**2
        1/L+1/L2  c0 + c1/x + c2/x**2
        power     c0 + c*x**-k
        z         c*x**-z
        linear    c0 + c1*x
        exp       c*exp(-x/tau)
        cosh      amplitude*(exp(-mass*x) + exp(-mass*(T - x)))
        sinh      amplitude*(exp(-mass*x) - exp(-mass*(T - x)))
        ========  ==============================================
    fix
        The values at which to hold some parameters. They are reported with the error 0.
    period
        The T of the models cosh and sinh. With inf, both are amplitude*exp(-mass*x).
    covariance
        The covariance matrix of y, of shape (points, points), which takes the place of ``yerr``.
        The weights are its inverse, unless it is singular or ``covariance_dof`` is below three
        times the number of points. They are then diagonal, and the errors and the p-value still
        allow for the correlations.
    covariance_dof
        If the covariance is an estimate, its degrees of freedom: about the number of independent
        samples behind it.
    guess
        Starting values for some parameters. They also pick among solutions that fit equally well.
    prior
        Gaussian priors for some parameters, each as (value, error). The data must have errors.
    states
        For the models exp, cosh and sinh, the number of states in the correlator, from 1 to 8. The
        default is one. With "auto" the data decide how many there are, further terms are added if
        the data show them, and the points nearest the source may be left out. The parameters of
        the higher states are amplitude1, mass1, amplitude2, and so on.
    terms
        Further terms of such a correlator: "constant", and "oscillating" for partner states that
        go as (−1)^t. Their parameters are constant, amplitude_osc, mass_osc, and so on.
    xerr
        The standard errors of x, or a mapping with those of some of the variables. The fit is then
        an orthogonal distance regression. This cannot be combined with ``states`` or ``terms``.

    Returns
    -------
    Fit
        The parameters, their errors, and the quality of the fit. Nothing is printed, so look at its
        ``flags`` and at ``adequate``.

    Raises
    ------
    LhmcError
        If an argument is invalid, there are too few points, the data do not determine the
        parameters, or the fit does not converge. Its subclass Refused is raised for a fit that is
        past a limit of size.

    Examples
    --------
    >>> result = fit([8, 16, 32, 64], [1.25, 1.125, 1.0625, 1.03125], model="1/L")
    >>> round(result.values["c0"], 6), round(result.values["c1"], 6)
    (1.0, 2.0)
    """
    if not isinstance(model, str):
        raise LhmcError("the model is a name or a formula, as text")
    given = as_named_columns(x)
    parsed_model = parse_model(model, list(given), period)
    y = as_numbers(y)
    abscissa = _abscissa_name(given, parsed_model)
    columns = {name: as_numbers(given[name]) for name in parsed_model.variables}
    noise = _make_noise(y, yerr, covariance, covariance_dof)
    data = FitData(
        x=as_numbers(given.get(abscissa, ())),
        y=y,
        noise=noise,
        curve=np.zeros(y.shape, int),
        columns=columns,
    )
    if xerr is not None:
        data = replace(data, x_errors=_make_x_errors(xerr, abscissa, parsed_model.variables))
    settings = ParameterSettings.from_arguments(fix, guess, prior)
    if isinstance(terms, str):
        terms = [terms]

    if states is None and not terms:
        return fit_curves(data, parsed_model, settings)[0]
    if xerr is not None:
        raise LhmcError("a fit with states or terms takes the abscissa as exact; leave out xerr")
    if model not in DECAY_MODELS:
        raise LhmcError(f"states and terms are for the models {', '.join(DECAY_MODELS)}")
    return fit_spectrum(data, parsed_model, settings, _spectrum_options(states, terms))[0]


def _abscissa_name(given: Any, model: Model) -> str:
    """Return which given column is the abscissa: x or t, else the first variable or column."""
    preferred = (*ABSCISSA_NAMES, *model.variables, *given)
    return next((name for name in preferred if name in given), "x")


def _make_noise(
    y: np.ndarray, yerr: Any, covariance: Any, covariance_dof: float
) -> DataNoise | None:
    """Return the errors of y from a covariance or else from ``yerr``, or None with neither."""
    if covariance is not None:
        matrix = as_numbers(covariance)
        if matrix.shape != (y.size, y.size) or not np.all(matrix.diagonal() > 0):
            raise LhmcError("the covariance must have a row for each point, and a diagonal above 0")
        sigma = np.sqrt(matrix.diagonal())
        noise = DataNoise(sigma, matrix / np.outer(sigma, sigma), covariance_dof)
    elif yerr is not None:
        noise = DataNoise(as_numbers(yerr))
    else:
        return None
    # Errors of the wrong shape are passed on, for the check of the data to report.
    return noise.with_rounding_floor(y) if noise.sigma.shape == y.shape else noise


def _make_x_errors(xerr: Any, abscissa: str, variables: Sequence[str]) -> list[XError]:
    """Convert the argument ``xerr``, which is an array for the abscissa or a mapping by name."""
    sigmas = xerr if hasattr(xerr, "keys") else {abscissa: xerr}
    errors = []
    for variable, sigma in sigmas.items():
        if variable not in (abscissa, *variables):
            raise LhmcError(f"xerr has errors of {variable}, which the model does not use")
        errors.append(XError.for_column(variable, as_numbers(sigma), abscissa, variables))
    return errors


def _spectrum_options(states: int | str | None, terms: Sequence[str]) -> SpectrumOptions:
    """Convert the arguments ``states`` and ``terms``. Only "auto" may leave out points."""
    if states == "auto":
        return SpectrumOptions(states=None, terms=terms, report_all_states=True)
    if isinstance(states, str | float):
        raise LhmcError(f'states is a whole number or "auto", not {states!r}')
    return SpectrumOptions(
        states=1 if states is None else states,
        terms=terms,
        report_all_states=True,
        choose_range=False,
    )
