"""The sum of the plaquettes of a gauge field, which a sweep measures on the fly.

The sum is formed as in the standard layout, whatever the width of the packs: in tiles of standard
packs, and with a partial sum for each of their eight lanes. So its bits do not depend on the width.
"""

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.threads import TILES, Worker, barrier, split_range, worker_range
from lhmc_cli.compiled.vectors import LANES, broadcast, keep_lanes, lane_sum, load, store
from lhmc_cli.simulate.kernels.gauge.algebra import loop_action, matrix_product
from lhmc_cli.simulate.kernels.gauge.links import (
    Packs,
    Torus,
    consecutive_packs,
    filled_lanes,
    load_links,
    pack_width,
    packs_per_vector,
)
from lhmc_cli.simulate.kernels.gauge.staples import upper_staple


@inline
def _packs_in_standard_tile(torus: Torus, tile: int) -> tuple[int, int]:
    """Return the first pack of a tile of the standard layout, and the first pack after it."""
    standard_per_line = (torus.packs_per_line - 1) // packs_per_vector(torus) + 1
    n_lines = len(torus.last_lane) // torus.packs_per_line
    standard_packs = split_range(n_lines * standard_per_line, tile, TILES)
    first_line, first_index = divmod(standard_packs.start, standard_per_line)
    stop_line, stop_index = divmod(standard_packs.stop, standard_per_line)
    return (
        first_line * torus.packs_per_line + first_index * packs_per_vector(torus),
        stop_line * torus.packs_per_line + stop_index * packs_per_vector(torus),
    )


@inline
def _store_plaquettes(torus: Torus, field: np.ndarray, packs: Packs, out: np.ndarray) -> int:
    """Write a vector of 1 − Re tr U_p/N for each plane, and return the number of planes."""
    n_planes = 0
    for mu in range(torus.d):
        for nu in range(mu):
            U = load_links(torus, field, packs, mu)
            plaquette = matrix_product(U, upper_staple(torus, field, packs, mu, nu))
            store(out, n_planes * LANES, loop_action(plaquette))
            n_planes += 1
    return n_planes


@inline
def measure_action(
    worker: Worker, torus: Torus, field: np.ndarray, scratch: np.ndarray, out: np.ndarray
) -> None:
    """Fill ``out`` with Σ (1 − Re tr U_p/N) over the plaquettes U_p of each tile.

    ``scratch`` is the worker's own. It needs a vector for each plane, and half a vector may be read
    beyond either end. This ends with a barrier, so that no worker changes a link that another has
    yet to read.
    """
    width = pack_width(torus)
    for tile in worker_range(worker, TILES):
        action_sum = broadcast(0.0)
        start, stop = _packs_in_standard_tile(torus, tile)
        for first in range(start, stop, packs_per_vector(torus)):
            packs = consecutive_packs(torus, first, stop)
            n_planes = _store_plaquettes(torus, field, packs, scratch)
            for pack in range(packs.lower, packs.upper + 1):
                # A narrow pack may lie in one half of this vector, but in the other half of its
                # standard pack. A load that is shifted by half a vector then moves its values to
                # their standard lanes, and the mask drops whatever else that load has read.
                lane_in_vector = (pack - first) * width
                standard_lane = pack % torus.packs_per_line * width % LANES
                lanes = filled_lanes(torus, Packs(pack, pack)) << standard_lane
                for plane in range(n_planes):
                    deficits = load(scratch, plane * LANES + lane_in_vector - standard_lane)
                    action_sum = action_sum + keep_lanes(deficits, lanes)
        out[tile] = lane_sum(action_sum)
    barrier(worker)
