"""Linear observables under random-lex at finite volume: the mean over shifts keeps M_pp."""

import numpy as np

from lhmc_cli.exact.algebra.columns import momentum_columns
from lhmc_cli.exact.covariance import Exponentials, from_deficit
from lhmc_cli.exact.forms import Linear
from lhmc_cli.model.runs import Run


def mean_decay(run: Run, momenta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rate and phase per step of the mean M at these momenta."""
    rate, phase = np.zeros(len(momenta)), np.ones(len(momenta), complex)
    for zeta in run.zetas:
        for chosen, E in momentum_columns(run, zeta, momenta):
            sweep_rate, sweep_phase = from_deficit(E[np.arange(len(E)), momenta[chosen]])
            rate[chosen] += sweep_rate
            phase[chosen] *= sweep_phase
    return rate * run.every, phase**run.every


def linear(run: Run, form: Linear) -> Exponentials:
    lattice = run.lattice
    lam, power = form.modes(run)
    used = momenta = np.flatnonzero(power)
    if not form.spread(lattice):
        momenta = used * np.ravel_multi_index([n // 2 for n in lattice.shape], lattice.shape)
    return Exponentials((power / lam)[used], *mean_decay(run, momenta))
