"""Finding the sites of a fixed order that can move at once."""

import numpy as np

from lhmc_cli.compiled.cache import kernel
from lhmc_cli.simulate.kernels.rows import BLOCK


@kernel
def find_levels(
    start: np.ndarray, neighbour: np.ndarray, order: np.ndarray, level: np.ndarray
) -> None:
    """A site's level is one more than its earlier neighbours'. Under lex these are wavefronts.

    ``level`` starts at 0. Sorting by it leaves every link's earlier end earlier, so the sweep is
    the same.
    """
    for i in order:
        highest = 0
        for k in range(start[i], start[i + 1]):
            highest = max(highest, level[neighbour[k]])
        level[i] = highest + 1


@kernel
def permute(
    start: np.ndarray,
    entries: np.ndarray,
    order: np.ndarray,
    place: np.ndarray | None,
    out: np.ndarray,
) -> None:
    """The entries of the rows in ``order``, end to end; with ``place``, renumbered by it."""
    n = 0
    for i in order:
        for k in range(start[i], start[i + 1]):
            out[n] = entries[k] if place is None else place[entries[k]]
            n += 1


@kernel
def find_packs(
    start: np.ndarray,
    neighbour: np.ndarray,
    kind: np.ndarray,
    width: int,
    first: np.ndarray,
    slots: np.ndarray,
    position: np.ndarray,
    mask: np.ndarray,
) -> int:
    """Fill the last four as ``Packs`` has them, and return the number of packs.

    A pack ends when it is full, at a BLOCK, at another kind of site, or at a neighbour of its own.
    """
    packs = used = 0
    for i in range(len(kind)):
        head = first[packs - 1] if packs else 0
        fresh = i % BLOCK == 0 or i - head == width or kind[i] != kind[head]
        for k in range(start[i], start[i + 1]):
            fresh |= head <= neighbour[k] < i
        if fresh:
            head = first[packs] = i
            slots[packs] = used
            packs += 1
        lane = i - head
        for k in range(start[i], start[i + 1]):
            slot = max(slots[packs - 1], used - 256)  # a hub must not make the search quadratic
            while slot < used and (position[slot] != neighbour[k] - lane or mask[slot] >> lane & 1):
                slot += 1
            position[slot], used = neighbour[k] - lane, max(used, slot + 1)
            mask[slot] |= 1 << lane
    slots[packs] = used
    return packs
