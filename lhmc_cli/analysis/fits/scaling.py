"""Finite-size scaling: y = L^power f((x − xc) L^(1/ν)), with a spline f that is fitted too.

For given xc, ν and power the fit is linear in f. Its freedom is the one with the least AIC.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product

import numpy as np

from lhmc_cli.analysis.fits.fitting import LOW_P, Fit
from lhmc_cli.analysis.fits.noise import Noise, response_of
from lhmc_cli.analysis.series import as_numbers
from lhmc_cli.errors import LhmcError

PARAMETERS = ("xc", "nu", "power", "f0")
_SHAPE = PARAMETERS[:3]  # those in which the fit is not linear
_FREEDOMS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24)  # coefficients of f
_FIRST_FREEDOM = 6
_POINTS_EACH = 2  # at least, for a coefficient
_STARTS, _NUS, _REFINED = 9, (0.4, 0.7, 1.2, 2.5), 3
_NU_RANGE = 0.05, 20
_LARGE_RESIDUAL = 0.01


@dataclass(frozen=True)
class Collapse(Fit):
    """Where the data do not collapse, the errors are widened by √(χ²/dof)."""

    knots: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)

    def scaled(self, x: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The argument of f, and the factor before it."""
        return _scaled(self.values, x, size)

    def curve(self, x: np.ndarray | Sequence[float], size: np.ndarray | float = 1.0) -> np.ndarray:
        """With no size this is f itself."""
        u, factor = self.scaled(np.asarray(x, float), np.asarray(size, float))
        return factor * (_basis(u, self.knots, len(self.coefficients)) @ self.coefficients)


