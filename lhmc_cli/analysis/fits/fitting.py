"""The fit of a formula to one curve, or to several that share parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lhmc_cli.analysis.fits.inputs import Data, Known
from lhmc_cli.analysis.fits.least_squares import Priors, Problem, Solution
from lhmc_cli.analysis.fits.models import DECAYS, NAMED, Model, model_of
from lhmc_cli.analysis.fits.noise import Noise
from lhmc_cli.analysis.fits.starts import searched
from lhmc_cli.errors import LhmcError, Refused

LOW_P = 1e-3
MAX_PARAMETERS = 500
_LARGE_RESIDUAL = 0.01
_SEARCHED = 400  # points, from which a start is found
_SETTLED = 0.01  # errors by which one more step may move a parameter
_RESOLUTION = 1e-9  # of a value whose error is only rounding
_PROBE = 3  # errors from the best value, where χ² should have risen by the square of this


@dataclass(frozen=True)
class Fit:
    """Unless ``weighted``, ``chi2`` is the sum of squared residuals and the errors come from it.

    ``flags`` maps each doubt to its explanation.
    """

    model: str
    values: dict[str, float]
    errors: dict[str, float]
    chi2: float
    dof: int
    p_value: float
    weighted: bool
    adequate: bool
    score: float  # AIC: among fits of the same data, lower is better
    period: float = math.inf
    inverted: bool = False  # whether the weights were the inverse of a covariance
    flags: dict[str, str] = field(default_factory=dict, kw_only=True)

    def curve(self, x: np.ndarray | Sequence[float] | Mapping) -> np.ndarray:
        """At these abscissas; or for a formula of several variables, at a mapping of them."""
        given: Any = x if isinstance(x, Mapping) or hasattr(x, "columns") else {"x": x}
        columns = {name: np.asarray(given[name], float) for name in given}
        model = model_of(self.model, columns, self.period)
        if len(lacking := [name for name in model.parameters if name not in self.values]) > 1:
            raise LhmcError(f"the curve needs a mapping with {' and '.join(lacking)}")
        first = columns.get("x", next(iter(columns.values())))
        return model.at(columns | dict.fromkeys(lacking, first) | self.values, first)[0]


def concluded(model: str, data: Data, solution: Solution, period: float) -> tuple[Fit, float]:
    """How good a fit is, as yet with no parameters; and the factor that their errors need."""
    chi2, n, dof = solution.chi2, len(data.y), max(round(solution.spare), 1)
    parameters = n + solution.problem.priors.stated - solution.spare
    if data.noise is None:
        scatter = math.sqrt(chi2 / dof)
        adequate = bool(scatter <= _LARGE_RESIDUAL * np.std(data.y / data.unit) + 1e-9)
        score = n * math.log(max(chi2, 1e-28)) + 2 * parameters
        squares = chi2 * data.unit * data.unit
        return Fit(model, {}, {}, squares, dof, math.nan, False, adequate, score, period), scatter
    p_value, score, inverted = solution.p_value, chi2 + 2 * parameters, data.noise.inverted
    adequate = p_value >= LOW_P
    return Fit(model, {}, {}, chi2, dof, p_value, True, adequate, score, period, inverted), 1.0


class _Curves:
    """A model on several curves. Each has a copy of every parameter that is not shared."""

    def __init__(self, model: Model, data: Data, known: Known) -> None:
        self.model, self.data, self.known = model, data, known
        self.names: list[str] = []
        self.places: dict[str, np.ndarray] = {}  # of a parameter's value for each curve
        for name in model.parameters:
            copies = 1 if name in known.shared else data.curves
            self.places[name] = len(self.names) + np.arange(data.curves) % copies
            self.names += [name] * copies
        self.free = [name for name in model.parameters if name not in known.fix]
        self.linear = model.formula.linear_among(self.free)

    def problem(self, data: Data) -> Problem:
        stated = [i for i, name in enumerate(self.names) if name in self.known.prior]
        columns = {name: own[data.curve] for name, own in self.places.items()}
        n, rows = len(data.y), np.arange(len(data.y))

        def function(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            given = {name: values[own] for name, own in columns.items()}
            y, gradient = self.model.at({**data.columns, **given}, data.x, self.free)
            jacobian = np.zeros((n + len(stated), len(values)))
            for name, slope in gradient.items():
                jacobian[rows, columns[name]] = slope
            jacobian[range(n, len(jacobian)), stated] = 1
            return np.concatenate([y, values[stated]]), jacobian

        centres, widths = np.reshape([self.known.prior[self.names[i]] for i in stated], (-1, 2)).T
        free, linear = (np.isin(self.names, own) for own in (self.free, self.linear))
        priors = Priors(centres, widths, len(stated))
        return Problem(function, data.y, data.weights, free, linear, priors)

    def start(self) -> np.ndarray:
        known, data = self.known, self.data
        given = {name: own[0] for name, own in known.prior.items()} | {**known.guess, **known.fix}
        start = np.array([given.get(name, 0.0) for name in self.names], float)
        sought = [self.places[name] for name in self.free if name not in (*self.linear, *given)]
        if not sought:
            return start
        if scan := self.model.scan:
            problem, values = self.problem(data), scan.values(data.x)
            trials = np.tile(start, (len(values), 1))
            trials[:, sought[0]] = values[:, None]
            best = int(np.argmin([problem.cost(own) for own in trials]))
            if best in (0, len(values) - 1):
                raise LhmcError(f"the data fix no {scan.what}; try another model")
            return trials[best]
        if len(data.y) > _SEARCHED:
            drawn = np.random.default_rng(0).choice(len(data.y), _SEARCHED, replace=False)
            data = data.take(np.sort(drawn))
            data = replace(data, noise=data.noise and Noise(data.noise.sigma))
        return searched(self.problem(data), start, sought, data)


def _check(model: Model, data: Data, known: Known) -> None:
    data.check()
    known.check(model.name, model.parameters)
    if known.prior and data.noise is None:
        raise LhmcError("a prior needs data with errors, to be weighed against; give --yerr")
    unknown = [name for name in model.parameters if name not in {**known.fix, **known.prior}]
    free = sum(1 if name in known.shared else data.curves for name in unknown)
    if free > MAX_PARAMETERS:
        raise Refused(f"{free} parameters are past the limit of {MAX_PARAMETERS}; use --where")
    n, x, name = len(data.x), data.x, model.name
    places = len(set(zip(data.curve, x, *data.columns.values(), strict=True)))
    if n <= free or places < free:
        raise LhmcError(
            f"too few points: the model {name} needs {free + 1} with {free} different abscissas, "
            f"and there {'is' if n == 1 else 'are'} {n} with {places}; "
            "add rows, or --fix a parameter"
        )
    if name in NAMED and name not in ("linear", *DECAYS) and x.min() <= 0:
        raise LhmcError(f"the model {name} needs an abscissa above 0, not {x.min():g}; use --range")
    if name in DECAYS:
        check_decay(model, data, known)
    constant = np.ptp(data.y) <= 1e-13 * data.unit and data.y.any()
    if name == "power" and constant and not {"c0", "k"} & set(known.fix):
        raise LhmcError("the data are constant, so they fix no exponent k; try the model z")


def check_decay(model: Model, data: Data, known: Known) -> None:
    name, rate = model.name, model.parameters[1]
    if not data.y.any() or min(known.fix.get(rate, 1), known.guess.get(rate, 1)) <= 0:
        raise LhmcError(f"the model {name} needs data that are not all 0, and a {rate} above 0")
    if name != "exp" and not data.x.max() <= model.period:
        raise LhmcError(
            f"the model {name} needs a period of at least {data.x.max():g}; give --period T"
        )


def _check_solution(curves: _Curves, solution: Solution, errors: np.ndarray) -> None:
    model, names = curves.model.name, np.array(curves.names)
    if not solution.finite:
        at = ", ".join(
            f"{n} = {v:g}" for n, v in dict(zip(names, solution.values, strict=True)).items()
        )
        raise LhmcError(
            f"the model {model} is not finite at every point{f' for {at}' if at else ''}; "
            "check --range, --fix and --guess"
        )
    if len(loose := list(dict.fromkeys(names[solution.undetermined]))):
        raise LhmcError(
            f"the data do not determine {' and '.join(loose)} in the model {model}; "
            "check the names, or give --fix or --prior"
        )
    allowed = _SETTLED * errors + _RESOLUTION * np.abs(solution.values)
    gain = np.sum((solution.jacobian @ solution.step[solution.problem.free]) ** 2)
    if np.any(moving := np.abs(solution.step) > allowed) and gain > _RESOLUTION**2:
        name = names[np.argmax(moving * (2 - solution.problem.linear))]  # a nonlinear one first
        raise LhmcError(
            f"the fit of {model} does not converge, as {name} still moves; "
            f"give --guess {name}=VALUE, or --fix it"
        )


def _unfixed(curves: _Curves, solution: Solution, errors: np.ndarray, factor: float) -> dict:
    """The parameters for which χ² hardly rises on one side, so that their errors mean little."""
    problem, flags = solution.problem, {}
    plain = np.sqrt(np.diag(np.linalg.pinv(solution.jacobian.T @ solution.jacobian)))
    for i, own in zip(np.flatnonzero(problem.free).tolist(), plain * factor, strict=True):
        if problem.linear[i] or _PROBE**2 * errors[i] < abs(solution.values[i]):
            continue
        for side in (-1, 1):
            probe = solution.values.copy()
            probe[i] += side * _PROBE * own
            if problem.holding(i).solve(probe, 1e-4).cost - solution.cost < factor**2:
                flags[curves.names[i]] = "the data do not fix it, so its error is far too small"
    return flags


def fitted(data: Data, model: Model, known: Known) -> list[Fit]:
    """One for each curve, with the χ² of all."""
    _check(model, data, known)
    if model.scan and not data.y.any():  # no exponent can be seen in zero, and none is needed
        known = replace(known, fix=dict.fromkeys(model.parameters[-2:], 0.0) | dict(known.fix))
    curves = _Curves(model, data, known)
    solution = curves.problem(data).solve(curves.start())
    with np.errstate(all="ignore"):
        verdict, factor = concluded(model.name, data, solution, model.period)
        errors = factor * solution.errors()
        _check_solution(curves, solution, errors)
        flags = _unfixed(curves, solution, errors, factor) if factor > _RESOLUTION else {}

    def of(curve: int, numbers: np.ndarray) -> dict[str, float]:
        return {name: float(numbers[own[curve]]) for name, own in curves.places.items()}

    return [
        replace(verdict, values=of(k, solution.values), errors=of(k, errors), flags=flags)
        for k in range(data.curves)
    ]


def local_exponents(
    x: np.ndarray, y: np.ndarray, yerr: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """k in y ∝ x^−k between neighbouring points, and its error; nan where y changes sign."""
    with np.errstate(all="ignore"):
        span = np.log(x[1:] / x[:-1])
        k = -np.log(y[1:] / y[:-1]) / span
        relative = np.full(len(y), np.nan) if yerr is None else yerr / y
        error = np.hypot(relative[1:], relative[:-1]) / span
    return np.where(np.isfinite(k), k, np.nan), np.where(np.isfinite(k), error, np.nan)
