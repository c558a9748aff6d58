"""The tables of a sweep over any list of edges, and the sums over edges that read them.

A plan holds the tables and scratch arrays for one way of sweeping, and its class selects the code
that is compiled. The field lies in the order of the sweep, and the tables refer to sites by their
positions in that order. A field of several components has a plane for each, one after another.

The quadratic part of the action is ½ Σ_i D_i φ_i² − ½ Σ_ij W_ij φ_i φ_j, where W holds the weights
of the edges. The force on site i is F_i = Σ_j W_ij φ_j, plus any source.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import dispatch_by_type, inline
from lhmc_cli.compiled.vectors import (
    Mask,
    Real,
    add_where,
    fma,
    load_site,
    load_unchecked,
    load_where,
)
from lhmc_cli.simulate.kernels.rows import BLOCK_SIZE


class SiteData(NamedTuple):
    """The parameters of each site, and scratch for the noise of a block of sites.

    Attributes
    ----------
    scale : ndarray, shape (V,)
        For a Gaussian site this is 1/√D. For a site that is updated through a map, it is the unit
        in which the map takes φ.
    diagonal : ndarray, shape (V,)
        The coefficient D, which includes m².
    kind : ndarray of int, shape (V,)
        The row of the rule's table that serves each site.
    source : ndarray, shape (V,)
        The external source, or an empty array if there is none.
    noise : ndarray
        Scratch for a block's normal numbers, for one component after another.
    uniform : ndarray
        Scratch for a block's uniform numbers, which decide the Metropolis tests.
    """

    scale: np.ndarray
    diagonal: np.ndarray
    kind: np.ndarray
    source: np.ndarray
    noise: np.ndarray
    uniform: np.ndarray


class SitePlan(NamedTuple):
    """A plan that updates one site at a time, of one chain (V,) or of eight chains (V, 8).

    Attributes
    ----------
    start : ndarray of int, shape (V + 1,)
        Where each site's edges start in ``neighbour`` and ``weight``.
    neighbour : ndarray of int
        The site at the far end of each edge.
    weight : ndarray
        The weight W of each edge.
    local : SiteData
        The parameters of each site, and scratch for the noise.
    """

    start: np.ndarray
    neighbour: np.ndarray
    weight: np.ndarray
    local: SiteData


class RandomSitePlan(NamedTuple):
    """A plan that makes V updates of one chain, each at an independently chosen site.

    Attributes
    ----------
    inner : SitePlan
        The edges and the parameters of the sites.
    site_choices : ndarray
        Scratch for a block of the uniform numbers that choose the sites.
    """

    inner: SitePlan
    site_choices: np.ndarray


class PackPlan(NamedTuple):
    """A plan that updates a pack of sites of one chain at a time. All edges must have weight 1.

    A pack is up to 8, 16 or 32 consecutive sites of one kind, no two of them neighbours, which are
    updated as one vector. Its neighbours are read through a few slots. A slot is the position of
    another vector in the field, with a mask of the lanes whose site has a neighbour in the same
    lane of that vector. On a grid there is little more than one slot for each direction.

    Attributes
    ----------
    first_pack : ndarray of int, shape (blocks + 1,)
        The first pack of each block of sites, and then the number of packs.
    first_site : ndarray of int, shape (packs,)
        The position of the first site of each pack.
    lanes : ndarray of unsigned int, shape (packs,)
        A bit for each lane that holds a site of the pack. The type sets the width of the vectors.
    start : ndarray of int, shape (packs + 1,)
        The first slot of each pack, and then the number of slots.
    slot_position : ndarray of int, shape (slots,)
        The position of the vector that each slot reads.
    slot_mask : ndarray of unsigned int, shape (slots,)
        A bit for each lane of that vector that holds a neighbour.
    local : SiteData
        The parameters of each site, and scratch for the noise.
    """

    first_pack: np.ndarray
    first_site: np.ndarray
    lanes: np.ndarray
    start: np.ndarray
    slot_position: np.ndarray
    slot_mask: np.ndarray
    local: SiteData


class ShiftedPlan(NamedTuple):
    """A plan for random-lex, which sweeps a randomly translated copy of the field.

    Attributes
    ----------
    inner : SitePlan or PackPlan
        The lexicographic sweep of the copy. Its source is overwritten with the translated one.
    extents : ndarray of int, shape (d,)
        The extents of the periodic lattice.
    coordinates : ndarray of int32, shape (V, d)
        The coordinates of the site at each position.
    position_of_site : ndarray of int32, shape (V,)
        The position of each site in the field.
    unshifted_source : ndarray, shape (V,)
        The source before it is translated, or an empty array if there is none.
    copied_from : ndarray of int32, shape (V,)
        Scratch for the position in the field from which each position of the copy comes.
    plane_starts : ndarray of int, shape (components,)
        The position at which each component starts in the field.
    shifted_field : ndarray
        Scratch for the copy, with the shape of the field.
    shift_fractions : ndarray
        Scratch for the uniform numbers that give the shift along each axis, as a fraction of it.
    """

    inner: SitePlan | PackPlan
    extents: np.ndarray
    coordinates: np.ndarray
    position_of_site: np.ndarray
    unshifted_source: np.ndarray
    copied_from: np.ndarray
    plane_starts: np.ndarray
    shifted_field: np.ndarray
    shift_fractions: np.ndarray


EdgeListPlan = SitePlan | RandomSitePlan | PackPlan | ShiftedPlan


class Visit(NamedTuple):
    """The site, or the pack of sites, that a sweep is about to update.

    Attributes
    ----------
    number : int
        The number of the site or pack, which is its index in the plan's ``start``.
    position : int
        The position of the site, or of the first site of the pack.
    lanes : Mask or None
        A bit for each lane that holds a site of the pack, or None for a single site.
    noise_index : int
        Where its random numbers start among those of the current block.
    """

    number: int
    position: int
    lanes: Mask | None
    noise_index: int


@inline
def _add_edge(plan: SitePlan, field: np.ndarray, plane_start: int, edge: int, total: Real) -> Real:
    """Return ``total`` plus an edge's weight times the field at its far end."""
    return fma(
        load_unchecked(plan.weight, edge),
        load_site(field, plane_start + load_unchecked(plan.neighbour, edge)),
        total,
    )


