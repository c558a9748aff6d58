"""The tail of a weighted sum of χ² variables, by inverting its generating function (Imhof, 1961).

The path goes through the saddle point, so a small tail keeps its relative accuracy.
"""

import math

import numpy as np

_STEP, _REACH = 0.04, 40  # of the trapezoidal rule along the path
_BEND = 0.5  # toward the right, where exp(−s x) falls


def weighted_chi2_tail(weights: np.ndarray, dofs: np.ndarray, x: float) -> float:
    """The chance that Σ weight · χ²(dof) exceeds x ≥ 0. Weights may have either sign."""
    from scipy.optimize import brentq

    top = weights.max()
    weights, x = weights / top, x / top

    def log_integrand(s: np.ndarray) -> np.ndarray:
        return -np.log1p(-2 * np.outer(s, weights)) @ dofs / 2 - s * x - np.log(s)

    def slope(s: float) -> float:
        return float(dofs @ (weights / (1 - 2 * s * weights))) - x - 1 / s

    first, pole = 1e-12, 0.5 - 1e-15
    if not slope(first) < 0 < slope(pole):
        return 0.0
    saddle = brentq(slope, first, pole, xtol=1e-18)
    curvature = 2 * dofs @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2
    width = 1 / math.sqrt(curvature)
    u = np.arange(_STEP / 2, _REACH, _STEP)
    path = saddle + width * (1j * np.sinh(u) + _BEND * (np.cosh(u) - 1))
    tangent = width * (1j * np.cosh(u) + _BEND * np.sinh(u))
    with np.errstate(under="ignore"):
        total = np.sum(np.exp(log_integrand(path)) * tangent).imag
    return float(np.clip(total * _STEP / math.pi, 0, 1))
