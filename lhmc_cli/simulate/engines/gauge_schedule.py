"""Divide a sweep of a gauge field into tasks for threads, and each task into batches of vectors.

``model/diagonals.py`` defines the sweep. A pack is up to eight sites on a diagonal, and a phase is
a list of packs whose links in one direction are updated in turn. One pack in that list is an entry,
and a plane is a stretch of entries that have the same slowest coordinate. Two entries conflict if
one has a link in the staples of the other.

Entries that do not conflict may change places without changing the result. Each phase is scheduled
in four steps, of which the last three use that freedom:

1. Every plane is cut into chunks of consecutive entries, each of which has its own stream of
   noise. ``gauge_noise.py`` does that.
2. The chunks are put in order and assigned to threads. A strip is the chunks in the same part
   of every plane. If the conflicts allow it, a thread takes one strip through all the planes before
   it starts on another, which keeps the links that it needs in its cache.
3. A few consecutive chunks of a strip are joined into a task.
4. The entries of each task are sorted into batches, within which no two conflict. The kernel
   updates a batch at once, and any two of its narrow packs can share a vector.

So a sweep holds phases, and these in turn hold strips, tasks, batches, vectors and packs. A task is
a whole number of chunks. For SU(3) on 16⁴, a phase has 16 planes of 8 chunks, a chunk has 64 packs,
a task up to 4 chunks, and a batch up to 4 vectors.

The result is the ``SweepSchedule`` that ``kernels/gauge/sweep.py`` follows.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.threads import TaskGraph, build_task_graph
from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.model.diagonals import DiagonalLayout, SweepPhase
from lhmc_cli.simulate.engines.gauge_conflicts import Batches, conflict_table, sort_into_batches
from lhmc_cli.simulate.engines.gauge_noise import CHUNKS_PER_PLANE, PhaseNoise, assign_noise
from lhmc_cli.simulate.kernels.gauge.noise import PACKS_BEFORE_COLUMN, NoisePlan
from lhmc_cli.simulate.kernels.gauge.sweep import MAX_LOOKAHEAD, SweepSchedule
from lhmc_cli.simulate.kernels.gauge.updates import MAX_BATCH_VECTORS

# The bytes of one plane that a strip should hold at most. A core keeps a few of those in its cache.
_STRIP_BYTES = 2**19
# With several threads a strip is wider, since the links at its edges must pass between two cores.
_SHARED_STRIP_BYTES = 2**21
_BYTES_PER_NUMBER = 8
# The largest number of standard packs in a task. Larger tasks have fuller batches, but their noise
# no longer fits in the cache.
_TASK_PACKS = 256
# At the start of a phase, each thread waits for the first task of its neighbour. It gets at least
# this many tasks where possible, so that the wait is a small share of the phase.
_LEAST_TASKS_PER_THREAD = 16


class _Tasks(NamedTuple):
    """The tasks of a phase, which are numbered in the order in which they are done.

    Attributes
    ----------
    chunks
        The numbers of the phase's chunks, in the order in which they are done.
    chunk_counts, owner
        For each task, how many of those chunks it has, and its thread.
    task_of_chunk
        The task of each chunk.
    """

    chunks: np.ndarray
    chunk_counts: np.ndarray
    owner: np.ndarray
    task_of_chunk: np.ndarray


class _PhaseSchedule(NamedTuple):
    """One phase's part of a ``SweepSchedule`` and of its ``NoisePlan``, which explain the arrays.

    Attributes
    ----------
    vector_counts, chunk_counts
        The numbers of vectors and of chunks in each task.
    """

    direction: int
    vector_counts: np.ndarray
    packs: np.ndarray
    lanes: np.ndarray
    batch_size: np.ndarray
    chunk_counts: np.ndarray
    streams: np.ndarray
    chunk_sizes: np.ndarray
    places: np.ndarray
    tasks: TaskGraph


@lru_cache(2)
def schedule_gauge_sweep(
    layout: DiagonalLayout, threads: int, numbers_per_link: int
) -> SweepSchedule:
    """Split each phase of a sweep into tasks, and assign the tasks to threads.

    The last two schedules are cached, so that the main run after a warm-up, and runs at other
    couplings, can reuse them.

    Parameters
    ----------
    layout
        Where the links lie in memory, and the phases of the sweep.
    threads
        The number of threads that share the sweep. The result of a sweep does not depend on it.
    numbers_per_link
        How many floats store one link. It decides how much of a plane fits in the cache.

    Returns
    -------
    ``SweepSchedule``
        The phases, tasks, batches and vectors of the whole sweep.
    """
    n_strips = _count_strips(layout, threads, numbers_per_link)
    schedules = []
    first_task = first_stream = 0
    for phase, standard_phase in zip(layout.phases(), layout.standard.phases(), strict=True):
        noise = assign_noise(layout, phase, standard_phase)
        conflicts = conflict_table(layout, phase)
        chunk_conflicts = _conflicting_chunks(noise.chunk_of_entry, conflicts)
        tasks = _form_tasks(noise, chunk_conflicts, threads, n_strips)
        graph = build_task_graph(
            tasks.owner, tasks.task_of_chunk[chunk_conflicts], threads, first_task
        )
        schedules.append(_fill_tasks(phase, conflicts, noise, tasks, graph, first_stream))
        first_task += len(tasks.owner)
        first_stream += len(tasks.chunks)
    return _join_phases(schedules)


def _count_strips(layout: DiagonalLayout, threads: int, numbers_per_link: int) -> int:
    """Return the number of strips, which is enough for each to fit in the cache.

    That number is capped at ``CHUNKS_PER_PLANE``, and rounded up to a multiple of the threads.
    """
    field_bytes = _BYTES_PER_NUMBER * layout.width * numbers_per_link * layout.d * layout.packs
    plane_bytes = field_bytes / max(layout.shape)
    strip_bytes = _STRIP_BYTES if threads == 1 else _SHARED_STRIP_BYTES
    strips_needed = min(plane_bytes / strip_bytes, CHUNKS_PER_PLANE)
    return threads * math.ceil(strips_needed / threads)


def _conflicting_chunks(chunk_of_entry: np.ndarray, conflicts: np.ndarray) -> np.ndarray:
    """Return the pairs of chunks whose entries conflict, as (2, pairs) with the earlier first."""
    other_chunks = chunk_of_entry[conflicts]
    entries, columns = np.nonzero(other_chunks < chunk_of_entry[:, None])
    return np.array([other_chunks[entries, columns], chunk_of_entry[entries]])


def _form_tasks(
    noise: PhaseNoise, chunk_conflicts: np.ndarray, threads: int, n_strips: int
) -> _Tasks:
    """Put the chunks of a phase in order, join them into tasks, and give each task to a thread.

    If possible, a whole strip goes before the next one. Strip s goes to thread s mod
    ``threads``, and trails strip s − 1 through the planes, as in a pipeline.

    That order is forbidden if a chunk conflicts with an earlier chunk of a later strip. The chunks
    then keep their order, and each thread takes an equal part of every plane.
    """
    strip = (noise.plane_fractions * n_strips).astype(int)
    earlier, later = chunk_conflicts
    if np.any(strip[earlier] > strip[later]):
        strip = (noise.plane_fractions * threads).astype(int)
        chunks = np.arange(len(strip))
    else:
        chunks = np.argsort(strip, kind="stable")

    longest_task = _TASK_PACKS // noise.chunk_sizes.max()
    if threads > 1:
        longest_task = min(longest_task, len(chunks) // (threads * _LEAST_TASKS_PER_THREAD))
    strip_bounds = np.flatnonzero(np.diff(strip[chunks], prepend=-1, append=-1)).tolist()
    task_starts = np.concatenate(
        [np.arange(start, end, max(1, longest_task)) for start, end in pairwise(strip_bounds)]
    )
    chunk_counts = np.diff(task_starts, append=len(chunks))
    task_of_chunk = np.empty_like(chunks)
    task_of_chunk[chunks] = np.repeat(np.arange(len(task_starts)), chunk_counts)
    return _Tasks(chunks, chunk_counts, strip[chunks[task_starts]] % threads, task_of_chunk)


def _fill_tasks(
    phase: SweepPhase,
    conflicts: np.ndarray,
    noise: PhaseNoise,
    tasks: _Tasks,
    graph: TaskGraph,
    first_stream: int,
) -> _PhaseSchedule:
    """Sort the entries of each task into batches and vectors, and say where their noise lies."""
    packs_per_vector = LANES // phase.lanes.shape[1]
    task_of_entry = tasks.task_of_chunk[noise.chunk_of_entry]
    batches = sort_into_batches(
        conflicts,
        entries=np.argsort(task_of_entry, kind="stable"),
        group_sizes=np.bincount(task_of_entry),
        capacity=MAX_BATCH_VECTORS * packs_per_vector,
    )
    vectors_in_batch = -(-batches.sizes // packs_per_vector)  # rounded up
    entries, is_repeat = _fill_vectors(batches, vectors_in_batch, packs_per_vector)
    lanes = (phase.lanes[entries] & ~is_repeat[:, None]).reshape(-1, LANES)

    places = noise.places[entries]
    chunk_offsets = _chunk_offsets_in_task(noise, tasks)
    places[:, PACKS_BEFORE_COLUMN] += chunk_offsets[noise.chunk_of_entry[entries]]

    return _PhaseSchedule(
        direction=phase.direction,
        vector_counts=np.bincount(task_of_entry[entries[::packs_per_vector]]),
        packs=phase.packs[entries].astype(np.int32),
        lanes=np.packbits(lanes, axis=1, bitorder="little").ravel(),
        batch_size=np.repeat(vectors_in_batch, vectors_in_batch).astype(np.uint8),
        chunk_counts=tasks.chunk_counts,
        streams=first_stream + tasks.chunks,
        chunk_sizes=noise.chunk_sizes[tasks.chunks],
        places=places.ravel(),
        tasks=graph,
    )


def _chunk_offsets_in_task(noise: PhaseNoise, tasks: _Tasks) -> np.ndarray:
    """Return for each chunk the number of standard packs in the earlier chunks of its task."""
    sizes_in_order = noise.chunk_sizes[tasks.chunks]
    packs_before = np.cumsum(sizes_in_order) - sizes_in_order
    first_chunks = np.cumsum(tasks.chunk_counts) - tasks.chunk_counts
    offsets = np.empty_like(sizes_in_order)
    offsets[tasks.chunks] = packs_before - packs_before[first_chunks].repeat(tasks.chunk_counts)
    return offsets


def _fill_vectors(
    batches: Batches, vectors_in_batch: np.ndarray, packs_per_vector: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the entries of all vectors in order, and whether each only repeats the one before.

    A narrow pack that has no partner in its batch is repeated, to fill the rest of its vector.
    """
    batch_starts = packs_per_vector * (np.cumsum(vectors_in_batch) - vectors_in_batch)
    entries = np.full(packs_per_vector * vectors_in_batch.sum(), -1)
    positions = batch_starts[batches.batch_of_entry] + batches.index_in_batch
    entries[positions] = np.arange(len(positions))
    is_repeat = entries < 0
    entries[is_repeat] = entries[np.flatnonzero(is_repeat) - 1]
    return entries, is_repeat


