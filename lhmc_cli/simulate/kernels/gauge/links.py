"""Loading and storing the links of a gauge field.

``model/diagonals.py`` lays the field out. It cuts the lattice into diagonal lines of sites, whose
links can be updated independently, and each line into *packs* of eight or of four lanes. Only the
last pack of a line can have empty lanes. A field is a flat array whose axes are (pack, direction,
number within the link, lane).

A *vector* here is a SIMD register of eight floats, and a *lane* is one position in it. It holds one
pack of eight lanes, or any two *narrow* packs of four, and ``Packs`` says which.
Each function here handles the links of all sites of a vector at once, and x stands for each of
those sites. Other modules need not know how wide the packs are.

The neighbours of a pack's sites, in any one direction, lie in the same lanes of another pack. The
exception is ``Torus.axis``. Each line runs once through that axis, and a site's place in its line
is its coordinate there. So a step along that axis also moves by one lane, and one of the neighbours
lies in an adjacent pack on the diagonal.

A *tile* is a range of vectors over which a measurement forms one partial sum.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.formulas import (
    VectorTuple,
    join_halves,
    load_half_tuple,
    load_tuple,
    patch_tuple,
    split_halves,
    store_tuple,
)
from lhmc_cli.compiled.threads import TILES, Worker, split_range, worker_range
from lhmc_cli.compiled.vectors import (
    LANES,
    Mask,
    Real,
    keep_lanes,
    load_unchecked,
    prefetch_far,
    to_int64,
)
from lhmc_cli.simulate.kernels.gauge.algebra import Link

_PREFETCH_DISTANCE = 2  # in vectors


class Torus(NamedTuple):
    """The group of a gauge field, and the layout of its periodic lattice in packs.

    The lengths of the first two tuples are part of the numba type, and so are constants in a
    kernel, which is compiled separately for each group and each width.

    Attributes
    ----------
    identity
        The identity of the group, as a tuple of floats.
    lane_numbers
        The numbers of the lanes in a pack, from 0.
    d
        The number of dimensions.
    axis
        The direction in which a step also moves by one lane.
    packs_per_line
        The number of packs into which each line is cut.
    prefetches
        Whether the field is so large that its links are worth prefetching.
    hops
        The table of neighbouring packs, flattened from the shape (n_packs, 2d + 2). Column μ is a
        step forward along μ, and column d + μ a step back. Columns 2d and 2d + 1 are the packs that
        come after and before on the diagonal.
    last_lane
        The last lane of each pack that holds a site, with shape (n_packs,).
    """

    identity: tuple
    lane_numbers: tuple
    d: int
    axis: int
    packs_per_line: int
    prefetches: bool
    hops: np.ndarray
    last_lane: np.ndarray


class Packs(NamedTuple):
    """The packs in one vector. If it holds only one, of either width, then both are the same.

    Attributes
    ----------
    lower, upper
        The numbers of the packs in its first four lanes, and in its last four.
    """

    lower: int
    upper: int


# The vectors of a lattice, for work that may take the sites in any order.


@inline
def pack_width(torus: Torus) -> int:
    """Return the number of lanes in a pack, which is a constant to the compiler."""
    return len(torus.lane_numbers)


@inline
def packs_per_vector(torus: Torus) -> int:
    """Return 2 if the packs are narrow, and otherwise 1."""
    return LANES // pack_width(torus)


@inline
def is_narrow(torus: Torus) -> bool:
    """Return whether a vector holds two packs."""
    return pack_width(torus) < LANES


@inline
def consecutive_packs(torus: Torus, first: int, stop: int) -> Packs:
    """Return as many packs from ``first`` on as a vector holds, but none from ``stop`` on."""
    return Packs(first, min(first + 1, stop - 1) if is_narrow(torus) else first)


@inline
def vector_count(torus: Torus) -> int:
    """Return the number of vectors that hold all packs of the lattice."""
    return (len(torus.last_lane) - 1) // packs_per_vector(torus) + 1


@inline
def packs_of_vector(torus: Torus, vector: int) -> Packs:
    """Return the packs in one of the ``vector_count`` vectors. They go in order."""
    return consecutive_packs(torus, vector * packs_per_vector(torus), len(torus.last_lane))


@inline
def upcoming_packs(torus: Torus, vector: int) -> Packs:
    """Return the packs whose links should be prefetched, while the vectors are taken in order."""
    return packs_of_vector(torus, min(vector + _PREFETCH_DISTANCE, vector_count(torus) - 1))


@inline
def vectors_of_worker(torus: Torus, worker: Worker) -> range:
    """Return the range of vectors that falls to a worker."""
    return worker_range(worker, vector_count(torus))


@inline
def vectors_in_tile(torus: Torus, tile: int) -> range:
    """Return the range of vectors in one tile. The tiles are numbered from 0 to ``TILES`` − 1."""
    return split_range(vector_count(torus), tile, TILES)


@inline
def filled_lanes(torus: Torus, packs: Packs) -> Mask:
    """Return the mask of the lanes of a vector that hold sites."""
    mask = (2 << load_unchecked(torus.last_lane, packs.lower)) - 1
    if is_narrow(torus) and packs.upper != packs.lower:
        mask |= ((2 << load_unchecked(torus.last_lane, packs.upper)) - 1) << pack_width(torus)
    return mask


@inline
def zero_empty_lanes(torus: Torus, packs: Packs, values: Real) -> Real:
    """Return a vector of values for some packs, with 0 in the lanes that hold no site."""
    return keep_lanes(values, filled_lanes(torus, packs))


# Finding the links in memory.


@inline
def link_position(torus: Torus, pack: int, direction: int) -> int:
    """Return the flat position in a field at which a pack's links in one direction start."""
    return (pack * torus.d + direction) * (len(torus.identity) * pack_width(torus))


