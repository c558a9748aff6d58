"""The engine for the free field, φ⁴ and spins on any geometry, which works from a list of edges.

The engine puts together what ``kernels/edge_list_steps.py`` needs:

- a rule, which is the update of one site in the run's theory;
- a layout, which says where each site lies in memory (``edge_list_layout.py``);
- a plan, which holds the edges in the form that the sweep reads (``edge_list_planning.py``);
- the tables of any cluster update, and the division of a sweep between threads;
- the tables of the measurements.

The kernel takes many steps in one call. After each step it writes a record, which is a few sums
over the field, and ``simulate/sums.py`` turns the records into observables.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property, partial

import numpy as np

from lhmc_cli.compiled.threads import TILES, Worker, run_parallel
from lhmc_cli.compiled.vectors import LANES
from lhmc_cli.model.geometry import Edges
from lhmc_cli.model.moves.base import Move
from lhmc_cli.model.moves.clusters import WOLFF, SwendsenWang, Wolff
from lhmc_cli.model.moves.sweep import Sweep
from lhmc_cli.model.observables import Term
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.free import Free
from lhmc_cli.model.theories.sites import SiteTheory
from lhmc_cli.simulate.engines import StepRecord
from lhmc_cli.simulate.engines.cluster_tables import (
    build_swendsen_wang_tables,
    build_wolff_tables,
    empty_swendsen_wang_tables,
)
from lhmc_cli.simulate.engines.edge_list_layout import EdgeListLayout, choose_storage_order
from lhmc_cli.simulate.engines.edge_list_planning import add_site_data, plan_edges, plan_scheme
from lhmc_cli.simulate.engines.prepared_rule import PreparedRule
from lhmc_cli.simulate.engines.recording import WHOLE_FIELD, SiteFieldReader, SnapshotBuffer
from lhmc_cli.simulate.engines.support import EDGE_LIST, THREADED_LIST_SITES
from lhmc_cli.simulate.engines.wavefront_schedule import divide_sweep
from lhmc_cli.simulate.kernels.clusters import SwendsenWangTables
from lhmc_cli.simulate.kernels.edge_list_steps import (
    BACKWARD,
    CLUSTERS,
    FORWARD,
    Moves,
    take_steps,
)
from lhmc_cli.simulate.kernels.edge_list_sums import RECORD_KEYS, EdgeListMeasurements
from lhmc_cli.simulate.kernels.rows import BLOCK_SIZE
from lhmc_cli.simulate.kernels.spins import SpinRule
from lhmc_cli.simulate.kernels.updates import GaussianRule
from lhmc_cli.simulate.kernels.wolff import WolffTables
from lhmc_cli.simulate.state import State
from lhmc_cli.simulate.sums import Recorded, Sums, evaluate, sums_for

# The sites in a tile for each column of its record, so that it is cheap to add the records up.
_LEAST_SITES_PER_COLUMN = 64
_EMPTY_CLUSTER_TABLES = empty_swendsen_wang_tables()


class EdgeListEngine:
    """The engine of one chain or eight, for a field on sites with any edges. See ``Engine``.

    Parameters
    ----------
    run
        The run to simulate.
    chains
        The number of chains in the job, which is 1 or 8.
    terms
        The terms to measure after each step.

    Attributes
    ----------
    rule
        The update of one site.
    layout
        How the field lies in memory.
    position_of_site
        The position of each site in the field, which is also its place in the order of the noise.
    plan
        The tables and scratch arrays of the sweep.
    divided_sweep
        A function that returns the ``DividedSweep`` for at most so many threads. It keeps each one
        that it has made.
    record_keys, measurements
        The key of each sum in a record, except for the slices that come last, and the tables from
        which the kernel computes the sums.

    Raises
    ------
    Refused
        If the engine does not support the run.
    """

    def __init__(self, run: Run, chains: int, terms: Sequence[Term]) -> None:
        """Build the rule, the layout, the measurements and the plan, in that order.

        A large lattice must fit in memory, so each table of edges is dropped as soon as the next is
        made. Only the variable ``edges`` may refer to one.
        """
        EDGE_LIST.require(run)
        assert isinstance(run.theory, SiteTheory)
        self.run = run
        self.terms = [term for term in terms if term != WHOLE_FIELD]
        self.sums = sums_for(run, self.terms)
        self.record_keys = [*RECORD_KEYS, *self.sums.shifts, *self.sums.probes]
        self._edge_weight = run.theory.edge_weight

        # The tuple is unpacked at once, since it would keep the first table of edges alive.
        self.rule, edges, kind, scale, mask_types = _prepare_rule(run)

        site_at_position, level_starts = choose_storage_order(run, edges, kind)
        plane_stride = self.rule.stride if isinstance(self.rule, SpinRule) else 0
        self.layout = EdgeListLayout(site_at_position, chains, plane_stride)
        self.position_of_site = self.layout.position_of_site
        self._snapshot_buffer = SnapshotBuffer()
        self._field_reader = _build_field_reader(run, self.layout) if WHOLE_FIELD in terms else None

        edges = self.layout.permute_edges(edges)
        self.measurements = _plan_measurements(run, self.layout, self.sums, edges)
        if scale is not None:  # without maps, the kinds are all 0 and need no permuting
            kind, scale = kind[site_at_position], scale[site_at_position]
        plan = plan_edges(run, self.layout, edges, kind, scale, mask_types)
        diagonal = edges.diagonal
        del edges

        diagonal += run.m2
        plan = add_site_data(plan, run, self.layout, diagonal, kind, scale)
        self.plan = plan_scheme(plan, run, self.layout)
        self.divided_sweep = cache(partial(divide_sweep, self.plan, self.rule, level_starts))

    def advance(
        self, run: Run, state: State, steps: int, threads: int = 1, *, moves_per_step: int = 0
    ) -> tuple[State, StepRecord]:
        """Take some steps, as ``Engine.advance`` describes.

        Parameters
        ----------
        moves_per_step
            If it is not 0, a step is only so many moves, which are taken in turn from the run's
            cycle. That allows measurements within one of the run's own steps.
        """
        layout = self.layout
        generators = state.generators.copy()
        field = layout.pack(state.fields.T.reshape(layout.volume, -1), run.components)

        n_slices = run.lattice.shape[-1] if "slices" in self.sums.names else 0
        n_columns = len(self.record_keys) + n_slices
        records = np.zeros((steps, run.components, n_columns, layout.chains))
        if self._field_reader:
            snapshots = self._snapshot_buffer.array(steps, *field.shape)
        else:
            snapshots = np.empty((steps if "fields" in self.sums.names else 0, *field.shape))
        self._call_kernel(
            run,
            field=field,
            generators=generators,
            records=records,
            snapshots=snapshots,
            moves_per_step=moves_per_step or run.every * len(run.moves),
            threads=threads,
        )

        recorded = self._label_sums(records, snapshots)
        fields = np.ascontiguousarray(
            layout.unpack(field, run.components).reshape(-1, layout.chains).T
        )
        recorded_fields = self._field_reader.fields_in(snapshots) if self._field_reader else None
        values = evaluate(run, self.terms, recorded)
        record = StepRecord(values, recorded["rejected"], recorded_fields)
        return State(state.done + steps, fields, generators), record

    def _call_kernel(
        self,
        run: Run,
        field: np.ndarray,
        generators: np.ndarray,
        records: np.ndarray,
        snapshots: np.ndarray,
        moves_per_step: int,
        threads: int,
    ) -> None:
        """Take a step for each of the records, and overwrite the four arrays with the results.

        The records have the shape (steps, components, columns, chains).
        """
        steps, is_one_chain = len(records), self.layout.chains == 1
        can_share = EDGE_LIST.shares_threads(run) and run.every > 0 and is_one_chain
        schedule, workers = self.divided_sweep(threads if can_share else 1)
        flat_records = records.reshape((steps, -1) if is_one_chain else (steps, -1, LANES))
        n_tiles = _count_tiles(self.layout, n_columns=records.shape[2])
        shared_arguments = (
            self._cluster_tables(run),
            field,
            generators,
            _tabulate_moves(run.moves),
            moves_per_step,
            self.measurements,
            np.empty((n_tiles, *flat_records.shape[1:])),
            flat_records,
            snapshots,
        )

        def take_steps_as(worker: Worker) -> None:
            plan, rule = workers[worker.rank]
            take_steps(worker, schedule, plan, rule, *shared_arguments)

        run_parallel(len(workers), take_steps_as)

    def _label_sums(self, records: np.ndarray, snapshots: np.ndarray) -> Recorded:
        """Return what the kernel recorded, under the keys that ``simulate/sums.py`` reads."""
        # There are several components or several chains, but never both, so they share an axis.
        steps, components, n_columns, chains = records.shape
        by_column = records.swapaxes(1, 2).reshape(steps, n_columns, components * chains)
        recorded = {key: by_column[:, column] for column, key in enumerate(self.record_keys)}
        for count in ("rejected", "flipped"):  # the first component has these for the whole spin
            recorded[count] = recorded[count][:, :chains]
        if "slices" in self.sums.names:
            recorded["slices"] = by_column[:, len(self.record_keys) :].swapaxes(1, 2)
        if "fields" in self.sums.names:
            recorded["fields"] = np.array(
                [self.layout.unpack(snapshot, components).T for snapshot in snapshots]
            )
        return recorded

    def _cluster_tables(self, run: Run) -> SwendsenWangTables | WolffTables | None:
        """Return the tables of the run's cluster update. Each kind is built when first needed.

        An interacting run without clusters gets empty tables, and so shares its compiled kernel
        with the runs that have Swendsen–Wang updates. A free one gets None, which compiles no code
        for clusters.
        """
        if run.clusters == WOLFF:
            return self._wolff_tables._replace(clusters=run.singles)
        if run.clusters:
            return self._swendsen_wang_tables
        return _EMPTY_CLUSTER_TABLES if run.interacting else None

    @cached_property
    def _swendsen_wang_tables(self) -> SwendsenWangTables:
        """The tables of the Swendsen–Wang update, which goes by the numbers of the sites."""
        run = self.run
        source = run.source.values(run.lattice.volume) if run.source else np.zeros(0)
        edges = run.geometry.edges(run.lattice)
        if self._edge_weight != 1:
            edges = edges._replace(weight=self._edge_weight * edges.weight)
        return build_swendsen_wang_tables(
            edges, source, self.layout.position_of_site, run.geometry.is_grid
        )

    @cached_property
    def _wolff_tables(self) -> WolffTables:
        """The tables of Wolff's update, which goes by the positions of the sites."""
        run = self.run
        return build_wolff_tables(
            edges=self.layout.permute_edges(run.geometry.edges(run.lattice)),
            edge_weight=self._edge_weight,
            source=self.layout.source_by_position(run),
            components=run.components,
            stride=self.layout.plane_stride,
        )


