"""Update matrices and exact autocorrelations. The routes are described in docs/methods.md."""

from lhmc_cli.exact.covariance import Poles
from lhmc_cli.exact.optimum import best
from lhmc_cli.exact.results import autocorrelation, exponential_time, integrated, poles

__all__ = ["Poles", "autocorrelation", "best", "exponential_time", "integrated", "poles"]