@inline
def hop_position(torus: Torus, pack: int) -> int:
    """Return the flat position of a pack's row in ``torus.hops``."""
    return pack * (2 * torus.d + 2)


@inline
def _neighbours(torus: Torus, packs: Packs, column: int) -> Packs:
    """Return the neighbours of some packs that are listed in this column of ``torus.hops``."""
    lower = to_int64(load_unchecked(torus.hops, hop_position(torus, packs.lower) + column))
    upper = to_int64(load_unchecked(torus.hops, hop_position(torus, packs.upper) + column))
    return Packs(lower, upper if is_narrow(torus) else lower)


@inline
def step_forward(torus: Torus, packs: Packs, mu: int) -> Packs:
    """Return the packs that hold the sites x + μ, apart from the shift of ``lane_shift``."""
    return _neighbours(torus, packs, mu)


@inline
def step_back(torus: Torus, packs: Packs, mu: int) -> Packs:
    """Return the packs that hold the sites x − μ, apart from the shift of ``lane_shift``."""
    return _neighbours(torus, packs, torus.d + mu)


@inline
def next_on_diagonal(torus: Torus, packs: Packs) -> Packs:
    """Return the packs in which the diagonals of these go on."""
    return _neighbours(torus, packs, 2 * torus.d)


@inline
def lane_shift(torus: Torus, mu: int) -> int:
    """Return the number of lanes, 0 or 1, by which a step forward along μ also moves."""
    return int(mu == torus.axis)


@inline
def prefetch_links(torus: Torus, field: np.ndarray, packs: Packs, direction: int) -> None:
    """Ask for the links of some packs in one direction to be brought into the cache."""
    for offset in range(0, len(torus.identity) * pack_width(torus), LANES):
        prefetch_far(field, link_position(torus, packs.lower, direction) + offset)
        if is_narrow(torus):
            prefetch_far(field, link_position(torus, packs.upper, direction) + offset)


# Loads and stores.


@inline
def _load_numbers(
    torus: Torus, field: np.ndarray, packs: Packs, direction: int, offset: int, like: VectorTuple
) -> VectorTuple:
    """Load ``len(like)`` numbers of each link, from ``offset`` floats into each pack's links.

    Only the length of ``like`` is used. It is a tuple so that the compiler knows that length.
    """
    width = pack_width(torus)
    lower = link_position(torus, packs.lower, direction) + offset
    if not is_narrow(torus):
        return load_tuple(field, lower, width, like)
    upper = link_position(torus, packs.upper, direction) + offset
    return join_halves(
        load_half_tuple(field, lower, width, like), load_half_tuple(field, upper, width, like)
    )