def _count_tiles(layout: EdgeListLayout, n_columns: int) -> int:
    """Return the number of tiles in which a field is measured. It is 1 unless threads may help."""
    if layout.chains > 1 or layout.volume < THREADED_LIST_SITES:
        return 1
    return max(1, min(TILES, layout.volume // (_LEAST_SITES_PER_COLUMN * n_columns)))


def _build_field_reader(run: Run, layout: EdgeListLayout) -> SiteFieldReader:
    """Return the reader that takes fields out of this layout."""
    shape = layout.zeros(run.components).shape
    by_site = layout.unpack(np.arange(math.prod(shape)).reshape(shape), run.components)
    return SiteFieldReader(by_site.reshape(-1, layout.chains).T, run.field_shape)


def _prepare_rule(run: Run) -> PreparedRule:
    """Return the update of one site for the run's theory. Only the one that is needed is loaded."""
    edges = run.geometry.edges(run.lattice)
    if run.quartic:
        from lhmc_cli.simulate.engines.quartic_maps import prepare_quartic_rule

        return prepare_quartic_rule(run, edges)
    if run.spins:
        from lhmc_cli.simulate.engines.spin_maps import prepare_spin_rule

        return prepare_spin_rule(run, edges)
    if isinstance(run.theory, Free):
        return PreparedRule(
            rule=GaussianRule(),
            edges=edges,
            kind=np.zeros(run.lattice.volume, np.int32),
            scale=None,
            mask_types=[np.uint8],
        )
    raise NotImplementedError(f"no kernel updates a site of {run.theory.noun()}")


def _tabulate_moves(moves: Sequence[Move]) -> Moves:
    """Convert the moves of a step to the arrays that the kernel reads."""
    kinds, weights = [], []
    for move in moves:
        if type(move) is Sweep:
            kinds.append(FORWARD if move.direction > 0 else BACKWARD)
            weights.append(move.zeta.weights)
        elif type(move) in (SwendsenWang, Wolff):
            kinds.append(CLUSTERS)
            weights.append((0, 0, 0))
        else:
            raise NotImplementedError(f"no kernel makes the {move.name}")
    keep, zeta, kick = np.array(weights).T.copy()  # the copy makes each of them contiguous
    return Moves(kind=np.array(kinds), keep=keep, zeta=zeta, kick=kick)


def _plan_measurements(
    run: Run, layout: EdgeListLayout, sums: Sums, edges: Edges
) -> EdgeListMeasurements:
    """Return the tables from which the kernel computes the sums, given the edges by position."""
    lattice = run.lattice
    row_sums = _matrix_row_sums(run, layout, edges) if "edges" in sums.names else np.zeros(0)
    partners = [
        layout.position_of_site[lattice.shifted(r)[layout.site_at_position]] for r in sums.shifts
    ]
    probes = [layout.pack(probe[:, None]).ravel() for probe in sums.probes.values()]

    if "slices" in sums.names:
        slice_at_position = layout.site_at_position % lattice.shape[-1]
    else:
        slice_at_position = np.zeros(0)
    first_slice_column = len(RECORD_KEYS) + len(partners) + len(probes)

    return EdgeListMeasurements(
        n_blocks=math.ceil(lattice.volume / BLOCK_SIZE),
        square="square" in sums.names,
        fourth_power="fourth" in sums.names,
        matrix_row_sums=row_sums,
        partners=np.array(partners, np.int32).reshape(-1, lattice.volume),
        probes=np.array(probes) if probes else np.zeros((0, 0)),
        slice_columns=(first_slice_column + slice_at_position).astype(np.int32),
    )


def _matrix_row_sums(run: Run, layout: EdgeListLayout, edges: Edges) -> np.ndarray:
    """Return the sum of each row of Q − m² = diagonal − W, laid out like one plane of the field.

    The diagonal is left out for spins, since their fixed length makes its term a constant.
    """
    total_weight = np.diff(edges.start) if edges.unweighted else edges.matrix().sum(axis=1)
    diagonal = 0.0 if run.theory.fixed_length else edges.diagonal
    row_sums_by_site = (diagonal - total_weight)[layout.position_of_site, None]
    return layout.pack(row_sums_by_site).ravel()
