"""Closed loops of links: plaquettes, loops that wind around the torus, and Wilson's rectangles.

The layout has a table only for a step to the next site. So a long line is built in passes over the
lattice, each of which puts one more link in front of the line that starts at the next site. The
lines so far lie in *layers* of a scratch array, each of which holds one matrix for each site.

The *deficit* of a loop W is 1 − Re tr W/N, or W²/2 for the free field. An array with a number for
each site has the shape (vectors, 8), and its empty lanes are meaningless.
"""

import numpy as np

from lhmc_cli.compiled.cache import inline, kernel
from lhmc_cli.compiled.threads import TILES, Worker, barrier, worker_range
from lhmc_cli.compiled.vectors import LANES, broadcast, lane_sum, store
from lhmc_cli.simulate.kernels.gauge.algebra import (
    action_of_two_paths,
    dagger,
    group_product,
    imaginary_trace,
    loop_action,
    scale,
)
from lhmc_cli.simulate.kernels.gauge.links import (
    Packs,
    Torus,
    load_backward,
    load_forward,
    load_links,
    packs_of_vector,
    prefetch_links,
    step_back,
    store_links,
    upcoming_packs,
    vectors_in_tile,
    vectors_of_worker,
    zero_empty_lanes,
)


@inline
def _layer(torus: Torus, number: int) -> int:
    """Return the "direction" under which a layer of the scratch array is loaded and stored.

    The array is laid out as some fields, one after another, each of which has d layers. So a
    direction of d or more makes ``link_position`` step into a later field.
    """
    field_number, direction = divmod(number, torus.d)
    return field_number * len(torus.last_lane) * torus.d + direction


@kernel
def trace_spatial_plaquettes(
    worker: Worker, torus: Torus, field: np.ndarray, deficits: np.ndarray
) -> None:
    """Write to ``deficits`` the sum over the spatial plaquettes that start at each site."""
    for vector in vectors_of_worker(torus, worker):
        packs = packs_of_vector(torus, vector)
        total = broadcast(0.0)
        for mu in range(torus.d - 1):
            for nu in range(mu):
                one_way = group_product(
                    load_links(torus, field, packs, mu), load_forward(torus, field, packs, mu, nu)
                )
                other_way = group_product(
                    load_links(torus, field, packs, nu), load_forward(torus, field, packs, nu, mu)
                )
                total = total + action_of_two_paths(one_way, other_way)
        store(deficits, vector * LANES, total)


@kernel
def trace_winding_loops(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    mu: int,
    extent: int,
    scratch: np.ndarray,
    deficits: np.ndarray,
    imaginary_parts: np.ndarray,
) -> None:
    """Find the trace of the straight loop around the torus, from every site.

    Parameters
    ----------
    worker
        The calling thread. All workers must make this call.
    torus, field
        The layout and the links, which are not changed.
    mu, extent
        The axis along which the loops run, and their length, which is at least 2.
    scratch
        Two layers, which are overwritten.
    deficits, imaginary_parts
        They receive the deficit of each site's loop W, and Im tr W/N.
    """
    source, source_layer = field, mu
    for length in range(2, extent + 1):
        target_layer = length % 2
        for vector in vectors_of_worker(torus, worker):
            packs = packs_of_vector(torus, vector)
            rest_of_line = load_forward(torus, source, packs, mu, source_layer)
            line = group_product(load_links(torus, field, packs, mu), rest_of_line)
            if length < extent:
                store_links(torus, scratch, packs, target_layer, line)
            else:
                store(deficits, vector * LANES, loop_action(line))
                store(imaginary_parts, vector * LANES, imaginary_trace(line))
        barrier(worker)
        source, source_layer = scratch, target_layer


@inline
def _widen(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    mu: int,
    scratch: np.ndarray,
    old: tuple[int, int],
    new: tuple[int, int],
) -> None:
    """Extend the sides of the Wilson loops from the width R to R + 1. This ends with a barrier.

    ``old`` and ``new`` are pairs of layers. The first holds the line from x to x + Rμ, and the
    second the temporal link at its far end.
    """
    for vector in vectors_of_worker(torus, worker):
        packs = packs_of_vector(torus, vector)
        rest_of_line = load_forward(torus, scratch, packs, mu, old[0])
        line = group_product(load_links(torus, field, packs, mu), rest_of_line)
        store_links(torus, scratch, packs, new[0], line)
        store_links(torus, scratch, packs, new[1], load_forward(torus, scratch, packs, mu, old[1]))
    barrier(worker)


