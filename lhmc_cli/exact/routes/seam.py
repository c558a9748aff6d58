"""Observables that are spread over a large torus under lex, from L = inf and the seams.

A seam is where a sweep wraps round, so that the edges across it run against the order. Nothing else
tells the torus from the infinite lattice, up to terms that fall exponentially with L. So the
covariance for each site is linear in each 1/L_μ. docs/methods.md has the derivation.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, product

import numpy as np

from lhmc_cli.exact.covariance import Covariance, Known
from lhmc_cli.exact.forms import Quadratic
from lhmc_cli.exact.limits import Route, Task
from lhmc_cli.exact.routes import sweeps, zone_integral
from lhmc_cli.exact.zone import slicing
from lhmc_cli.exact.zone.profile import MAX_REACH, profile
from lhmc_cli.exact.zone.refine import TOLERANCE, converged
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.runs import Run

_E_FOLDS = 21  # by which a term must have fallen, to leave 9 digits
_GROWTH = 1.2  # from one small lattice to the next
_LEAST = 5  # sites that a small lattice has beyond the range
_GAIN = 2  # how many times longer the lattice itself must be, to be worth several small ones
_COMPILED = 0.5  # seconds to start their kernel


def _past_the_wrap(run: Run, extent: int) -> bool:
    """Whether nothing is felt round the torus: neither the field's correlation, which falls by
    exp(−2 asinh(m/2)) at each site, nor a change that a sweep hands on with the factor t.
    """
    rate = min(2 * math.asinh(run.mass / 2), *(-math.log(run.hop(z)) for z in run.zetas))
    return extent > 0 and rate * extent >= _E_FOLDS + 3 * math.log(extent)


def _range(run: Run) -> float:
    """About the distance at which one seam no longer sees the next. It only guides the work."""
    gap = sum(zeta.gap for zeta in run.zetas) / len(run.zetas)
    return 0.6 * _E_FOLDS / min(gap * math.sqrt(run.lattice.d), run.mass)


def options(run: Run, form: Quadratic, task: Task) -> list[Route]:
    shape, d = run.lattice.shape, run.lattice.d
    local = form.extensive and form.table is None and not form.points(run.lattice)
    if run.scheme.kind != "lex" or task.spectral or not (local and run.ergodic):
        return []
    nearest: dict[tuple[int, ...], float] = {}
    for r, weight in form.corr.items():
        own = tuple((x + n // 2) % n - n // 2 for x, n in zip(r, shape, strict=True))
        nearest[own] = nearest.get(own, 0) + weight
    form = replace(form, corr=nearest)
    reach = max((abs(x) for r in nearest for x in r), default=0)
    if task.kind == "sum" and reach <= MAX_REACH and d <= zone_integral.MAX_DIM:
        K = profile(run, form)
        if slicing.applies(run, K) and all(_past_the_wrap(run, n - 2 * reach) for n in shape):
            seconds = d * d / 4 + slicing.seconds(run, K, min(max(shape), 4 * _range(run)))
            return [("seam", (seconds, 0), partial(_summed, run, form, task))]
    first = 2 * reach + _LEAST + math.ceil(_range(run))
    if max(shape) <= _GAIN * first:
        return []
    seconds, size = sweeps.cost(_within(run, first * _GROWTH**2), form, task)
    lattices = 2 ** sum(n > first for n in shape)
    return [
        (
            "seam",
            (_COMPILED + 2 * lattices * seconds, size),
            partial(_fitted, run, form, task, first),
        )
    ]


def _summed(run: Run, form: Quadratic, task: Task) -> Covariance:
    """A torus under lex is one block of local-lex."""
    K, volume = profile(run, form), float(run.lattice.volume)
    site = zone_integral.sliced(run, K, run.lattice.shape, task)
    scale = volume if form.energy else 1 / volume
    return Known(np.array([scale * site.variance()]), scale * site.total())


def _within(run: Run, side: float) -> Run:
    shape = tuple(min(n, math.ceil(side)) for n in run.lattice.shape)
    return replace(run, lattice=Lattice(run.lattice.d, shape))


def _fitted(run: Run, form: Quadratic, task: Task, first: int) -> Covariance:
    """From ever larger pairs of small extents, until two results agree."""

    @cache
    def scaled_up(shape: tuple[int, ...]) -> np.ndarray:
        """The lags and the total, with the same K_p as on the large lattice."""
        small = replace(run, lattice=Lattice(run.lattice.d, shape))
        share = small.lattice.volume / run.lattice.volume
        own = replace(form, corr={r: weight * share for r, weight in form.corr.items()})
        task.allow(*sweeps.cost(small, own, task))
        part = sweeps.SweptQuadratic(small, own)
        return np.r_[part.lags(task.lags), part.total() if task.kind == "sum" else 0] / share

    def line(n: int, a: int, b: int) -> dict[int, float]:
        """The weights of two extents, for a line in 1/L."""
        weight = (1 / n - 1 / b) / (1 / a - 1 / b) if n > b else 0
        return {a: weight, b: 1 - weight} if weight else {n: 1.0}

    def levels() -> Iterator[tuple[Covariance, float]]:
        for k in count():
            a, b = (math.ceil(first * _GROWTH**j) for j in (k, k + 1))
            values = np.zeros(task.lags + 2)
            for corner in product(*(line(n, a, b).items() for n in run.lattice.shape)):
                shape, weights = zip(*corner, strict=True)
                values += math.prod(weights) * scaled_up(shape)
            yield Known(values[:-1], values[-1]), TOLERANCE

    return converged(levels(), task)
