"""Sweeps over any list of links, with any update. The field lies in the order of the sweep.

``Sites`` takes one site at a time, of one chain (V,) or of eight (V, 8). ``Packs`` takes a vector
of consecutive sites, no two of them neighbours. ``weights`` ends in the direction, 1 or −1.
Each sweep returns its rejections.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from lhmc_cli.compiled.cache import INLINE, piece
from lhmc_cli.compiled.vectors import fma, get, load_where, peek, prefetch, put, store_where
from lhmc_cli.simulate.kernels.noise import normals, uniforms
from lhmc_cli.simulate.kernels.rows import BLOCK
from lhmc_cli.simulate.kernels.updates import Gaussian, update


class Sites(NamedTuple):
    start: np.ndarray
    neighbour: np.ndarray
    weight: np.ndarray
    scale: np.ndarray
    diagonal: np.ndarray
    kind: np.ndarray
    noise: np.ndarray
    uniform: np.ndarray


class Picks(NamedTuple):
    """V hits, each at a site of its own choosing."""

    sites: Sites
    picks: np.ndarray


class Packs(NamedTuple):
    """Links of weight 1. A pack's neighbours are a few slots: a position, and the lanes that have
    a neighbour in the vector there. On a grid there is little more than one for each direction.
    """

    block: np.ndarray  # the first pack of each BLOCK sites
    first: np.ndarray  # of each pack: its first site,
    lanes: np.ndarray  # its mask,
    slots: np.ndarray  # and its first slot
    position: np.ndarray
    mask: np.ndarray
    scale: np.ndarray
    diagonal: np.ndarray
    kind: np.ndarray
    noise: np.ndarray
    uniform: np.ndarray


class Shifted(NamedTuple):
    """random-lex: the inner sweep, on a copy of the field that is translated at random."""

    inner: Any
    extents: np.ndarray
    coordinates: np.ndarray  # of the site at each position
    place: np.ndarray  # the position of each site
    source: np.ndarray
    spare: np.ndarray
    shift: np.ndarray


@piece
def _draw(plan: Any, rule: Any, state: np.ndarray, count: int) -> None:
    normals(state, plan.noise, count)
    if rule.draws:
        uniforms(state, plan.uniform, count)


@piece
def _force(plan: Any, field: np.ndarray, bounds: np.ndarray, i: int, total: Any) -> Any:
    """The sum over the links of a site or a pack. Four at a time, since there are few of them and
    the compiler's own unrolling, by eight, would leave them all to its slow remainder.
    """
    k, end = np.intp(peek(bounds, i)), np.intp(peek(bounds, i + 1))
    while k + 4 <= end:
        for j in range(4):
            total = _pull(plan, field, k + j, total)
        k += 4
    if k + 2 <= end:
        total = _pull(plan, field, k + 1, _pull(plan, field, k, total))
        k += 2
    return _pull(plan, field, k, total) if k < end else total


@piece
def _hit(plan: Any, rule: Any, field: np.ndarray, i: int, drawn: int, weights: Any) -> Any:
    force = _force(plan, field, plan.start, i, 0.0 * get(plan.noise, drawn))
    site = peek(plan.scale, i), peek(plan.diagonal, i), peek(plan.kind, i)
    pi, uniform = get(plan.noise, drawn), get(plan.uniform, drawn)
    new, rejected = update(rule, site, get(field, i), force, pi, uniform, weights)
    put(field, i, new)
    return rejected


@piece
def _by_site(plan: Any, rule: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> Any:
    volume, block, rejected = len(plan.scale), len(plan.noise), 0.0 * get(field, 0)
    for start in range(0, volume, block):
        count = min(block, volume - start)
        _draw(plan, rule, state, count * (plan.noise.size // block))
        for n in range(count):
            i = start + n if weights[3] > 0 else volume - 1 - start - n
            if field.ndim == 2:  # eight chains outgrow the cache, and links jump ahead
                prefetch(field, i + int(weights[3]) * 2048)
                prefetch(plan.weight, peek(plan.start, i) + 256)
            rejected = rejected + _hit(plan, rule, field, i, n, weights[:3])
    return rejected


@piece
def _at_random(plan: Any, rule: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> Any:
    volume, rejected = len(plan.sites.scale), 0.0
    for start in range(0, volume, BLOCK):
        count = min(BLOCK, volume - start)
        uniforms(state, plan.picks, count)
        _draw(plan.sites, rule, state, count)
        for n in range(count):
            rejected += _hit(
                plan.sites, rule, field, int(peek(plan.picks, n) * volume), n, weights[:3]
            )
    return rejected


@piece
def _by_pack(plan: Any, rule: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> Any:
    blocks, forward = len(plan.block) - 1, weights[3] > 0
    rejected = zero = 0.0 * load_where(field, 0, peek(plan.lanes, 0))
    for n in range(blocks):
        b = n if forward else blocks - 1 - n
        _draw(plan, rule, state, min(BLOCK, len(plan.kind) - b * BLOCK))
        low, high = peek(plan.block, b), peek(plan.block, b + 1)
        for q in range(low, high):
            p = q if forward else low + high - 1 - q
            i, lanes = peek(plan.first, p), peek(plan.lanes, p)
            force = _force(plan, field, plan.slots, p, zero)
            site = _scale(rule, plan.scale, i, lanes), peek(plan.diagonal, i), peek(plan.kind, i)
            pi = load_where(plan.noise, i - b * BLOCK, lanes)
            uniform = load_where(plan.uniform, i - b * BLOCK, lanes)
            new, own = update(
                rule, site, load_where(field, i, lanes), force, pi, uniform, weights[:3]
            )
            store_where(field, i, new, lanes)
            rejected = rejected + own
    return rejected


@piece
def _shifted(plan: Any, rule: Any, field: np.ndarray, state: np.ndarray, weights: Any) -> Any:
    d = len(plan.extents)
    uniforms(state, plan.shift, d)
    for p in range(len(plan.place)):
        site = 0
        for mu in range(d):
            extent = peek(plan.extents, mu)
            x = peek(plan.coordinates, p * d + mu) + int(peek(plan.shift, mu) * extent)
            site = site * extent + x - (extent if x >= extent else 0)
        plan.source[p] = peek(plan.place, site)
        put(plan.spare, p, get(field, plan.source[p]))
    rejected = sweep(plan.inner, rule, plan.spare, state, weights)
    for p in range(len(plan.place)):
        put(field, peek(plan.source, p), get(plan.spare, p))
    return rejected


@piece
def _site_differences(plan: Any, field: np.ndarray) -> Any:
    total = 0.0 * get(field, 0)
    for i in range(len(plan.scale)):
        for k in range(peek(plan.start, i), peek(plan.start, i + 1)):
            step = get(field, i) - get(field, peek(plan.neighbour, k))
            total = fma(peek(plan.weight, k) * step, step, total)
    return total


@piece
def _pack_differences(plan: Any, field: np.ndarray) -> Any:
    total = 0.0 * load_where(field, 0, peek(plan.lanes, 0))
    for p in range(len(plan.first)):
        own = 0.0 * load_where(field, 0, peek(plan.lanes, 0))
        for k in range(peek(plan.slots, p), peek(plan.slots, p + 1)):
            mask = peek(plan.mask, k)
            step = load_where(field, peek(plan.first, p), mask) - load_where(
                field, peek(plan.position, k), mask
            )
            own = fma(step, step, own)
        total = total + own
    return total


def _pull(plan: Any, field: Any, k: Any, total: Any) -> Any:
    raise NotImplementedError("compiled only")


def _scale(rule: Any, scale: Any, i: Any, lanes: Any) -> Any:
    raise NotImplementedError("compiled only")


def sweep(plan: Any, rule: Any, field: Any, state: Any, weights: Any) -> Any:
    raise NotImplementedError("compiled only")


def differences(plan: Any, field: Any) -> Any:
    """Σ W_ij (φ_i − φ_j)², which counts each link from both ends."""
    raise NotImplementedError("compiled only")


@overload(_pull, jit_options=INLINE)
def _choose_pull(plan, field, k, total):  # type: ignore[no-untyped-def]
    if plan.instance_class is Packs:
        return lambda plan, field, k, total: (
            total + load_where(field, peek(plan.position, k), peek(plan.mask, k))
        )
    return lambda plan, field, k, total: fma(
        peek(plan.weight, k), get(field, peek(plan.neighbour, k)), total
    )


@overload(_scale, jit_options=INLINE)
def _choose_scale(rule, scale, i, lanes):  # type: ignore[no-untyped-def]
    """Under a map, the sites of a pack are all of exactly one kind."""
    if rule.instance_class is Gaussian:
        return lambda rule, scale, i, lanes: load_where(scale, i, lanes)
    return lambda rule, scale, i, lanes: 1.0


@overload(sweep, jit_options=INLINE)
def _choose_sweep(plan, rule, field, state, weights):  # type: ignore[no-untyped-def]
    own = {Sites: _by_site, Picks: _at_random, Packs: _by_pack, Shifted: _shifted}[
        plan.instance_class
    ]
    return lambda plan, rule, field, state, weights: own(plan, rule, field, state, weights)


@overload(differences, jit_options=INLINE)
def _choose_differences(plan, field):  # type: ignore[no-untyped-def]
    own = {Sites: _site_differences, Packs: _pack_differences}.get(plan.instance_class)
    if own is None:
        return lambda plan, field: differences(plan[0], field)
    return lambda plan, field: own(plan, field)
