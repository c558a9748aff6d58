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


PEERS = {"emcee": emcee, "pyerrors": pyerrors, "ArviZ": arviz, "pymbar": pymbar}

if __name__ == "__main__":
    print(PEERS[sys.argv[1]](np.load(sys.argv[2])["x"]))
