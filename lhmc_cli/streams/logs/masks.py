"""The numbers in each line of a text, and the mask that is left when each is written as 0.

All lines are masked at once, as an array of bytes. Python then sees each distinct mask only once.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import numpy as np

from lhmc_cli.streams.table import Column, Table, coded, spans

NUMBER = "0"  # stands for any number in a mask
FEWEST = 8  # lines; a pattern that comes less often does not recur
_PIECE = 2**18  # bytes that are masked at a time, to stay in cache
_WIDEST = 64  # characters of a number
_COLOUR = re.compile("\x1b\\[[\\d;]*m")
_WHOLE_DIGITS = 12
_NOT_FINITE = {
    b"nan": re.compile(rb"nan\b"),
    b"inf": re.compile(rb"inf(inity)?\b"),
    b"***": re.compile(rb"\*\*\*+"),
}


def _ahead(marks: np.ndarray) -> np.ndarray:
    """Whether the next byte is marked."""
    return np.append(marks[1:], False)


def _behind(marks: np.ndarray) -> np.ndarray:
    return np.append(False, marks[:-1])


def _before_decimals(text: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Those of these signs after which come digits, and then a point."""
    found = []
    for step in range(1, _WHOLE_DIGITS):
        following = text.take(signs + step, mode="clip")
        found.append(signs[following == ord(".")])
        signs = signs[following - ord("0") < 10]
    return np.concatenate(found)


def _in_numbers(piece: bytes) -> tuple[np.ndarray, np.ndarray]:
    """Which bytes belong to a number, or to what stands where one has gone wrong; and which of
    them begin one. The sign of a decimal does, even where it touches a word or another number.
    """
    lower = piece.lower()
    text = np.frombuffer(lower, np.uint8)
    digit, letter = text - ord("0") < 10, text - ord("a") < 26
    sign = (text == ord("-")) | (text == ord("+"))
    point = (text == ord(".")) & (_behind(digit) | _ahead(digit) & ~_behind(letter))
    found = digit | point
    mark = (text == ord("e")) | (text == ord("d"))
    mark &= _behind(found) & _ahead(digit | sign & _ahead(digit))
    found |= mark
    for start, word in _NOT_FINITE.items():
        for match in word.finditer(lower) if start in lower else ():
            if not letter[match.start() - 1]:
                found[match.start() : match.end()] = True
    sign &= _ahead(found)
    touching = _before_decimals(text, np.flatnonzero(sign & _behind((digit | letter) & ~mark)))
    found |= sign & (_behind(found) | ~_behind(letter))
    found[touching] = True
    begins = found & ~_behind(found)
    begins[touching] = True
    return found, begins


def numbers_masked(words: str) -> tuple[str, list[str]]:
    """The mask of a short text, with its blanks as they are; and its numbers."""
    if not re.search(r"(?i)\d|nan|inf|\*\*\*", words):
        return words, []
    text = Text(f"|{words}|")
    mask, first = text.mask(0)[1:-1], np.zeros(1, int)
    return mask, [text.spelled(first, k)[0].decode() for k in range(mask.count(NUMBER))]


