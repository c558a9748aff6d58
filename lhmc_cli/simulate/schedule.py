"""Run jobs side by side, and yield their measurements in order: job by job, and chain by chain.

A job is one chain, or eight that are updated together (``jobs.py``). It advances by one block of
steps at a time. A worker of the pool, which is a thread or part of a cluster, gets the job's state,
and returns the next state with the measurements. It may start more threads to share a large field.
The measurements wait until it is their turn in the store, which may be a checkpoint (``store.py``).

Workers only compute blocks. The one thread that iterates over the schedule owns the store, so the
output cannot depend on how many workers there are, or on which of them finishes first.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import UserCodeError
from lhmc_cli.machine import available_cores
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.engines.support import shares_threads, update_seconds
from lhmc_cli.simulate.jobs import Job, block_steps
from lhmc_cli.simulate.state import State
from lhmc_cli.simulate.store import Store

# The updates of sites or links in a block, over all of a job's chains. For a thread they take about
# a tenth of a second. On a cluster they take about a second, to outweigh the sending of the field.
LOCAL_BLOCK_UPDATES = 6e7
REMOTE_BLOCK_UPDATES = 1e9

_JOBS_PER_WORKER = 2  # so many are under way at once, so that a worker always has a next block

# The wait between two commits to a checkpoint is at least this long, and at least so many times as
# long as the last commit took. That keeps their cost to about 5%.
_MIN_COMMIT_INTERVAL_SECONDS = 0.5
_INTERVAL_PER_COMMIT_TIME = 20

_LONG_SIMULATION_SECONDS = 600  # a simulation that is expected to take longer says so at its start

# A block in which a smaller share of the updates is accepted earns a warning, if it has more than
# this many updates.
_MIN_ACCEPTANCE = 0.95
_UPDATES_TO_JUDGE_ACCEPTANCE = 1000
# HMC earns one if a job accepts clearly less than this share of all its trajectories so far.
_MIN_HMC_ACCEPTANCE = 0.5


@dataclass(frozen=True)
class MeasurementBlock:
    """Consecutive measurements of one chain.

    Attributes
    ----------
    job, chain
        The job, and the number of the chain within its run.
    first
        The index of the first of these measurements, counted from 0 after those that are discarded.
    values
        The measurements, of shape (steps, observables).
    """

    job: Job
    chain: int
    first: int
    values: np.ndarray

    @property
    def sweeps(self) -> np.ndarray:
        """The number of sweeps done at each measurement."""
        return self.job.sweeps_at(self.chain, self.first + 1 + np.arange(len(self.values)))


class FieldToSave(NamedTuple):
    """A field that is to be saved.

    Attributes
    ----------
    run, chain
        The run, and the number of the chain within it.
    sweep
        The sweeps that the chain had done, without those of its warm-up.
    load
        A function that returns the field, of shape ``run.field_shape``.
    """

    run: Run
    chain: int
    sweep: int
    load: Callable[[], np.ndarray]


class _SubmittedBlock(NamedTuple):
    """A block that has been handed to the pool: the index of its job, and the step it begins at."""

    job_index: int
    begin: int


class CallingThread(Executor):
    """An executor that makes each call at once, in the thread that submits it."""

    def submit(self, function: Callable, /, *arguments: Any, **keywords: Any) -> Future:
        """Make the call, and return a future that has its result."""
        future: Future = Future()
        future.set_result(function(*arguments, **keywords))
        return future


def _label_field(
    job: Job, chain: int, measurement: int, load_packed: Callable[[], np.ndarray]
) -> FieldToSave:
    """Label a chain's field at a measurement, given a function that returns the field packed."""
    run = job.run
    sweep = job.sweeps_at(chain, measurement)
    return FieldToSave(run, chain, sweep, load=lambda: run.theory.unpack(run, load_packed()))


def _label_fields_in_memory(job: Job, measurement: int, fields: np.ndarray) -> list[FieldToSave]:
    """Label the packed fields of all of a job's chains at one measurement."""
    return [
        _label_field(job, chain, measurement, partial(fields.__getitem__, row))
        for row, chain in enumerate(job.chains)
    ]


