"""Finding stretches of values that two series have in common, as a restart leaves them.

A stretch is looked for from the first and from the last values of each series. The search takes a
time that is nearly proportional to the number of values, however many series there are.

A value may stay the same for many rows, as it does while updates are rejected. Each such run of
equal values is therefore encoded, with its length, as one integer, which is called a word here.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

_BITS = 40  # of information in a stretch, so that chance gives it about once in 10¹² places
_SAMPLE = 4096  # values from which the information in each is judged
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)  # of a polynomial hash
_MOST_PLACES = 4  # in one series for one stretch; a series that has more of them is periodic


class Copy(NamedTuple):
    """``length`` values of the series ``first`` are equal to as many of the series ``second``."""

    first: int
    first_start: int
    second: int
    second_start: int
    length: int


def equal(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return where two arrays agree, counting nan as equal to nan."""
    return (left == right) | (np.isnan(left) & np.isnan(right))


def _agreeing(left: np.ndarray, right: np.ndarray) -> int:
    """Return how many leading values two arrays have in common."""
    length = min(len(left), len(right))
    same = equal(left[:length], right[:length])
    return length if same.all() else int(np.argmin(same))


def extended(series: Sequence[np.ndarray], first: int, i: int, second: int, j: int) -> Copy:
    """Return the longest common stretch that aligns ``series[first][i]`` with ``[second][j]``."""
    if first > second:
        first, i, second, j = second, j, first, i
    before = _agreeing(series[first][:i][::-1], series[second][:j][::-1])
    after = _agreeing(series[first][i:], series[second][j:])
    return Copy(first, i - before, second, j - before, before + after)


def copies(series: Sequence[np.ndarray]) -> set[Copy]:
    """Return the stretches in which one series repeats the start or the end of another.

    Only stretches that chance cannot explain are returned. That takes about ten continuous values,
    or about sixty random signs.

    Parameters
    ----------
    series
        One-dimensional arrays of floats, of any lengths. A ``Copy`` names them by their index.
    """
    changes = [np.flatnonzero(np.r_[True, values[1:] != values[:-1]]) for values in series]
    words = [_words(values, at) for values, at in zip(series, changes, strict=True)]
    longest = int(np.argmax(list(map(len, words))))
    bits = _bits_per_word(series[longest], changes[longest][:_SAMPLE])
    if bits * len(words[longest]) < _BITS:
        return set()
    width = math.ceil(_BITS / bits)
    # A series may begin and end in the middle of a run, so its first and last words are not used.
    probes = [
        (number, start)
        for number, encoded in enumerate(words)
        if len(encoded) >= width + 2
        for start in {1, len(encoded) - width - 1}
    ]
    return {
        extended(series, number, int(changes[number][place]), owner, int(changes[owner][start]))
        for number, place, (owner, start) in _occurrences(words, probes, width)
        if number != owner
    }


def _words(values: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Return the word of each run of equal values. The runs begin at the rows ``changes``."""
    durations = np.diff(changes, append=len(values)).astype(np.uint64)
    patterns = (values[changes] + 0.0).view(np.uint64)  # adding 0 makes −0 into 0
    return (patterns ^ (patterns >> np.uint64(32))) + durations * _MULTIPLIER


def _bits_per_word(values: np.ndarray, changes: np.ndarray) -> float:
    """Return a cautious estimate of the information in a word, from the chance that two are equal.

    A series that wanders in small steps has many values but few steps, so both are tried. The
    result is halved, to allow for any other dependence between neighbours.
    """
    if len(changes) < 2:
        return 0
    levels, durations = values[changes], np.diff(changes)
    chances = []
    with np.errstate(all="ignore"):
        steps = np.diff(levels).astype(np.float32)  # so that rounding does not tell them apart
    for numbers in (levels[:-1], steps):
        counts = np.unique(np.nan_to_num(numbers) + 1j * durations, return_counts=True)[1]
        chances.append(np.sum((counts / len(durations)) ** 2))
    return -math.log2(max(chances)) / 2


def _occurrences(
    words: list[np.ndarray], probes: list[tuple[int, int]], width: int
) -> Iterator[tuple[int, int, tuple[int, int]]]:
    """Yield each series and place that has the same ``width`` words as a probe, with that probe.

    A probe is the number of a series and a place in it. The hash of each place grows by one word
    at a time, and a place is dropped as soon as no probe has its hash.
    """
    if not probes:
        return
    windows = np.array([words[number][start : start + width] for number, start in probes])
    for k in range(1, width):
        windows[:, k] += windows[:, k - 1] * _MULTIPLIER
    prefixes = [np.unique(column) for column in windows.T]
    owners: dict[int, list[tuple[int, int]]] = {}
    for probe, total in zip(probes, windows[:, -1].tolist(), strict=True):
        owners.setdefault(total, []).append(probe)
    for number, encoded in enumerate(words):
        places = np.flatnonzero(_among(encoded[: max(len(encoded) - width + 1, 0)], prefixes[0]))
        hashes = encoded[places]
        for k in range(1, width):
            hashes = hashes * _MULTIPLIER + encoded[places + k]
            alive = _among(hashes, prefixes[k])
            places, hashes = places[alive], hashes[alive]
        totals, counts = np.unique(hashes, return_counts=True)
        rare = _among(hashes, totals[counts <= _MOST_PLACES])
        for place, total in zip(places[rare].tolist(), hashes[rare].tolist(), strict=True):
            for probe in owners[total]:
                yield number, place, probe


def _among(values: np.ndarray, choices: np.ndarray) -> np.ndarray:
    """Return which values are among the sorted choices. np.isin would sort the values too."""
    if not len(choices):
        return np.zeros(len(values), bool)
    return choices.take(np.searchsorted(choices, values), mode="clip") == values
