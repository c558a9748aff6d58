"""The ζ that minimises A. There may be several minima, so a scan comes before any refinement."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused, public
from lhmc_cli.exact.limits import MAX_SECONDS, require_free
from lhmc_cli.exact.results import Target, integrated
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import Zeta

_STEP = 0.25  # in x = ln(ζ/(2 − ζ))
_GIVE_UP = 6  # stop going outwards once 2A + 1 is this many times the best seen
_GRID = 2**-7
_NOISE = 1e-12
_EVALUATIONS = 50  # about how many a search takes


def _zeta(x: float) -> Zeta:
    return Zeta.of(2 / (1 + math.exp(-x)))


@public
def best(run: Run, observable: Target = None, *, max_seconds: float = MAX_SECONDS) -> Run:
    """The run with ζ replaced by the one in (0, 2] that minimises A for this observable."""
    return search(run, observable, max_seconds, rounded=True)


def search(run: Run, observable: Target, max_seconds: float, rounded: bool) -> Run:
    """Unless ``rounded``, ζ keeps the digits by which checkpoints of format 1 know it."""
    from scipy.optimize import minimize_scalar

    require_free(run)
    target = run.observable(observable)
    tried: dict[Zeta, float] = {}

    def A(zeta: Zeta, share: float = 1 / 8) -> float:
        if zeta not in tried:
            candidate = replace(run, zetas=(zeta,))
            tried[zeta] = integrated(candidate, target, max_seconds=max_seconds * share)
            advance(1)
        return tried[zeta]

    with feedback.progress("searching zeta", _EVALUATIONS) as advance:
        try:
            A(_zeta(0), 1 / _EVALUATIONS)
        except Refused as refusal:
            raise Refused(
                f"best needs some {_EVALUATIONS} values of A; for each, {refusal}"
            ) from None
        try:
            at_two = A(Zeta.of(2))
        except Refused:
            at_two = math.inf
        scan = _scan(lambda x: A(_zeta(x)), at_two)
        for (low, left), (_, middle), (high, right) in zip(scan, scan[1:], scan[2:], strict=False):
            if middle <= min(left, right) and max(left, right) - middle > _NOISE * abs(middle):
                minimize_scalar(lambda x: A(_zeta(x)), bounds=(low, high), options={"xatol": 1e-8})
        found = inner = min(tried, key=tried.__getitem__)
        # A minimum at a named tuning, or at the end of the range, is given exactly.
        named = list(map(run.tuned, run.theory.tuning_names(run)))
        for zeta in [z for z in named if math.isclose(z.gap, found.gap, rel_tol=1e-2)]:
            if A(zeta) <= tried[found] + _NOISE * abs(tried[found]):
                found = zeta
        if at_two <= tried[found] + _NOISE * abs(tried[found]):
            found = Zeta.of(2)
        if rounded and found is inner and found.gap:
            found = _reproducible(lambda x: A(_zeta(x)), math.log(found.value / found.gap))
    return replace(run, zetas=(found,), tuning="best")


def _reproducible(A: Callable[[float], float], x: float) -> Zeta:
    """The minimum near x, in digits that do not depend on how BLAS rounds, since ζ seeds a chain.

    A search by values turns rounding of 1e-15 in A into 1e-7 in x. The root of the slope of a
    quartic through five points of a fixed grid moves by only 1e-12, and is then cut to 6 digits.
    """
    steps, centre, digits = np.arange(-2, 3), round(x / _GRID), 3
    with suppress(Refused):
        values = np.array([A(float(centre + step) * _GRID) for step in steps])
        slope = np.polynomial.Polynomial.fit(steps, values - values[2], 4).deriv()
        step = x / _GRID - centre
        if slope.deriv()(step) > 1e3 * _NOISE * abs(values[2]):
            step -= slope(step) / slope.deriv()(step)
            if abs((centre + step) * _GRID - x) < _GRID / 100:  # else A is not smooth here
                x, digits = (centre + step) * _GRID, 6
    nearer = Decimal(f"{2 / (1 + math.exp(abs(x))):.{digits}g}")  # ζ or 2 − ζ
    return Zeta.of(float(2 - nearer if x > 0 else nearer))


def _scan(A: Callable[[float], float], at_two: float) -> list[tuple[float, float]]:
    """(x, A) on a grid from ζ = 1 outwards, as far as a lower A is conceivable."""
    values = {0.0: A(0)}
    for step in (_STEP, -_STEP):
        for i in range(1, int(34 / _STEP)):
            try:
                values[i * step] = A(i * step)
            except Refused:
                # Past the route's limit, which does no harm unless the minimum lies beyond it.
                if values[(i - 1) * step] == min(at_two, *values.values()):
                    raise
                break
            if 2 * values[i * step] + 1 > _GIVE_UP * (2 * min(values.values()) + 1) + 1e-6:
                break
    return sorted(values.items())