def _starts_and_end(counts: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return where each of some consecutive ranges starts, and then where the last one ends."""
    return np.append(0, np.cumsum(counts))


def _join_phases(phases: Sequence[_PhaseSchedule]) -> SweepSchedule:
    """Join the schedules of the phases into that of the sweep."""

    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(phase, name) for phase in phases])

    # The kernel looks twice MAX_LOOKAHEAD vectors ahead, each of which has up to two packs.
    prefetch_padding = np.zeros(4 * MAX_LOOKAHEAD, np.int32)
    return SweepSchedule(
        direction=np.array([phase.direction for phase in phases]),
        first_task=_starts_and_end([len(phase.vector_counts) for phase in phases]),
        first_vector=_starts_and_end(joined("vector_counts")),
        packs=np.append(joined("packs"), prefetch_padding),
        lanes=joined("lanes"),
        batch_size=joined("batch_size"),
        noise=NoisePlan(
            first_chunk=_starts_and_end(joined("chunk_counts")),
            streams=joined("streams"),
            chunk_sizes=joined("chunk_sizes"),
            places=joined("places"),
        ),
        tasks=TaskGraph(
            owner=np.concatenate([phase.tasks.owner for phase in phases]),
            required_progress=np.concatenate([phase.tasks.required_progress for phase in phases]),
        ),
    )
