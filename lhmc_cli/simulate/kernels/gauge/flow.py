"""The Wilson flow, smearing, and the clover field strength (Lüscher, arXiv:1006.4518).

The flow smooths the links by dU/dT = Z U, with Z = −P(Ω). Here T is the flow time, Ω is the sum of
the plaquettes that begin with the link U, and P projects onto the Lie algebra.

The clover field strength G_μν(x) is P of the mean of the four plaquettes in the plane (μ, ν) that
begin and end at x, all with the same orientation. They are the clover's leaves.
"""

import numpy as np

from lhmc_cli.compiled.cache import inline, kernel
from lhmc_cli.compiled.threads import TILES, Worker, barrier, worker_range
from lhmc_cli.compiled.vectors import broadcast, lane_sum
from lhmc_cli.simulate.kernels.gauge.algebra import (
    add,
    add_scaled,
    algebra_dot,
    algebra_part,
    compact_algebra,
    expand_algebra,
    group_product,
    plaquettes_ending_with,
    plaquettes_starting_with,
    reunitarise,
    scale,
)
from lhmc_cli.simulate.kernels.gauge.exponential import exponential
from lhmc_cli.simulate.kernels.gauge.links import (
    Torus,
    load_backward,
    load_links,
    packs_of_vector,
    prefetch_links,
    store_links,
    upcoming_packs,
    vectors_in_tile,
    vectors_of_worker,
    zero_empty_lanes,
)
from lhmc_cli.simulate.kernels.gauge.staples import lower_staple, staple_sum, upper_staple

# What the clover keeps in the first three directions of its scratch field.
_LEAVES_AT_START = 0  # the two leaves beside the link U_μ(x), as loops from x
_LEAVES_AT_END = 1  # the same two, as loops from x + μ
_PREVIOUS_G = 2  # the field strength in the previous plane; used only in d = 4


@inline
def _torus_of_exponents(torus: Torus) -> Torus:
    """Return the layout of a field that has the result of ``compact_algebra`` on each link."""
    return Torus(compact_algebra(torus.identity), *torus[1:])


@inline
def _update_exponents(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    X: np.ndarray,
    old_weight: float,
    force_weight: float,
    axes: int,
) -> None:
    """Do X ← aX + bZ, for the two weights a and b. This ends with a barrier."""
    X_torus = _torus_of_exponents(torus)
    for vector in vectors_of_worker(torus, worker):
        packs, upcoming = packs_of_vector(torus, vector), upcoming_packs(torus, vector)
        for mu in range(axes):
            if torus.prefetches:
                prefetch_links(X_torus, X, upcoming, mu)
            staples = staple_sum(torus, field, packs, mu, axes, upcoming)
            U = load_links(torus, field, packs, mu)
            gradient = algebra_part(plaquettes_starting_with(U, staples, 2.0 * (axes - 1)))  # −Z
            new_X = scale(compact_algebra(gradient), -force_weight)
            if old_weight:
                new_X = add_scaled(new_X, old_weight, load_links(X_torus, X, packs, mu))
            store_links(X_torus, X, packs, mu, new_X)
    barrier(worker)  # no link may move while another worker still needs it for a staple


@inline
def _move_links(worker: Worker, torus: Torus, field: np.ndarray, X: np.ndarray, axes: int) -> None:
    """Do U ← exp(X) U. This ends with a barrier."""
    X_torus = _torus_of_exponents(torus)
    for vector in vectors_of_worker(torus, worker):
        packs, upcoming = packs_of_vector(torus, vector), upcoming_packs(torus, vector)
        for mu in range(axes):
            if torus.prefetches:
                prefetch_links(torus, field, upcoming, mu)
                prefetch_links(X_torus, X, upcoming, mu)
            exponent = expand_algebra(load_links(X_torus, X, packs, mu), torus.identity)
            new_U = group_product(exponential(exponent), load_links(torus, field, packs, mu))
            store_links(torus, field, packs, mu, reunitarise(new_U))
    barrier(worker)


