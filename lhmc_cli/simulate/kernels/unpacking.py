"""Copy a field from the order in which a kernel keeps it to the order in which users see it."""

import numpy as np

from lhmc_cli.compiled.cache import kernel
from lhmc_cli.compiled.vectors import LANES


@kernel
def rearrange(snapshots: np.ndarray, step: int, places: np.ndarray, field: np.ndarray) -> None:
    """Fill a flat field from the flat snapshot of a step.

    Each row of ``places`` has an unsigned position in the snapshot, and its index in the field. The
    positions rise, since the snapshot comes from a slower cache than the field lies in.
    """
    snapshot = snapshots[step]
    for i in range(len(field)):
        field[places[i, 1]] = snapshot[places[i, 0]]


@kernel
def interleave(snapshots: np.ndarray, step: int, field: np.ndarray) -> None:
    """Fill a flat field from the snapshot of a step, in which each line is split by parity.

    The snapshots have the shape (steps, 2 × lines, stride). The even sites of a line are in one
    row, and its odd sites in the next. This does what ``rearrange`` would, but needs no table.
    """
    rows = snapshots[step]
    half_line = len(field) // len(rows)
    for line in range(len(rows) // 2):
        even, odd = rows[2 * line], rows[2 * line + 1]
        sites = field[2 * line * half_line :]
        for i in range(half_line):
            sites[2 * i] = even[i]
            sites[2 * i + 1] = odd[i]


@kernel
def unpack_links(
    packed: np.ndarray,
    sites: np.ndarray,
    last_lane: np.ndarray,
    origins: np.ndarray,
    signs: np.ndarray,
    links: np.ndarray,
) -> None:
    """Move the numbers of a gauge field from its packs to its sites.

    Parameters
    ----------
    packed
        The field, of shape (packs, packed numbers at a site, width).
    sites, last_lane
        The site in each lane of each pack, and the last lane of each pack that is filled.
    origins, signs
        For each number at a site, the packed number that it is, and the sign that it gets. The
        origins are unsigned.
    links
        Receives the numbers, with the shape (V, numbers at a site).
    """
    for pack in range(len(packed)):
        numbers = packed[pack]
        for lane in range(min(LANES, last_lane[pack] + 1)):
            at_site = links[sites[pack, lane]]
            for i in range(len(origins)):
                at_site[i] = signs[i] * numbers[origins[i], lane]
