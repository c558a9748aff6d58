"""Sort the packs of a phase into batches, within which none has a link in another's staples.

This runs once, when a sweep is scheduled. ``engines/gauge_schedule.py`` explains the terms.
"""

import numpy as np

from lhmc_cli.compiled.cache import kernel


@kernel
def assign_batches(
    conflicts: np.ndarray,
    entries: np.ndarray,
    group_ends: np.ndarray,
    capacity: int,
    batch_of_entry: np.ndarray,
    batch_sizes: np.ndarray,
) -> None:
    """Put each entry into the first batch with room that comes after all those it must follow.

    Parameters
    ----------
    conflicts
        For each entry, the entries with which it conflicts, with the shape (n, any). A row may be
        filled up with the entry's own number.
    entries
        All entries, in an order in which they may be updated.
    group_ends
        Where each group of consecutive ``entries`` ends. Two groups never share a batch.
    capacity
        The most entries in a batch.
    batch_of_entry
        Receives the number of each entry's batch. It must be filled with −1.
    batch_sizes
        Receives the size of each batch. It must be filled with n zeros.
    """
    n_batches = group_start = 0
    for group_end in group_ends:
        first_batch_of_group = n_batches
        for entry in entries[group_start:group_end]:
            batch = first_batch_of_group
            for other_entry in conflicts[entry]:
                batch = max(batch, batch_of_entry[other_entry] + 1)
            while batch_sizes[batch] == capacity:
                batch += 1
            batch_of_entry[entry] = batch
            batch_sizes[batch] += 1
            n_batches = max(n_batches, batch + 1)
        group_start = group_end
