"""Exact autocorrelations of free fields, and their update matrices.

In a free field a sweep is a linear map plus Gaussian noise, so the autocorrelation C(t) of an
observable can be computed and need not be measured. Each way of doing so is called a route, and
docs/explanations/methods.md describes them. ``plan.py`` chooses the route, ``covariance.py`` has
the interface that all routes share, and ``results.py`` normalises what they give.
"""

from lhmc_cli.exact.covariance import Poles
from lhmc_cli.exact.optimum import best
from lhmc_cli.exact.results import autocorrelation, exponential_time, integrated, poles
from lhmc_cli.exact.sampler import LinearSampler

__all__ = [
    "LinearSampler",
    "Poles",
    "autocorrelation",
    "best",
    "exponential_time",
    "integrated",
    "poles",
]
