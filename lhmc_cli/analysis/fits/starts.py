"""Starting values for a formula of which nothing is known but the scales of its data."""

import math
from dataclasses import replace

import numpy as np

from lhmc_cli.analysis.fits.inputs import Data
from lhmc_cli.analysis.fits.least_squares import Problem, Solution

_DRAWS_EACH = 150  # random starts, for each parameter past the first
_ROUNDS, _REFINED = 2, 6  # of one parameter at a time; and the starts that are followed downhill
_ROUGH = 1e-6  # the tolerance of that
_PLACES = 40  # along a variable
_FREQUENCIES = 400
_ALIKE = 1e-5  # relative difference in χ²


def _candidates(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """What a parameter may be: a pure number, a length, a rate or a height; then, more finely, a
    place or a frequency. The plainest come first.
    """
    numbers = [1, 2, 0.5, 3, 1.5, 0.25, 4, 0.1, 6, 10, 0.03, 30, 0.01, 100, 1e-3, 1e3]
    coarse, fine = [np.array(numbers), data.unit * np.array([1, 1.2, 2, 0.5, 0.1])], []
    for own in (data.x, *data.columns.values()):
        distinct = np.unique(own)
        if len(distinct) < 2:
            continue
        span, gap = np.ptp(own), np.median(np.diff(distinct))
        lengths = np.geomspace(max(gap / 4, span / 1000), 10 * np.abs(own).max(), 14)
        places = np.quantile(own, np.linspace(0, 1, _PLACES))
        coarse += [lengths, 1 / lengths, lengths[::3] ** -2, places[2::5]]
        waves = np.arange(1, min(2 * span / gap, _FREQUENCIES)) / (4 * span)
        outside = np.r_[distinct[0] - lengths[:10], distinct[-1] + lengths[:10]]
        fine += [places, outside, 2 * math.pi * waves, waves, 1 / waves]
    signed = np.concatenate([*coarse, -np.concatenate(coarse)])
    return signed, np.concatenate([signed, *fine])


def searched(
    problem: Problem, start: np.ndarray, sought: list[np.ndarray], data: Data
) -> np.ndarray:
    """The best values that are found. Each of ``sought`` lists the places of one parameter."""
    coarse, fine = _candidates(data)

    def having(values: np.ndarray, places: np.ndarray, value: float) -> np.ndarray:
        values = values.copy()
        values[places] = value
        return values

    def best_of(trials: list[np.ndarray]) -> list[Solution]:
        costs = np.array([problem.cost(own) for own in trials])
        order = np.argsort(costs, kind="stable")[:_REFINED]
        return [problem.solve(trials[i], _ROUGH) for i in order if math.isfinite(costs[i])]

    for places in sought:
        start = having(start, places, 1.0)
    rng, draws = np.random.default_rng(0), [start]
    for _ in range(_DRAWS_EACH * (len(sought) - 1)):
        pool = coarse[: len(coarse) // 2] if rng.random() < 0.5 else coarse
        values = start
        for places in sought:
            values = having(values, places, rng.choice(pool))
        draws.append(values)
    found = best_of(draws)
    for _ in range(_ROUNDS if len(sought) > 1 else 1):
        for places in sought:
            centre = _plainest(found, sought).values if found else start
            found += best_of([having(centre, places, value) for value in fine])
    if not found:
        return start
    best = _plainest(found, sought)
    for places in sought:  # a sign that does not matter, as of a width, is positive
        flipped = having(best.values, places, abs(best.values[places[0]]))
        if problem.cost(flipped) <= best.cost * (1 + _ALIKE):
            best = replace(best, values=flipped)
    return best.values


def _plainest(found: list[Solution], sought: list[np.ndarray]) -> Solution:
    """Of those that fit alike, as a frequency's aliases do, the one with the smallest numbers."""
    least = min(own.cost for own in found)
    alike = [own for own in found if own.cost <= least * (1 + _ALIKE)]
    return min(alike, key=lambda own: sum(abs(own.values[places[0]]) for places in sought))
