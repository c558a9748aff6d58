"""Where the links of a gauge field lie in memory, and the order in which a sweep takes them.

Two links of one direction share a plaquette only if they agree in the coordinate of that
direction. So the links on a *line* of sites along the diagonal (1, …, 1) are independent, whatever
their direction, and can be updated together in the lanes of a vector.

A line runs once through the shortest axis of the lattice. It is cut into *packs*, with one site in
each *lane*; its last pack may be partly empty. The *standard* layout has packs of eight lanes, each
of which fills a vector. It decides which random numbers a link gets, and checkpoints store it.
Where that layout would leave half a vector empty, the field is kept in *narrow* packs of four
lanes, and two of them share a vector. The width changes neither the order nor the result.

A sweep is a sequence of *phases*, each of which updates links of a single direction:

``lex``
    Each direction in turn. Each slice across that direction goes in lexicographic order, from a
    corner of its own on the diagonal.
``even-odd``
    Each direction in turn, first at the even sites and then at the odd.
``parity-first``
    Every direction at the even sites, and then every direction at the odd.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from lhmc_cli.model.lattice import Lattice

LANES = 8  # in a vector, and in a pack of the standard layout
NARROW_LANES = 4  # in a narrow pack
LINK_SCHEMES = ("lex", "even-odd", "parity-first")  # the orders for links


class SweepPhase(NamedTuple):
    """A part of a sweep, which updates links of one direction in n packs, one pack after another.

    Attributes
    ----------
    direction
        The direction of the links.
    packs
        The numbers of the packs, in the order of their update. The shape is (n,).
    lanes
        Whether each lane of each of those packs is updated. The shape is (n, width).
    plane
        For each pack, the coordinate that changes most slowly in that order. The shape is (n,).
    """

    direction: int
    packs: np.ndarray
    lanes: np.ndarray
    plane: np.ndarray


class DiagonalLayout:
    """The layout of a gauge field in lines and packs, for one lattice and one of ``LINK_SCHEMES``.

    Site s of a line lies at y + s·skew. The origin y has the coordinate 0 on the ``axis``, and the
    lines are numbered in the C order of their origins. The skew is (1, …, 1), but for one 0 where
    a chessboard needs all the sites of a line to have the same parity.

    Attributes
    ----------
    scheme
        The order of a sweep.
    width
        The number of lanes in a pack, which is ``LANES`` or ``NARROW_LANES``.
    d, shape
        The number of dimensions, and the extents as an array.
    axis
        The shortest axis, or the last of several, through which each line runs once.
    packs, packs_per_line
        The number of packs in the whole lattice, and in each line. Those of a line are consecutive.
    """

    def __init__(self, lattice: Lattice, scheme: str, width: int) -> None:
        """Choose the lines. The tables, which may be large, are built when they are first used."""
        if scheme not in LINK_SCHEMES:
            raise ValueError(
                f"the order of links '{scheme}' is not one of {', '.join(LINK_SCHEMES)}"
            )
        self._lattice = lattice
        self.scheme = scheme
        self.width = width
        self.d = lattice.d
        self.shape = np.array(lattice.shape)
        self.axis = self.d - 1 - int(np.argmin(self.shape[::-1]))
        self._line_length = int(self.shape[self.axis])
        self.packs_per_line = math.ceil(self._line_length / self.width)
        self._skew = np.ones(self.d, int)
        if scheme != "lex" and lattice.even and self.d % 2:  # so that a line keeps its parity
            self._skew[self.axis - 1] = 0
        self._origin_shape = np.where(np.arange(self.d) == self.axis, 1, self.shape)
        self.packs = int(np.prod(self._origin_shape)) * self.packs_per_line

    @cached_property
    def _origins(self) -> np.ndarray:
        """The origin y of each line, with the shape (lines, d)."""
        return np.indices(tuple(self._origin_shape), np.int32).reshape(self.d, -1).T

    def _shifted_lines(self, step: np.ndarray) -> np.ndarray:
        """Return for each line the number of the line that passes through y + step."""
        origins = self._origins + step - step[self.axis] * self._skew
        return np.ravel_multi_index(tuple(origins.T), tuple(self._origin_shape), "wrap")

    def _packs_of_lines(self, lines: np.ndarray) -> np.ndarray:
        """Return the numbers of the packs of these lines, one line after another."""
        return (lines[:, None] * self.packs_per_line + np.arange(self.packs_per_line)).ravel()

    def _coordinate(self, axis: int) -> np.ndarray:
        """Return one coordinate of the site in each lane of each pack, as (packs, width)."""
        along_line = np.arange(self.packs_per_line * self.width, dtype=np.int32) * int(
            self._skew[axis]
        )
        return ((self._origins[:, axis, None] + along_line) % self.shape[axis]).reshape(
            -1, self.width
        )

    @cached_property
    def filled(self) -> np.ndarray:
        """Whether each lane of each pack holds a site, with the shape (packs, width)."""
        filled_in_line = np.arange(self.packs_per_line * self.width) < self._line_length
        return np.tile(
            filled_in_line.reshape(-1, self.width), (self.packs // self.packs_per_line, 1)
        )

    @cached_property
    def sites(self) -> np.ndarray:
        """The number of the site in each filled lane of each pack, as (packs, width)."""
        sites = np.zeros((self.packs, self.width), np.int32)
        for axis, extent in enumerate(self.shape.tolist()):
            sites = sites * extent + self._coordinate(axis).astype(np.int32)
        return sites

    @cached_property
    def neighbour_packs(self) -> np.ndarray:
        """The packs that hold each pack's neighbours, with the shape (packs, 2d + 2).

        The first d columns are for a step forward in each direction, and the next d for a step
        back. Along the ``axis`` the neighbours lie one lane further, or one lane back, and so
        spill into another pack. The last two columns therefore have the packs that come after and
        before this one on the diagonal.
        """
        steps = np.eye(self.d, dtype=int)
        columns = [self._packs_of_lines(self._shifted_lines(step)) for step in (*steps, *-steps)]
        packs_by_line = np.arange(self.packs).reshape(-1, self.packs_per_line)
        # Where a line ends, the diagonal goes on in the line whose origin is this much further.
        to_next_origin = self._line_length * (self._skew - steps[self.axis])
        first_of_next_line = packs_by_line[self._shifted_lines(to_next_origin), 0]
        last_of_previous_line = packs_by_line[self._shifted_lines(-to_next_origin), -1]
        after = np.c_[packs_by_line[:, 1:], first_of_next_line]
        before = np.c_[last_of_previous_line, packs_by_line[:, :-1]]
        return np.column_stack([*columns, after.ravel(), before.ravel()]).astype(np.int32)

    def _sort_keys(self, direction: int) -> list[np.ndarray]:
        """Return the d − 1 coordinates by which a phase sorts the lines, the slowest first.

        A chessboard sorts them by their origins. Lex sorts them by the site at which they meet
        slice 0 across the direction, which gives their order within every other slice too.
        """
        y, shape = self._origins.T, self.shape
        if self.scheme != "lex":
            return [y[axis] for axis in range(self.d) if axis != self.axis]
        steps_to_slice = -y[direction] % shape[direction]
        keys = []
        for axis in range(self.d):
            if axis == direction:
                continue
            if axis == self.axis:
                keys.append(steps_to_slice)
            else:
                keys.append((y[axis] + steps_to_slice) % shape[axis])
        return keys

    def _phase(self, direction: int, lanes: np.ndarray) -> SweepPhase:
        """Return the phase for one direction, at the sites that a mask like ``filled`` marks."""
        keys = self._sort_keys(direction)
        lines = np.lexsort(keys[::-1])
        packs = self._packs_of_lines(lines)
        plane = np.repeat(keys[0][lines], self.packs_per_line)
        is_used = lanes[packs].any(axis=1)
        return SweepPhase(direction, packs[is_used], lanes[packs[is_used]], plane[is_used])

    def phases(self) -> Iterator[SweepPhase]:
        """Return the phases of one sweep in order. Each is built only when it is reached."""
        directions = range(self.d)
        if self.scheme == "lex":
            return (self._phase(direction, self.filled) for direction in directions)
        if self.scheme == "parity-first":
            sequence = [(direction, parity) for parity in (0, 1) for direction in directions]
        elif self.scheme == "even-odd":
            sequence = [(direction, parity) for direction in directions for parity in (0, 1)]
        else:
            raise ValueError(f"the order of links '{self.scheme}' has no phases")
        parities = sum(self._coordinate(axis) for axis in range(self.d)) % 2
        return (
            self._phase(direction, self.filled & (parities == parity))
            for direction, parity in sequence
        )

    def order(self) -> np.ndarray:
        """Return the links in the order of their update, each as site × d + direction."""
        links_by_phase = [
            self.sites[phase.packs][phase.lanes] * self.d + phase.direction
            for phase in self.phases()
        ]
        return np.concatenate(links_by_phase)

    def pack(self, links: np.ndarray, padding: np.ndarray) -> np.ndarray:
        """Arrange links in packs.

        Parameters
        ----------
        links
            The n real numbers of each link, with the shape (V, d, n).
        padding
            The n numbers with which the empty lanes are filled.

        Returns
        -------
        numpy.ndarray
            The shape is (packs, d, n, width).
        """
        field = np.empty((self.packs, *links.shape[1:], self.width))
        for lane in range(self.width):
            field[..., lane] = links[self.sites[:, lane]]
            field[~self.filled[:, lane], ..., lane] = padding
        return field

    def unpack(self, field: np.ndarray) -> np.ndarray:
        """Convert the result of ``pack``, which may be flat, back to links of shape (V, d, n)."""
        field = field.reshape(self.packs, self.d, -1, self.width)
        links = np.empty((int(np.prod(self.shape)), *field.shape[1:3]))
        all_are_full = self._line_length % self.width == 0
        for lane in range(min(self.width, self._line_length)):
            packs = slice(None) if all_are_full else self.filled[:, lane]  # a slice needs no copy
            links[self.sites[packs, lane]] = field[packs, ..., lane]
        return links

    @property
    def standard(self) -> "DiagonalLayout":
        """The standard layout of the same lattice and scheme."""
        return diagonal_layout(self._lattice, self.scheme, LANES)

    def places_in_standard(self, packs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard pack that holds each of these packs, and the lane where it begins."""
        line, index_in_line = np.divmod(packs, self.packs_per_line)
        standard_index, lane = np.divmod(index_in_line * self.width, LANES)
        return line * self.standard.packs_per_line + standard_index, lane

    def _matching_parts(
        self, fields: np.ndarray, standard_fields: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield pairs of views that hold the same sites, of fields and of their standard form."""
        numbers_per_site = fields.shape[-1] // (self.packs * self.width)
        by_line = fields.reshape(-1, self.packs_per_line, numbers_per_site, self.width)
        standard_by_line = standard_fields.reshape(len(by_line), -1, numbers_per_site, LANES)
        for index in range(self.packs_per_line):
            standard_index, lane = divmod(index * self.width, LANES)
            yield (
                by_line[:, index],
                standard_by_line[:, standard_index, :, lane : lane + self.width],
            )

    def to_standard(self, fields: np.ndarray, padding: np.ndarray) -> np.ndarray:
        """Convert a flat field, or rows of them, to the standard layout.

        The empty lanes are filled with ``padding``, as in ``pack``.
        """
        if self.width == LANES:
            return fields
        stack_shape = fields.shape[:-1]
        standard_fields = np.empty((*stack_shape, self.standard.packs, self.d, len(padding), LANES))
        standard_fields[:] = padding[:, None]
        for part, standard_part in self._matching_parts(fields, standard_fields):
            standard_part[:] = part
        return standard_fields.reshape(*stack_shape, -1)

    def from_standard(self, standard_fields: np.ndarray) -> np.ndarray:
        """Convert a flat field, or rows of them, from the standard layout to this one."""
        if self.width == LANES:
            return standard_fields
        *stack_shape, standard_size = standard_fields.shape
        numbers_per_site = standard_size // (self.standard.packs * LANES)
        fields = np.empty((*stack_shape, self.packs * numbers_per_site * self.width))
        for part, standard_part in self._matching_parts(fields, standard_fields):
            part[:] = standard_part
        return fields


@lru_cache(6)
def diagonal_layout(lattice: Lattice, scheme: str, width: int = LANES) -> DiagonalLayout:
    """Return the layout for a lattice and one of ``LINK_SCHEMES``. The latest few are kept."""
    return DiagonalLayout(lattice, scheme, width)


def best_width(lattice: Lattice, least_saving: float) -> int:
    """Return the width of the packs with which a sweep of this lattice is quickest.

    Narrow packs take longer to load. So they are used only if the standard layout has at least
    ``least_saving`` times as many lanes.
    """
    line_length = min(lattice.shape)
    standard_lanes = LANES * math.ceil(line_length / LANES)
    narrow_lanes = NARROW_LANES * math.ceil(line_length / NARROW_LANES)
    return NARROW_LANES if standard_lanes >= least_saving * narrow_lanes else LANES