@inline
def _prefetch_detour(
    torus: Torus,
    field: np.ndarray,
    scratch: np.ndarray,
    packs: Packs,
    sides: tuple[int, int],
    detours: tuple[int, int],
) -> None:
    """Ask for all that ``_raise_and_close`` needs at some packs to be brought into the cache."""
    time = torus.d - 1
    earlier = step_back(torus, packs, time)
    prefetch_links(torus, field, earlier, time)
    prefetch_links(torus, scratch, earlier, detours[0])
    prefetch_links(torus, scratch, earlier, sides[1])
    prefetch_links(torus, scratch, packs, detours[1])
    prefetch_links(torus, scratch, packs, sides[0])


@inline
def _raise_and_close(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    scratch: np.ndarray,
    sides: tuple[int, int],
    detours: tuple[int, int],
    out: np.ndarray,
) -> None:
    """Extend the Wilson loops from the height T to T + 1, and sum them. This ends with a barrier.

    A *detour* goes from x to x + Rμ by way of the slice that is T earlier. Together with the
    straight line it makes an R × T loop. ``sides`` are the layers that ``_widen`` has filled, and
    ``detours`` those of the old and the new detours. ``out`` receives each tile's deficits.
    """
    time = torus.d - 1
    for tile in worker_range(worker, TILES):
        total = broadcast(0.0)
        for vector in vectors_in_tile(torus, tile):
            packs = packs_of_vector(torus, vector)
            if torus.prefetches:
                _prefetch_detour(
                    torus, field, scratch, upcoming_packs(torus, vector), sides, detours
                )
            way_down = dagger(load_backward(torus, field, packs, time, time))
            detour = group_product(way_down, load_backward(torus, scratch, packs, time, detours[0]))
            detour = group_product(detour, load_backward(torus, scratch, packs, time, sides[1]))
            store_links(torus, scratch, packs, detours[1], detour)
            deficit = action_of_two_paths(detour, load_links(torus, scratch, packs, sides[0]))
            total = total + zero_empty_lanes(torus, packs, deficit)
        out[tile] = lane_sum(total)
    barrier(worker)


@kernel
def sum_wilson_loops(
    worker: Worker,
    torus: Torus,
    field: np.ndarray,
    mu: int,
    heights: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum a table of Wilson loops over all sites, with one pass for each loop and for each width.

    Parameters
    ----------
    worker
        The calling thread. All workers must make this call.
    torus, field
        The layout and the links, which are not changed.
    mu
        The spatial axis of the loops. Their other axis is the time.
    heights
        For each width R from 1 on, the largest T that is wanted, or 0 for none.
    scratch
        Four layers, which are overwritten.
    out
        Entry [R − 1, T − 1, tile] receives the sum of the deficits of the R × T loops in a tile.
    """
    sides = _layer(torus, 0), _layer(torus, 1)
    free_layers = _layer(torus, 2), _layer(torus, 3)
    for vector in vectors_of_worker(torus, worker):  # these are the sides for R = 0
        packs = packs_of_vector(torus, vector)
        store_links(torus, scratch, packs, sides[0], scale(torus.identity, 1.0))
        store_links(torus, scratch, packs, sides[1], load_links(torus, field, packs, torus.d - 1))
    barrier(worker)
    for row in range(len(heights)):
        _widen(worker, torus, field, mu, scratch, sides, free_layers)
        sides, free_layers = free_layers, sides
        old_detours = sides[0]  # at the height 0, a detour is the straight line
        for column in range(heights[row]):
            new_detours = free_layers[column % 2]
            detours = old_detours, new_detours
            _raise_and_close(worker, torus, field, scratch, sides, detours, out[row, column])
            old_detours = new_detours
