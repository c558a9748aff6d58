"""The tables of a sweep of the periodic free field, one kind for each scheme."""

from typing import NamedTuple

import numpy as np


class Hops(NamedTuple):
    """eq:d20 is φ′ = keep·φ + hop·ΣF + kick·π."""

    keep: float
    hop: float
    kick: float


class Lex(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray  # for each row, the positions of the neighbouring rows
    noise: np.ndarray


class EvenOdd(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    parity: np.ndarray


class RandomLex(NamedTuple):
    """The field is moved so that the sweep's first site sits at position 0."""

    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    origin: np.ndarray  # the site now at position 0
    source: np.ndarray


class Ordered(NamedTuple):
    table: np.ndarray
    noise: np.ndarray


class Lanes(NamedTuple):
    table: np.ndarray
    noise: np.ndarray


class RandomLexLanes(NamedTuple):
    """As ``RandomLex``, with an origin for each lane."""

    table: np.ndarray
    noise: np.ndarray
    shape: tuple[int, ...]
    hops: np.ndarray  # x + 2^k along each axis, for 2^k below its extent, the largest first
    origin: np.ndarray  # (d, 8)


class Random(NamedTuple):
    shape: tuple[int, ...]
    n: int
    across: np.ndarray
    noise: np.ndarray
    picks: np.ndarray


Rows = Lex | EvenOdd | RandomLex
Stencil = Rows | Ordered | Lanes | RandomLexLanes | Random
