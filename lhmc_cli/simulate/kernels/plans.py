"""The tables of a sweep over any list of edges. The field lies in the order of the sweep."""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import by_type, piece
from lhmc_cli.compiled.vectors import Mask, Real, add_where, fma, get, load_where, peek


class Local(NamedTuple):
    """What each site has to itself, and the noise for a block of sites."""

    scale: np.ndarray
    diagonal: np.ndarray
    kind: np.ndarray
    source: np.ndarray  # empty if there is none
    noise: np.ndarray
    uniform: np.ndarray


class Sites(NamedTuple):
    """One site at a time, of one chain (V,) or of eight (V, 8)."""

    start: np.ndarray
    neighbour: np.ndarray
    weight: np.ndarray
    local: Local


class Picks(NamedTuple):
    """V hits, each at a site of its own choosing."""

    inner: Sites
    picks: np.ndarray


class Packs(NamedTuple):
    """A vector of consecutive sites at a time, no two of them neighbours; for edges of weight 1.

    A pack's neighbours are a few slots: a position, and the lanes that have a neighbour in the
    vector there. On a grid there is little more than one for each direction.
    """

    block: np.ndarray  # the first pack of each BLOCK sites
    first: np.ndarray  # of each pack: its first site,
    lanes: np.ndarray  # its mask,
    start: np.ndarray  # and its first slot
    position: np.ndarray
    mask: np.ndarray
    local: Local


class Shifted(NamedTuple):
    """random-lex: the inner sweep, on a copy of the field that is translated at random."""

    inner: Sites | Packs
    extents: np.ndarray
    coordinates: np.ndarray  # of the site at each position
    place: np.ndarray  # the position of each site
    source: np.ndarray  # before it is translated too
    origin: np.ndarray  # the position that each one is copied from
    planes: np.ndarray  # where each component starts in the field
    spare: np.ndarray
    shift: np.ndarray


Plan = Sites | Picks | Packs | Shifted


class Visit(NamedTuple):
    """A site or a pack: its number in the plan, its position, its mask, and where its noise is."""

    number: int
    position: int
    lanes: Mask | None
    drawn: int


@piece
def _site_pull(plan: Sites, field: np.ndarray, plane: int, k: int, total: Real) -> Real:
    return fma(peek(plan.weight, k), get(field, plane + peek(plan.neighbour, k)), total)


@piece
def _pack_pull(plan: Packs, field: np.ndarray, plane: int, k: int, total: Real) -> Real:
    return add_where(field, plane + peek(plan.position, k), peek(plan.mask, k), total)


@by_type({Sites: _site_pull, Packs: _pack_pull})
def _pull(plan: Sites | Packs, field: np.ndarray, plane: int, k: int, total: Real) -> Real:
    raise NotImplementedError("compiled only")


@piece
def force_on(plan: Sites | Packs, field: np.ndarray, plane: int, number: int, total: Real) -> Real:
    """``total`` plus the sum over the edges, in the plane that starts there.

    Four at a time, since there are few of them and the compiler's own unrolling, by eight, would
    leave them all to its slow remainder.
    """
    k, end = int(peek(plan.start, number)), int(peek(plan.start, number + 1))
    while k + 4 <= end:
        for j in range(4):
            total = _pull(plan, field, plane, k + j, total)
        k += 4
    if k + 2 <= end:
        total = _pull(plan, field, plane, k + 1, _pull(plan, field, plane, k, total))
        k += 2
    return _pull(plan, field, plane, k, total) if k < end else total


@piece
def _site_differences(plan: Sites, field: np.ndarray) -> Real:
    total = 0.0 * get(field, 0)
    for i in range(len(plan.local.kind)):
        for k in range(peek(plan.start, i), peek(plan.start, i + 1)):
            step = get(field, i) - get(field, peek(plan.neighbour, k))
            total = fma(peek(plan.weight, k) * step, step, total)
    return total


@piece
def _pack_differences(plan: Packs, field: np.ndarray) -> Real:
    total = 0.0 * load_where(field, 0, peek(plan.lanes, 0))
    for p in range(len(plan.first)):
        own = 0.0 * load_where(field, 0, peek(plan.lanes, 0))
        for k in range(peek(plan.start, p), peek(plan.start, p + 1)):
            mask = peek(plan.mask, k)
            here = load_where(field, peek(plan.first, p), mask)
            step = here - load_where(field, peek(plan.position, k), mask)
            own = fma(step, step, own)
        total = total + own
    return total


@by_type({Sites: _site_differences, Packs: _pack_differences})
def _differences(plan: Sites | Packs, field: np.ndarray) -> Real:
    raise NotImplementedError("compiled only")


@piece
def _inner_differences(plan: Picks | Shifted, field: np.ndarray) -> Real:
    return _differences(plan.inner, field)


@by_type(
    {Sites: _site_differences, Packs: _pack_differences}
    | dict.fromkeys([Picks, Shifted], _inner_differences)
)
def differences(plan: Plan, field: np.ndarray) -> Real:
    """Σ W_ij (φ_i − φ_j)², which counts each edge from both ends."""
    raise NotImplementedError("compiled only")
