"""Sweeps over any list of edges, with any rule for a site. Each returns its rejections."""

from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import numpy as np

from lhmc_cli.compiled.cache import by_type, piece
from lhmc_cli.compiled.vectors import (
    Real,
    deposit,
    fetch,
    get,
    load_where,
    peek,
    prefetch,
    put,
    zero_like,
)
from lhmc_cli.simulate.kernels.noise import normals, uniforms
from lhmc_cli.simulate.kernels.plans import (
    Local,
    Packs,
    Picks,
    Plan,
    Shifted,
    Sites,
    Visit,
    force_on,
)
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.spins import Sphere, draw_for_spins, visit_spin
from lhmc_cli.simulate.kernels.updates import (
    Cubic,
    Gaussian,
    Noise,
    Quantiles,
    Scalar,
    Site,
    Weights,
    update,
)

Rule = Scalar | Sphere
ALL = 2**31  # more blocks than any sweep has
_AHEAD_SITES, _AHEAD_LINKS = 2048, 256  # how far ahead eight chains are fetched into the cache


class Sweep(NamedTuple):
    """Over the blocks from ``first`` up to ``stop``, which is ALL unless threads share it."""

    weights: Weights
    forward: bool
    first: int
    stop: int


@piece
def _draw_for_scalars(
    rule: Scalar, local: Local, state: np.ndarray, count: int, weights: Weights
) -> None:
    normals(state, local.noise, count)
    if rule.draws:
        uniforms(state, local.uniform, count)


@piece
def _own_scale(rule: Scalar, local: Local, at: Visit) -> Real:
    return fetch(local.scale, at.position, at.lanes)


@piece
def _unless_packed(scale: np.ndarray, i: int, lanes: int | None) -> float:
    """Under a map, the sites of a pack are all of exactly one kind."""
    return peek(scale, i) if lanes is None else 1.0


@piece
def _mapped_scale(rule: Scalar, local: Local, at: Visit) -> Real:
    return _unless_packed(local.scale, at.position, at.lanes)


@by_type({Gaussian: _own_scale, Cubic: _mapped_scale, Quantiles: _mapped_scale})
def _scale(rule: Scalar, local: Local, at: Visit) -> Real:
    raise NotImplementedError("compiled only")


@piece
def _visit_scalar(
    rule: Scalar, plan: Sites | Packs, field: np.ndarray, at: Visit, weights: Weights
) -> Real:
    local, i, lanes = plan.local, at.position, at.lanes
    noise = Noise(fetch(local.noise, at.drawn, lanes), fetch(local.uniform, at.drawn, lanes))
    force = force_on(plan, field, 0, at.number, zero_like(noise.normal))
    if len(local.source):
        force = force + fetch(local.source, i, lanes)
    site = Site(_scale(rule, local, at), peek(local.diagonal, i), peek(local.kind, i))
    new, rejected = update(rule, site, fetch(field, i, lanes), force, noise, weights)
    deposit(field, i, new, lanes)
    return rejected


def by_rule(for_scalars: Any, for_spins: Any) -> Callable[[Callable[..., Any]], Any]:
    return by_type(dict.fromkeys(get_args(Scalar), for_scalars) | {Sphere: for_spins})


@by_rule(_draw_for_scalars, draw_for_spins)
def _draw(rule: Rule, local: Local, state: np.ndarray, count: int, weights: Weights) -> None:
    raise NotImplementedError("compiled only")


@by_rule(_visit_scalar, visit_spin)
def _visit(rule: Rule, plan: Sites | Packs, field: np.ndarray, at: Visit, weights: Weights) -> Real:
    raise NotImplementedError("compiled only")


@piece
def _by_site(plan: Sites, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep) -> Real:
    chains = field.shape[-1] if field.ndim == 2 else 1
    volume, block, rejected = len(plan.local.kind), BLOCK // chains, zero_like(get(field, 0))
    for start in range(sweep.first * BLOCK, min(sweep.stop * BLOCK, volume), block):
        count = min(block, volume - start)
        _draw(rule, plan.local, state, count * chains, sweep.weights)
        for n in range(count):
            i = start + n if sweep.forward else volume - 1 - start - n
            if field.ndim == 2:  # eight chains outgrow the cache, and edges jump ahead
                prefetch(field, chains * (i + (_AHEAD_SITES if sweep.forward else -_AHEAD_SITES)))
                prefetch(plan.weight, peek(plan.start, i) + _AHEAD_LINKS)
            rejected = rejected + _visit(rule, plan, field, Visit(i, i, None, n), sweep.weights)
    return rejected


@piece
def _at_random(plan: Picks, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep) -> Real:
    volume, rejected = len(plan.inner.local.kind), 0.0
    for start in range(0, volume, BLOCK):
        count = min(BLOCK, volume - start)
        uniforms(state, plan.picks, count)
        _draw(rule, plan.inner.local, state, count, sweep.weights)
        for n in range(count):
            i = int(peek(plan.picks, n) * volume)
            rejected += _visit(rule, plan.inner, field, Visit(i, i, None, n), sweep.weights)
    return rejected


@piece
def _by_pack(plan: Packs, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep) -> Real:
    blocks, volume = len(plan.block) - 1, len(plan.local.kind)
    rejected = zero_like(load_where(field, 0, peek(plan.lanes, 0)))
    for n in range(sweep.first, min(sweep.stop, blocks)):
        b = n if sweep.forward else blocks - 1 - n
        _draw(rule, plan.local, state, min(BLOCK, volume - b * BLOCK), sweep.weights)
        low, high = peek(plan.block, b), peek(plan.block, b + 1)
        for q in range(low, high):
            p = q if sweep.forward else low + high - 1 - q
            i = peek(plan.first, p)
            at = Visit(p, i, peek(plan.lanes, p), i - b * BLOCK)
            rejected = rejected + _visit(rule, plan, field, at, sweep.weights)
    return rejected


@by_type({Sites: _by_site, Packs: _by_pack})
def _in_order(
    plan: Sites | Packs, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep
) -> Real:
    raise NotImplementedError("compiled only")


@piece
def _shifted(plan: Shifted, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep) -> Real:
    d, volume = len(plan.extents), len(plan.place)
    uniforms(state, plan.shift, d)
    for p in range(volume):
        site = 0
        for mu in range(d):
            extent = peek(plan.extents, mu)
            x = peek(plan.coordinates, p * d + mu) + int(peek(plan.shift, mu) * extent)
            site = site * extent + x - (extent if x >= extent else 0)
        plan.origin[p] = peek(plan.place, site)
    for p in range(len(plan.source)):
        put(plan.inner.local.source, p, get(plan.source, peek(plan.origin, p)))
    for plane in plan.planes:
        for p in range(volume):
            put(plan.spare, plane + p, get(field, plane + peek(plan.origin, p)))
    rejected = _in_order(plan.inner, rule, plan.spare, state, sweep)
    for plane in plan.planes:
        for p in range(volume):
            put(field, plane + peek(plan.origin, p), get(plan.spare, plane + p))
    return rejected


@by_type({Sites: _by_site, Picks: _at_random, Packs: _by_pack, Shifted: _shifted})
def swept(plan: Plan, rule: Rule, field: np.ndarray, state: np.ndarray, sweep: Sweep) -> Real:
    raise NotImplementedError("compiled only")
