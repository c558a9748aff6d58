"""Estimators of autocorrelation, and fits. Nothing here knows of lattices."""

from lhmc_cli.analysis.estimate import Estimate, estimate
from lhmc_cli.analysis.fits.critical import collapse
from lhmc_cli.analysis.fits.fit import fit
from lhmc_cli.analysis.fits.fitting import Fit
from lhmc_cli.analysis.fits.scaling import Collapse
from lhmc_cli.analysis.lags import Correlation, correlation
from lhmc_cli.analysis.linearise import derive

__all__ = [
    "Collapse",
    "Correlation",
    "Estimate",
    "Fit",
    "collapse",
    "correlation",
    "derive",
    "estimate",
    "fit",
]
