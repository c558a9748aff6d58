"""Ever finer quadrature rules, until two agree."""

from collections.abc import Iterator

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import Covariance, Known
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
            return Known(values[: task.lags + 1], values[-1])
        previous = values
    raise Refused(f"the integral over the zone did not converge to 8 digits; {FINITE}")
