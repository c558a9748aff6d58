"""One sweep over a list of edges, shared between threads a wavefront at a time.

The field lies in the order of the sweep, sorted into levels of sites that are not neighbours (see
``packing.py``). Under lex the levels are diagonal wavefronts, and under even-odd they are the two
colours. The sweep goes through the field in blocks of 512 sites, and the blocks that lie within one
level can be swept at the same time.

So a sweep is divided into phases, with a barrier after each. In a phase, either the threads divide
the blocks of one level between them, or the first thread alone sweeps blocks that cannot be shared,
such as one that holds the end of one level and the start of the next.

Every full block uses the same number of random words. Each thread therefore takes a copy of the
chain's generator, and skips ahead to its own blocks (``jumps.py``). The field comes out the same as
from one thread, to the bit.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.threads import Worker, barrier
from lhmc_cli.compiled.vectors import lane_sum
from lhmc_cli.simulate.kernels.edge_list import BlockSweep, Rule, by_rule, sweep_sites
from lhmc_cli.simulate.kernels.edge_list_plans import EdgeListPlan
from lhmc_cli.simulate.kernels.jumps import jump_ahead
from lhmc_cli.simulate.kernels.noise import load_generator, store_generator
from lhmc_cli.simulate.kernels.updates import Weights


class WavefrontSchedule(NamedTuple):
    """The blocks that each thread sweeps in each phase, and the threads' scratch space.

    The last block of the sweep must belong to the first thread, in the last phase. That thread's
    generator then ends where the next sweep begins.

    Attributes
    ----------
    block_ranges : ndarray of int, shape (phases, threads, 2)
        The first block of each thread in each phase, and the block after its last.
    jumps : ndarray of int16, shape (phases × threads, …)
        A jump table, to the noise of each of those ranges from the end of the thread's last one.
    states : ndarray of uint64
        A row for each thread, which starts with its copy of the generator.
    rejections : ndarray
        A row for each thread, which starts with its count of rejected proposals in this sweep.
    """

    block_ranges: np.ndarray
    jumps: np.ndarray
    states: np.ndarray
    rejections: np.ndarray


@inline
def _scalars_draw_noise(rule: Rule, weights: Weights) -> bool:
    """Return True, since a sweep of a scalar field draws its noise even at ζ = 2."""
    return True


@inline
def _spins_draw_noise(rule: Rule, weights: Weights) -> bool:
    """Return whether a sweep of spins draws noise, which the reflection at ζ = 2 does not."""
    return weights.kick != 0


@by_rule(_scalars_draw_noise, _spins_draw_noise)
def _draws_noise(rule: Rule, weights: Weights) -> bool:
    """Return whether a sweep with these weights advances the generator."""
    raise NotImplementedError("compiled only")


@inline
def sweep_in_parallel(
    worker: Worker,
    schedule: WavefrontSchedule,
    plan: EdgeListPlan,
    rule: Rule,
    field: np.ndarray,
    state: np.ndarray,
    weights: Weights,
) -> float:
    """Do this thread's part of a forward sweep, and return the number of rejected proposals.

    The first thread returns the count of all the threads, and advances the chain's generator in
    ``state``. Between sweeps, only that thread may touch the state, and none may change the field.
    Each thread needs a ``plan`` and a ``rule`` with scratch arrays of its own.
    """
    barrier(worker)
    thread_state, rejections = schedule.states[worker.rank], 0.0
    store_generator(thread_state, load_generator(state))
    for phase in range(len(schedule.block_ranges)):
        first_block = schedule.block_ranges[phase, worker.rank, 0]
        stop_block = schedule.block_ranges[phase, worker.rank, 1]
        if _draws_noise(rule, weights):
            jump = phase * worker.size + worker.rank
            store_generator(
                thread_state, jump_ahead(load_generator(thread_state), schedule.jumps, jump)
            )
        sweep = BlockSweep(weights, True, first_block, stop_block)
        rejections += lane_sum(sweep_sites(plan, rule, field, thread_state, sweep))
        schedule.rejections[worker.rank, 0] = rejections
        barrier(worker)
    if worker.rank == 0:
        store_generator(state, load_generator(thread_state))
        for other_rank in range(1, worker.size):
            rejections += schedule.rejections[other_rank, 0]
    return rejections
