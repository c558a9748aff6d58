"""The decay rates of a dense update matrix, from its deficit E = I − M."""

import math

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.exact.covariance import from_deficit

NO_OVERLAP = 1e-10


def dagger(A: np.ndarray) -> np.ndarray:
    flipped = A.swapaxes(-1, -2)
    return flipped.conj() if np.iscomplexobj(A) else flipped


def eigenmodes(E: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Decay rates, with unit left and right eigenvectors as columns."""
    from scipy.linalg import eig

    deficits, left, right = eig(E, left=True)
    return from_deficit(deficits)[0], left, right


def resolved(rate: float) -> float:
    if rate < 1e-8:
        raise Refused("the exponential time is above 1e8, past what this route resolves")
    # An eigenvalue this small is a zero with rounding error.
    return rate if rate < 30 else math.inf
