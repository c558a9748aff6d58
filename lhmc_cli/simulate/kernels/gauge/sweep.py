"""The sweep over a gauge field, shared by a group of threads.

A sweep is divided at four levels, which ``SweepSchedule`` lists:

- A *phase* updates the links of one direction: all of them under lex, and otherwise those at the
  sites of one parity. The workers pass a barrier after each phase.
- A *task* is a part of a phase that one worker does. It waits only for the earlier tasks whose
  links it touches.
- A *batch* is a few vectors of a task that do not touch each other, and so can be updated at once.
- A *vector* holds one pack or two narrow ones, and has a mask of the lanes that the phase updates.

Each link has random numbers of its own (``noise.py``), which follow from the chain's generator. So
the field does not depend on the number of threads, or on how the work is divided among them.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline, kernel
from lhmc_cli.compiled.threads import (
    TaskGraph,
    Worker,
    barrier,
    mark_task_done,
    wait_for_dependencies,
    worker_range,
)
from lhmc_cli.compiled.vectors import (
    LANES,
    load_unchecked,
    prefetch,
    to_int64,
)
from lhmc_cli.simulate.kernels.gauge.action import measure_action
from lhmc_cli.simulate.kernels.gauge.algebra import Link, reunitarise
from lhmc_cli.simulate.kernels.gauge.links import (
    Packs,
    Torus,
    hop_position,
    load_links,
    packs_per_vector,
    store_lanes,
)
from lhmc_cli.simulate.kernels.gauge.noise import NoisePlan, TaskNoise, draw_task_noise
from lhmc_cli.simulate.kernels.gauge.staples import staple_sum
from lhmc_cli.simulate.kernels.gauge.updates import (
    Batch,
    put_in_slot,
    reflect_link,
    slots_size,
    take_from_slot,
    update_batch,
)
from lhmc_cli.simulate.kernels.noise import (
    NORMALS_PER_DRAW,
    load_generator,
    store_generator,
    xoshiro,
)
from lhmc_cli.simulate.kernels.spins import SpinRule
from lhmc_cli.simulate.kernels.updates import Weights

# The most vectors by which the prefetching of links runs ahead of the update. A group with larger
# links looks fewer vectors ahead.
MAX_LOOKAHEAD = 36

_MAX_NORMALS_PER_SPIN = 4
_SLOTS_START = 4 * LANES  # in a worker's scratch row, after the state of a generator


class ScratchLayout(NamedTuple):
    """The parts of a worker's scratch row.

    It holds the state of a generator, the slots of a batch, and a task's normal and uniform
    numbers, in that order.

    Attributes
    ----------
    spins_per_link
        The number of noisy updates that a link takes: one for each SU(2) subgroup, or else one.
    normals_start, uniforms_start, size
        The flat positions at which the two kinds of noise start, and at which the row ends.
    """

    spins_per_link: int
    normals_start: int
    uniforms_start: int
    size: int


def scratch_layout(link_size: int, spins_per_link: int, plan: NoisePlan) -> ScratchLayout:
    """Lay out a worker's scratch row, for links of so many numbers and the largest task."""
    most_packs = int(np.add.reduceat(plan.chunk_sizes, plan.first_chunk[:-1]).max())
    most_spins = spins_per_link * most_packs * LANES
    normals_start = _SLOTS_START + slots_size(link_size)
    uniforms_start = normals_start + _MAX_NORMALS_PER_SPIN * most_spins + NORMALS_PER_DRAW
    return ScratchLayout(spins_per_link, normals_start, uniforms_start, uniforms_start + most_spins)


class SweepSchedule(NamedTuple):
    """The phases, tasks, batches and vectors of one sweep, in order.

    Tasks and vectors are numbered through the whole sweep.

    Attributes
    ----------
    direction
        For each phase, the direction of its links.
    first_task
        For each phase, its first task; and at the end, the number of tasks.
    first_vector
        For each task, its first vector; and at the end, the number of vectors.
    packs
        For each vector, its one or two packs. At the end come those of 2 × ``MAX_LOOKAHEAD`` more
        vectors, for prefetching to read.
    lanes
        For each vector, the mask of the lanes to update.
    batch_size
        For each vector, the number of vectors in its batch.
    noise
        The random numbers of each task and of each pack.
    tasks
        The owner of each task, and the tasks for which it must wait.
    """

    direction: np.ndarray
    first_task: np.ndarray
    first_vector: np.ndarray
    packs: np.ndarray
    lanes: np.ndarray
    batch_size: np.ndarray
    noise: NoisePlan
    tasks: TaskGraph


@inline
def _packs_of(torus: Torus, schedule: SweepSchedule, vector: int) -> Packs:
    """Return the packs in a vector of the sweep."""
    first = vector * packs_per_vector(torus)
    lower = load_unchecked(schedule.packs, first)
    upper = load_unchecked(schedule.packs, first + packs_per_vector(torus) - 1)
    return Packs(to_int64(lower), to_int64(upper))


@inline
def _store_vector(
    torus: Torus, schedule: SweepSchedule, field: np.ndarray, mu: int, vector: int, U: Link
) -> None:
    """Bring the new links of a vector back into the group, and store those that are updated."""
    packs, lanes = _packs_of(torus, schedule, vector), load_unchecked(schedule.lanes, vector)
    store_lanes(torus, field, packs, mu, reunitarise(U), to_int64(lanes))


