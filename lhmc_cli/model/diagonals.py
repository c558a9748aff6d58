"""Where the links of a gauge field lie in memory, and the order in which a sweep takes them.

Links of one direction meet only where they agree in that coordinate. So those on a line of sites
along (1, …, 1) are independent, in every direction, and can share the lanes of a vector. A line
runs once through the shortest ``axis``, in packs of eight sites.

Under lex each slice then goes in lexicographic order, from a corner of its own on that diagonal.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from lhmc_cli.model.lattice import Lattice

LANES = 8
SCHEMES = ("lex", "even-odd", "parity-first")


class Phase(NamedTuple):
    """The ``lanes`` of these packs, in turn, in one direction. ``plane`` numbers their slowest
    coordinate.
    """

    direction: int
    packs: np.ndarray
    lanes: np.ndarray  # a truth value for each lane of each pack
    plane: np.ndarray


class Diagonals:
    """Site s of a line is at y + s ``skew``, where y is 0 on the ``axis``."""

    def __init__(self, lattice: Lattice, scheme: str) -> None:
        self.scheme, self.d, self.shape = scheme, lattice.d, np.array(lattice.shape)
        self.axis = self.d - 1 - int(np.argmin(self.shape[::-1]))
        self.length = int(self.shape[self.axis])
        self.chunks = math.ceil(self.length / LANES)  # packs in a line
        self.skew = np.ones(self.d, int)
        if scheme != "lex" and lattice.even and self.d % 2:  # so that a line keeps its parity
            self.skew[self.axis - 1] = 0
        self.across = np.where(np.arange(self.d) == self.axis, 1, self.shape)
        self.packs = int(np.prod(self.across)) * self.chunks

    @cached_property
    def _origins(self) -> np.ndarray:
        """The y of each line."""
        return np.indices(tuple(self.across), np.int32).reshape(self.d, -1).T

    def _lines(self, step: np.ndarray) -> np.ndarray:
        """The line through y + step, for each line."""
        moved = self._origins + step - step[self.axis] * self.skew
        return np.ravel_multi_index(tuple(moved.T), tuple(self.across), "wrap")

    def _packs(self, lines: np.ndarray) -> np.ndarray:
        return (lines[:, None] * self.chunks + np.arange(self.chunks)).ravel()

    def _coordinate(self, axis: int) -> np.ndarray:
        """Of each lane of each pack."""
        along = np.arange(self.chunks * LANES, dtype=np.int32) * int(self.skew[axis])
        return ((self._origins[:, axis, None] + along) % self.shape[axis]).reshape(-1, LANES)

    @cached_property
    def filled(self) -> np.ndarray:
        """Whether each lane of each pack holds a site."""
        line = np.arange(self.chunks * LANES) < self.length
        return np.tile(line.reshape(-1, LANES), (self.packs // self.chunks, 1))

    @cached_property
    def sites(self) -> np.ndarray:
        """The number of the site in each lane of each pack."""
        sites = np.zeros((self.packs, LANES), np.int32)
        for axis, extent in enumerate(self.shape.tolist()):
            sites = sites * extent + self._coordinate(axis).astype(np.int32)
        return sites

    @cached_property
    def hops(self) -> np.ndarray:
        """For each pack, that of its neighbours: in each direction forward, and then backward.

        Along the ``axis`` they lie one lane further, or one lane back. So two more columns have
        the packs that come after and before it on the diagonal.
        """
        steps = np.eye(self.d, dtype=int)
        columns = [self._packs(self._lines(step)) for step in (*steps, *-steps)]
        own = np.arange(self.packs).reshape(-1, self.chunks)
        wrap = self.length * (self.skew - steps[self.axis])
        after = np.c_[own[:, 1:], own[self._lines(wrap), 0]]
        before = np.c_[own[self._lines(-wrap), -1], own[:, :-1]]
        return np.column_stack([*columns, after.ravel(), before.ravel()]).astype(np.int32)

    def _keys(self, direction: int) -> list[np.ndarray]:
        """By which the lines are sorted. Under lex they are the place within each slice."""
        y, shape = self._origins.T, self.shape
        if self.scheme != "lex":
            return [y[axis] for axis in range(self.d) if axis != self.axis]
        back = -y[direction] % shape[direction]  # the x on the axis, at which it meets slice 0
        others = (axis for axis in range(self.d) if axis != direction)
        return [back if axis == self.axis else (y[axis] + back) % shape[axis] for axis in others]

    def _phase(self, direction: int, lanes: np.ndarray) -> Phase:
        keys = self._keys(direction)
        lines = np.lexsort(keys[::-1])
        packs, plane = self._packs(lines), np.repeat(keys[0][lines], self.chunks)
        used = lanes[packs].any(axis=1)
        return Phase(direction, packs[used], lanes[packs[used]], plane[used])

    def phases(self) -> Iterator[Phase]:
        if self.scheme == "lex":
            return (self._phase(direction, self.filled) for direction in range(self.d))
        odd = sum(self._coordinate(axis) for axis in range(self.d)) % 2
        pairs = [(direction, parity) for direction in range(self.d) for parity in (0, 1)]
        if self.scheme == "parity-first":
            pairs.sort(key=lambda pair: pair[1])
        return (
            self._phase(direction, self.filled & (odd == parity)) for direction, parity in pairs
        )

    def order(self) -> np.ndarray:
        """The links in the order of their update, each as site × d + direction."""
        each = (self.sites[own.packs][own.lanes] * self.d + own.direction for own in self.phases())
        return np.concatenate(list(each))

    def packed(self, links: np.ndarray, padding: np.ndarray) -> np.ndarray:
        """From the axes (site, direction, number) to (pack, direction, number, lane)."""
        field = np.empty((self.packs, *links.shape[1:], LANES))
        for lane in range(LANES):
            field[..., lane] = links[self.sites[:, lane]]
            field[~self.filled[:, lane], ..., lane] = padding
        return field

    def natural(self, field: np.ndarray) -> np.ndarray:
        """The reverse."""
        field = field.reshape(self.packs, self.d, -1, LANES)
        links = np.empty((int(np.prod(self.shape)), *field.shape[1:3]))
        for lane in range(min(LANES, self.length)):
            own = slice(None) if self.length % LANES == 0 else self.filled[:, lane]
            links[self.sites[own, lane]] = field[own, ..., lane]
        return links


@lru_cache(4)
def diagonals(lattice: Lattice, scheme: str) -> Diagonals:
    return Diagonals(lattice, scheme)
