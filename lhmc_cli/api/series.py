"""A whole simulation as one call that returns arrays, for notebooks and scripts."""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.api import arguments
from lhmc_cli.api.arguments import Observables, Start
from lhmc_cli.errors import UserCodeError, public
from lhmc_cli.machine import available_cores, require_memory
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.engines.choice import separate_engines
from lhmc_cli.simulate.jobs import Job, check_run, make_jobs, runs_user_code
from lhmc_cli.simulate.pilots import PilotRunner
from lhmc_cli.simulate.schedule import CallingThread, Schedule
from lhmc_cli.simulate.spacing import with_best_spacing
from lhmc_cli.simulate.store import Store
from lhmc_cli.simulate.timing import with_timing
from lhmc_cli.simulate.trials import with_function_columns
from lhmc_cli.simulate.warm_up import prepare_jobs


class Series(dict[str, np.ndarray]):
    """The dict that ``simulate`` returns, with the ``warnings`` that the command would give."""

    warnings: list[str]


@public
def simulate(
    run: Run,
    observables: Observables = None,
    *,
    n: int,
    seed: int,
    chains: int = 1,
    start: Start = "equilibrium",
    discard: int = 0,
    jobs: int | None = None,
    timing: bool = False,
) -> Series:
    """Run the Markov chains of a run, and return the series of each observable.

    These are the numbers that ``lhmc-simulate`` writes for the same run and the same seed. There is
    one measurement after each step, which is ``run.sweeps`` sweeps.

    Parameters
    ----------
    run
        A run on a finite lattice, from ``make_run``.
    observables
        What to measure: names as ``-o`` takes them, in a sequence or in one text with commas
        between them, or None for the theory's default. An entry of a sequence may also be an array
        of the weights K_q of a spectrum. A name such as ``slices`` stands for several observables.

        An entry may be a function of your own, which gets a copy of the field, and the run too if
        it has a parameter called ``run``. It returns a number, an array or a dict, which fill the
        columns NAME; NAME[0], NAME[1] and so on; or those of its keys. A dict of functions gives
        them other names. Each is called once beforehand, on a trial field, to learn its columns.
    n
        The number of measurements in each chain, which is at least 1.
    seed
        A whole number, 0 or more, that fixes the series.
    chains
        The number of independent chains.
    start
        ``"equilibrium"``, ``"cold"`` for an ordered field, or ``"hot"`` for a disordered one. For
        the first, a free field is drawn from its distribution, and an interacting field is
        thermalised for as long as pilot runs call for. The other two are not thermalised. You may
        also give a field, a stack with one for each chain, or the path of stored fields. Those are
        not thermalised either.
    discard
        The number of measurements to drop from each chain, before the ``n`` that are returned.
    jobs
        The number of threads. None or 0 gives one for each available core. With a function of your
        own, the chains run one after another in the calling thread, and only share their sweeps.
    timing
        Whether to add ``update_seconds`` and ``measure_seconds``, the processor time of each step.
        Each chain then runs on one thread.

    Returns
    -------
    dict
        An array of shape (chains, n) under the name of each observable. Its attribute ``warnings``
        lists what the command would have warned of, such as a doubtful warm-up.

    Raises
    ------
    LhmcError
        If an argument is out of range, the lattice is infinite, or an observable is unknown or has
        no meaning for the run. If a function of yours fails, the error's attribute ``series`` has
        the measurements so far, with nan in place of the others, or None before the run began.
    Refused
        If the run is past a limit on its size, or if it or the series would not fit in memory.

    Examples
    --------
    >>> run = make_run(d=2, L=16, m=0.5)
    >>> series = simulate(run, "mag2,energy", n=1000, chains=2, seed=1)
    >>> series["mag2"].shape
    (2, 1000)
    """
    measured = arguments.parse_observables(run, observables)
    threads = arguments.thread_count(jobs)
    check_run(run, measured, steps=1)
    job_start = arguments.parse_start(run, start, chains)
    with feedback.collect_thread_warnings() as warnings:
        measured = with_function_columns(run, measured)
        chain_jobs = make_jobs(
            [run], [measured], n=n, chains=chains, seed=seed, start=job_start, discard=discard
        )
        series, failure = _run_jobs(
            with_timing(chain_jobs) if timing else chain_jobs, chains, threads
        )
    series.warnings = list(dict.fromkeys(warnings))
    if failure:
        failure.series = series
        raise failure
    return series


@public
def best_spacing(run: Run, observables: Observables = None) -> Run:
    """Return the run with the spacing ``every`` at which an independent sample costs least.

    This is what ``lhmc-simulate --every best`` does. It weighs the autocorrelation in a pilot run
    against fixed estimates of the time for the moves and for the measurements, so the result is
    repeatable.

    Parameters
    ----------
    run
        A run on a finite lattice, from ``make_run``. Any spacing that it has is ignored.
    observables
        All that will be measured, as ``simulate`` takes it. The slowest of them decides.

    Raises
    ------
    LhmcError
        If the run cannot be simulated, or an observable is unknown or has no meaning for it.
    """
    measured = arguments.parse_observables(run, observables)
    check_run(run, measured, steps=1)
    with separate_engines():
        pilots = PilotRunner(threads=available_cores())
        return with_best_spacing(run, with_function_columns(run, measured), pilots)


def _run_jobs(
    chain_jobs: list[Job], chains: int, threads: int
) -> tuple[Series, UserCodeError | None]:
    """Run the jobs of one run, and return their series, with any failure that cut those short."""
    run, measured, n = chain_jobs[0].run, chain_jobs[0].observables, chain_jobs[0].n
    series_bytes = 8.0 * len(measured) * chains * n
    require_memory(
        f"a series of {chains * n:.3g} measurements",
        series_bytes,
        "use a smaller n, or stream it with lhmc-simulate",
        max_bytes=math.inf,
    )
    series = np.full((len(measured), chains, n), np.nan)
    pool = CallingThread() if runs_user_code(run, measured) else ThreadPoolExecutor(threads)
    with closing(Store()) as store, pool, separate_engines():
        pilots = PilotRunner(threads=min(threads, available_cores()))
        schedule = Schedule(prepare_jobs(chain_jobs, pilots), store, pool, threads)
        for block in schedule:
            end = block.first + len(block.values)
            series[:, block.chain, block.first : end] = block.values.T
    names = (observable.name for observable in measured)
    return Series(zip(names, series, strict=True)), schedule.failure
