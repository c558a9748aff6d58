"""Gaussian noise: xoshiro256++ in eight lanes, and a polynomial Box–Muller transform.

The generator is Blackman and Vigna's (arXiv:1805.01407). Its state is a (4, 8) array of uint64.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.vectors import (
    LANES,
    ONE,
    Real,
    Word,
    fma,
    load,
    reinterpret,
    reserve,
    split_float,
    sqrt,
    store,
)

Generator = tuple[Word, Word, Word, Word]
PAIR = 2 * LANES  # normals that are made together, from two words of each lane

_GOLDEN, _MIXERS = 0x9E3779B97F4A7C15, (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_MINUS_TWO_LN2 = -1.3862943611198906

# Chebyshev fits in x², highest power first: −4 artanh(x)/x for |x| ≤ 3 − 2√2, and sin(πx)/x and
# cos(πx) for |x| ≤ ½.
_LOG = (
    -0.33675319941360976,
    -0.3624386886243043,
    -0.4444686909503581,
    -0.5714283204221534,
    -0.8000000012348323,
    -1.3333333333310584,
    -4.000000000000001,
)
_SIN = (
    -2.113362735205297e-05,
    0.0004659870158043378,
    -0.0073703643265304155,
    0.08214587881631043,
    -0.599264528825224,
    2.5501640398618677,
    -5.1677127800497855,
    3.1415926535897927,
)
_COS = (
    4.149564353942586e-06,
    -0.00010456655338748738,
    0.0019295562724817132,
    -0.025806888737002202,
    0.23533063012953284,
    -1.335262768843447,
    4.058712126416497,
    -4.934802200544676,
    1.0,
)


@piece
def _rotate(x: Word, k: int) -> Word:
    return (x << k) | (x >> (64 - k))


@piece
def xoshiro(s: Generator) -> tuple[Word, Generator]:
    """The next word of each lane, and the next state."""
    s0, s1, s2, s3 = s
    word = _rotate(s0 + s3, 23) + s0
    s2, s3 = s2 ^ s0, s3 ^ s1
    return word, (s0 ^ s3, s1 ^ s2, s2 ^ (s1 << 17), _rotate(s3, 45))


@piece
def open_state(state: np.ndarray) -> Generator:
    return load(state, 0), load(state, LANES), load(state, 2 * LANES), load(state, 3 * LANES)


@piece
def close_state(state: np.ndarray, s: Generator) -> None:
    for i in range(4):
        store(state, i * LANES, s[i])


@piece
def branched(word: Word, number: int, state: np.ndarray) -> None:
    """Seed the generator of this number from a word of another, by Vigna's SplitMix64."""
    for i in range(4):
        z = word + np.uint64(4 * number + i + 1) * np.uint64(_GOLDEN)
        z = (z ^ (z >> 30)) * np.uint64(_MIXERS[0])
        z = (z ^ (z >> 27)) * np.uint64(_MIXERS[1])
        store(state, i * LANES, z ^ (z >> 31))


@piece
def _one_to_two(word: Word) -> Real:
    """The top 52 bits as a number in [1, 2)."""
    return reinterpret((word >> 12) | ONE)


@piece
def _polynomial(coefficients: tuple[float, ...], x: Real) -> Real:
    total = fma(coefficients[0], x, coefficients[1])
    for i in range(2, len(coefficients)):
        total = fma(total, x, coefficients[i])
    return total


@piece
def _reduced(a: Real) -> tuple[Real, Real]:
    """k and x in a = 2^k (1 + x)/(1 − x)."""
    k, f = split_float(a)
    return k, (f - 1.0) / (f + 1.0)


@piece
def _minus_two_log(k: Real, x: Real) -> Real:
    return fma(k, _MINUS_TWO_LN2, x * _polynomial(_LOG, x * x))


@piece
def log(a: Real) -> Real:
    """The same bits everywhere. Of 0 it is −709."""
    k, x = _reduced(a)
    return -0.5 * _minus_two_log(k, x)


@piece
def radius_squared(word: Word) -> Real:
    """−2 ln u for u in (0, 1]."""
    k, x = _reduced(2.0 - _one_to_two(word))
    return _minus_two_log(k, x)


@piece
def on_circle(radius: Real, word: Word) -> tuple[Real, Real]:
    """The angle is πx for x in [−½, ½), and half a turn more if the word's lowest bit is set."""
    x = _one_to_two(word) - 1.5
    signed = reinterpret(reinterpret(radius) ^ (word << 63))
    return signed * _polynomial(_COS, x * x), signed * (x * _polynomial(_SIN, x * x))


class Ahead(NamedTuple):
    """A part of an array that will soon be updated. Fetching it beside the noise costs no time."""

    array: np.ndarray
    start: int
    parts: int  # numbers for each normal: 1 or 2


@piece
def _fetch(ahead: Ahead | None, done: int) -> None:
    """A cache line or two, when so many normals' worth of the work is done."""
    if ahead is not None:
        position = ahead.start + ahead.parts * done
        reserve(ahead.array, position)
        reserve(ahead.array, position + (ahead.parts - 1) * LANES)


@piece
def radii(s: Generator, out: np.ndarray, count: int, ahead: Ahead | None) -> Generator:
    """The first half of ``normals``: ``radius_squared`` in the first vector of each PAIR.

    In one loop the generator and the polynomial would not both fit in the registers of AVX2.
    """
    for i in range(0, count, PAIR):
        _fetch(ahead, i // 2)
        word, s = xoshiro(s)
        k, x = _reduced(2.0 - _one_to_two(word))
        store(out, i, k)
        store(out, i + LANES, x)
    for i in range(0, count, PAIR):
        store(out, i, _minus_two_log(load(out, i), load(out, i + LANES)))
    return s


@piece
def angles(s: Generator, out: np.ndarray, count: int, ahead: Ahead | None) -> Generator:
    """The second half."""
    for i in range(0, count, PAIR):
        _fetch(ahead, (count + i) // 2)
        word, s = xoshiro(s)
        cosine, sine = on_circle(sqrt(load(out, i)), word)
        store(out, i, cosine)
        store(out, i + LANES, sine)
    return s


@piece
def normals(state: np.ndarray, out: np.ndarray, count: int) -> None:
    """Fill out up to count, rounded up to a PAIR. Position i comes from lane i mod 8.

    Two short loops, because one long one is more than the processor can overlap.
    """
    s = radii(open_state(state), out, count, None)
    close_state(state, angles(s, out, count, None))


@piece
def uniforms(state: np.ndarray, out: np.ndarray, count: int) -> None:
    """Fill out up to count, rounded up to 8, with numbers in [0, 1)."""
    s = open_state(state)
    for i in range(0, count, LANES):
        word, s = xoshiro(s)
        store(out, i, _one_to_two(word) - 1.0)
    close_state(state, s)
