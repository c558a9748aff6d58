"""How threads share one chain that is swept by its list of edges."""

from itertools import pairwise

import numpy as np

from lhmc_cli.compiled.team import apart
from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.simulate.kernels.jumps import jumps_of, normal_words
from lhmc_cli.simulate.kernels.listed import Rule
from lhmc_cli.simulate.kernels.plans import Packs, Plan, Sites
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.spins import Sphere
from lhmc_cli.simulate.kernels.stages import Stages

_LEAST_PART = 2  # blocks for each thread in a stage, to repay a jump and a meeting
_LEAST_BLOCKS = 32  # for each thread in a sweep


def _free_runs(plan: Sites | Packs, levels: np.ndarray) -> list[tuple[int, int]]:
    """The ranges of blocks that can be swept at once, given the position where each level starts.

    A pack that is not full writes the rest of its vector back, which must not be another thread's.
    """
    volume = len(plan.local.kind)
    starts = np.arange(0, volume, BLOCK)
    level = np.searchsorted(levels, starts, "right")
    free = level == np.searchsorted(levels, starts + BLOCK - 1, "right")
    if isinstance(plan, Packs):
        free &= plan.first[plan.block[1:] - 1] + 8 * plan.lanes.itemsize <= starts + BLOCK
    free[-1] = False  # it is the first thread's, whose generator then goes on
    label = np.where(free, level, 0)
    edges = np.flatnonzero(np.diff(label, prepend=0, append=0)).tolist()
    return [(first, stop) for first, stop in pairwise(edges) if free[first]]


def _blocks(runs: list[tuple[int, int]], count: int, threads: int) -> np.ndarray:
    """Those of ``Stages``. What lies between the runs is left to the first thread."""
    cuts, done = [], 0
    for first, stop in runs:
        parts = min(threads, (stop - first) // _LEAST_PART)
        if parts < 2:
            continue
        if done < first:
            cuts.append([done] + [first] * threads)
        cuts.append([first + (stop - first) * min(k, parts) // parts for k in range(threads + 1)])
        done = stop
    table = np.array([*cuts, [done] + [count] * threads])
    return np.stack([table[:, :-1], table[:, 1:]], axis=2)


def _words(rule: Rule) -> int:
    """That a block uses up."""
    uniforms = BLOCK // LANES
    if isinstance(rule, Sphere):
        return rule.components * normal_words(BLOCK) + uniforms
    return normal_words(BLOCK) + (uniforms if rule.draws else 0)


def _stages(plan: Sites | Packs, rule: Rule, levels: np.ndarray, threads: int) -> Stages | None:
    """For as many of the threads as have enough to do, unless that is one."""
    count, runs = -(-len(plan.local.kind) // BLOCK), _free_runs(plan, levels)
    longest = max((stop - first for first, stop in runs), default=0)
    threads = min(threads, count // _LEAST_BLOCKS, longest // _LEAST_PART)
    if threads < 2:
        return None
    blocks = _blocks(runs, count, threads)
    reached = np.vstack([np.zeros(threads, int), blocks[:-1, :, 1]])
    jumps = jumps_of((blocks[..., 0] - reached).ravel() * _words(rule))
    return Stages(blocks, jumps, apart(threads, 4 * LANES).view(np.uint64), apart(threads, 1))


def _private(plan: Sites | Packs, rule: Rule) -> tuple[Sites | Packs, Rule]:
    """With scratch space for one more thread."""

    def fresh(array: np.ndarray) -> np.ndarray:
        return apart(1, len(array))[0]

    local = plan.local._replace(noise=fresh(plan.local.noise), uniform=fresh(plan.local.uniform))
    if isinstance(rule, Sphere):
        rule = rule._replace(h=fresh(rule.h), u=fresh(rule.u))
    return plan._replace(local=local), rule


def team_of(
    plan: Plan, rule: Rule, levels: np.ndarray, threads: int
) -> tuple[Stages | None, list[tuple[Plan, Rule]]]:
    """How so many threads share a sweep, and the plan and rule of each one that is used."""
    stages = None
    own: list[tuple[Plan, Rule]] = [(plan, rule)]
    if threads > 1 and isinstance(plan, Sites | Packs):
        stages = _stages(plan, rule, levels, threads)
        if stages:
            own += [_private(plan, rule) for _ in stages.states[1:]]
    return stages, own