@kernel
def integrate_flow(
    worker: Worker, torus: Torus, field: np.ndarray, X: np.ndarray, stages: np.ndarray, axes: int
) -> None:
    """Integrate the Wilson flow in place, by stages that do X ← aX + bZ and then U ← exp(X) U.

    A step of smearing is one such stage, with a = 0 and without the time axis.

    Parameters
    ----------
    worker
        The calling thread. All workers must make this call.
    torus
        The group and the layout of the field.
    field
        The links, which are replaced by the flowed links.
    X
        An array of the size of the field, whose first part is overwritten with the exponents.
    stages
        The weights a and b of each stage, with the shape (n_stages, 2). The first a must be 0.
    axes
        Only the links and the plaquettes along so many of the first axes take part.
    """
    for stage in range(len(stages)):
        _update_exponents(worker, torus, field, X, stages[stage, 0], stages[stage, 1], axes)
        _move_links(worker, torus, field, X, axes)


@inline
def _store_leaves(
    worker: Worker, torus: Torus, field: np.ndarray, scratch: np.ndarray, mu: int, nu: int
) -> None:
    """Store the two leaves beside each link along μ, as loops from its start and from its end.

    The plaquette of the lower staple has the opposite orientation. It is subtracted, which after
    the projection onto the Lie algebra is the same as to reverse it. This ends with a barrier.
    """
    for vector in vectors_of_worker(torus, worker):
        packs = packs_of_vector(torus, vector)
        U = load_links(torus, field, packs, mu)
        upper = upper_staple(torus, field, packs, mu, nu)
        lower = lower_staple(torus, field, packs, mu, nu)
        difference = add_scaled(upper, -1.0, lower)
        leaves_at_start = plaquettes_starting_with(U, difference, 0.0)
        store_links(torus, scratch, packs, _LEAVES_AT_START, leaves_at_start)
        leaves_at_end = plaquettes_ending_with(difference, U)
        store_links(torus, scratch, packs, _LEAVES_AT_END, leaves_at_end)
    barrier(worker)


@kernel
def measure_clover(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    scratch: np.ndarray,
    planes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum the products of clover field strengths that make the energy and the topological charge.

    Parameters
    ----------
    worker
        The calling thread. All workers must make this call.
    torus
        The group and the layout of the field.
    field
        The links, which are not changed.
    scratch
        An array of the size of the field, which is overwritten.
    planes
        The directions (μ, ν) of each plane, with shape (n_planes, 2). For the charge in d = 4, list
        the planes in dual pairs.
    out
        An array of shape (2, n_planes, TILES), which receives sums over the sites of each tile.
        With G_k for the field strength in plane k, ``out[0, k]`` is Σ −tr G_k². In d = 4,
        ``out[1, k]`` is Σ −tr G_k G_(k−1), which is meaningless for k = 0; in other dimensions it
        is 0. Where N = 1, both sums are halved.
    """
    for plane in range(len(planes)):
        mu = planes[plane, 0]
        _store_leaves(worker, torus, field, scratch, mu, planes[plane, 1])
        for tile in worker_range(worker, TILES):
            energy_sum = charge_sum = broadcast(0.0)
            for vector in vectors_in_tile(torus, tile):
                packs = packs_of_vector(torus, vector)
                forward_leaves = load_links(torus, scratch, packs, _LEAVES_AT_START)
                backward_leaves = load_backward(torus, scratch, packs, mu, _LEAVES_AT_END)
                G = scale(algebra_part(add(forward_leaves, backward_leaves)), 0.25)
                energy_sum = energy_sum + zero_empty_lanes(torus, packs, algebra_dot(G, G))
                if torus.d == 4:
                    previous_G = load_links(torus, scratch, packs, _PREVIOUS_G)
                    charge_term = algebra_dot(G, previous_G)
                    charge_sum = charge_sum + zero_empty_lanes(torus, packs, charge_term)
                    store_links(torus, scratch, packs, _PREVIOUS_G, G)
            out[0, plane, tile], out[1, plane, tile] = lane_sum(energy_sum), lane_sum(charge_sum)
        barrier(worker)