class Text:
    """Line i has the mask ``masks[ids[i]]``. The last line is what follows the last newline."""

    def __init__(self, text: str) -> None:
        text = _COLOUR.sub("", text) if "\x1b" in text else text
        self.data = (
            text.replace("\u2212", "-").replace("\xa0", " ").encode(errors="surrogateescape")
            + b"\n"
        )
        self._bytes = np.frombuffer(self.data, np.uint8)
        self._index = np.min_scalar_type(-len(self.data) - _WIDEST)
        known: dict[bytes, int] = {}
        pieces, start = [], 0
        while start < len(self.data):
            stop = self.data.find(b"\n", start + _PIECE) + 1 or len(self.data)
            pieces.append(self._masked(start, stop, known))
            start = stop
        self.ids, ends, edges = map(np.concatenate, zip(*pieces, strict=True))
        self.masks = [mask.decode(errors="surrogateescape").strip(" ") for mask in known]
        self._starts, self._edges = np.append(0, ends + 1), edges
        counts = self.each(lambda mask: mask.count(NUMBER))
        self._first = np.cumsum(counts) - counts  # the index of each line's first number

    def _masked(self, start: int, stop: int, known: dict[bytes, int]) -> tuple[np.ndarray, ...]:
        """For whole lines: the index of each mask, each line's end, and each number's two ends."""
        text, (inside, begins) = self._bytes[start:stop], _in_numbers(self.data[start:stop])
        space, within = text == ord(" "), inside & ~begins
        kept = np.flatnonzero(~(within | space & _behind(space)))
        mask = text[kept]
        mask[inside[kept]] = ord(NUMBER)
        lines = mask.tobytes().split(b"\n")[:-1]
        for line in dict.fromkeys(lines):
            known.setdefault(line, len(known))
        ids = np.fromiter(map(known.__getitem__, lines), np.int32, len(lines))
        edges = np.c_[np.flatnonzero(begins), np.flatnonzero(inside & ~_ahead(within)) + 1]
        places = (np.flatnonzero(text == ord("\n")), edges)
        return ids, *((own + start).astype(self._index) for own in places)

    def __len__(self) -> int:
        return len(self.ids)

    def each(self, of_mask: Callable[[str], object]) -> np.ndarray:
        """A function of the mask, for every line."""
        return np.array(list(map(of_mask, self.masks)))[self.ids]

    @cached_property
    def _by_mask(self) -> list[np.ndarray]:
        small = self.ids.astype(np.min_scalar_type(len(self.masks)))  # which sort in linear time
        return np.split(np.argsort(small, kind="stable"), np.cumsum(np.bincount(self.ids))[:-1])

    def rows_of(self, masks: Sequence[int]) -> np.ndarray:
        """The lines that have the masks of these numbers."""
        if len(masks) == 1:
            return self._by_mask[masks[0]]
        return merged(self._by_mask[mask] for mask in masks)

    def mask(self, i: int) -> str:
        return self.masks[self.ids[i]]

    def line(self, i: int) -> str:
        return self.lines(i, i + 1)[:-1]

    def lines(self, start: int, stop: int) -> str:
        return self.data[self._starts[start] : self._starts[stop]].decode(errors="surrogateescape")

    def joined(self, rows: np.ndarray, replaced: list[int], by: str) -> str:
        """These lines, each with its newline, and with another text in place of some."""
        other = np.isin(rows, replaced)
        cuts = np.flatnonzero((np.diff(rows) != 1) | other[1:] | other[:-1]) + 1
        firsts, lasts = np.r_[0, cuts], np.r_[cuts, len(rows)] - 1
        places = (self._starts[rows[firsts]], self._starts[rows[lasts] + 1], other[firsts])
        stand_in = f"{by}\n".encode()
        stretches = zip(*(own.tolist() for own in places), strict=True)
        pieces = [stand_in if swap else self.data[start:stop] for start, stop, swap in stretches]
        return b"".join(pieces).decode(errors="surrogateescape")

    def leading(self, rows: np.ndarray) -> np.ndarray:
        """The first number of each of these lines; nan if it has none."""
        found, has = np.full(len(rows), np.nan), self.each(lambda mask: NUMBER in mask)[rows]
        if has.any():
            found[has] = Table("", {"x": self.column(rows[has], 0)}).floats("x")
        return found

    def spelled(self, rows: np.ndarray, place: int) -> np.ndarray:
        """The number at this place in each of these lines, as bytes."""
        start, stop = self._edges[self._first[rows] + place].T
        width = min(int((stop - start).max()), _WIDEST)
        index = start[:, None] + np.arange(width, dtype=self._index)
        cells = self._bytes.take(index, mode="clip") * (index < stop[:, None])
        return cells.view(f"S{width}")[:, 0]

    def without_gaps(self, places: list[tuple[np.ndarray, int]]) -> "Text":
        """Return the text with the number at each place, in its lines, joined to the next one."""
        numbers = np.concatenate([self._first[rows] + place for rows, place in places])
        gaps = spans(self._edges[numbers, 1], self._edges[numbers + 1, 0])
        return Text(np.delete(self._bytes, gaps)[:-1].tobytes().decode(errors="surrogateescape"))

    def column(self, rows: np.ndarray, place: int) -> Column:
        """Return the number at this place in each of these lines."""
        cells = self.spelled(rows, place)
        if cells.itemsize == _WIDEST:  # the exponent of a longer number must not be lost
            edges = self._edges[self._first[rows] + place].tolist()
            return coded([self.data[start:stop].decode() for start, stop in edges])
        try:
            return cells.astype(float)
        except ValueError:
            return coded(cells.astype(str).tolist())

    @cached_property
    def pattern_ids(self) -> np.ndarray:
        """Equal for lines whose masks differ only in their spacing."""
        known: dict[tuple[str, ...], int] = {}
        return self.each(lambda mask: known.setdefault(tokens(mask), len(known)))


def tokens(mask: str) -> tuple[str, ...]:
    """Its words, numbers and marks. A rule of any length is one mark."""
    return tuple(match[1] or match[0] for match in re.finditer(r"[^\W\d]+|0|(\S)\1*", mask))


def grouped(values: np.ndarray) -> list[np.ndarray]:
    """The indices at which each value stands, in order of first appearance."""
    order = np.argsort(values, kind="stable")
    ranked = values[order]
    groups = np.split(order, np.flatnonzero(ranked[1:] != ranked[:-1]) + 1)
    return sorted(groups, key=lambda own: own[0])


def merged(groups: Iterable[np.ndarray]) -> np.ndarray:
    """Return the line numbers of all these groups, of which there may be none, in order."""
    return np.sort(np.concatenate([np.zeros(0, int), *groups]), kind="stable")


def with_plus_signs(mask: str) -> str:
    """Return a mask with a plus for each minus that stands alone, so that signs do not count."""
    return mask.replace(" - ", " + ")
