"""The mass between neighbouring points of a correlator."""

import math

import numpy as np

from lhmc_cli.analysis.fits.noise import Noise

_LIGHTEST = 1e-9  # over the heaviest mass that is tried


def _log_state(t: np.ndarray, mass: float, period: float, parity: int) -> np.ndarray:
    """ln |exp(−mass t) ± exp(−mass (T − t))|."""
    back = parity * np.exp(-mass * np.abs(period - 2 * t))
    return np.log1p(back) - mass * np.minimum(t, period - t)


def effective_masses(
    t: np.ndarray, y: np.ndarray, noise: Noise | None, period: float, parity: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The mass of the one state through each point and the next, and its error; nan if none is."""
    from scipy.optimize import brentq

    masses, errors = np.full((2, len(t) - 1), np.nan)
    distances = np.minimum(t, period - t)
    usable = (y[1:] * y[:-1] > 0) & (np.diff(t) > 0) & (np.diff(distances) != 0)
    if parity < 0:
        usable &= np.maximum(distances[1:], distances[:-1]) < period / 2
    for i in np.flatnonzero(usable):
        pair, fall = t[i : i + 2], math.log(y[i] / y[i + 1])
        step = distances[i + 1] - distances[i]

        def excess(mass: float, pair: np.ndarray = pair, fall: float = fall) -> float:
            return float(-np.diff(_log_state(pair, mass, period, parity))[0] - fall)

        masses[i], slope = fall / step, step
        if period < math.inf:
            top = (abs(fall) + 1) / abs(step)
            bottom = _LIGHTEST * top
            if not excess(bottom) * excess(top) < 0:
                masses[i] = math.nan
                continue
            masses[i], half = brentq(excess, bottom, top), period / 2 - distances[i : i + 2]
            slope = -np.diff(half * np.tanh(masses[i] * half) ** parity)[0]
        if noise:
            a, b = noise.sigma[i : i + 2] / y[i : i + 2]
            together = 0 if noise.correlation is None else noise.correlation[i, i + 1]
            errors[i] = math.sqrt(max(a * a + b * b - 2 * together * a * b, 0)) / abs(slope)
    return masses, errors
