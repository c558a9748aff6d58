"""The staples of a link.

A *staple* of the link U_μ(x) is the product of the other three links of a plaquette that begins
with it. ``links.py`` explains packs and vectors.
"""

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.formulas import load_tuple, store_tuple
from lhmc_cli.compiled.matrices import (
    ALL_LANES,
    DAGGER,
    PLAIN,
    Factor,
    multiply_in_memory,
    temporary_matrix,
)
from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.simulate.kernels.gauge.algebra import (
    SU2_SIZE,
    Link,
    add,
    dagger,
    dispatch_by_group,
    group_product,
    zero_link,
)
from lhmc_cli.simulate.kernels.gauge.links import (
    Packs,
    Torus,
    is_narrow,
    lane_shift,
    link_position,
    load_backward,
    load_forward,
    load_links,
    load_part_shifted,
    load_shifted,
    next_on_diagonal,
    prefetch_links,
    step_back,
    step_forward,
)


@inline
def upper_staple(torus: Torus, field: np.ndarray, packs: Packs, mu: int, nu: int) -> Link:
    """Return the staple U_ν(x + μ) U_μ(x + ν)† U_ν(x)†, at the sites x of some packs."""
    far_side = load_forward(torus, field, packs, mu, nu)
    first_two = group_product(far_side, dagger(load_forward(torus, field, packs, nu, mu)))
    return group_product(first_two, dagger(load_links(torus, field, packs, nu)))


@inline
def lower_staple(torus: Torus, field: np.ndarray, packs: Packs, mu: int, nu: int) -> Link:
    """Return the staple U_ν(x + μ − ν)† U_μ(x − ν)† U_ν(x − ν), at the sites x of some packs."""
    corner = step_back(torus, step_forward(torus, packs, mu), nu)
    corner_shift = lane_shift(torus, mu) - lane_shift(torus, nu)
    far_side = load_shifted(torus, field, corner, nu, corner_shift)  # U_ν(x + μ − ν)
    first_two = group_product(dagger(far_side), dagger(load_backward(torus, field, packs, nu, mu)))
    return group_product(first_two, load_backward(torus, field, packs, nu, nu))


@inline
def _prefetch_upper_staple(torus: Torus, field: np.ndarray, packs: Packs, mu: int, nu: int) -> None:
    """Ask for the links of ``upper_staple`` to be brought into the cache."""
    ahead = step_forward(torus, packs, mu)
    prefetch_links(torus, field, packs, nu)
    prefetch_links(torus, field, step_forward(torus, packs, nu), mu)
    prefetch_links(torus, field, ahead, nu)
    if mu == torus.axis:  # The last lane of a line then needs a line that lies far away.
        prefetch_links(torus, field, next_on_diagonal(torus, ahead), nu)


@inline
def _prefetch_lower_staple(torus: Torus, field: np.ndarray, packs: Packs, mu: int, nu: int) -> None:
    """Ask for the links of ``lower_staple`` to be brought into the cache."""
    below = step_back(torus, packs, nu)
    prefetch_links(torus, field, below, mu)
    prefetch_links(torus, field, below, nu)
    prefetch_links(torus, field, step_forward(torus, below, mu), nu)


@inline
def _add_up_staples(
    torus: Torus, field: np.ndarray, packs: Packs, mu: int, axes: int, upcoming: Packs
) -> Link:
    """Add up the staples along the first ``axes`` axes, with prefetches between the products."""
    total = zero_link(torus.identity)
    for nu in range(axes):
        if nu == mu:
            continue
        if torus.prefetches:
            _prefetch_upper_staple(torus, field, upcoming, mu, nu)
        total = add(total, upper_staple(torus, field, packs, mu, nu))
        if torus.prefetches:
            _prefetch_lower_staple(torus, field, upcoming, mu, nu)
        total = add(total, lower_staple(torus, field, packs, mu, nu))
    return total


@inline
def _sum_small_staples(
    identity: Link,
    torus: Torus,
    field: np.ndarray,
    packs: Packs,
    mu: int,
    axes: int,
    upcoming: Packs,
) -> Link:
    """Do the work of ``staple_sum`` up to SU(3), whose links fit in the registers."""
    # In a small group the addresses cost more than the sum, unless the compiler knows the shape.
    # So the usual shape has a copy of the code in which d and the axis are constants.
    if len(identity) <= SU2_SIZE and torus.d == axes == 4 and torus.axis == 3:
        constant_torus = Torus(torus.identity, torus.lane_numbers, 4, 3, *torus[4:])
        return _add_up_staples(constant_torus, field, packs, mu, 4, upcoming)
    return _add_up_staples(torus, field, packs, mu, axes, upcoming)


