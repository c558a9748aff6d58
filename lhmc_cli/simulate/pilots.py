"""Pilot runs: short simulations that decide what theory cannot for an interacting field.

``warm_up.py`` uses them to find the length of the warm-up, ``best.py`` and ``hmc_tuning.py`` to
find the best step, and ``spacing.py`` to find how often to measure. This file runs them, remembers
their answers, and has the tools that those files share.

Pilot runs have a fixed seed, so every chain of a run gets the same answer, whatever the user's
seed. They also have an estimator of τ_int of their own, apart from that in ``analysis``. A change
in their seed, in that estimator, or in the way that a lattice is shrunk would change the series
that a user's seed gives.
"""

import math
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import LhmcError
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate.job_parameters import run_parameters_json
from lhmc_cli.simulate.jobs import Job, block_steps
from lhmc_cli.simulate.state import State
from lhmc_cli.simulate.store import Store

_PILOT_SEED = 0
# The site updates in a block, which take about a tenth of a second. A signal or the deadline is
# noticed only between blocks.
_BLOCK_UPDATES = 2e7

# These decide the length of the batches in ``batch_means_tau``.
_FEWEST_GAUGE_SITES = 4**4  # to which a large gauge group shrinks a pilot run
_MIN_BATCH_LENGTH = 8
_TAUS_PER_BATCH = 6  # a shorter batch would miss too much of the correlation
_MIN_BATCHES = 16  # a batch is not doubled unless the series holds this many

_MIN_SHRUNK_EXTENT = 4  # a lattice whose extents are all this short is not shrunk further

_answer_cache: dict[str, Any] = {}  # the answer to each question that this process has settled


class OutOfTime(LhmcError):
    """The time of ``--max-time`` ran out before the first measurement.

    Parameters
    ----------
    resumable
        Whether there is a checkpoint, from which the same command can go on.
    """

    def __init__(self, resumable: bool = False) -> None:
        advice = "the same command goes on" if resumable else "give more, or use --checkpoint"
        super().__init__(f"--max-time came before the first measurement; {advice}")


class PilotResult(NamedTuple):
    """The outcome of some steps of a pilot run.

    Attributes
    ----------
    state
        The state after the last step, from which another pilot run can go on.
    series
        The measurements, of shape (observables, steps).
    """

    state: State
    series: np.ndarray


@dataclass(frozen=True)
class PilotRunner:
    """The means to do pilot runs, and to remember what they find.

    Attributes
    ----------
    store
        The checkpoint, if there is one. It keeps the answers. At the deadline it also keeps the
        runs for the open question as far as they have come, so that the next command can go on.
    deadline
        The time on the monotonic clock after which a pilot run raises ``OutOfTime``.
    threads
        How many threads a pilot run may use.
    unsaved_runs
        What the checkpoint is to keep at the deadline: each run since the last answer, with its
        state and its measurements, of shape (steps, observables).
    store_lock
        Is held while the store is in use, since runners on several threads may share that.
    abandoned
        Is set when nobody waits for this runner's answers any longer.
    """

    store: Store | None = None
    deadline: float = math.inf
    threads: int = 1
    unsaved_runs: dict[str, tuple[Run, State, np.ndarray]] = field(default_factory=dict)
    store_lock: AbstractContextManager = field(default_factory=threading.Lock)
    abandoned: threading.Event = field(default_factory=threading.Event)

    def cached_answer(
        self, topic: str, find_answer: Callable[[], Any], run: Run, *observables: Observable
    ) -> Any:
        """Return the answer to a question about a run, and find it only if it is not yet known.

        Parameters
        ----------
        topic
            What is asked. This text is stored in checkpoints, so it may not change.
        find_answer
            A function that does the pilot runs, and returns the answer. It must be possible to
            write that as JSON, so a tuple may come back as a list. It must not be None.
        run, *observables
            What the question is about.
        """
        question = f"{topic} {run_parameters_json(run, *observables)}"
        with self.store_lock:
            answer = self.store.load_pilot_answer(question) if self.store else None
        if answer is not None:
            return answer
        if question not in _answer_cache:
            _answer_cache[question] = find_answer()
            self.unsaved_runs.clear()
        if self.store:
            with self.store_lock:
                self.store.save_pilot_answer(question, _answer_cache[question])
        return _answer_cache[question]

    def answer_side_by_side(
        self, ask: Callable[[Run, "PilotRunner"], object], runs: Sequence[Run]
    ) -> None:
        """Call ``ask`` for each run, with one thread for each call and several calls at once.

        The answers are remembered, and are the same as one thread would find. On small lattices
        this is quicker than to share each sweep between the threads. If one call fails, or the user
        interrupts, the others stop after their present block.
        """
        abandoned = threading.Event()

        def ask_on_one_thread(run: Run) -> None:
            ask(run, replace(self, threads=1, unsaved_runs={}, abandoned=abandoned))

        pool = ThreadPoolExecutor(self.threads)
        try:
            with feedback.progress("pilot runs", len(runs)) as advance:
                for call in as_completed([pool.submit(ask_on_one_thread, run) for run in runs]):
                    call.result()
                    advance(1)
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)

    def run_chain(
        self, run: Run, observables: tuple[Observable, ...], state: State | None, steps: int
    ) -> PilotResult:
        """Take some steps of one chain, and measure after each.

        Parameters
        ----------
        run, observables
            What is simulated, and what is measured.
        state
            The state from which to go on, or None to begin a new chain.
        steps
            How many steps to take.

        Raises
        ------
        OutOfTime
            If the deadline passes.
        """
        from lhmc_cli.simulate.stepper import step

        job = Job(
            run,
            observables,
            chains=range(1),
            seed=_PILOT_SEED,
            start="equilibrium",
            discard=0,
            n=steps,
        )
        # The generators tell apart two runs that differ only in the state from which they begin.
        generators_text = state.generators.tobytes().hex() if state else "None"
        key = f"{run_parameters_json(run, *observables)} {steps} {generators_text}"
        measurements = np.zeros((0, len(observables)))
        with self.store_lock:
            interrupted_run = self.store.load_pilot_run(key, run) if self.store else None
        if interrupted_run:
            state, measurements = interrupted_run

        with feedback.progress("pilot run", steps) as advance:
            while state is None or len(measurements) < steps:
                block_length = block_steps(job, len(measurements), _BLOCK_UPDATES)
                state, [block_measurements] = step(job, state, block_length, self.threads)
                if state.failure:
                    raise state.failure
                measurements = np.concatenate([measurements, block_measurements])
                advance(len(block_measurements))
                if self.store and self.deadline < math.inf:
                    self.unsaved_runs[key] = run, state, measurements
                if time.monotonic() > self.deadline:
                    if self.store:
                        with self.store_lock:
                            self.store.save_pilot_runs(self.unsaved_runs)
                    raise OutOfTime(resumable=bool(self.store))
                if self.abandoned.is_set():
                    raise CancelledError
        return PilotResult(state, measurements.T)


