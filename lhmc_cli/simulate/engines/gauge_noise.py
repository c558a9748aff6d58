"""Work out which random numbers each pack of a gauge field gets in a phase of a sweep.

``kernels/gauge/noise.py`` describes the result, and ``gauge_schedule.py`` the terms. Everything in
this file fixes the series of a seed, and so may not change. It refers to the standard layout, whose
packs have eight lanes.
"""

import math
from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.model.diagonals import DiagonalLayout, SweepPhase
from lhmc_cli.simulate.engines.gauge_conflicts import conflict_table, sort_into_batches
from lhmc_cli.simulate.kernels.gauge.noise import FIRST_LANE_COLUMN

# A plane is cut into this many chunks, unless a chunk would then have too few or too many packs.
CHUNKS_PER_PLANE = 8
MIN_PACKS_PER_CHUNK = 32
_MAX_PACKS_PER_CHUNK = 64
_MAX_PACKS_PER_BLOCK = 4


class PhaseNoise(NamedTuple):
    """The chunks of a phase, and the place of each of its entries in one of them.

    Attributes
    ----------
    chunk_sizes
        The number of standard packs in each chunk.
    plane_fractions
        For each chunk, the fraction of its plane's chunks that precede it.
    chunk_of_entry
        The chunk of each entry.
    places
        A row for each entry, as in ``NoisePlan.places``. But here the packs before the entry's
        block are counted from the start of its chunk, since there are no tasks yet.
    """

    chunk_sizes: np.ndarray
    plane_fractions: np.ndarray
    chunk_of_entry: np.ndarray
    places: np.ndarray


def assign_noise(
    layout: DiagonalLayout, phase: SweepPhase, standard_phase: SweepPhase
) -> PhaseNoise:
    """Return the noise for the entries of a phase, given the same phase in the standard layout."""
    standard, n_entries = layout.standard, len(standard_phase.packs)
    chunk_starts, plane_fractions = _cut_into_chunks(standard_phase)
    chunk_sizes = np.diff(chunk_starts, append=n_entries)
    chunk_of_entry = np.repeat(np.arange(len(chunk_sizes)), chunk_sizes)

    # The noise of a chunk is handed out level by level, and each level is cut into blocks. A level
    # is the packs that conflict only with earlier levels, which makes it a batch of unlimited size.
    # Nothing needs this grouping, except that any other would change the series of every seed.
    levels = sort_into_batches(
        conflict_table(standard, standard_phase),
        entries=np.arange(n_entries),
        group_sizes=chunk_sizes,
        capacity=n_entries,
    )
    index_in_block = levels.index_in_batch % _MAX_PACKS_PER_BLOCK
    block_start_in_level = levels.index_in_batch - index_in_block
    level_starts = np.cumsum(levels.sizes) - levels.sizes
    block_start = level_starts[levels.batch_of_entry] + block_start_in_level
    rest_of_level = levels.sizes[levels.batch_of_entry] - block_start_in_level
    places = np.column_stack(
        [
            block_start - chunk_starts[chunk_of_entry],
            np.minimum(rest_of_level, _MAX_PACKS_PER_BLOCK),
            index_in_block * LANES,
        ]
    ).astype(np.int16)

    # A narrow pack takes the numbers of its own lanes in the standard pack.
    entry_of_standard_pack = np.empty(standard.packs, np.intp)
    entry_of_standard_pack[standard_phase.packs] = np.arange(n_entries)
    standard_packs, first_lanes = layout.places_in_standard(phase.packs)
    standard_entries = entry_of_standard_pack[standard_packs]
    places = places[standard_entries]
    places[:, FIRST_LANE_COLUMN] += first_lanes
    return PhaseNoise(chunk_sizes, plane_fractions, chunk_of_entry[standard_entries], places)


def _cut_into_chunks(phase: SweepPhase) -> tuple[np.ndarray, np.ndarray]:
    """Cut every plane into chunks of nearly equal size.

    Return the first entry of each chunk, and the fraction of its plane's chunks that precede it.
    """
    plane_bounds = np.flatnonzero(np.diff(phase.plane, prepend=-1, append=-1))
    plane_starts = plane_bounds[:-1].tolist()
    plane_sizes = np.diff(plane_bounds).tolist()
    chunk_starts, plane_fractions = [], []
    for plane_start, plane_size in zip(plane_starts, plane_sizes, strict=True):
        fewest_chunks = math.ceil(plane_size / _MAX_PACKS_PER_CHUNK)
        preferred_chunks = min(CHUNKS_PER_PLANE, plane_size // MIN_PACKS_PER_CHUNK)
        n_chunks = max(fewest_chunks, preferred_chunks)
        chunk_starts.append(plane_start + np.arange(n_chunks) * plane_size // n_chunks)
        plane_fractions.append(np.arange(n_chunks) / n_chunks)
    return np.concatenate(chunk_starts), np.concatenate(plane_fractions)
