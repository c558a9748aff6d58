"""The measurement of a field on a list of edges, which fills a record with sums over the field.

A large field is summed in *tiles*, which are ranges of blocks of sites, so that threads can share
the work. The tiles do not depend on the number of threads, and so neither do the bits of the sums.
"""

from typing import NamedTuple

import numpy as np

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.threads import Worker, barrier, split_range, worker_range
from lhmc_cli.compiled.vectors import (
    LANES,
    Real,
    broadcast,
    fma,
    lane_sum,
    load,
    load_site,
    load_unchecked,
    store_site,
)
from lhmc_cli.simulate.kernels.edge_list import Rule, by_rule
from lhmc_cli.simulate.kernels.edge_list_plans import EdgeListPlan, squared_differences
from lhmc_cli.simulate.kernels.rows import BLOCK_SIZE
from lhmc_cli.simulate.kernels.spins import SpinRule
from lhmc_cli.simulate.kernels.sums import field_sum, power_sum, probe_sum

# The names of the columns with which every record starts, and their numbers.
RECORD_KEYS = ("rejected", "flipped", "sum", "square", "fourth", "edges")
REJECTED, FLIPPED, _SUM, _SQUARE, _FOURTH, _EDGES, _FIRST_PAIR_SUM = range(len(RECORD_KEYS) + 1)


class EdgeListMeasurements(NamedTuple):
    """The sums to record from a field on a list of edges.

    A record starts with the columns in ``RECORD_KEYS``. They are the rejected proposals since the
    last record, the sites in the clusters of the latest cluster update, Σφ, Σφ², Σφ⁴, and φᵀ(Q −
    m²)φ, where Q is the matrix of the quadratic action. The last three stay zero unless they are
    wanted. Then come Σφ(x)φ(x + r) for each displacement r, Σwφ for each probe w, and Σφ over each
    slice.

    Attributes
    ----------
    n_blocks : int
        The number of blocks of sites in the field.
    square : bool
        Whether to record Σφ².
    fourth_power : bool
        Whether to record Σφ⁴.
    matrix_row_sums : ndarray
        The sum of each row of Q − m², laid out like one plane of the field. It is empty unless the
        column "edges" is wanted. For spins the diagonal of the matrix is left out.
    partners : ndarray of int32, shape (displacements, V)
        The position of site x + r, for the site x at each position.
    probes : ndarray, shape (probes, size of a plane)
        The weights w of each probe, laid out like one plane of the field.
    slice_columns : ndarray of int32, shape (V,)
        For each position, the column of the record that holds its slice. It is empty unless slices
        are wanted.
    """

    n_blocks: int
    square: bool
    fourth_power: bool
    matrix_row_sums: np.ndarray
    partners: np.ndarray
    probes: np.ndarray
    slice_columns: np.ndarray


@inline
def add_to_record(record: np.ndarray, column: int, total: Real) -> None:
    """Add a sum to a record, which has shape (columns,) for one chain or (columns, 8) for eight.

    The lanes of one chain are partial sums, and are added up. Those of eight are kept apart.
    """
    if record.ndim == 1:
        record[column] += lane_sum(total)
    else:
        store_site(record, column, load_site(record, column) + total)


@inline
def _measure_plane(
    rule: Rule,
    plan: EdgeListPlan,
    field: np.ndarray,
    measurements: EdgeListMeasurements,
    blocks: range,
    record: np.ndarray,
) -> None:
    """Add the sums over some blocks of a scalar field, or of one component of spins."""
    start, stop = blocks.start * BLOCK_SIZE, blocks.stop * BLOCK_SIZE
    # ``start`` counts sites, and is also used below to count numbers. For one chain these are the
    # same. Eight chains have eight numbers at each site, but only one tile, so ``start`` is then 0.
    tile = field[start:stop]
    add_to_record(record, _SUM, field_sum(tile))
    if measurements.square:
        add_to_record(record, _SQUARE, power_sum(tile, 2))
    if measurements.fourth_power:
        add_to_record(record, _FOURTH, power_sum(tile, 4))
    if measurements.matrix_row_sums.size:
        # φᵀ(Q − m²)φ = Σ_i (sum of row i) φ_i² + ½ Σ_ij W_ij (φ_i − φ_j)²
        on_site = broadcast(0.0)
        for i in range(start, start + tile.size, LANES):
            on_site = fma(
                load(measurements.matrix_row_sums, i) * load(field, i), load(field, i), on_site
            )
        add_to_record(record, _EDGES, on_site)
        add_to_record(record, _EDGES, 0.5 * squared_differences(plan, field, blocks))
    for pair in range(len(measurements.partners)):
        products = 0.0 * load_site(field, 0)  # a float for one chain, and a vector for eight
        for i in range(start, min(stop, measurements.partners.shape[1])):
            products = fma(
                load_site(field, i), load_site(field, measurements.partners[pair, i]), products
            )
        add_to_record(record, _FIRST_PAIR_SUM + pair, products)
    for probe in range(len(measurements.probes)):
        probe_column = _FIRST_PAIR_SUM + len(measurements.partners) + probe
        add_to_record(record, probe_column, probe_sum(tile, measurements.probes[probe, start:], 0))
    for i in range(start, min(stop, len(measurements.slice_columns))):
        slice_column = load_unchecked(measurements.slice_columns, i)
        store_site(record, slice_column, load_site(record, slice_column) + load_site(field, i))


@inline
def _measure_spins(
    rule: SpinRule,
    plan: EdgeListPlan,
    field: np.ndarray,
    measurements: EdgeListMeasurements,
    blocks: range,
    record: np.ndarray,
) -> None:
    """Measure each component as a scalar field. The record has their columns one after another."""
    plane_size, column_count = len(rule.projection), len(record) // rule.components
    for component in range(rule.components):
        plane = field[component * rule.stride : component * rule.stride + plane_size]
        _measure_plane(rule, plan, plane, measurements, blocks, record[component * column_count :])


@by_rule(_measure_plane, _measure_spins)
def _measure_tile(
    rule: Rule,
    plan: EdgeListPlan,
    field: np.ndarray,
    measurements: EdgeListMeasurements,
    blocks: range,
    record: np.ndarray,
) -> None:
    """Add the sums over some blocks of the field to a record."""
    raise NotImplementedError("compiled only")


@inline
def measure(
    worker: Worker,
    rule: Rule,
    plan: EdgeListPlan,
    field: np.ndarray,
    measurements: EdgeListMeasurements,
    tile_records: np.ndarray,
    record: np.ndarray,
) -> None:
    """Add the sums of the field to a record. All workers must make this call.

    ``tile_records`` is scratch, with a record for each tile. With a single tile it is not used.
    """
    n_tiles = len(tile_records)
    for tile in worker_range(worker, n_tiles):
        blocks = split_range(measurements.n_blocks, tile, n_tiles)
        if n_tiles > 1:
            tile_records[tile] = 0
        tile_record = tile_records[tile] if n_tiles > 1 else record
        _measure_tile(rule, plan, field, measurements, blocks, tile_record)
    if n_tiles > 1:
        barrier(worker)
        for tile in range(n_tiles if worker.rank == 0 else 0):
            for column in range(len(record)):
                total = load_site(record, column) + load_site(tile_records[tile], column)
                store_site(record, column, total)
