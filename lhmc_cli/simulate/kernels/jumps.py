"""Moving the generator on by many words at once (Haramoto and others, 2008).

Its step M is linear over GF(2). So M^k = p(M), where p is x^k modulo the characteristic polynomial,
and any jump takes at most 256 steps.
"""

from collections.abc import Iterable
from functools import cache

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import peek
from lhmc_cli.simulate.kernels.noise import PAIR, Generator, xoshiro

_DEGREE = 256
_CHARACTERISTIC = 0x1_0003C03C3F3ECB19_04B4EDCF26259F85_0280002BCEFD1A5E_9D116F2BB0F0F001
_END = _DEGREE + 1  # of a list of powers


def normal_words(count: int) -> int:
    """Of each lane, that so many normals use up."""
    return 2 * -(-count // PAIR)


@cache
def polynomial(words: int) -> int:
    """With a bit for each coefficient."""
    if words < _DEGREE:
        return 1 << words
    half, odd = divmod(words, 2)
    power = int(f"{polynomial(half):b}", 4) << odd  # a square has a zero between each two bits
    while power.bit_length() > _DEGREE:
        power ^= _CHARACTERISTIC << (power.bit_length() - _DEGREE - 1)
    return power


def jumps_of(distances: Iterable[int]) -> np.ndarray:
    """A row for each, with the powers of x in its polynomial."""
    distinct, which = np.unique(np.fromiter(distances, int), return_inverse=True)
    rows = np.full((len(distinct), _END), _END, np.int16)
    for row, words in zip(rows, distinct.tolist(), strict=True):
        coefficients = polynomial(words)
        powers = [k for k in range(_DEGREE) if coefficients >> k & 1]
        row[: len(powers)] = powers
    return rows[which]


@piece
def jumped(s: Generator, jumps: np.ndarray, number: int) -> Generator:
    """By the distance that has this number."""
    zero = s[0] ^ s[0]
    total, steps, k = (zero, zero, zero, zero), 0, number * _END
    while peek(jumps, k) != _END:
        while steps < peek(jumps, k):
            s, steps = xoshiro(s)[1], steps + 1
        total = (total[0] ^ s[0], total[1] ^ s[1], total[2] ^ s[2], total[3] ^ s[3])
        k += 1
    return total