def _new_fields_in_memory(job: Job, state: State) -> list[FieldToSave]:
    """Return the fields to be saved from the block that led to this state."""
    if job.save_every:
        new_fields = []
        for measurement, fields in state.snapshots:
            new_fields += _label_fields_in_memory(job, measurement, fields)
        return new_fields
    if state.done == job.steps:
        return _label_fields_in_memory(job, job.n, state.fields)
    return []


def _count_updates(job: Job, steps: int) -> float:
    """Return the updates of sites or links in so many steps of a job, over all of its chains."""
    return float(steps) * job.run.sweeps * job.run.updates * len(job.chains)


def _warn_of_low_acceptance(job: Job, state: State, steps: int) -> None:
    """Warn if too many updates were rejected in a block after the warm-up, which led to a state."""
    can_judge = state.done > 0 and _count_updates(job, steps) > _UPDATES_TO_JUDGE_ACCEPTANCE
    if can_judge and state.accepted < _MIN_ACCEPTANCE:
        feedback.warn(
            f"{job.run}: under {_MIN_ACCEPTANCE:.0%} of the updates are accepted, so the series is "
            "exact but slow; see the observable accept"
        )


def _warn_of_rejected_trajectories(run: Run, accepted: float, trajectories: int) -> None:
    """Warn if too few of a job's trajectories of HMC were accepted, beyond what chance explains."""
    if trajectories and accepted < _MIN_HMC_ACCEPTANCE * trajectories - math.sqrt(trajectories):
        feedback.warn(
            f"{run}: under {_MIN_HMC_ACCEPTANCE:.0%} of the trajectories are accepted, so the "
            "chain moves slowly or not at all; give more --steps, and see -o accept,dH"
        )


def _compute_block(
    job: Job, state: State | None, steps: int, threads: int
) -> tuple[State, np.ndarray]:
    """Compute a block on a worker, as ``stepper.step`` does.

    The import is made here so that only the workers of a cluster load numba, and not its client.
    """
    from lhmc_cli.simulate.stepper import step

    return step(job, state, steps, threads)


