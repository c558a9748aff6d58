"""The engine for gauge fields, whose links lie in packs along a diagonal of the lattice."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property

import numpy as np

from lhmc_cli.compiled.threads import TILES, Worker, run_parallel, zeros_per_worker
from lhmc_cli.compiled.vectors import LANES, aligned_zeros
from lhmc_cli.model.diagonals import DiagonalLayout
from lhmc_cli.model.groups import U1, GaugeGroup
from lhmc_cli.model.observables import Term, common
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate import sums
from lhmc_cli.simulate.engines import StepRecord
from lhmc_cli.simulate.engines.gauge_measurements import GaugeMeasurements
from lhmc_cli.simulate.engines.gauge_noise import MIN_PACKS_PER_CHUNK
from lhmc_cli.simulate.engines.gauge_schedule import schedule_gauge_sweep
from lhmc_cli.simulate.engines.recording import WHOLE_FIELD, SnapshotBuffer
from lhmc_cli.simulate.engines.spin_maps import build_spin_rule
from lhmc_cli.simulate.engines.support import GAUGE, LINK_NANOSECONDS
from lhmc_cli.simulate.kernels.gauge.links import Torus
from lhmc_cli.simulate.kernels.gauge.sweep import scratch_layout, take_steps
from lhmc_cli.simulate.kernels.unpacking import unpack_links
from lhmc_cli.simulate.state import State

_CACHED_FIELD_BYTES = 2**21  # a field up to this size stays near a core, and needs no prefetching
_LEAST_ANGLES_FOR_THREAD = 4096  # in a field of U(1), for a thread to be worth its unpacking
_LEAST_THREAD_SECONDS = 12e-6  # of work for a thread in each phase of a sweep, to repay its waits


def build_torus(group: GaugeGroup, layout: DiagonalLayout) -> Torus:
    """Return what the kernels need to know of a group and of a layout."""
    numbers = layout.packs * layout.width * layout.d * group.packed_size
    return Torus(
        identity=group.packed_identity,
        lane_numbers=tuple(range(layout.width)),
        d=layout.d,
        axis=layout.axis,
        packs_per_line=layout.packs_per_line,
        prefetches=8 * numbers > _CACHED_FIELD_BYTES,
        hops=layout.neighbour_packs.ravel(),
        last_lane=(layout.filled.sum(axis=1) - 1).astype(np.int8),
    )


def _aligned_copy(packed: np.ndarray, threads: int) -> np.ndarray:
    """Return a copy of a packed field for a kernel. Threads share the work if it is large."""
    field = aligned_zeros(packed.size)

    def copy_part(worker: Worker) -> None:
        start, stop = (packed.size * rank // worker.size for rank in (worker.rank, worker.rank + 1))
        field[start:stop] = packed[start:stop]  # NumPy releases the GIL for this

    run_parallel(threads if packed.nbytes > _CACHED_FIELD_BYTES else 1, copy_part)
    return field


class GaugeEngine:
    """The engine of one chain, which several threads may sweep. See ``Engine``."""

    def __init__(self, run: Run, terms: Sequence[Term]) -> None:
        """Lay out the links, and prepare the update of one link and the measurements."""
        GAUGE.require(run)
        assert isinstance(run.theory, GaugeTheory)
        self.group, layout = run.theory.group, run.theory.layout(run)
        self.torus = build_torus(self.group, layout)

        # An SU(2) subgroup is updated as an O(4) spin, and a phase as an O(2) spin.
        self.rule = build_spin_rule(4 if self.group.subgroups else 2, run.theory.beta, 0)
        self._spins_per_link = max(1, len(self.group.subgroups))
        self.acceptances = [
            term for term in terms if isinstance(term.definition, common.Acceptance)
        ]
        of_field = [term for term in terms if term not in (*self.acceptances, WHOLE_FIELD)]
        self.meters = GaugeMeasurements(run, self.torus, of_field)
        self.records_fields = WHOLE_FIELD in terms
        self._snapshot_buffer = SnapshotBuffer()
        self._is_slow_to_unpack = self.group == U1 and run.updates >= _LEAST_ANGLES_FOR_THREAD
        self._layout, self._field_shape = layout, run.field_shape

        phase_seconds = 1e-9 * LINK_NANOSECONDS[self.group][0] * layout.width * layout.packs
        most_chunks = layout.standard.packs // (MIN_PACKS_PER_CHUNK * max(layout.shape))
        self.most_threads = max(1, min(int(phase_seconds / _LEAST_THREAD_SECONDS), most_chunks))

    def smooth(self, packed: np.ndarray, time: float, smearing: int, threads: int) -> np.ndarray:
        """Return a packed field, unpacked, after a time of the flow and some steps of smearing."""
        threads = min(threads, self.most_threads)
        field = _aligned_copy(packed, threads)
        if time:
            self.meters.flow_in_place(field, 0.0, time, threads)
        self.meters.smear_in_place(field, smearing, threads)
        return self.unpack(field)

    def advance(
        self, run: Run, state: State, steps: int, threads: int = 1
    ) -> tuple[State, StepRecord]:
        """Take some steps, as ``Engine.advance`` describes."""
        available_threads, threads = threads, min(threads, self.most_threads)
        field = _aligned_copy(state.fields[0], threads)
        generators = np.tile(state.generators, (threads, 1, 1))  # each thread has a copy
        weights = np.array([zeta.weights for zeta in run.zetas])
        schedule = schedule_gauge_sweep(self._layout, threads, self.group.packed_size)
        parts = scratch_layout(self.group.packed_size, self._spins_per_link, schedule.noise)
        scratch = zeros_per_worker(threads, parts.size), parts
        actions = np.zeros((steps if self.meters.action_terms else 0, TILES))
        rejections = np.zeros((steps, threads))
        snapshots = self._snapshot_buffer.array(steps if self.records_fields else 0, field.size)

        # The angles of U(1) take half as long to compute as a step, so a spare core does that.
        unpacks_ahead = (
            self._is_slow_to_unpack and len(snapshots) > 1 and available_threads > threads
        )
        # The kernel sums the action itself, but must return after each step for any other term.
        steps_per_call = 1 if self.meters.link_terms or unpacks_ahead else steps
        arguments = self.torus, schedule, self.rule, field, generators, *scratch, weights
        measurements, unpacked = [], []
        with ThreadPoolExecutor(1) if unpacks_ahead else nullcontext() as spare_thread:
            for first in range(0, steps, steps_per_call):
                rows = slice(first, first + steps_per_call)
                outputs = actions[rows], rejections[rows], snapshots[rows]
                run_parallel(threads, take_steps, *arguments, run.sweeps, *outputs)
                measurements.append(self.meters.measure_links(field, threads))
                if spare_thread:
                    unpacked.append(spare_thread.submit(self.unpack, snapshots[first]))

        def read_field(step: int, chain: int) -> np.ndarray:
            return unpacked[step].result().copy() if unpacked else self.unpack(snapshots[step])

        rejected = rejections.sum(1, keepdims=True) / self._spins_per_link
        values = self.meters.from_action(actions.sum(axis=1, keepdims=True))
        for term in self.meters.link_terms:
            values[term] = np.array([[measurement[term]] for measurement in measurements])
        for term in self.acceptances:
            values[term] = sums.acceptance(run, term, {"rejected": rejected})
        record = StepRecord(values, rejected, read_field if self.records_fields else None)
        return State(state.done + steps, field[None], generators[0]), record

    def measure(self, fields: np.ndarray, threads: int) -> dict[Term, np.ndarray]:
        """Return the terms of some packed fields, each of shape (fields, 1). Nothing is updated."""
        unused_generators = np.ones((4, LANES), np.uint64)
        still = replace(self.meters.run, every=0)
        records = [
            self.advance(still, State(0, field[None], unused_generators), 1, threads)[1].values
            for field in fields
        ]
        return {term: np.concatenate([values[term] for values in records]) for term in records[0]}

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Return a packed field as a new array. This is ``GaugeTheory.unpack``, but compiled."""
        layout, (origins, signs) = self._layout, self._origins_and_signs
        numbers = np.empty((math.prod(layout.shape), len(origins)))
        by_pack = packed.reshape(layout.packs, -1, layout.width)
        unpack_links(by_pack, layout.sites, self.torus.last_lane, origins, signs, numbers)
        if self.group.link_shape:
            return numbers.view(complex).reshape(self._field_shape)
        return self.group.unpack(numbers.reshape(*self._field_shape, -1))

    @cached_property
    def _origins_and_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """The index among the packed numbers, and the sign, of each real number at a site.

        That describes a matrix of SU(N). For the other groups it leaves the numbers as they are.
        """
        size = self.group.packed_size
        entries_by_number = np.eye(size)
        if self.group.link_shape:
            entries_by_number = self.group.unpack(entries_by_number).view(float).reshape(size, -1)
        matrix = np.kron(np.eye(self._layout.d), entries_by_number)
        return np.abs(matrix).argmax(axis=0).astype(np.uint32), matrix.sum(axis=0)
