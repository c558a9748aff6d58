"""The loop over steps for a field on a list of edges: make each move, and then measure.

A move is a sweep, forward or backward, or a cluster update. A step is the cycle of moves that a run
repeats. Each measurement fills one record, which is an array of sums over the field
(``edge_list_sums.py``).
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import dispatch_by_type, inline, kernel
from lhmc_cli.compiled.threads import Worker, worker_range
from lhmc_cli.compiled.vectors import (
    LANES,
    load,
    store,
    store_site,
)
from lhmc_cli.simulate.kernels.clusters import SwendsenWangTables, flip_signs
from lhmc_cli.simulate.kernels.edge_list import ALL_BLOCKS, BlockSweep, Rule, by_rule, sweep_sites
from lhmc_cli.simulate.kernels.edge_list_plans import EdgeListPlan
from lhmc_cli.simulate.kernels.edge_list_sums import (
    FLIPPED,
    REJECTED,
    EdgeListMeasurements,
    add_to_record,
    measure,
)
from lhmc_cli.simulate.kernels.spins import flip_spins
from lhmc_cli.simulate.kernels.updates import Weights
from lhmc_cli.simulate.kernels.wavefronts import WavefrontSchedule, sweep_in_parallel
from lhmc_cli.simulate.kernels.wolff import WolffTables, flip_wolff_clusters

FORWARD, BACKWARD, CLUSTERS = range(3)  # the kinds of move


class Moves(NamedTuple):
    """The moves of one step, as arrays with an entry for each move.

    Attributes
    ----------
    kind : ndarray of int
        ``FORWARD`` or ``BACKWARD`` for a sweep, or ``CLUSTERS`` for a cluster update.
    keep, zeta, kick : ndarray
        The ``Weights`` of each sweep. The entries of a cluster update are ignored.
    """

    kind: np.ndarray
    keep: np.ndarray
    zeta: np.ndarray
    kick: np.ndarray


@inline
def _flip_scalars(
    rule: Rule, bonds: SwendsenWangTables, field: np.ndarray, state: np.ndarray
) -> None:
    """Make a Swendsen–Wang update of the signs of a scalar field."""
    flip_signs(bonds, field, state)


@by_rule(_flip_scalars, flip_spins)
def _flip_all_clusters(
    rule: Rule, bonds: SwendsenWangTables, field: np.ndarray, state: np.ndarray
) -> None:
    """Make a Swendsen–Wang update of a scalar field or of spins."""
    raise NotImplementedError("compiled only")


@inline
def _swendsen_wang(
    bonds: SwendsenWangTables, rule: Rule, field: np.ndarray, state: np.ndarray
) -> int:
    """Make a Swendsen–Wang update, and return V, since every site is in some cluster."""
    _flip_all_clusters(rule, bonds, field, state)
    return len(bonds.position_of_site)


@inline
def _wolff(tables: WolffTables, rule: Rule, field: np.ndarray, state: np.ndarray) -> int:
    """Flip some of Wolff's single clusters, and return how many sites were in them."""
    return flip_wolff_clusters(tables, field, state)


@dispatch_by_type({SwendsenWangTables: _swendsen_wang, WolffTables: _wolff})
def _update_clusters(
    tables: SwendsenWangTables | WolffTables, rule: Rule, field: np.ndarray, state: np.ndarray
) -> int:
    """Make the cluster update that the tables are for, and return the sites in its clusters."""
    raise NotImplementedError("compiled only")


@kernel
def take_steps(
    worker: Worker,
    schedule: WavefrontSchedule | None,
    plan: EdgeListPlan,
    rule: Rule,
    cluster_tables: SwendsenWangTables | WolffTables | None,
    field: np.ndarray,
    state: np.ndarray,
    moves: Moves,
    moves_per_record: int,
    measurements: EdgeListMeasurements,
    tile_records: np.ndarray,
    records: np.ndarray,
    snapshots: np.ndarray,
) -> None:
    """Advance one chain or eight, with a measurement for each of ``records``.

    If threads share the chain, all of them must call this at the same time.

    Parameters
    ----------
    worker : Worker
        The calling thread.
    schedule : WavefrontSchedule or None
        How threads share a sweep. With a schedule, every move must be a forward sweep of one chain.
        With None, no code for threads is compiled.
    plan : EdgeListPlan
        The tables of the sweep, with this thread's own scratch arrays.
    rule : Rule
        The update of one site, with this thread's own scratch arrays.
    cluster_tables : SwendsenWangTables, WolffTables or None
        The tables of the cluster update. With None, no code for clusters is compiled.
    field : ndarray
        The field in the order of the sweep, which is updated in place. It is flat for one chain,
        and has shape (V, 8) for eight.
    state : ndarray of uint64, shape (4, 8)
        The state of the generator, which is advanced in place.
    moves : Moves
        The moves of one step, which are repeated cyclically.
    moves_per_record : int
        The number of moves before each measurement. It need not be a whole number of steps.
    measurements : EdgeListMeasurements
        The sums to record.
    tile_records : ndarray
        Scratch for a record of each tile of the field.
    records : ndarray, shape (measurements, components × columns) or (measurements, columns, 8)
        Zeros, which receive the sums of one chain, or of eight.
    snapshots : ndarray, shape (measurements or 0, *field.shape)
        Receives a copy of the field at each measurement, unless it is empty.
    """
    for measurement in range(len(records)):
        for n in range(measurement * moves_per_record, (measurement + 1) * moves_per_record):
            move = n % len(moves.kind)
            if moves.kind[move] != CLUSTERS:
                weights = Weights(moves.keep[move], moves.zeta[move], moves.kick[move])
                if schedule is None:
                    sweep = BlockSweep(weights, moves.kind[move] == FORWARD, 0, ALL_BLOCKS)
                    add_to_record(
                        records[measurement],
                        REJECTED,
                        sweep_sites(plan, rule, field, state, sweep),
                    )
                else:
                    rejections = sweep_in_parallel(
                        worker, schedule, plan, rule, field, state, weights
                    )
                    if worker.rank == 0:
                        records[measurement, REJECTED] += rejections
            elif cluster_tables is not None:
                cluster_sites = _update_clusters(cluster_tables, rule, field, state)
                store_site(records[measurement], FLIPPED, float(cluster_sites))
        measure(worker, rule, plan, field, measurements, tile_records, records[measurement])
        for vector in worker_range(worker, field.size // LANES if len(snapshots) else 0):
            store(snapshots, measurement * field.size + vector * LANES, load(field, vector * LANES))
