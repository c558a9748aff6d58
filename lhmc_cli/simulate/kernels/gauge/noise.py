"""The random numbers of a sweep over a gauge field, and which link gets which of them.

That assignment fixes the series of every seed, so it may never change. It is made as if the field
were in the *standard* layout of ``model/diagonals.py``, whose packs have eight lanes. So it does
not depend on the order in which the kernel takes the packs, or on which of them share a vector.
``engines/gauge_noise.py`` works it out, and ``engines/gauge_schedule.py`` defines phases and tasks.

A *spin* is the unit vector on which one noisy update acts: a link of U(1) or SU(2), or one SU(2)
subgroup of a larger link.

The packs of a phase are divided into *chunks*, and each chunk into *blocks* of up to four packs,
which need not be consecutive. A chunk has a generator of its own, which gives first all its normal
numbers and then all its uniform ones. Both are handed out block by block. Within a block, the
normal numbers have the axes (subgroup, component of the spin, pack, lane), and the uniform ones
(subgroup, pack, lane).
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.formulas import VectorTuple, join_halves, load_half_tuple, load_tuple
from lhmc_cli.compiled.vectors import LANES, Word, load_unchecked
from lhmc_cli.simulate.kernels.noise import fill_normals, fill_uniforms, seed_substream

# The columns of ``NoisePlan.places``, and their number.
PACKS_BEFORE_COLUMN, PACKS_IN_BLOCK_COLUMN, FIRST_LANE_COLUMN, _PLACE_COLUMNS = range(4)


class NoisePlan(NamedTuple):
    """The chunks of each task of a sweep, and where each pack finds its numbers among theirs.

    Attributes
    ----------
    first_chunk
        For each task, its first chunk; and at the end, the number of chunks.
    streams, chunk_sizes
        For each chunk, the number from which its generator is seeded, and how many standard packs
        it has.
    places
        A row for each pack in the schedule, flattened. Its columns are the number of standard packs
        in the task before the pack's block, the number in that block, and the pack's first lane
        among all lanes of the block.
    """

    first_chunk: np.ndarray
    streams: np.ndarray
    chunk_sizes: np.ndarray
    places: np.ndarray


class TaskNoise(NamedTuple):
    """A worker's random numbers for one task.

    Attributes
    ----------
    plan
        Where each pack finds its random numbers.
    lane_numbers
        ``Torus.lane_numbers``, whose length is the width of a pack.
    spins_per_link
        The number of noisy updates that a link takes: one for each SU(2) subgroup, or else one.
    state
        Room for the state of a chunk's generator, as 32 words.
    normals, uniforms
        Room for the numbers of the task's chunks, one chunk after another.
    """

    plan: NoisePlan
    lane_numbers: tuple
    spins_per_link: int
    state: np.ndarray
    normals: np.ndarray
    uniforms: np.ndarray


@inline
def draw_task_noise(noise: TaskNoise, sweep_seed: Word, task: int, normals_per_spin: int) -> None:
    """Draw the random numbers of all chunks of a task."""
    plan, spins_before = noise.plan, 0
    for chunk in range(plan.first_chunk[task], plan.first_chunk[task + 1]):
        n_spins = noise.spins_per_link * LANES * plan.chunk_sizes[chunk]
        seed_substream(sweep_seed, plan.streams[chunk], noise.state)
        normals = noise.normals[spins_before * normals_per_spin :]
        fill_normals(noise.state, normals, n_spins * normals_per_spin)
        fill_uniforms(noise.state, noise.uniforms[spins_before:], n_spins)
        spins_before += n_spins


@inline
def _locate(noise: TaskNoise, entry: int, subgroup: int, components: int) -> tuple[int, int]:
    """Return the position of a pack's first number, and the distance from each to the next."""
    row_start = _PLACE_COLUMNS * entry
    packs_before = load_unchecked(noise.plan.places, row_start + PACKS_BEFORE_COLUMN)
    packs_in_block = load_unchecked(noise.plan.places, row_start + PACKS_IN_BLOCK_COLUMN)
    first_lane = load_unchecked(noise.plan.places, row_start + FIRST_LANE_COLUMN)
    spins_before = (noise.spins_per_link * packs_before + subgroup * packs_in_block) * LANES
    return spins_before * components + first_lane, packs_in_block * LANES


@inline
def _load(
    noise: TaskNoise, numbers: np.ndarray, vector: int, subgroup: int, like: VectorTuple
) -> VectorTuple:
    """Return the numbers for one update of a vector, of which each spin has as many as ``like``."""
    if len(noise.lane_numbers) == LANES:
        position, stride = _locate(noise, vector, subgroup, len(like))
        return load_tuple(numbers, position, stride, like)
    lower, lower_stride = _locate(noise, 2 * vector, subgroup, len(like))
    upper, upper_stride = _locate(noise, 2 * vector + 1, subgroup, len(like))
    return join_halves(
        load_half_tuple(numbers, lower, lower_stride, like),
        load_half_tuple(numbers, upper, upper_stride, like),
    )


@inline
def load_normals(noise: TaskNoise, vector: int, subgroup: int, like: VectorTuple) -> VectorTuple:
    """Return the normal numbers of a vector of the sweep, for a spin with the size of ``like``."""
    return _load(noise, noise.normals, vector, subgroup, like)


@inline
def load_uniform(noise: TaskNoise, vector: int, subgroup: int) -> VectorTuple:
    """Return the uniform numbers of a vector of the sweep, as a tuple that holds one vector."""
    return _load(noise, noise.uniforms, vector, subgroup, (0.0,))