@inline
def _run_task(
    torus: Torus, schedule: SweepSchedule, field: np.ndarray, mu: int, task: int, template: Batch
) -> int:
    """Update the links of one task, batch by batch, and return the number of rejections.

    ``template`` has all that the batches share, which is every field but the last two.
    """
    first_vector = load_unchecked(schedule.first_vector, task)
    n_rejected = 0
    lookahead = max(1, MAX_LOOKAHEAD // len(torus.identity))
    while first_vector < load_unchecked(schedule.first_vector, task + 1):
        n_vectors = load_unchecked(schedule.batch_size, first_vector)
        batch_lanes = 0
        batch = Batch(*template[:-2], first_vector, n_vectors)
        for slot in range(n_vectors):
            vector = first_vector + slot
            # To prefetch a pack's links takes its row of neighbours, so that is asked for earlier.
            for distant_pack in _packs_of(torus, schedule, vector + 2 * lookahead):
                prefetch(torus.hops, hop_position(torus, distant_pack))
            packs = _packs_of(torus, schedule, vector)
            upcoming = _packs_of(torus, schedule, vector + lookahead)
            staples = staple_sum(torus, field, packs, mu, torus.d, upcoming)
            U = load_links(torus, field, packs, mu)
            if template.weights.kick:  # the weight of the noise, which is 0 for a reflection
                put_in_slot(U, staples, torus.d, batch, slot)
                batch_lanes |= load_unchecked(schedule.lanes, vector) << (slot * LANES)
            else:
                reflected = reflect_link(U, staples, torus.d, batch)
                _store_vector(torus, schedule, field, mu, vector, reflected)
        if template.weights.kick:
            n_rejected += update_batch(torus.identity, batch, batch_lanes)
            for slot in range(n_vectors):
                updated = take_from_slot(torus.identity, batch, slot)
                _store_vector(torus, schedule, field, mu, first_vector + slot, updated)
        first_vector += n_vectors
    return n_rejected


@kernel
def take_steps(
    worker: Worker,
    torus: Torus,
    schedule: SweepSchedule,
    rule: SpinRule,
    field: np.ndarray,
    chain_states: np.ndarray,
    scratch: np.ndarray,
    layout: ScratchLayout,
    weights: np.ndarray,
    sweeps_per_step: int,
    actions: np.ndarray,
    rejected: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """Advance a gauge field by one step for each row of ``rejected``.

    Parameters
    ----------
    worker
        The calling thread. All workers must make this call.
    torus
        The group and the layout of the field.
    schedule
        The tasks of a sweep, for this number of workers.
    rule
        The rule for a spin, which also holds the coupling β.
    field
        The links, which are updated in place.
    chain_states
        A copy of the state of the chain's generator for each worker, as uint64 with shape
        (n_workers, 4, 8). Every sweep draws one word from it, from which the generators of the
        chunks are seeded. All copies are advanced in place, and stay equal.
    scratch, layout
        A row of at least ``layout.size`` floats for each worker, and its parts.
    weights
        The numbers 1 − ζ, ζ and √(ζ(2 − ζ)) for each ζ, with shape (n_zetas, 3). The sweeps of a
        step go through the rows in a cycle.
    sweeps_per_step
        The number of sweeps from one measurement to the next.
    actions
        An array of shape (n_steps, TILES), which receives the action over β of each tile after each
        step. If it has no rows, the action is not measured.
    rejected
        An array of shape (n_steps, n_workers), which receives each worker's number of rejections in
        each step. In SU(N) each subgroup counts separately.
    snapshots
        An array of shape (n_steps, field.size), which receives a copy of the field after each step,
        unless it has no rows.
    """
    worker_scratch = scratch[worker.rank]
    slots = worker_scratch[_SLOTS_START:]
    noise = TaskNoise(
        schedule.noise,
        torus.lane_numbers,
        layout.spins_per_link,
        worker_scratch[:_SLOTS_START].view(np.uint64),
        worker_scratch[layout.normals_start :],
        worker_scratch[layout.uniforms_start :],
    )
    normals_per_spin = min(len(torus.identity), rule.components)
    chain_generator = load_generator(chain_states[worker.rank])
    for step in range(len(rejected)):
        n_rejected = 0
        for sweep in range(sweeps_per_step):
            row = sweep % len(weights)
            sweep_weights = Weights(weights[row, 0], weights[row, 1], weights[row, 2])
            template = Batch(rule, sweep_weights, slots, noise, 0, 0)
            sweep_seed, chain_generator = xoshiro(chain_generator)
            for phase in range(len(schedule.direction)):
                for task in range(schedule.first_task[phase], schedule.first_task[phase + 1]):
                    if schedule.tasks.owner[task] != worker.rank:
                        continue
                    # The noise does not depend on other tasks, so it is drawn before the wait.
                    if template.weights.kick:
                        draw_task_noise(noise, sweep_seed, task, normals_per_spin)
                    wait_for_dependencies(worker, schedule.tasks, task)
                    mu = schedule.direction[phase]
                    n_rejected += _run_task(torus, schedule, field, mu, task, template)
                    mark_task_done(worker, task)
                barrier(worker)
        rejected[step, worker.rank] = n_rejected
        if len(actions):
            measure_action(worker, torus, field, slots, actions[step])
        if len(snapshots):
            part = worker_range(worker, field.size)
            snapshot, field_part = snapshots[step, part.start :], field[part.start : part.stop]
            for i in range(len(field_part)):
                snapshot[i] = field_part[i]
            barrier(worker)
    store_generator(chain_states[worker.rank], chain_generator)
