"""2A + 1 by other packages, each with its defaults. As a script: peers.py NAME FILE.npz."""

import logging
import sys
import warnings

import numpy as np

logging.disable(logging.WARNING)
warnings.simplefilter("ignore")


def emcee(x):
    from emcee.autocorr import integrated_time

    return integrated_time(x, quiet=True)[0]


def pyerrors(x):
    from pyerrors import Obs

    observable = Obs([x], ["e"])
    observable.gamma_method()
    return 2 * observable.e_tauint["e"]


def arviz(x):
    from arviz import ess

    return len(x) / ess(x, method="mean")


def pymbar(x):
    from pymbar.timeseries import statistical_inefficiency

    return statistical_inefficiency(x)


def stacie(x):
    from stacie import ExpPolyModel, compute_spectrum, estimate_acint

    spectrum = compute_spectrum((x - x.mean())[None], prefactors=2.0, include_zero_freq=False)
    return estimate_acint(spectrum, ExpPolyModel([0, 2])).acint / x.var()


def wide(paths):
    import pandas
    from arviz import convert_to_dataset, ess, mcse, rhat

    draws = convert_to_dataset(np.array([pandas.read_csv(path).to_numpy() for path in paths]))
    return ess(draws), rhat(draws), mcse(draws)


PEERS = {"emcee": emcee, "pyerrors": pyerrors, "ArviZ": arviz, "pymbar": pymbar, "STACIE": stacie}

if __name__ == "__main__":
    name, *paths = sys.argv[1:]
    print(wide(paths) if name == "wide" else PEERS[name](np.load(paths[0])["x"]))
