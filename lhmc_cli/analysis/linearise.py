"""A function of means, written as the mean of one series, after Wolff (hep-lat/0306017).

A function of means has no series of its own. The functions here build one for it, as chains of the
form value + fluctuation. The mean of those chains, under the weights if there are any, is the
function's value, and to first order they fluctuate as that value does. So the usual estimate of
their mean has the right error. See "Functions of means" in docs/explanations/estimator.md.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lhmc_cli.analysis.estimate import Estimate, PreparedSeries, estimate_many
from lhmc_cli.analysis.expression import Expression
from lhmc_cli.analysis.series import Chains, as_chains
from lhmc_cli.analysis.weights import check_weights, weighted_mean
from lhmc_cli.errors import LhmcError, public

_MIN_SQUARED_RESULTANT = 1e-30  # a floor on R², for angles that have no mean direction
_MAX_QUOTED_MEANS = 8  # a message lists no more of a function's arguments than this


class UndefinedAtMeans(LhmcError):
    """An expression or its gradient is not finite at the means."""


def linearise_circular_mean(
    chains: Chains, ends: tuple[float, float], weights: Chains | None
) -> list[np.ndarray]:
    """Return the linearised series of the circular mean of some angles.

    For angles x in radians, that mean is the direction θ of ⟨exp(ix)⟩ = R exp(iθ), and its
    fluctuation is sin(x − θ)/R.

    Parameters
    ----------
    chains
        The angles, in any unit.
    ends
        The lower and the upper end of one period, such as (0, 360). The mean lies between them.
    weights
        The weight of each point, in arrays like the chains, or None.

    Returns
    -------
    list of numpy.ndarray
        Chains of the same lengths, whose mean is the circular mean, in the unit of the angles.

    Raises
    ------
    LhmcError
        If the weights add up to 0.
    """
    low = ends[0]
    period = ends[1] - ends[0]
    radian = period / (2 * math.pi)  # in the unit of the angles
    cosines = [np.cos(chain / radian) for chain in chains]
    sines = [np.sin(chain / radian) for chain in chains]
    mean_cos = weighted_mean(cosines, weights)
    mean_sin = weighted_mean(sines, weights)
    mean_angle = low + (radian * math.atan2(mean_sin, mean_cos) - low) % period
    scale = radian / max(mean_cos * mean_cos + mean_sin * mean_sin, _MIN_SQUARED_RESULTANT)
    return [
        mean_angle + scale * (mean_cos * sin - mean_sin * cos)
        for cos, sin in zip(cosines, sines, strict=True)
    ]


def linearise_expression(
    expression: Expression,
    series: Mapping[str, Chains],
    fixed: Mapping[str, float],
    weights: Chains | None,
) -> tuple[list[np.ndarray], dict[str, float]]:
    """Return the linearised series of a function f(⟨a⟩, ⟨b⟩, …) of means, and its gradient.

    The fluctuation of f is Σ ∂f/∂a (a − ⟨a⟩).

    Parameters
    ----------
    expression
        The function.
    series
        The chains of each measured quantity, by its name in the expression.
    fixed
        The values of the other names, which have no error.
    weights
        The weight of each point, in arrays like the chains, or None.

    Returns
    -------
    chains : list of numpy.ndarray
        Chains of the same lengths as those given, whose mean is the value of f.
    gradient : dict of str to float
        ∂f/∂a for each name that stands for its mean, as it does outside mean(), var() and sd().

    Raises
    ------
    UndefinedAtMeans
        If f or its gradient is not finite at the means.
    LhmcError
        If the series differ in length, or if the weights add up to 0.
    """
    shapes = {tuple(map(len, chains)) for chains in series.values()}
    if len(shapes) > 1:
        raise LhmcError(f"{', '.join(series)} differ in length, so they were not measured together")
    columns = {name: np.concatenate(chains) for name, chains in series.items()}
    joined_weights = None if weights is None else [np.concatenate(weights)]

    def mean(column: np.ndarray) -> float:
        return weighted_mean([column], joined_weights)

    value, terms = expression.linearise(columns, fixed, mean)
    if math.isnan(value):
        means = [f"{name} = {mean(column):.6g}" for name, column in columns.items()]
        where = ", ".join(means[:_MAX_QUOTED_MEANS]) + ", …" * (len(means) > _MAX_QUOTED_MEANS)
        raise UndefinedAtMeans(f"'{expression.text}' or its slope is not finite at {where}")
    chain_lengths = shapes.pop()
    linearised = np.full(sum(chain_lengths), value)
    for derivative, column in terms.values():
        linearised += derivative * (column - mean(column))
    gradient = {key: derivative for key, (derivative, _) in terms.items() if isinstance(key, str)}
    return np.split(linearised, np.cumsum(chain_lengths)[:-1]), gradient


def check_reweighting(
    expression: Expression,
    series: Mapping[str, Chains],
    fixed: Mapping[str, float],
    weights: Chains | None,
) -> str | None:
    """Check that no reweighting within an expression lets a few rows carry all the weight.

    An expression reweights if it has a form such as mean(x*exp(-dS))/mean(exp(-dS)).

    Parameters
    ----------
    expression
        A function of means.
    series
        The chains of each measured quantity, by its name in the expression.
    fixed
        The values of the other names.
    weights
        The weight of each point, or None. They multiply those in the expression.

    Returns
    -------
    str or None
        A sentence that explains what is wrong, or None if all is well.
    """
    columns = {name: np.concatenate(chains) for name, chains in series.items()}
    first_series = next(iter(series.values()))
    chain_boundaries = np.cumsum([len(chain) for chain in first_series])[:-1]
    for factors in expression.reweighting_factors({**fixed, **columns}):
        with suppress(LhmcError):  # weights that add up to 0 reweight nothing
            total_weights = factors if weights is None else factors * np.concatenate(weights)
            if warning := check_weights(np.split(total_weights, chain_boundaries)):
                return warning
    return None


@public
def derive(
    expression: str,
    data: Mapping[str, np.ndarray | Sequence],
    *,
    weights: np.ndarray | Sequence | None = None,
    method: str = "ar",
    diagnose: bool = False,
    tau_exp: float | None = None,
) -> Estimate:
    """Estimate a function of the means of several series that were measured together.

    The function is linearised about the means, so its error allows for the correlation between the
    series as well as for their autocorrelation. That is right as long as the errors are small
    beside the curvature of the function.

    Parameters
    ----------
    expression : str
        The function, such as "1 - mag4/(3*mag2**2)". A name stands for the mean of that series.
        Within mean(), var() and sd() it stands for each measurement, as in "var(abs(M))". The
        expression may use numbers, pi, e, ``+ - * / **``, sqrt, exp, log, log2, log10, abs, and the
        circular and hyperbolic functions and their inverses. It is never run as code.
    data : mapping or pandas.DataFrame
        The series by name. Each is one chain or several, in any form that ``estimate`` takes. Those
        that the expression uses must have chains of the same lengths.
    weights : array_like, optional
        One weight for each measurement, in the same form as a series. Every mean is then ⟨wx⟩/⟨w⟩.
        Weights may have either sign.
    method : {"ar", "gamma", "binning"}
        The estimator of the autocorrelation, as for ``estimate``.
    diagnose : bool
        Whether to compute ``A_upper`` and ``rhat`` too.
    tau_exp : float, optional
        The slowest time scale of the chain, in points, for ``A_upper``. It implies ``diagnose``.

    Returns
    -------
    Estimate
        Its ``mean`` and ``mean_err`` are the value of the function and its error, and its ``A`` is
        that of the linearised series. It has the flag "weights" if a few measurements carry all the
        weight, whether from ``weights`` or from a reweighting within the expression.

    Raises
    ------
    LhmcError
        If the expression is malformed, uses an unknown name or no series at all, or is not finite
        at the means; if the series or the weights differ in length; if the weights add up to 0; or
        for any of the reasons that ``estimate`` has.
    """
    if not hasattr(data, "keys"):
        raise LhmcError("the data must be a mapping from names to series, or a DataFrame")
    function = Expression(expression)
    key_of_column = {str(key): key for key in data.keys()}  # noqa: SIM118
    series = {
        name: as_chains(data[key_of_column[column]])
        for name, column in function.match_columns(list(key_of_column)).items()
    }
    weight_chains = None if weights is None else as_chains(weights)
    if weight_chains:
        weight_lengths = list(map(len, weight_chains))
        if any(list(map(len, chains)) != weight_lengths for chains in series.values()):
            raise LhmcError("there must be one weight for each measurement")
    linearised, _ = linearise_expression(function, series, fixed={}, weights=weight_chains)
    sample = PreparedSeries.from_chains(linearised, places=None, weights=weight_chains)
    [function_estimate] = estimate_many([sample], method, diagnose, tau_exp)
    if warning := check_reweighting(function, series, fixed={}, weights=weight_chains):
        return replace(function_estimate, flags=function_estimate.flags | {"weights": warning})
    return function_estimate
