"""The mass in a correlator: between neighbouring points, and where one state is enough to fit."""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from lhmc_cli.analysis.fits.fitting import fitted, state, state_slope
from lhmc_cli.analysis.fits.noise import Noise, response_of
from lhmc_cli.errors import LhmcError

_GAPS = np.geomspace(0.08, 3, 20)  # between the two states, in inverse spacings of the points
_SEEN = 3.5  # errors by which a second state must stand out, at the best of those gaps
_TWO_ENOUGH = 0.02  # the p-value from which two states describe the points
_BIAS = 0.2  # errors by which the second state may shift the mass
_SPOILT = 1.0  # the same, in the last points, past which there is no plateau
_FEWEST, _SIGNAL = 4, 3  # distances that are left to fit, before a point is so few errors from 0
_ITERATIONS = 6


def effective_masses(
    t: np.ndarray, y: np.ndarray, noise: Noise | None, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mass of the one state through each point and the next, and its error; nan if none is."""
    from scipy.optimize import brentq

    masses, errors = np.full((2, len(t) - 1), np.nan)
    for i in np.flatnonzero((y[1:] * y[:-1] > 0) & (np.diff(t) > 0)):
        pair, fall = t[i : i + 2], math.log(y[i] / y[i + 1])

        def excess(mass: float, pair: np.ndarray = pair, fall: float = fall) -> float:
            logs = np.logaddexp(-mass * pair, -mass * (period - pair))
            return float(logs[0] - logs[1] - fall)

        top = (abs(fall) + 1) / abs(np.diff(_distances(pair, period))[0] or math.nan)
        if period < math.inf and not excess(0) * excess(top if top > 0 else 0) < 0:
            continue
        masses[i] = brentq(excess, 0, top) if period < math.inf else fall / (pair[1] - pair[0])
        if noise:
            slopes = state_slope(pair, masses[i], period) / state(pair, masses[i], period)
            a, b = noise.sigma[i : i + 2] / y[i : i + 2]
            together = 0 if noise.correlation is None else noise.correlation[i, i + 1]
            errors[i] = math.sqrt(max(a * a + b * b - 2 * together * a * b, 0)) / abs(
                np.diff(slopes)[0]
            )
    return masses, errors


def _distances(t: np.ndarray, period: float) -> np.ndarray:
    return np.minimum(t, period - t)


class _TwoStates(NamedTuple):
    chi2: float
    p_value: float
    second: np.ndarray  # its part in every point, fitted or not


class _Stretch:
    """Some of the points, with the amplitude and the mass of one state through them."""

    def __init__(self, t: np.ndarray, y: np.ndarray, noise: Noise, period: float) -> None:
        self.t, self.y, self.noise, self.period = t, y, noise, period
        model = "cosh" if period < math.inf else "exp"
        self.amplitude, scale = fitted(t, y, noise, model, {}, period).values.values()
        self.mass = scale if period < math.inf else 1 / scale

    def _pull_of(self, column: int, values: np.ndarray, *others: np.ndarray) -> float:
        """How many errors these values move a parameter: amplitude, mass, or one of ``others``."""
        first = state(self.t, self.mass, self.period)
        slope = self.amplitude * state_slope(self.t, self.mass, self.period)
        jacobian = self.noise.weighted(np.column_stack([first, slope, *others]))
        if (response := response_of(jacobian)) is None:
            return 0.0
        error = self.noise.errors(response, len(self.t) - len(response))[column]
        return abs(response[column] @ self.noise.weighted(values)) / error

    def shift_by(self, values: np.ndarray) -> float:
        return self._pull_of(1, values)

    def significance(self, gap: float) -> float:
        """Of a second state, by the score test."""
        left = self.y - self.amplitude * state(self.t, self.mass, self.period)
        return self._pull_of(2, left, state(self.t, self.mass + gap, self.period))

    def two_states(self, gap: float, every: np.ndarray) -> _TwoStates:
        """By Gauss and Newton's method, at a fixed gap."""
        t, period, failed = self.t, self.period, _TwoStates(math.inf, 0, every)
        amplitude, mass, other = self.amplitude, self.mass, 0.0
        for _ in range(_ITERATIONS):
            first, second = state(t, mass, period), state(t, mass + gap, period)
            slope = amplitude * state_slope(t, mass, period)
            slope += other * state_slope(t, mass + gap, period)
            jacobian = self.noise.weighted(np.c_[first, slope, second])
            residuals = self.noise.weighted(self.y - amplitude * first - other * second)
            if (response := response_of(jacobian)) is None:
                return failed
            step = response @ residuals
            amplitude, mass, other = amplitude + step[0], mass + step[1], other + step[2]
        chi2 = float(np.sum((residuals - jacobian @ step) ** 2))
        if not (math.isfinite(chi2) and mass > 0):
            return failed
        p_value = self.noise.p_value(jacobian, chi2)
        return _TwoStates(chi2, p_value, other * state(every, mass + gap, period))


class Plateau(NamedTuple):
    keep: np.ndarray
    reached: bool  # if not, these are the last points that could be fitted


def plateau(t: np.ndarray, y: np.ndarray, noise: Noise, period: float) -> Plateau:
    """The points in which the excited states have died out.

    A second state is fitted from the first distance at which two are enough. The plateau starts
    where that state no longer shifts the mass. So it does not hang on the χ² of the final fit.
    """
    distances = _distances(t, period)
    lost = distances[np.abs(y) < _SIGNAL * noise.sigma].min(initial=math.inf)
    starts = np.unique(distances[distances < lost])[: 1 - _FEWEST]
    if len(starts) < 2:
        return Plateau(np.ones(len(t), bool), True)
    gaps, choices = _GAPS / np.diff(starts).min(), [distances >= start for start in starts]

    def stretch(keep: np.ndarray, values: np.ndarray) -> _Stretch:
        return _Stretch(t[keep], values[keep], noise.take(keep), period)

    usable = choices[0]
    with np.errstate(all="ignore"), suppress(LhmcError):  # from where one state fits no longer
        for i, keep in enumerate(choices):
            own, usable = stretch(keep, y), keep
            if max(map(own.significance, gaps)) < _SEEN:
                return Plateau(choices[min(i + bool(i), len(choices) - 1)], True)
            best = min((own.two_states(gap, t) for gap in gaps), key=lambda two: two.chi2)
            for later in choices[i:] if best.p_value > _TWO_ENOUGH else ():
                shift, usable = stretch(later, y - best.second).shift_by(best.second[later]), later
                if shift < _BIAS or later is choices[-1]:
                    return Plateau(later, shift < _SPOILT)
    return Plateau(usable, False)
