"""A small run of HMC for every theory, and for every way in which the kernels find neighbours."""

import numpy as np
import pytest

_WEIGHTS = np.triu(np.random.default_rng(0).random((19, 19)) - 0.7, 1).clip(0)
_QUARTIC = {"m2": -0.5, "lam": 0.8}

_KEYWORDS = {
    "free": {"L": "5x7", "m": 0.5},
    "free in whole rows": {"L": "3x16", "m": 0.5, "source": 0.2},
    "free line": {"L": 21, "m": 0.5, "source": np.arange(21) / 9},
    "quartic": {"L": "2x3x2x10", **_QUARTIC},
    "open box": {"L": "3x2x17", "boundary": "open", **_QUARTIC},
    "fixed box": {"L": "9x8", "boundary": "fixed", "m": 0},
    "graph": {"graph": _WEIGHTS + _WEIGHTS.T, "source": -0.3, **_QUARTIC},
    "fourier": {"L": "4x5", "m": 0.5, "source": 0.3, "scheme": "fourier-hmc"},
    "fourier quartic": {"L": "3x2x6", "scheme": "fourier-hmc", **_QUARTIC},
    "spins": {"L": "5x3", "spins": 3, "beta": 1.2, "source": 0.4},
    "spins on a graph": {"graph": _WEIGHTS + _WEIGHTS.T, "spins": 2, "beta": 1.2},
    "u1": {"L": "10x9", "gauge": "u1", "beta": 1.3},
    "su2": {"L": "3x4x2", "gauge": "su2", "beta": 3},
    "su3": {"L": "3x4", "gauge": "su3", "beta": 5},
    "su4": {"L": "3x2", "gauge": "su4", "beta": 9},
    "free gauge": {"L": "3x4x2", "gauge": "free", "beta": 2},
}
SYSTEMS = {name: {"scheme": "hmc"} | keywords for name, keywords in _KEYWORDS.items()}
for_each_system = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.long] if name == "su4" else []) for name in SYSTEMS],
)


def hot_field(run):
    """Return a disordered field of a run."""
    packed = run.theory.initial_field(run, "hot", np.random.default_rng(3))
    return run.theory.unpack(run, packed)
