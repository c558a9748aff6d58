"""Least-squares fits that are linear in all parameters but one, which is found by a scan."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.fits.noise import Noise, response_of
from lhmc_cli.analysis.series import as_numbers
from lhmc_cli.errors import LhmcError

# The power of x that each coefficient multiplies, or the name of a free shape.
MODELS: dict[str, dict[str, int | str]] = {
    "1/L": {"c0": 0, "c1": -1},
    "1/L2": {"c0": 0, "c2": -2},
    "1/L+1/L2": {"c0": 0, "c1": -1, "c2": -2},
    "power": {"c0": 0, "c": "k"},
    "z": {"c": "z"},
    "linear": {"c0": 0, "c1": 1},
    "exp": {"c": "tau"},
    "cosh": {"amplitude": "mass"},
}
DECAYS = ("exp", "cosh")


class _Shape(NamedTuple):
    """A term with one parameter p: its value and its derivative, given x, p and the period; and
    the p to scan, given x.
    """

    term: Callable[[np.ndarray, float, float], np.ndarray]
    slope: Callable[[np.ndarray, float, float], np.ndarray]
    scan: Callable[[np.ndarray], np.ndarray]
    what: str


def state(t: np.ndarray, mass: float, period: float) -> np.ndarray:
    """Of unit amplitude, on a circle or on a line."""
    return np.exp(-mass * t) + (np.exp(-mass * (period - t)) if period < math.inf else 0)


def state_slope(t: np.ndarray, mass: float, period: float) -> np.ndarray:
    back = (period - t) * np.exp(-mass * (period - t)) if period < math.inf else 0
    return -t * np.exp(-mass * t) - back


def _decay_times(x: np.ndarray) -> np.ndarray:
    return (np.ptp(x) or 1) * np.geomspace(0.02 / len(x), 1e4, 300)


_POWER = _Shape(
    lambda x, k, _: x ** float(-k),
    lambda x, k, _: -np.log(x) * x ** float(-k),
    lambda x: np.arange(-12.05, 12.1, 0.1),
    "exponent within ±12",
)
_DECAY = _Shape(
    lambda x, tau, _: np.exp(-x / tau),
    lambda x, tau, _: x / tau**2 * np.exp(-x / tau),
    _decay_times,
    "decay time",
)
_STATE = _Shape(state, state_slope, lambda x: 1 / _decay_times(x)[::-5], "mass")
_SHAPES = {"k": _POWER, "z": _POWER, "tau": _DECAY, "mass": _STATE}
LOW_P = 1e-3
_LARGE_RESIDUAL = 0.01


def parameter_names(model: str) -> list[str]:
    if model not in MODELS:
        raise LhmcError(f"unknown model '{model}'; use {', '.join(MODELS)}")
    return [*MODELS[model], *(p for p in MODELS[model].values() if isinstance(p, str))]


def _powers(
    model: str, values: Mapping[str, float], x: np.ndarray, period: float
) -> dict[str, np.ndarray]:
    terms = MODELS[model].items()
    return {
        name: _SHAPES[p].term(x, values[p], period) if isinstance(p, str) else x ** float(p)
        for name, p in terms
    }


def model_curve(
    model: str, values: Mapping[str, float], x: np.ndarray, period: float = math.inf
) -> np.ndarray:
    terms = _powers(model, values, x, period).items()
    return np.sum([values[name] * term for name, term in terms], axis=0)


@dataclass(frozen=True)
class Fit:
    """Unless ``weighted``, ``chi2`` is the sum of squared residuals and the errors come from it."""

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

    def curve(self, x: np.ndarray | Sequence[float]) -> np.ndarray:
        return model_curve(self.model, self.values, np.asarray(x, float), self.period)


class _Problem:
    def __init__(
        self,
        model: str,
        x: np.ndarray,
        y: np.ndarray,
        noise: Noise,
        fix: Mapping[str, float],
        period: float,
    ) -> None:
        self.model, self.x, self.y, self.noise, self.fix = model, x, y, noise, fix
        self.period = period
        self.free = [name for name in parameter_names(model) if name not in fix]
        self.exponent = next((name for name in self.free if name not in MODELS[model]), None)

    def residuals(self, values: Mapping[str, float]) -> np.ndarray:
        return self.noise.weighted(self.y - model_curve(self.model, values, self.x, self.period))

    def jacobian(self, values: Mapping[str, float], names: list[str]) -> np.ndarray:
        columns = _powers(self.model, values, self.x, self.period)
        for name, p in MODELS[self.model].items():
            if isinstance(p, str):
                columns[p] = values[name] * _SHAPES[p].slope(self.x, values[p], self.period)
        return self.noise.weighted(np.array([columns[n] for n in names]).reshape(-1, len(self.x)).T)

    def improved(self, values: dict[str, float], names: list[str]) -> dict[str, float]:
        """One Gauss–Newton step, which is the solution if ``names`` are all coefficients."""
        J, residuals = self.jacobian(values, names), self.residuals(values)
        norms = np.abs(J).max(axis=0)
        if not (np.all(np.isfinite(J)) and np.all(np.isfinite(residuals)) and norms.all()):
            return values
        step = np.linalg.lstsq(J / norms, residuals, rcond=None)[0] / norms
        return {**values, **{name: values[name] + s for name, s in zip(names, step, strict=True)}}

    def chi2(self, values: Mapping[str, float]) -> float:
        return float(np.nan_to_num(np.sum(self.residuals(values) ** 2), nan=np.inf, posinf=np.inf))

    def solve(self) -> dict[str, float]:
        start = {name: self.fix.get(name, 0.0) for name in parameter_names(self.model)}
        values, exponent = start, self.exponent
        if exponent:
            from scipy.optimize import minimize_scalar

            def profile(k: float) -> dict[str, float]:
                return self.improved(
                    {**start, exponent: k}, [n for n in self.free if n != exponent]
                )

            scan = _SHAPES[exponent].scan(self.x)
            i = int(np.argmin([self.chi2(profile(k)) for k in scan]))
            if i in (0, len(scan) - 1):
                raise LhmcError(f"the data fix no {_SHAPES[exponent].what}; try another model")
            bounds, options = scan[[i - 1, i + 1]], {"xatol": 1e-12}
            found = minimize_scalar(lambda k: self.chi2(profile(k)), bounds=bounds, options=options)
            values = profile(found.x)
        for _ in range(6):
            better = self.improved(values, self.free)
            if self.chi2(better) <= self.chi2(values) * (1 + 1e-12):
                values = better
        return {name: float(value) for name, value in values.items()}

    def errors(self, values: Mapping[str, float]) -> np.ndarray:
        response, chi2 = response_of(self.jacobian(values, self.free)), self.chi2(values)
        if response is None or not math.isfinite(chi2):
            raise LhmcError(
                f"the data do not determine the model {self.model}; try another, or --fix"
            )
        return self.noise.errors(response, chi2)


def _check(model: str, x: np.ndarray, y: np.ndarray, sigma: np.ndarray, free: int) -> None:
    if not (x.ndim == 1 and x.shape == y.shape == sigma.shape):
        raise LhmcError("x, y and the errors must be lists of equal length")
    if not (np.all(np.isfinite(x)) and np.all(np.isfinite(y))):
        raise LhmcError("the data must be finite numbers; leave out the other rows")
    if not np.all((sigma > 0) & np.isfinite(sigma)):
        raise LhmcError("every error must be a finite number above 0")
    if len(x) <= free or len(set(x)) < free:
        raise LhmcError(
            f"too few points: the model {model} needs {free + 1} with {free} different abscissas, "
            f"and there {'is' if len(x) == 1 else 'are'} {len(x)} with {len(set(x))}; "
            "add rows, or --fix a parameter"
        )
    if model not in ("linear", *DECAYS) and x.min() <= 0:
        raise LhmcError(
            f"the model {model} needs an abscissa above 0, not {x.min():g}; use --range"
        )


def fit(
    x: np.ndarray | Sequence[float],
    y: np.ndarray | Sequence[float],
    yerr: np.ndarray | Sequence[float] | None = None,
    *,
    model: str = "1/L",
    fix: Mapping[str, float] | None = None,
    period: float = math.inf,
    covariance: np.ndarray | Sequence | None = None,
    covariance_dof: float = math.inf,
) -> Fit:
    """Fit y(x), weighted if ``yerr`` is given. A parameter in ``fix`` is held, with error 0.

    ``period`` is the T of the model cosh. A ``covariance`` takes the place of ``yerr``; if it is an
    estimate, ``covariance_dof`` is about the number of independent samples behind it.
    """
    x, y = as_numbers(x), as_numbers(y)
    noise = None if yerr is None else Noise(as_numbers(yerr))
    if covariance is not None:
        matrix = as_numbers(covariance)
        if matrix.shape != (y.size, y.size) or not np.all(matrix.diagonal() > 0):
            raise LhmcError("the covariance must have a row for each point, and a diagonal above 0")
        sigma = np.sqrt(matrix.diagonal())
        noise = Noise(sigma, matrix / np.outer(sigma, sigma), covariance_dof)
    if noise and noise.sigma.shape == y.shape:
        noise = noise.resolved(y)
    return fitted(x, y, noise, model, fix or {}, period)


def fitted(
    x: np.ndarray,
    y: np.ndarray,
    noise: Noise | None,
    model: str,
    fix: Mapping[str, float],
    period: float,
) -> Fit:
    names, held = parameter_names(model), dict(fix)
    if unknown := set(held) - set(names):
        raise LhmcError(
            f"the model {model} has no parameter {min(unknown)}; it has {', '.join(names)}"
        )
    # Without errors, a common one of the data's own size keeps any scale from underflowing.
    unit = float(np.abs(y).max(initial=0)) or 1.0
    used = noise or Noise(np.full(y.shape, unit))
    dof = y.size - len(names) + len(held)
    _check(model, x, y, used.sigma, len(names) - len(held))
    if model in DECAYS and (not y.any() or min(held.get("tau", 1), held.get("mass", 1)) <= 0):
        raise LhmcError(
            f"the model {model} needs data that are not all 0, and a {names[1]} above 0"
        )
    if model == "cosh" and not x.max() <= period < math.inf:
        raise LhmcError(f"the model cosh needs a period of at least {x.max():g}; give --period T")
    if not y.any():  # no exponent can be seen in zero, and none is needed
        held = {**{name: 0.0 for name in names if name not in MODELS[model]}, **held}
        held |= {"c": held.get("c", 0.0)} if "c" in names else {}
    if model == "power" and not {"c0", "k"} & set(held) and np.ptp(y) <= 1e-13 * unit:
        raise LhmcError("the data are constant, so they fix no exponent k; try the model z")
    problem = _Problem(model, x, y, used, held, period)
    with np.errstate(all="ignore"):
        values = problem.solve()
        chi2, spread = problem.chi2(values), problem.errors(values)
    parameters = len(x) - dof
    if noise is None:
        spread, p_value = spread * math.sqrt(chi2 / dof), math.nan
        adequate = math.sqrt(chi2 / dof) <= _LARGE_RESIDUAL * np.std(y / unit) + 1e-9
        score = len(x) * math.log(max(chi2, 1e-28)) + 2 * parameters
        chi2 *= unit * unit
    else:
        p_value = noise.p_value(problem.jacobian(values, problem.free), chi2)
        adequate, score = p_value >= LOW_P, chi2 + 2 * parameters
    errors = dict.fromkeys(names, 0.0) | dict(zip(problem.free, spread.tolist(), strict=True))
    return Fit(
        model,
        values,
        errors,
        chi2,
        dof,
        p_value,
        noise is not None,
        bool(adequate),
        score,
        period,
        used.inverted,
    )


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