@inline
def _add_slot(plan: PackPlan, field: np.ndarray, plane_start: int, slot: int, total: Real) -> Real:
    """Return ``total`` plus the neighbours that one slot of a pack reads."""
    return add_where(
        field,
        plane_start + load_unchecked(plan.slot_position, slot),
        load_unchecked(plan.slot_mask, slot),
        total,
    )


@dispatch_by_type({SitePlan: _add_edge, PackPlan: _add_slot})
def _add_term(
    plan: SitePlan | PackPlan, field: np.ndarray, plane_start: int, term: int, total: Real
) -> Real:
    """Return ``total`` plus one term of the force: an edge of a site, or a slot of a pack."""
    raise NotImplementedError("compiled only")


@inline
def add_edge_force(
    plan: SitePlan | PackPlan, field: np.ndarray, plane_start: int, number: int, total: Real
) -> Real:
    """Return ``total`` plus Σ_j W_ij φ_j, for the site or pack with the given number.

    φ is the component whose plane starts at ``plane_start``. The terms are taken four at a time.
    There are few of them, so the compiler's own unrolling, by eight, would leave them all to its
    slow loop over the remainder.
    """
    term, stop = (
        int(load_unchecked(plan.start, number)),
        int(load_unchecked(plan.start, number + 1)),
    )
    while term + 4 <= stop:
        for j in range(4):
            total = _add_term(plan, field, plane_start, term + j, total)
        term += 4
    if term + 2 <= stop:
        total = _add_term(plan, field, plane_start, term, total)
        total = _add_term(plan, field, plane_start, term + 1, total)
        term += 2
    return _add_term(plan, field, plane_start, term, total) if term < stop else total


@inline
def _differences_by_site(plan: SitePlan, field: np.ndarray, blocks: range) -> Real:
    """Return ``squared_differences``, summed one site at a time."""
    total = 0.0 * load_site(field, 0)  # a float for one chain, and a vector for eight
    volume = len(plan.local.kind)
    for site in range(blocks.start * BLOCK_SIZE, min(blocks.stop * BLOCK_SIZE, volume)):
        for edge in range(load_unchecked(plan.start, site), load_unchecked(plan.start, site + 1)):
            difference = load_site(field, site) - load_site(
                field, load_unchecked(plan.neighbour, edge)
            )
            total = fma(load_unchecked(plan.weight, edge) * difference, difference, total)
    return total


@inline
def _differences_by_pack(plan: PackPlan, field: np.ndarray, blocks: range) -> Real:
    """Return ``squared_differences``, summed one pack at a time."""
    total = 0.0 * load_where(field, 0, load_unchecked(plan.lanes, 0))  # a vector as wide as a pack
    for pack in range(plan.first_pack[blocks.start], plan.first_pack[blocks.stop]):
        pack_total = 0.0 * load_where(field, 0, load_unchecked(plan.lanes, 0))
        for slot in range(load_unchecked(plan.start, pack), load_unchecked(plan.start, pack + 1)):
            mask = load_unchecked(plan.slot_mask, slot)
            here = load_where(field, load_unchecked(plan.first_site, pack), mask)
            difference = here - load_where(field, load_unchecked(plan.slot_position, slot), mask)
            pack_total = fma(difference, difference, pack_total)
        total = total + pack_total
    return total


@dispatch_by_type({SitePlan: _differences_by_site, PackPlan: _differences_by_pack})
def _differences_by_site_or_pack(
    plan: SitePlan | PackPlan, field: np.ndarray, blocks: range
) -> Real:
    """Return ``squared_differences`` for a plan that holds the edges itself."""
    raise NotImplementedError("compiled only")


@inline
def _differences_by_inner_plan(
    plan: RandomSitePlan | ShiftedPlan, field: np.ndarray, blocks: range
) -> Real:
    """Return ``squared_differences`` for a plan whose inner plan holds the edges."""
    return _differences_by_site_or_pack(plan.inner, field, blocks)


@dispatch_by_type(
    {SitePlan: _differences_by_site, PackPlan: _differences_by_pack}
    | dict.fromkeys([RandomSitePlan, ShiftedPlan], _differences_by_inner_plan)
)
def squared_differences(plan: EdgeListPlan, field: np.ndarray, blocks: range) -> Real:
    """Return Σ_ij W_ij (φ_i − φ_j)², for the sites i in some blocks and all their neighbours j.

    The lanes of the result are partial sums of one chain, or the sums of eight chains.
    """
    raise NotImplementedError("compiled only")
