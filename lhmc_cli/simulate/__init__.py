"""The real site-by-site update: noise, sweep kernels and chains."""

from lhmc_cli.simulate.series import simulate

__all__ = ["simulate"]
