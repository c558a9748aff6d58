"""One sweep of ``listed.py``, shared by a team of threads.

The field lies in the order of the sweep, sorted into levels of sites that are not neighbours. The
blocks within a level can be swept at once. Each block uses a fixed number of words, so a thread
jumps to its own, and the field is that of one thread, to the bit.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import piece
from lhmc_cli.compiled.team import Member, meet
from lhmc_cli.compiled.vectors import lane_sum
from lhmc_cli.simulate.kernels.jumps import jumped
from lhmc_cli.simulate.kernels.listed import Rule, Sweep, by_rule, swept
from lhmc_cli.simulate.kernels.noise import close_state, open_state
from lhmc_cli.simulate.kernels.plans import Plan
from lhmc_cli.simulate.kernels.updates import Weights


class Stages(NamedTuple):
    """The threads meet after each stage. In the last, the first of them has the last block."""

    blocks: np.ndarray  # for each stage and thread, the first and the stop
    jumps: np.ndarray  # to each of those, from the thread's last
    states: np.ndarray  # for each thread, its generators,
    rejected: np.ndarray  # and its count


@piece
def _always(rule: Rule, weights: Weights) -> bool:
    return True


@piece
def _unless_reflecting(rule: Rule, weights: Weights) -> bool:
    return weights.kick != 0


@by_rule(_always, _unless_reflecting)
def _draws_noise(rule: Rule, weights: Weights) -> bool:
    raise NotImplementedError("compiled only")


@piece
def swept_together(
    member: Member,
    stages: Stages,
    plan: Plan,
    rule: Rule,
    field: np.ndarray,
    state: np.ndarray,
    weights: Weights,
) -> float:
    """The rejections of all. Only the first thread may touch the field or state between sweeps."""
    meet(member)
    own, rejected = stages.states[member.rank], 0.0
    close_state(own, open_state(state))
    for stage in range(len(stages.blocks)):
        first, stop = stages.blocks[stage, member.rank, 0], stages.blocks[stage, member.rank, 1]
        if _draws_noise(rule, weights):
            jump = stage * member.size + member.rank
            close_state(own, jumped(open_state(own), stages.jumps, jump))
        rejected += lane_sum(swept(plan, rule, field, own, Sweep(weights, True, first, stop)))
        stages.rejected[member.rank, 0] = rejected
        meet(member)
    if member.rank == 0:
        close_state(state, open_state(own))
        for other in range(1, member.size):
            rejected += stages.rejected[other, 0]
    return rejected