def batch_means_tau(series: np.ndarray, min_batch_length: int = 0) -> float:
    """Estimate τ_int from the sums of a series over overlapping batches.

    The sum over a long batch of b points has the variance 2 b τ_int σ². The batch is doubled until
    it is several times as long as the estimate, or until the series holds too few batches. A
    constant series has τ_int = ½.
    """
    variance = series.var()
    if not variance:
        return 0.5
    running_sums = np.r_[0, np.cumsum(series - series.mean())]
    batch_length = max(_MIN_BATCH_LENGTH, min_batch_length)
    while True:
        batch_sums = running_sums[batch_length:] - running_sums[:-batch_length]
        tau = np.mean(batch_sums**2) / (2 * batch_length * variance)
        if batch_length >= _TAUS_PER_BATCH * tau or _MIN_BATCHES * batch_length > len(series):
            return float(tau)
        batch_length *= 2


def affordable_sites(run: Run, sites: int) -> int:
    """Return the sites of a pilot run that costs no more than one of SU(3) with this many.

    Only a larger gauge group gets fewer. Its effects of a finite size are smaller too.
    """
    N = run.theory.group.N if isinstance(run.theory, GaugeTheory) else 1
    return sites if N <= 3 else max(sites * 3**3 // N**3, _FEWEST_GAUGE_SITES)


def survives_shrinking(observable: Observable) -> bool:
    """Return whether a pilot run may measure this observable on a smaller lattice."""
    return all(term.definition.survives_shrinking for term in observable.terms)


def halve_lattice(run: Run) -> Run:
    """Return the run on a lattice whose extents are cut to at most half of the longest.

    An extent that is cut becomes even, and a multiple of the block of ``local-lex``.
    """
    shape = run.lattice.shape
    unit = math.lcm(2, run.scheme.block or 1)
    max_extent = max(unit, max(shape) // (2 * unit) * unit)
    new_shape = tuple(min(extent, max_extent) for extent in shape)
    return replace(run, lattice=Lattice(run.lattice.d, new_shape))


def shrink_lattice(run: Run, max_sites: int) -> Run:
    """Halve the lattice of a run until it has at most so many sites, as far as that is possible.

    A run on a graph, with a given order of the sites, or with a source that varies from site to
    site has no counterpart on a smaller lattice, and is returned as it is.
    """
    has_varying_source = run.source and not run.source.uniform
    if not run.geometry.is_grid or run.scheme.sites or has_varying_source:
        return run
    min_extent = max(_MIN_SHRUNK_EXTENT, run.scheme.block * 2)
    while run.lattice.volume > max_sites and max(run.lattice.shape) > min_extent:
        run = halve_lattice(run)
    return run
