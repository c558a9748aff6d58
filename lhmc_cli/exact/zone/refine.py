"""Ever finer quadrature rules, until two agree."""

from collections.abc import Iterator

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance
from lhmc_cli.exact.limits import Task

TOLERANCE = 2e-9
FINITE = "try a finite L, or a larger m"


def converged(levels: Iterator[tuple[Covariance, float]], task: Task) -> Covariance:
    """The first of ever finer rules that agrees with the one before, to its own tolerance."""
    previous = None
    for level, tolerance in levels:
        values = level.lags(task.lags)
        scale = np.full(len(values), values[0])
        if task.kind == "sum":
            total = level.total()
            values, scale = np.r_[values, total], np.r_[scale, max(abs(total), 1e-3 * values[0])]
        if previous is not None and np.all(np.abs(values - previous) <= tolerance * scale):
            return _Known(values[: task.lags + 1], values[-1])
        previous = values
    raise Refused(f"the integral over the zone did not converge to 8 digits; {FINITE}")


class _Known(Covariance):
    def __init__(self, lags: np.ndarray, total: float) -> None:
        self._lags, self._total = lags, total

    def lags(self, n: int) -> np.ndarray:
        return self._lags[: n + 1]

    def total(self) -> float:
        return self._total
