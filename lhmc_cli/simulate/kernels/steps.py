"""The loop over steps for ``listed.py``: make each move, then measure."""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import by_type, kernel, piece
from lhmc_cli.compiled.team import Member
from lhmc_cli.compiled.vectors import LANES, Real, fma, get, lane_sum, load, peek, put, splat, store
from lhmc_cli.simulate.kernels.clusters import Bonds, flip_signs
from lhmc_cli.simulate.kernels.listed import ALL, Rule, Sweep, by_rule, swept
from lhmc_cli.simulate.kernels.plans import Plan, differences
from lhmc_cli.simulate.kernels.spins import Sphere, flip_spins
from lhmc_cli.simulate.kernels.stages import Stages, swept_together
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe
from lhmc_cli.simulate.kernels.updates import Weights
from lhmc_cli.simulate.kernels.wolff import Singles, flip_singles

KEYS = ("rejected", "flipped", "sum", "square", "fourth", "edges")
_REJECTED, _FLIPPED, _SUM, _SQUARE, _FOURTH, _LINKS, _FIRST_SHIFT = range(len(KEYS) + 1)
FORWARD, BACKWARD, CLUSTERS = range(3)


class Moves(NamedTuple):
    """The kind of each move in a step, and the ``Weights`` of those that are sweeps."""

    kind: np.ndarray
    keep: np.ndarray
    zeta: np.ndarray
    kick: np.ndarray


class Meters(NamedTuple):
    """What to record: KEYS, of which the last three only if asked; each shift, probe and slice."""

    square: bool
    fourth: bool
    excess: np.ndarray  # the row sums of Q − m², laid out as the field; empty unless "edges"
    shifts: np.ndarray
    probes: np.ndarray
    slices: np.ndarray  # for each position, the place in the record of its slice; or empty


@piece
def _write(out: np.ndarray, k: int, total: Real) -> None:
    """Lanes are partial sums of one chain, or the sums of eight."""
    if out.ndim == 1:
        out[k] += lane_sum(total)
    else:
        put(out, k, get(out, k) + total)


@piece
def _measure_plane(
    rule: Rule, plan: Plan, field: np.ndarray, meters: Meters, out: np.ndarray
) -> None:
    _write(out, _SUM, field_sum(field))
    if meters.square:
        _write(out, _SQUARE, power_sum(field, 2))
    if meters.fourth:
        _write(out, _FOURTH, power_sum(field, 4))
    if meters.excess.size:
        total = splat(0.0)
        for i in range(0, field.size, LANES):
            total = fma(load(meters.excess, i) * load(field, i), load(field, i), total)
        _write(out, _LINKS, total)
        _write(out, _LINKS, 0.5 * differences(plan, field))
    for k in range(len(meters.shifts)):
        products = 0.0 * get(field, 0)
        for i in range(meters.shifts.shape[1]):
            products = fma(get(field, i), get(field, meters.shifts[k, i]), products)
        _write(out, _FIRST_SHIFT + k, products)
    for k in range(len(meters.probes)):
        _write(out, _FIRST_SHIFT + len(meters.shifts) + k, probe(field, meters.probes, k))
    for i in range(len(meters.slices)):
        k = peek(meters.slices, i)
        put(out, k, get(out, k) + get(field, i))


@piece
def _measure_planes(
    rule: Sphere, plan: Plan, field: np.ndarray, meters: Meters, out: np.ndarray
) -> None:
    """A record for each component, one after the other."""
    size, record = len(rule.before), len(out) // rule.components
    for c in range(rule.components):
        plane = field[c * rule.stride : c * rule.stride + size]
        _measure_plane(rule, plan, plane, meters, out[c * record :])


@by_rule(_measure_plane, _measure_planes)
def _measure(rule: Rule, plan: Plan, field: np.ndarray, meters: Meters, out: np.ndarray) -> None:
    raise NotImplementedError("compiled only")


@piece
def _flip_scalars(rule: Rule, bonds: Bonds, field: np.ndarray, state: np.ndarray) -> None:
    flip_signs(bonds, field, state)


@by_rule(_flip_scalars, flip_spins)
def _flip_all(rule: Rule, bonds: Bonds, field: np.ndarray, state: np.ndarray) -> None:
    raise NotImplementedError("compiled only")


@piece
def _swendsen_wang(bonds: Bonds, rule: Rule, field: np.ndarray, state: np.ndarray) -> int:
    _flip_all(rule, bonds, field, state)
    return len(bonds.place)


@piece
def _wolff(singles: Singles, rule: Rule, field: np.ndarray, state: np.ndarray) -> int:
    return flip_singles(singles, field, state)


@by_type({Bonds: _swendsen_wang, Singles: _wolff})
def _flip(bonds: Bonds | Singles, rule: Rule, field: np.ndarray, state: np.ndarray) -> int:
    """How many sites were in the clusters."""
    raise NotImplementedError("compiled only")


@kernel
def take_steps(
    member: Member,
    stages: Stages | None,
    plan: Plan,
    rule: Rule,
    bonds: Bonds | Singles | None,
    field: np.ndarray,
    state: np.ndarray,
    moves: Moves,
    span: int,
    meters: Meters,
    out: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """Measure into each row of ``out``, after ``span`` more of the moves in their cycle.

    Without ``bonds`` no clusters are compiled, and without ``stages`` no threads. With those there
    are only forward sweeps, and the first thread measures.
    """
    for step in range(len(out)):
        for n in range(step * span, (step + 1) * span):
            m = n % len(moves.kind)
            if moves.kind[m] != CLUSTERS:
                weights = Weights(moves.keep[m], moves.zeta[m], moves.kick[m])
                if stages is None:
                    sweep = Sweep(weights, moves.kind[m] == FORWARD, 0, ALL)
                    _write(out[step], _REJECTED, swept(plan, rule, field, state, sweep))
                else:
                    rejected = swept_together(member, stages, plan, rule, field, state, weights)
                    if member.rank == 0:
                        out[step, _REJECTED] += rejected
            elif bonds is not None:
                put(out[step], _FLIPPED, float(_flip(bonds, rule, field, state)))
        if member.rank:
            continue
        _measure(rule, plan, field, meters, out[step])
        for i in range(0, field.size if len(snapshots) else 0, LANES):
            store(snapshots, step * field.size + i, load(field, i))
