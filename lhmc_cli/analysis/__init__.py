"""Estimators of autocorrelation, and fits. Nothing here knows about lattices.

``estimate`` gives the mean of a Monte Carlo series, its error and the integrated autocorrelation,
and ``derive`` does the same for a function of several means. ``correlation`` measures the
autocorrelation function C(t). ``fit`` fits a model to points with errors, and ``collapse`` does a
finite-size scaling collapse. docs/explanations/estimator.md and docs/explanations/fitting.md
describe the methods.
"""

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
