"""The real site-by-site update: noise, sweep kernels and chains."""

from lhmc_cli.simulate.best import pilot_best
from lhmc_cli.simulate.series import simulate

__all__ = ["pilot_best", "simulate"]