class Schedule:
    """An iterable that runs some jobs, and yields each ``MeasurementBlock``. Use it only once.

    A simulation that is resumed yields its whole series, including what the checkpoint holds.

    Parameters
    ----------
    jobs
        The jobs, in the order of their output.
    store
        The store for their measurements. If it is a checkpoint, they go on from its states.
    pool, workers
        The executor that computes the blocks, and how many threads it may use for that.
    updates
        The number of updates of sites or links that a block should have.
    save_fields
        A function that is called after each block, and before its measurements are yielded, with
        the fields that the block made: those of ``Job.save_every``, or else a finished job's last.
        With a checkpoint it also gets those of earlier commands, and a field can be loaded at any
        later time. Without one, a field stays in memory for as long as it is referred to.
    deadline
        A time on the monotonic clock. After it no more blocks are begun, and the chains end short.

    Attributes
    ----------
    jobs, store
        As they were given.
    failure
        The first error in a function of the user's, or None. It ends the chains as the deadline
        does, so that the iteration yields all that they have measured. The caller then raises it.

    Raises
    ------
    LhmcError
        If the checkpoint belongs to other jobs, or if the store cannot be written.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        store: Store,
        pool: Executor,
        workers: int,
        *,
        updates: float = LOCAL_BLOCK_UPDATES,
        save_fields: Callable[[list[FieldToSave]], None] | None = None,
        deadline: float = math.inf,
    ) -> None:
        """Claim the store for the jobs. No block is computed until the iteration begins."""
        self.jobs = jobs
        self.store = store
        self.failure: UserCodeError | None = None
        self._pool = pool
        is_sequential = isinstance(pool, CallingThread)  # then one job ends before the next begins
        self._workers = 1 if is_sequential else workers
        self._max_running = 1 if is_sequential else _JOBS_PER_WORKER * workers
        self._block_updates = updates
        self._save_fields = save_fields
        self._deadline = deadline
        # The cores that the jobs can share as threads. A block on a cluster has only one.
        is_local = isinstance(pool, ThreadPoolExecutor | CallingThread)
        self._cores = min(workers, available_cores()) if is_local else 1

        # The attributes below refer to a job by its index in ``jobs``.
        with store.translate_errors():
            self._resumed_steps = store.begin(jobs)  # of the jobs that an earlier command saved
        self._steps_done = dict(self._resumed_steps)
        unfinished = [
            index for index, job in enumerate(jobs) if self._resumed_steps.get(index, 0) < job.steps
        ]
        self._waiting_jobs = iter(unfinished)
        self._unfinished_count = len(unfinished)
        self._running: dict[Future, _SubmittedBlock] = {}
        self._latest_states: dict[int, State] = {}  # of the jobs that are under way
        self._unsaved_jobs: set[int] = set()  # those whose latest state the checkpoint lacks
        self._trajectories: defaultdict[int, int] = defaultdict(int)  # of HMC, in this command
        self._accepted: defaultdict[int, float] = defaultdict(float)  # among those
        self._next_commit_time = time.monotonic() + _MIN_COMMIT_INTERVAL_SECONDS

    @property
    def is_stopping(self) -> bool:
        """Whether no more blocks are begun, because of the deadline or of a failure."""
        return self.failure is not None or time.monotonic() > self._deadline

    def measurement_count(self, job_index: int) -> int:
        """Return how many measurements each chain of a job has made, without those discarded."""
        return max(0, self._steps_done.get(job_index, 0) - self.jobs[job_index].discard)

    def __iter__(self) -> Iterator[MeasurementBlock]:
        """Run the jobs, and yield their measurements job by job, and chain by chain."""
        total_updates = sum(_count_updates(job, job.steps - job.first_step) for job in self.jobs)
        resumed_updates = sum(
            _count_updates(self.jobs[job_index], done - self.jobs[job_index].first_step)
            for job_index, done in self._resumed_steps.items()
        )
        resumed_share = resumed_updates / total_updates
        if resumed_updates:
            feedback.note(f"resuming {self.store.checkpoint} at {resumed_share:.0%}")
        self._note_long_simulation(remaining_share=1 - resumed_share)
        try:
            with (
                self.store.translate_errors(),
                feedback.progress("simulating", total_updates - resumed_updates) as advance,
            ):
                if self._save_fields:
                    for job_index in self._resumed_steps:
                        self._save_fields(self._resumed_fields(job_index))
                for job_index, job in enumerate(self.jobs):
                    for chain in job.chains:
                        yield from self._blocks_of_chain(job_index, chain, advance)
                self._commit()
        finally:
            for future in self._running:
                future.cancel()

    def _note_long_simulation(self, remaining_share: float) -> None:
        """Say how long a long simulation will take, and whether it leaves cores idle.

        The notes are flushed, so that the log of a batch job shows a mistyped length at once.
        """
        job_seconds = [
            _count_updates(job, job.steps - job.first_step) * update_seconds(job.run)
            for job in self.jobs
        ]
        expected_seconds = remaining_share * max(sum(job_seconds) / self._workers, *job_seconds)
        leaves_cores_idle = len(self.jobs) < self._cores and not shares_threads(self.jobs[0].run)
        if expected_seconds > _LONG_SIMULATION_SECONDS:
            if leaves_cores_idle:
                feedback.note(
                    f"this uses {len(self.jobs)} of {self._cores} cores; more --chains, each with "
                    "a smaller -n, would use the others"
                )
            feedback.note(f"this will take roughly {feedback.format_duration(expected_seconds)}")
            feedback.flush()

    def _blocks_of_chain(
        self, job_index: int, chain: int, advance: feedback.Advance
    ) -> Iterator[MeasurementBlock]:
        """Yield the measurements of one chain as they reach the store, and keep all jobs going."""
        job = self.jobs[job_index]
        first = 0
        while first < job.n:
            flat_values = self.store.take_block(job_index, chain, first)
            if flat_values is None:
                if self.is_stopping and not self._running:
                    return
                self._tend_workers(advance, must_wait=True)
            else:
                self._tend_workers(advance, must_wait=False)
                values = flat_values.reshape(-1, len(job.observables))
                yield MeasurementBlock(job, chain, first, values)
                first += len(values)

    # Handing out blocks, and collecting them

    def _tend_workers(self, advance: feedback.Advance, must_wait: bool) -> None:
        """Start waiting jobs, collect finished blocks, and commit to a checkpoint if that is due.

        If ``must_wait`` is true, this waits until at least one running block has finished.
        """
        self._start_waiting_jobs()
        if must_wait and not (self._running or self.is_stopping):
            # No job has steps left, and yet some of their measurements are not in the store.
            raise self.store.damage_error()
        timeout = None if must_wait else 0
        finished = wait(self._running, timeout, FIRST_COMPLETED).done
        for future in [future for future in self._running if future in finished]:
            self._collect_block(future, advance)
        if self.store.checkpoint and time.monotonic() >= self._next_commit_time:
            self._commit()

    def _start_waiting_jobs(self) -> None:
        """Submit the first blocks of further jobs, until enough are under way or none is left."""
        while len(self._running) < self._max_running:
            job_index = next(self._waiting_jobs, None)
            if job_index is None:
                return
            state = None
            if job_index in self._resumed_steps:
                job = self.jobs[job_index]
                state = self.store.load_state(job_index, job.run, len(job.chains))
            self._submit_block(job_index, state)

    def _submit_block(self, job_index: int, state: State | None) -> None:
        """Submit a job's block from this state, or from its start, if there is still time."""
        job = self.jobs[job_index]
        if state:
            job = replace(job, starting_fields=())  # its first fields need not be sent again
        done = state.done if state else job.first_step
        # A job gets several threads once there are at least twice as many cores as jobs left.
        threads = max(1, self._cores // min(self._unfinished_count, self._workers))
        steps = block_steps(job, done, self._block_updates, threads)
        if not self.is_stopping:
            future = self._pool.submit(_compute_block, job, state, steps, threads)
            self._running[future] = _SubmittedBlock(job_index, done)

    def _collect_block(self, future: Future, advance: feedback.Advance) -> None:
        """Take the result of a finished block, submit the job's next, and record the result."""
        job_index, begin = self._running.pop(future)
        job = self.jobs[job_index]
        try:
            state, measurements = future.result()
        except UserCodeError as error:  # the code has not loaded on a worker, or has crashed it
            self.failure = self.failure or error
            return
        self.failure = self.failure or state.failure
        steps = state.done - begin
        if not job.run.hmc:
            _warn_of_low_acceptance(job, state, steps)
        elif begin >= 0:
            self._trajectories[job_index] += steps * job.run.every
            self._accepted[job_index] += state.accepted * steps * job.run.every
            counts = self._accepted[job_index], self._trajectories[job_index]
            _warn_of_rejected_trajectories(job.run, *counts)
        if state.done < job.steps:
            self._submit_block(job_index, replace(state, snapshots=()))
        else:
            self._unfinished_count -= 1
        self._record_block(job_index, state, measurements)
        advance(_count_updates(job, steps))

    def _record_block(self, job_index: int, state: State, measurements: np.ndarray) -> None:
        """Store the measurements of a finished block, and pass on the fields that it made.

        The measurements have the shape (chains, steps, observables), and lack any discarded steps.
        """
        job = self.jobs[job_index]
        self._steps_done[job_index] = state.done
        if state.done < job.steps:
            self._latest_states[job_index] = replace(state, snapshots=())
        else:
            self._latest_states.pop(job_index, None)
        if self._save_fields and not self.store.checkpoint:  # first, in case the store is full
            self._save_fields(_new_fields_in_memory(job, state))
        if kept_steps := measurements.shape[1]:
            first = state.done - job.discard - kept_steps
            for chain, chain_measurements in zip(job.chains, measurements, strict=True):
                self.store.save_block(job_index, chain, first, chain_measurements)
        if self.store.checkpoint:
            self._record_in_checkpoint(job_index, state)

    # The checkpoint, and the fields that are to be saved

    def _record_in_checkpoint(self, job_index: int, state: State) -> None:
        """Put the fields of a finished block into the checkpoint, and pass them on from there.

        A job's last state is written at once. Any other waits for the next commit.
        """
        job = self.jobs[job_index]
        if state.done < job.steps:
            self._unsaved_jobs.add(job_index)
        else:
            self._unsaved_jobs.discard(job_index)
            self.store.save_state(job_index, job.run, state)
        snapshots = []
        for measurement, fields in state.snapshots:
            for chain, field in zip(job.chains, fields, strict=True):
                self.store.save_snapshot(job_index, job.run, chain, measurement, field)
                snapshots.append(self._label_stored_snapshot(job_index, chain, measurement))
        if not self._save_fields:
            return
        if state.done == job.steps and not job.save_every:
            self._save_fields(self._label_stored_state(job_index))
        else:
            self._save_fields(snapshots)

    def _commit(self) -> None:
        """Write the states that the store lacks, commit, and set the time of the next commit."""
        start_time = time.monotonic()
        while self._unsaved_jobs:
            job_index = self._unsaved_jobs.pop()
            run = self.jobs[job_index].run
            self.store.save_state(job_index, run, self._latest_states[job_index])
        self.store.commit()
        end_time = time.monotonic()
        interval = _INTERVAL_PER_COMMIT_TIME * (end_time - start_time)
        self._next_commit_time = end_time + max(_MIN_COMMIT_INTERVAL_SECONDS, interval)

    def _label_stored_snapshot(self, job_index: int, chain: int, measurement: int) -> FieldToSave:
        """Label a chain's field at a measurement, which is to be loaded from the checkpoint."""
        job = self.jobs[job_index]
        load_packed = partial(self.store.load_snapshot, job_index, job.run, chain, measurement)
        return _label_field(job, chain, measurement, load_packed)

    def _label_stored_state(self, job_index: int) -> list[FieldToSave]:
        """Label the latest fields of a job's chains, which are to be loaded from the checkpoint."""
        job = self.jobs[job_index]

        def load_packed(row: int) -> np.ndarray:
            with self.store.translate_errors():
                return self.store.load_state(job_index, job.run, len(job.chains)).fields[row]

        return [
            _label_field(job, chain, self.measurement_count(job_index), partial(load_packed, row))
            for row, chain in enumerate(job.chains)
        ]

    def _resumed_fields(self, job_index: int) -> list[FieldToSave]:
        """Return the fields to be saved that a job had made before it was resumed."""
        job = self.jobs[job_index]
        if job.save_every:
            return [
                self._label_stored_snapshot(job_index, chain, measurement)
                for chain in job.chains
                for measurement in self.store.snapshot_numbers(job_index, chain)
            ]
        if self._steps_done[job_index] == job.steps:
            return self._label_stored_state(job_index)
        return []

    def unfinished_fields(self) -> list[FieldToSave]:
        """Return the fields that stand in for the final ones, where a job has stopped short.

        A chain that has measured nothing has none, since it may not be thermalised yet. Nor has a
        job with ``save_every``, whose fields are passed on as they are made.
        """
        fields = []
        for job_index, done in self._steps_done.items():
            job = self.jobs[job_index]
            if job.save_every or not job.discard < done < job.steps:
                continue
            state = self._latest_states.get(job_index)
            if self.store.checkpoint:
                fields += self._label_stored_state(job_index)
            elif state and state.done > job.discard:
                fields += _label_fields_in_memory(job, state.done - job.discard, state.fields)
        return fields
