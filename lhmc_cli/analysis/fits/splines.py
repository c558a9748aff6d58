"""Least squares for a spline whose argument and factor depend on a few parameters."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

FREEDOMS = (2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 19, 24)  # coefficients of a spline
_CUBIC = 3
_EVALUATIONS = 60


def knots_of(u: np.ndarray, freedom: int) -> np.ndarray:
    """With as many points between each two."""
    degree = min(freedom - 1, _CUBIC)
    steps = np.arange(-degree, freedom + 1) / (freedom - degree)
    return np.interp(steps * (len(u) - 1), np.arange(len(u)), np.sort(u))


def basis(u: np.ndarray, knots: np.ndarray, freedom: int) -> np.ndarray:
    from scipy.interpolate import BSpline

    return BSpline.construct_fast(knots, np.eye(freedom), min(freedom - 1, _CUBIC))(u)


def anchored(u: np.ndarray, knots: np.ndarray, freedom: int) -> np.ndarray:
    """1, and B-splines less their value at 0. So the first coefficient is f(0)."""
    splines = basis(np.append(0.0, u), knots, freedom)
    columns = splines[1:] - splines[0]
    columns[:, 0] = 1
    return columns


@dataclass(frozen=True)
class SplineFit:
    """``design`` gives the columns that are fitted linearly, for some values and a freedom.

    Each of ``free`` has its unit and its two bounds. The first coefficients may be ``held``.
    """

    design: Callable[[Mapping[str, float], int], np.ndarray]
    y: np.ndarray
    sigma: np.ndarray
    free: Mapping[str, tuple[float, float, float]]
    held: list[float] = field(default_factory=list)
    prior: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def linear(self, values: Mapping[str, float], freedom: int) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients, and the weighted residuals of the points and then of the priors."""
        design, target = self.design(values, freedom) / self.sigma[:, None], self.y / self.sigma
        if not np.isfinite(design).all():
            raise ValueError("the spline's argument is not finite")
        count = len(self.held)
        rest = target - design[:, :count] @ self.held
        coefficients = np.append(self.held, np.linalg.lstsq(design[:, count:], rest, rcond=None)[0])
        pulls = [(centre - values[name]) / width for name, (centre, width) in self.prior.items()]
        return coefficients, np.append(target - design @ coefficients, pulls)

    def chi2(self, values: Mapping[str, float], freedom: int) -> float:
        return math.fsum(self.linear(values, freedom)[1] ** 2)

    def refined(
        self, start: dict[str, float], freedom: int, tolerance: float = 1e-8
    ) -> dict[str, float]:
        from scipy.optimize import least_squares

        if not self.free:
            return start
        units, low, high = np.transpose(list(self.free.values()))
        origin = np.clip([start[name] for name in self.free], low, high)

        def at(offsets: np.ndarray) -> dict[str, float]:
            return start | dict(zip(self.free, (origin + units * offsets).tolist(), strict=True))

        found = least_squares(
            lambda own: self.linear(at(own), freedom)[1],
            0 * origin,
            bounds=((low - origin) / units, (high - origin) / units),
            method="dogbox",
            max_nfev=_EVALUATIONS,
            ftol=tolerance,
        )
        return at(found.x)
