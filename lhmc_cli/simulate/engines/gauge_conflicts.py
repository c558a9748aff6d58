"""Find which packs of a phase depend on each other, and sort them into independent batches.

``gauge_schedule.py`` explains the terms.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.model.diagonals import DiagonalLayout, SweepPhase
from lhmc_cli.simulate.kernels.gauge.batches import assign_batches


class Batches(NamedTuple):
    """The batches of a phase, which are numbered in the order of their update.

    Attributes
    ----------
    sizes
        The number of entries in each batch.
    batch_of_entry, index_in_batch
        For each entry, its batch, and how many entries of that batch come before it in the phase.
    """

    sizes: np.ndarray
    batch_of_entry: np.ndarray
    index_in_batch: np.ndarray


def conflict_table(layout: DiagonalLayout, phase: SweepPhase) -> np.ndarray:
    """Return a row for each entry, which lists the entries that have a link in its staples.

    Where a neighbouring pack is not in the phase, the row has the entry's own number.
    """
    d, neighbours = layout.d, layout.neighbour_packs[phase.packs]
    other_directions = [nu for nu in range(d) if nu != phase.direction]
    columns = [neighbours[:, nu + back] for nu in other_directions for back in (0, d)]
    if phase.direction != layout.axis:
        # A step along the layout's axis also moves by one lane. So the lane at one end reads from
        # one more pack, which is adjacent on the diagonal.
        columns.append(layout.neighbour_packs[neighbours[:, layout.axis], 2 * d])
        columns.append(layout.neighbour_packs[neighbours[:, d + layout.axis], 2 * d + 1])

    entries = np.arange(len(phase.packs), dtype=np.int32)
    entry_of_pack = np.full(layout.packs, -1, np.int32)  # −1 for a pack that is not in the phase
    entry_of_pack[phase.packs] = entries
    other_entries = entry_of_pack[np.column_stack(columns)]
    return np.where(other_entries < 0, entries[:, None], other_entries)


def sort_into_batches(
    conflicts: np.ndarray, *, entries: np.ndarray, group_sizes: np.ndarray, capacity: int
) -> Batches:
    """Sort the entries into batches, so that any two that conflict keep their order.

    Parameters
    ----------
    conflicts
        The result of ``conflict_table``.
    entries
        All entries, in an order in which they may be updated.
    group_sizes
        The sizes of the groups of consecutive ``entries`` that must not share a batch.
    capacity
        The most entries in a batch.
    """
    n_entries = len(entries)
    batch_of_entry, sizes = np.full(n_entries, -1), np.zeros(n_entries, int)
    assign_batches(conflicts, entries, np.cumsum(group_sizes), capacity, batch_of_entry, sizes)
    sizes = sizes[: batch_of_entry.max() + 1]
    index_in_batch = np.empty(n_entries, int)
    batch_starts = np.repeat(np.cumsum(sizes) - sizes, sizes)
    index_in_batch[np.argsort(batch_of_entry, kind="stable")] = np.arange(n_entries) - batch_starts
    return Batches(sizes, batch_of_entry, index_in_batch)
