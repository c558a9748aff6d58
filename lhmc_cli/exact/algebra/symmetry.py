"""Momenta that a sweep cannot tell apart.

Lex depends only on which end of each edge moves first: the lower coordinate. That is
unchanged when two axes of equal extent are exchanged.
"""

import math
from collections import Counter

import numpy as np

from lhmc_cli.model.lattice import Lattice


def orbits(lattice: Lattice, exchange: bool, reflect: bool) -> tuple[np.ndarray, np.ndarray]:
    """One member of each orbit and the orbit of each momentum, under axis exchange and p → −p."""
    shape = np.array(lattice.shape)
    images = []
    for sign in (1, -1) if reflect else (1,):
        p = sign * lattice.coordinates() % shape
        for extent in set(lattice.shape) if exchange else ():
            p[:, shape == extent] = np.sort(p[:, shape == extent], axis=1)
        images.append(np.ravel_multi_index(tuple(p.T), lattice.shape))
    members, labels = np.unique(np.min(images, axis=0), return_inverse=True)
    return members, labels


def orbit_count(lattice: Lattice, exchange: bool) -> int:
    """The number of orbits under axis exchange alone."""
    if not exchange:
        return lattice.volume
    return math.prod(math.comb(n + k - 1, k) for n, k in Counter(lattice.shape).items())


def classes(lam: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group momenta by λ: one member of each class, and the class of each momentum."""
    _, members, labels = np.unique(np.log(lam).round(13), return_index=True, return_inverse=True)
    return members, labels