@inline
def _to_prefetch(torus: Torus, field: np.ndarray, packs: Packs, direction: int) -> Factor:
    """Return where the links of the first of some packs begin, for a product to prefetch them."""
    return Factor(field, link_position(torus, packs.lower, direction))


@inline
def _locate(
    torus: Torus, field: np.ndarray, packs: Packs, direction: int, shift: int, spare: np.ndarray
) -> Factor:
    """Return where the links of ``load_shifted`` lie, as a matrix of whole vectors.

    That is in the field if they are one pack with no shift. Otherwise they are copied to ``spare``.
    """
    if not shift and not is_narrow(torus):
        return Factor(field, link_position(torus, packs.lower, direction))
    for number in range(len(torus.identity)):
        vector = load_part_shifted(torus, field, packs, direction, shift, number, (0.0,))
        store_tuple(spare, number * LANES, 0, vector, ALL_LANES)
    return Factor(spare, 0)


@inline
def _sum_large_staples(
    like: Link, torus: Torus, field: np.ndarray, packs: Packs, mu: int, axes: int, upcoming: Packs
) -> Link:
    """Do the work of ``staple_sum`` for a large group, whose links stay in memory."""
    total, corner = temporary_matrix(like), temporary_matrix(like)
    first_spare, second_spare = temporary_matrix(like), temporary_matrix(like)
    store_tuple(total, 0, LANES, zero_link(like), ALL_LANES)
    ahead, mu_shift = step_forward(torus, packs, mu), lane_shift(torus, mu)
    for nu in range(axes):
        if nu == mu:
            continue
        nu_shift = lane_shift(torus, nu)
        # Each product prefetches one of the links that will be new to the upcoming packs.
        next_link = _to_prefetch(torus, field, upcoming, nu)
        next_top = _to_prefetch(torus, field, step_forward(torus, upcoming, nu), mu)
        next_far = _to_prefetch(torus, field, step_forward(torus, upcoming, mu), nu)
        next_near = _to_prefetch(torus, field, step_back(torus, upcoming, nu), nu)

        # The upper staple is U_ν(x + μ) [U_ν(x) U_μ(x + ν)]†.
        above = step_forward(torus, packs, nu)
        near_side = _locate(torus, field, packs, nu, 0, second_spare)
        top = _locate(torus, field, above, mu, nu_shift, first_spare)
        multiply_in_memory(like, near_side, PLAIN, top, PLAIN, corner, False, next_link)
        far_side = _locate(torus, field, ahead, nu, mu_shift, first_spare)
        multiply_in_memory(like, far_side, PLAIN, Factor(corner, 0), DAGGER, total, True, next_top)

        # The lower staple is [U_μ(x − ν) U_ν(x + μ − ν)]† U_ν(x − ν).
        below, below_ahead = step_back(torus, packs, nu), step_back(torus, ahead, nu)
        bottom = _locate(torus, field, below, mu, -nu_shift, first_spare)
        far_side = _locate(torus, field, below_ahead, nu, mu_shift - nu_shift, second_spare)
        multiply_in_memory(like, bottom, PLAIN, far_side, PLAIN, corner, False, next_far)
        near_side = _locate(torus, field, below, nu, -nu_shift, first_spare)
        multiply_in_memory(
            like, Factor(corner, 0), DAGGER, near_side, PLAIN, total, True, next_near
        )
    return load_tuple(total, 0, LANES, like)


_sum_staples = dispatch_by_group(
    _sum_small_staples, _sum_small_staples, _sum_small_staples, _sum_large_staples
)


@inline
def staple_sum(
    torus: Torus, field: np.ndarray, packs: Packs, mu: int, axes: int, upcoming: Packs
) -> Link:
    """Return the sum of the staples of the links U_μ(x), at the sites x of some packs.

    Only the staples along the first ``axes`` axes count, so that all 2(d − 1) need ``axes`` = d.
    Meanwhile the links that will be new to the staples of the packs ``upcoming`` are prefetched.
    """
    return _sum_staples(torus.identity, torus, field, packs, mu, axes, upcoming)
