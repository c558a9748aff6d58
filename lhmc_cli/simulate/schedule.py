"""Run jobs side by side and give their measurements in order: job by job, chain by chain.

Workers only compute blocks. This one thread owns the store, so the output cannot depend on how
many workers there are or on which finishes first.
"""

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.machine import available_cores
from lhmc_cli.simulate.jobs import Job, State, block_steps, shares_threads
from lhmc_cli.simulate.store import Store

LOCAL_UPDATES = 6e7  # site updates in a block: about a tenth of a second
REMOTE_UPDATES = 1e9  # about a second, to outweigh sending the field
_SAVE_SECONDS = 0.5
_LONG_SECONDS = 600
_POOR = 0.95  # acceptance


@dataclass(frozen=True)
class Block:
    """Measurements ``first``, ``first`` + 1, … of a chain, of shape (steps, observables)."""

    job: Job
    chain: int
    first: int
    values: np.ndarray

    @property
    def sweeps(self) -> np.ndarray:
        """The number of sweeps done at each measurement."""
        start = self.job.discard + self.first + 1
        return np.arange(start, start + len(self.values)) * self.job.run.sweeps


def _work(job: Job, state: State | None, steps: int, threads: int) -> tuple[State, np.ndarray]:
    """numba is imported where the work is done, which on a cluster is not here."""
    from lhmc_cli.simulate.stepper import step

    return step(job, state, steps, threads)


class Schedule:
    """Iterate once for the blocks. ``keep_fields`` leaves each job's last state in the store.

    After the ``deadline``, on the monotonic clock, no more work is begun and the chains end short.
    """

    def __init__(
        self,
        jobs: Sequence[Job],
        store: Store,
        pool: Executor,
        workers: int,
        *,
        updates: float = LOCAL_UPDATES,
        keep_fields: bool = False,
        deadline: float = math.inf,
    ) -> None:
        self.jobs, self.store, self.pool, self.workers = jobs, store, pool, workers
        self.updates, self.deadline = updates, deadline
        self.keep_states = keep_fields or store.checkpoint is not None
        with store.explained():
            self.resumed = store.begin(jobs)
        self.reached = dict(self.resumed)
        self.waiting = (i for i, job in enumerate(jobs) if self.resumed.get(i, 0) < job.steps)
        self.unfinished = sum(self.resumed.get(i, 0) < job.steps for i, job in enumerate(jobs))
        self.cores = min(workers, available_cores()) if isinstance(pool, ThreadPoolExecutor) else 1
        self.running: dict[Future, tuple[int, int]] = {}
        self.unsaved: dict[int, State] = {}
        self.due = time.monotonic() + _SAVE_SECONDS

    def _size(self, job: Job, steps: int) -> float:
        return float(steps) * job.run.sweeps * job.run.updates * len(job.chains)

    def __iter__(self) -> Iterator[Block]:
        total = sum(self._size(job, job.steps - job.first) for job in self.jobs)
        before = sum(
            self._size(self.jobs[i], done - self.jobs[i].first) for i, done in self.resumed.items()
        )
        if before:
            feedback.note(f"resuming {self.store.checkpoint} at {before / total:.0%}")
        self._foretell(1 - before / total)
        try:
            with self.store.explained(), feedback.progress("simulating", total - before) as advance:
                for i, job in enumerate(self.jobs):
                    for chain in job.chains:
                        yield from self._chain(i, chain, advance)
                self._save()
        finally:
            for future in self.running:
                future.cancel()

    def _foretell(self, share: float) -> None:
        """So that a batch log shows a mistyped length at once."""
        seconds = [
            self._size(job, job.steps - job.first) * job.run.theory.update_seconds(job.run)
            for job in self.jobs
        ]
        expected = share * max(sum(seconds) / self.workers, *seconds)
        alone = len(self.jobs) < self.cores and not shares_threads(self.jobs[0].run)
        if alone and expected > _LONG_SECONDS:
            feedback.note(
                f"this uses {len(self.jobs)} of {self.cores} cores; more --chains, each with a "
                "smaller -n, would use the others"
            )
        if expected > _LONG_SECONDS:
            feedback.note(f"this will take roughly {feedback.duration(expected)}")
            feedback.flush()

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    def measured(self, i: int) -> int:
        """How many measurements each chain of a job has."""
        return max(0, self.reached.get(i, 0) - self.jobs[i].discard)

    def _chain(self, i: int, chain: int, advance: feedback.Advance) -> Iterator[Block]:
        job, first = self.jobs[i], 0
        while first < job.n:
            values = self.store.take_block(i, chain, first)
            if values is None and self.late and not self.running:
                return
            self._collect(advance, block=values is None)
            if values is not None:
                block = Block(job, chain, first, values.reshape(-1, len(job.observables)))
                first += len(block.values)
                yield block

    def _threads(self) -> int:
        """For each job, once there are fewer of them than this machine has cores."""
        return max(1, self.cores // self.unfinished)

    def _submit(self, i: int, state: State | None) -> None:
        job = replace(self.jobs[i], origin=()) if state else self.jobs[i]
        threads = self._threads()
        steps = block_steps(job, state.done if state else job.first, self.updates, threads)
        if not self.late:
            self.running[self.pool.submit(_work, job, state, steps, threads)] = (i, steps)

    def _collect(self, advance: feedback.Advance, block: bool) -> None:
        """Keep twice as many jobs in hand as there are workers, and store what has finished."""
        while len(self.running) < 2 * self.workers and (i := next(self.waiting, -1)) >= 0:
            chains = len(self.jobs[i].chains)
            self._submit(i, self.store.state(i, chains) if i in self.resumed else None)
        if block and not (self.running or self.late):
            raise self.store.damaged()
        for future in wait(self.running, None if block else 0, FIRST_COMPLETED).done:
            i, steps = self.running.pop(future)
            job, (state, values) = self.jobs[i], future.result()
            if state.accepted < _POOR and state.done > 0 and self._size(job, steps) > 1000:
                feedback.warn(
                    f"{job.run}: under {_POOR:.0%} of the updates are accepted, so the series is "
                    "exact but slow; see the observable accept"
                )
            if state.done < job.steps:
                self._submit(i, replace(state, snapshots=()))
            else:
                self.unfinished -= 1
            if kept := values.shape[1]:
                for chain, series in zip(job.chains, values, strict=True):
                    self.store.save_block(i, chain, state.done - job.discard - kept, series)
            for number, fields in state.snapshots:
                for chain, field in zip(job.chains, fields, strict=True):
                    self.store.save_snapshot(i, chain, number, field)
            self.reached[i] = state.done
            if self.keep_states:
                self.unsaved[i] = state
                if state.done == job.steps:
                    self.store.save_state(i, self.unsaved.pop(i))
            advance(self._size(job, steps))
        if self.store.checkpoint and time.monotonic() >= self.due:
            self._save()

    def _save(self) -> None:
        """Commit, and wait long enough before the next time for the cost to stay near 5%."""
        started = time.monotonic()
        while self.unsaved:
            self.store.save_state(*self.unsaved.popitem())
        self.store.commit()
        now = time.monotonic()
        self.due = now + max(_SAVE_SECONDS, 20 * (now - started))

    def final_fields(self, i: int) -> np.ndarray:
        """Of a job's chains, as its engine keeps them."""
        with self.store.explained():
            return self.store.state(i, len(self.jobs[i].chains)).fields