def _scaled(
    values: Mapping[str, float], x: np.ndarray, size: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return (x - values["xc"]) * size ** (1 / values["nu"]), size ** values["power"]


def _knots(u: np.ndarray, freedom: int) -> np.ndarray:
    degree = min(freedom - 1, 3)
    inner = np.quantile(u, np.linspace(0, 1, freedom - degree + 1))
    return np.r_[[inner[0]] * degree, inner, [inner[-1]] * degree]


def _basis(u: np.ndarray, knots: np.ndarray, freedom: int) -> np.ndarray:
    """1, and B-splines less their value at 0. So the first coefficient is f(0)."""
    from scipy.interpolate import BSpline

    splines = BSpline(knots, np.eye(freedom), min(freedom - 1, 3))(np.r_[0, u])
    return np.c_[np.ones(len(u)), (splines[1:] - splines[0])[:, 1:]]


class _Problem:
    def __init__(
        self,
        x: np.ndarray,
        size: np.ndarray,
        y: np.ndarray,
        sigma: np.ndarray,
        fix: Mapping[str, float],
    ) -> None:
        self.x, self.size, self.y, self.sigma, self.fix = x, size, y, sigma, fix
        self.free = [name for name in _SHAPE if name not in fix]

    def design(
        self, values: Mapping[str, float], freedom: int, knots: np.ndarray | None = None
    ) -> np.ndarray:
        u, factor = _scaled(values, self.x, self.size)
        basis = _basis(u, _knots(u, freedom) if knots is None else knots, freedom)
        return basis * (factor / self.sigma)[:, None]

    def linear(self, values: Mapping[str, float], freedom: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients of f, and the weighted residuals."""
        design, target = self.design(values, freedom), self.y / self.sigma
        held = [self.fix["f0"]] if "f0" in self.fix else []
        rest = target - design[:, : len(held)] @ held
        coefficients = np.r_[held, np.linalg.lstsq(design[:, len(held) :], rest, rcond=None)[0]]
        return coefficients, target - design @ coefficients

    def chi2(self, values: Mapping[str, float], freedom: int) -> float:
        return float(np.sum(self.linear(values, freedom)[1] ** 2))

    def starts(self) -> list[dict[str, float]]:
        """At each xc, the power is the slope of ln|y| against ln L there."""
        sizes, found = np.unique(self.size), []
        for xc, nu in product(np.quantile(self.x, np.linspace(0.05, 0.95, _STARTS)), _NUS):
            own = (self.size == size for size in sizes)
            there = np.abs([np.interp(xc, self.x[rows], self.y[rows]) for rows in own])
            power = np.polyfit(np.log(sizes), np.log(there), 1)[0] if there.all() else 0.0
            found.append({"xc": xc, "nu": nu, "power": float(np.clip(power, -8, 8)), **self.fix})
        return found

    def refined(self, start: dict[str, float], freedom: int) -> dict[str, float]:
        from scipy.optimize import least_squares

        span = np.ptp(self.x)
        limits = {
            "xc": (self.x.min() - span, self.x.max() + span),
            "nu": _NU_RANGE,
            "power": (-12, 12),
        }
        units = np.array([span if name == "xc" else 1 for name in self.free])
        origin = np.array([start[name] for name in self.free])

        def at(offsets: np.ndarray) -> dict[str, float]:
            return start | dict(zip(self.free, (origin + units * offsets).tolist(), strict=True))

        if not self.free:
            return start
        bounds = (np.transpose([limits[name] for name in self.free]) - origin) / units
        found = least_squares(
            lambda own: self.linear(at(own), freedom)[1],
            0 * origin,
            bounds=bounds,
            method="dogbox",
            max_nfev=60,
        )
        return at(found.x)

    def jacobian(
        self, values: dict[str, float], knots: np.ndarray, coefficients: np.ndarray
    ) -> np.ndarray:
        """By the free ones of PARAMETERS, and then by the rest of f."""
        freedom, columns = len(coefficients), []
        for name in self.free:
            step = 1e-6 * (np.ptp(self.x) if name == "xc" else 1)
            up, down = (
                self.design(values | {name: values[name] + h}, freedom, knots)
                for h in (step, -step)
            )
            columns.append((up - down) @ coefficients / (2 * step))
        return np.column_stack(
            [*columns, self.design(values, freedom, knots)[:, "f0" in self.fix :]]
        )


def _check(
    x: np.ndarray, size: np.ndarray, y: np.ndarray, sigma: np.ndarray, fix: Mapping[str, float]
) -> None:
    if unknown := set(fix) - set(PARAMETERS):
        raise LhmcError(f"scaling has no parameter {min(unknown)}; it has {', '.join(PARAMETERS)}")
    if not (x.ndim == 1 and x.shape == size.shape == y.shape == sigma.shape):
        raise LhmcError("x, the sizes, y and the errors must be lists of equal length")
    if not (np.isfinite([x, size, y, sigma]).all() and np.all(size > 0) and np.all(sigma > 0)):
        raise LhmcError("the data must be finite, with sizes and errors above 0")
    if not _NU_RANGE[0] <= fix.get("nu", 1) <= _NU_RANGE[1]:
        raise LhmcError(f"nu must lie between {_NU_RANGE[0]} and {_NU_RANGE[1]}")
    if len(set(size)) < 2 or len(set(x)) < 2 or len(x) < 7 - len(fix):
        raise LhmcError(
            f"too few points: a collapse needs {7 - len(fix)} from two sizes and two abscissas, "
            f"and there are {len(x)} from {len(set(size))} and {len(set(x))}"
        )


def collapse(
    x: np.ndarray | Sequence[float],
    size: np.ndarray | Sequence[float],
    y: np.ndarray | Sequence[float],
    yerr: np.ndarray | Sequence[float] | None = None,
    *,
    fix: Mapping[str, float] | None = None,
) -> Collapse:
    """The critical point ``xc``, ``nu``, the ``power`` of the size, and ``f0`` = f(0)."""
    x, size, y, held = as_numbers(x), as_numbers(size), as_numbers(y), dict(fix or {})
    sigma = np.full(y.shape, np.std(y) or 1.0) if yerr is None else as_numbers(yerr)
    _check(x, size, y, sigma, held)
    order, n = np.argsort(x), len(x)
    problem = _Problem(x[order], size[order], y[order], sigma[order], held)
    most = max(2, min(n // _POINTS_EACH, n - len(problem.free) - 2))

    def score(values: dict[str, float], freedom: int) -> float:
        chi2 = problem.chi2(values, freedom)
        return 2 * freedom + (n * math.log(max(chi2, 1e-28)) if yerr is None else chi2)

    try:
        first = min(_FIRST_FREEDOM, most)
        starts = sorted(problem.starts(), key=lambda own: score(own, first))[:_REFINED]
        start = min(
            (problem.refined(own, first) for own in starts), key=lambda own: score(own, first)
        )
        tried = {k: problem.refined(start, k) for k in _FREEDOMS if k <= most}
        freedom = min(tried, key=lambda k: score(tried[k], k))
    except (ValueError, np.linalg.LinAlgError):  # as when knots coincide
        raise LhmcError("the data do not determine a collapse; give more abscissas") from None
    values = tried[freedom]
    coefficients, chi2 = problem.linear(values, freedom)[0], problem.chi2(values, freedom)
    knots = _knots(_scaled(values, x, size)[0], freedom)
    jacobian = problem.jacobian(values, knots, coefficients)
    if (response := response_of(jacobian)) is None or values["nu"] in _NU_RANGE:
        raise LhmcError(
            "the data do not determine a collapse; --fix a parameter, or give more sizes"
        )
    dof, noise = n - jacobian.shape[1], Noise(sigma)
    p_value = math.nan if yerr is None else noise.p_value(jacobian, chi2)
    adequate = math.sqrt(chi2 / dof) <= _LARGE_RESIDUAL if yerr is None else p_value >= LOW_P
    spread = noise.errors(response, chi2) * (
        1 if adequate and yerr is not None else math.sqrt(chi2 / dof)
    )
    free = [name for name in PARAMETERS if name not in held]
    errors = dict.fromkeys(PARAMETERS, 0.0) | dict(zip(free, spread.tolist(), strict=False))
    return Collapse(
        "scaling",
        {name: float(values[name]) for name in _SHAPE} | {"f0": float(coefficients[0])},
        errors,
        chi2 * (sigma[0] ** 2 if yerr is None else 1),
        dof,
        p_value,
        yerr is not None,
        adequate,
        score(values, freedom),
        knots=knots,
        coefficients=coefficients,
    )