@inline
def _missing_lane(torus: Torus, pack: int, adjacent_pack: int, shift: int) -> tuple[int, int]:
    """Return the source lane and the target lane of the one link that a shifted load misses.

    For the shift 1, lane 0 of the next pack fills this pack's last lane. For −1, the last lane of
    the previous pack fills lane 0.
    """
    if shift < 0:
        return load_unchecked(torus.last_lane, adjacent_pack), 0
    return 0, load_unchecked(torus.last_lane, pack)


@inline
def load_part_shifted(
    torus: Torus,
    field: np.ndarray,
    packs: Packs,
    direction: int,
    shift: int,
    first_number: int,
    like: VectorTuple,
) -> VectorTuple:
    """Return a part of the links of ``load_shifted``: as many numbers as ``like`` has.

    A load from a position that is shifted by −1 or 1 gets every lane right but one at the end of
    each pack. That lane's link lies in the adjacent pack on the diagonal, and is patched in.
    """
    width = pack_width(torus)
    offset = first_number * width
    numbers = _load_numbers(torus, field, packs, direction, offset + shift, like)
    if shift:
        column_of_adjacent = 2 * torus.d + (shift < 0)  # the next on the diagonal, or the previous
        adjacent = _neighbours(torus, packs, column_of_adjacent)
        for half in range(packs_per_vector(torus)):
            source_lane, target_lane = _missing_lane(torus, packs[half], adjacent[half], shift)
            source = link_position(torus, adjacent[half], direction) + offset + source_lane
            numbers = patch_tuple(field, source, width, numbers, 1 << (half * width + target_lane))
    return numbers


@inline
def load_shifted(torus: Torus, field: np.ndarray, packs: Packs, direction: int, shift: int) -> Link:
    """Return the links that lie −1, 0 or 1 sites along the diagonal from those of some packs."""
    return load_part_shifted(torus, field, packs, direction, shift, 0, torus.identity)


@inline
def load_links(torus: Torus, field: np.ndarray, packs: Packs, direction: int) -> Link:
    """Return the links U_direction(x) at the sites x of some packs."""
    return _load_numbers(torus, field, packs, direction, 0, torus.identity)


@inline
def load_forward(torus: Torus, field: np.ndarray, packs: Packs, mu: int, direction: int) -> Link:
    """Return the links U_direction(x + μ), one step forward from the sites x of some packs."""
    neighbours = step_forward(torus, packs, mu)
    return load_shifted(torus, field, neighbours, direction, lane_shift(torus, mu))


@inline
def load_backward(torus: Torus, field: np.ndarray, packs: Packs, mu: int, direction: int) -> Link:
    """Return the links U_direction(x − μ), one step back from the sites x of some packs."""
    neighbours = step_back(torus, packs, mu)
    return load_shifted(torus, field, neighbours, direction, -lane_shift(torus, mu))


@inline
def store_lanes(
    torus: Torus, field: np.ndarray, packs: Packs, direction: int, links: Link, lanes: Mask
) -> None:
    """Write the links U_direction(x) at those sites x of some packs that a mask selects."""
    width = pack_width(torus)
    if is_narrow(torus):
        lower, upper = split_halves(links)
        store_tuple(field, link_position(torus, packs.lower, direction), width, lower, lanes)
        upper_lanes = lanes >> width
        store_tuple(field, link_position(torus, packs.upper, direction), width, upper, upper_lanes)
    else:
        store_tuple(field, link_position(torus, packs.lower, direction), width, links, lanes)


@inline
def store_links(torus: Torus, field: np.ndarray, packs: Packs, direction: int, links: Link) -> None:
    """Write the links U_direction(x) at the sites x of some packs. Empty lanes stay as they are."""
    store_lanes(torus, field, packs, direction, links, filled_lanes(torus, packs))
