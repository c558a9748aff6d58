"""The command lhmc-simulate: find the runs, simulate their chains, and write the series.

The options, the outputs and the sizes are all checked first, since a simulation may take days. The
runs are then tuned and cut into jobs, and the rows are written while the jobs are still running.
The docstring of ``command`` and the help of its options are the text of --help.
"""

import math
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Annotated, NamedTuple

from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import options, series_output, start_modes, user_options, vocabulary
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.commands.start_modes import AppendStart, StartMode
from lhmc_cli.errors import UsageError
from lhmc_cli.machine import available_cores, require_memory
from lhmc_cli.model.groups import GROUPS
from lhmc_cli.model.observables.user import user_definition
from lhmc_cli.model.ranges import parse_count
from lhmc_cli.model.runs import Run
from lhmc_cli.model.tunings import short_series_warning
from lhmc_cli.simulate.jobs import STARTS, Job, check_run, make_jobs, runs_user_code
from lhmc_cli.simulate.pilots import PilotRunner
from lhmc_cli.simulate.schedule import LOCAL_BLOCK_UPDATES, REMOTE_BLOCK_UPDATES, Schedule
from lhmc_cli.simulate.seeding import draw_seed
from lhmc_cli.simulate.store import Store
from lhmc_cli.simulate.timing import with_timing
from lhmc_cli.simulate.warm_up import prepare_jobs
from lhmc_cli.streams.files import reserve_output
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.write import Destination, prepare_destination
from lhmc_cli.tables.fields import names, plans
from lhmc_cli.tables.fields.names import SaveName
from lhmc_cli.tables.fields.plans import SavePlan
from lhmc_cli.tables.runs import advice, requests
from lhmc_cli.tables.runs.old_checkpoints import LAST_OLD_FORMAT, jobs_for_old_checkpoint
from lhmc_cli.tables.runs.requests import Request
from lhmc_cli.tables.runs.series_columns import exact_cells, series_names
from lhmc_cli.tables.runs.tuning import tuned_runs
from lhmc_cli.user_code.processes import ProcessPool

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -o mag2,energy -n 1e5 --seed 1 | lhmc-acf",
    "lhmc-exact -L 16,32 -m 0.25 | lhmc-simulate -n 1e5 --chains 4 | lhmc-acf",
    "lhmc-simulate -d 2 -L 32 --m2 -0.7 --lambda 0.5 -z 1.9 | lhmc-acf",
    "lhmc-simulate -d 2 -L 64 -m 0.125 -s lex,even-odd,hmc --timing | lhmc-acf",
    "lhmc-simulate -d 2 -L 64 -m 0.1 --checkpoint run.ckpt --out run.npz",
    "lhmc-simulate -d 2 -L 16 -m 0.5 -n 100 --save-every 10 --save-field fields.npz",
    "lhmc-simulate --append -n 100 --save-every 10 --save-field fields.npz",
]
HELP = ToolHelp(
    headings={"The chains": "--measurements --chains --seed --start --discard --timing"},
    texts={
        "--every": "Measure only after every K steps. A then counts measurements, and not steps. "
        "With best, K is the spacing at which an independent sample costs least."
    },
    choices={"--gauge": tuple(GROUPS), "--start": ("equilibrium", "cold", "hot")},
    terms=lambda: {
        "Lists": vocabulary.LIST_SYNTAX,
        "Schemes": vocabulary.SCHEMES,
        "Names for zeta": vocabulary.TUNINGS,
        **vocabulary.observable_terms(lambda definition: True, takes_functions=True),
    },
)

_MAX_THREADS = 1024  # a larger --jobs is lowered to this
_BYTES_PER_SAVED_NUMBER = 16.0  # for the estimate of the memory that the final fields take


@dataclass(frozen=True)
class _SimulateOptions:
    """The options that say how the runs are simulated, as they were typed.

    Each field holds the option of the same name, and its help describes it.
    """

    n: Annotated[
        str,
        options.value_option(
            "-n",
            "--measurements",
            metavar="N",
            help="The number of measurements in each chain. Default: 10000.",
        ),
    ] = "10000"
    chains: Annotated[
        str | None,
        options.value_option(
            "--chains",
            metavar="N",
            help="The number of independent chains for each run. Default: 1.",
        ),
    ] = None
    seed: Annotated[
        int | None,
        options.value_option(
            "--seed",
            metavar="N",
            help="The seed, which fixes the whole output. By default one is drawn, and a note "
            "reports it.",
        ),
    ] = None
    jobs: options.Jobs = None
    start: Annotated[
        str | None,
        options.value_option(
            "--start",
            metavar="START",
            help="The first field. equilibrium (the default) is an exact draw for a free field, "
            "and follows a warm-up for any other. cold is ordered, and hot is random. A file of "
            "stored fields goes on from those.",
        ),
    ] = None
    discard: Annotated[
        str,
        options.value_option(
            "--discard",
            metavar="N",
            help="Drop so many measurements before the first that is written.",
        ),
    ] = "0"
    checkpoint: Annotated[
        str | None,
        options.value_option(
            "--checkpoint",
            metavar="FILE",
            help="Keep the state of the run in this file. The same command resumes it, or with a "
            "larger -n extends it, and writes the whole series again.",
        ),
    ] = None
    save_field: Annotated[
        str | None,
        options.value_option(
            "--save-field",
            metavar="FILE",
            help="Write the final field of each chain to this NPZ; or each to a file of its own, "
            "if the name ends in .nersc, .ildg, .lime or .milc. Add .gz to compress them.",
        ),
    ] = None
    save_every: Annotated[
        str | None,
        options.value_option(
            "--save-every",
            metavar="K",
            help="With --save-field, save the field of every Kth measurement.",
        ),
    ] = None
    append: Annotated[
        bool,
        Option(
            "--append",
            help="Go on with the ensemble under the name in --save-field: every chain from its "
            "last field, with the stored parameters. No earlier field is replaced.",
        ),
    ] = False
    max_time: Annotated[
        float,
        options.value_option(
            "--max-time",
            metavar="SECONDS",
            help="Stop after this long, and write what has been measured.",
        ),
    ] = math.inf
    timing: Annotated[
        bool,
        Option(
            "--timing",
            help="Add the processor time of each row, as update_seconds and measure_seconds, from "
            "which lhmc-acf finds the cost of an independent sample. Each chain then runs on one "
            "thread.",
        ),
    ] = False
    scheduler: options.Scheduler = None


@dataclass(frozen=True)
class _Settings:
    """The numbers among those options, parsed and checked.

    Attributes
    ----------
    n, discard
        The measurements that each chain writes, and those that it drops before them.
    save_every
        The number of measurements between two saved fields, or 0 to save only the last.
    chains
        The number of chains in each run, or None if --chains is not given.
    threads
        The number of threads: that of --jobs, or else one for each core of this machine.
    deadline
        When --max-time ends the run, on the monotonic clock.
    """

    n: int
    discard: int
    save_every: int
    chains: int | None
    threads: int
    deadline: float


class _WorkerPool(NamedTuple):
    """Where the jobs run.

    Attributes
    ----------
    executor
        A pool of local threads or processes, or a Dask cluster.
    threads
        The number of its threads to use.
    updates_per_block
        About how many site updates are handed to it at a time.
    """

    executor: Executor
    threads: int
    updates_per_block: float


def command(
    *,
    files: options.Files = None,
    run_options: options.RunOptions,
    every: options.Every = None,
    moves: options.MoveOptions,
    simulate_options: _SimulateOptions,
    output_options: options.OutputOptions,
    input_options: options.InputOptions,
) -> None:
    """Simulate a field, and write a row for each measurement.

    A sweep updates every site or link once, by overrelaxation. A step is one sweep or several, or a
    trajectory of global Hybrid Monte Carlo (HMC), and ends in a measurement. lhmc-acf then finds
    the means, and the integrated autocorrelation A. A pilot run is a short simulation beforehand,
    which chooses a setting such as the length of the warm-up.

    With a mass, --spins, --gauge, --graph or --precision, the options state the runs. Otherwise the
    runs are the rows of the input, and the options change them. An exact A from lhmc-exact is
    passed on, for lhmc-acf to compare with.
    """
    settings = _parse_settings(simulate_options)
    target = prepare_destination(output_options.format_name, output_options.path)
    save_name = _reserve_other_outputs(simulate_options, target)
    read_options = input_options.parse()
    given = requests.expand_run_options(**run_options.by_name(), **moves, every=every)
    given = user_options.with_functions(given)

    start_mode = _choose_start_mode(
        simulate_options,
        save_name=save_name,
        given=given,
        files=files,
        chains=settings.chains,
        read_options=read_options,
    )
    _check_size(start_mode, settings, target)
    advice.note_better_zeta(start_mode.requests, given, start_mode.tables)
    save_plan = None
    if save_name:
        save_plan = _plan_saving(save_name, start_mode, simulate_options, settings)
        start_mode.check_saving(save_plan, read_options)

    _simulate_and_write(
        target,
        start_mode=start_mode,
        simulate_options=simulate_options,
        settings=settings,
        save_plan=save_plan,
        read_options=read_options,
        from_mu="mu" in given,
    )


def _parse_settings(simulate_options: _SimulateOptions) -> _Settings:
    """Parse and check the options that are numbers, and start the clock of --max-time."""
    n = parse_count(simulate_options.n, "-n", 1)
    discard = parse_count(simulate_options.discard, "--discard", 0)
    save_every = 0
    if simulate_options.save_every:
        save_every = parse_count(simulate_options.save_every, "--save-every", 1)
    chains = None
    if simulate_options.chains is not None:
        chains = parse_count(simulate_options.chains, "--chains", 1)
    if save_every and not (simulate_options.save_field and save_every <= n):
        raise UsageError("--save-every K needs --save-field FILE, and a K of at most -n")
    if not simulate_options.max_time > 0:
        raise UsageError(f"--max-time must be above 0, not {simulate_options.max_time}")
    deadline = time.monotonic() + simulate_options.max_time
    if simulate_options.jobs:
        threads = min(parse_count(simulate_options.jobs, "--jobs", 1), _MAX_THREADS)
    else:
        threads = available_cores()
    return _Settings(
        n=n,
        discard=discard,
        save_every=save_every,
        chains=chains,
        threads=threads,
        deadline=deadline,
    )


def _reserve_other_outputs(
    simulate_options: _SimulateOptions, target: Destination
) -> SaveName | None:
    """Reserve the files of --checkpoint and --save-field, and return the name of the latter.

    No other output, and no input, can then be the same file. ``target`` is where the series goes.
    """
    checkpoint, path = simulate_options.checkpoint, simulate_options.save_field
    if checkpoint is not None:
        reserve_output(checkpoint, "--checkpoint")
        reserve_output(f"{checkpoint}-journal", "the checkpoint's journal")
    if path is None:
        return None
    if path != names.STDOUT:
        reserve_output(path, names.OPTION)
    elif target.path is None:
        raise UsageError(
            "--save-field - sends the fields to stdout, so the series needs --out FILE"
        )
    elif os.isatty(1):
        raise UsageError("NPZ is binary, so it is not sent to a terminal; use a pipe or a name")
    else:
        reserve_output(None, names.OPTION)
    save_name = SaveName.from_path(path)
    save_name.check_ending()
    return save_name


def _choose_start_mode(
    simulate_options: _SimulateOptions,
    *,
    save_name: SaveName | None,
    given: requests.RunOptions,
    files: list[str] | None,
    chains: int | None,
    read_options: ReadOptions,
) -> StartMode:
    """Decide from --append and --start how the chains begin, and read the runs accordingly."""
    start_name = simulate_options.start
    if simulate_options.append:
        if save_name is None or start_name is not None:
            raise UsageError("--append goes on from --save-field NAME; give that, and no --start")
        if save_name.format == "milc" and simulate_options.checkpoint:
            raise UsageError(
                "a MILC file does not say which command wrote it, so --append could not resume; "
                "leave out --checkpoint, or save to .ildg"
            )
        return start_modes.prepare_append(
            save_name, given=given, files=files, chains=chains, read_options=read_options
        )
    if start_name is None:
        start_name = "equilibrium"
    if save_name and start_name not in STARTS:
        plans.check_start_name(save_name, start_name)
    return start_modes.prepare_new_ensemble(
        start_name, given=given, files=files, chains=chains or 1, read_options=read_options
    )


def _check_size(start_mode: StartMode, settings: _Settings, target: Destination) -> None:
    """Refuse runs that are past a limit, and a series that is too long for its format."""
    for request in start_mode.requests:
        check_run(request.run, [request.observable], 1)
    runs = {request.run for request in start_mode.requests}
    observable_names = {request.observable.name for request in start_mode.requests}
    row_count = len(runs) * settings.n * start_mode.chains
    target.check_size(row_count, 1 + len(observable_names))


def _plan_saving(
    save_name: SaveName,
    start_mode: StartMode,
    simulate_options: _SimulateOptions,
    settings: _Settings,
) -> SavePlan:
    """Describe the fields that are to be saved, and refuse those that the name cannot hold."""
    runs = list(dict.fromkeys(request.run for request in start_mode.requests))
    for run in runs:
        save_name.check_run(run)
    if not settings.save_every:
        sizes = [run.size for run in runs]
        # The largest field is not counted, since it is within its run's own limit.
        number_count = start_mode.chains * sum(sizes) - max(sizes)
        byte_count = _BYTES_PER_SAVED_NUMBER * number_count
        require_memory(names.OPTION, byte_count, "use fewer chains or a smaller L")
    return SavePlan(
        name=save_name,
        runs=runs,
        chains=start_mode.chains,
        n=settings.n,
        discard=settings.discard,
        save_every=settings.save_every,
        appends=isinstance(start_mode, AppendStart),
        checkpoint=simulate_options.checkpoint,
        core_seconds=simulate_options.max_time * settings.threads,
    )


def _simulate_and_write(
    target: Destination,
    *,
    start_mode: StartMode,
    simulate_options: _SimulateOptions,
    settings: _Settings,
    save_plan: SavePlan | None,
    read_options: ReadOptions,
    from_mu: bool,
) -> None:
    """Make the jobs, run them, and write their series and any fields that are to be saved.

    ``from_mu`` says that the mass was given as --mu, which matters only to an old checkpoint.
    """
    checkpoint = simulate_options.checkpoint
    has_user_code = any(
        runs_user_code(request.run, [request.observable]) for request in start_mode.requests
    )
    with (
        _open_pool(simulate_options, settings, has_user_code) as pool,
        closing(Store(checkpoint)) as store,
    ):
        seed = _choose_seed(simulate_options.seed, store)
        pilot_threads = min(pool.threads, available_cores())
        pilots = PilotRunner(store if checkpoint else None, settings.deadline, pilot_threads)
        jobs = _prepare_jobs(
            start_mode, settings, seed=seed, pilots=pilots, store=store, from_mu=from_mu
        )
        if simulate_options.timing:
            jobs = with_timing(jobs)

        runs = list(dict.fromkeys(job.run for job in jobs))
        observable_names = series_names({job.run: job.observables for job in jobs}.values())
        target.check_size(len(runs) * settings.n * start_mode.chains, 1 + len(observable_names))
        built_in_names = [entry.name for entry in jobs[0].observables if not user_definition(entry)]
        exact_in_input = requests.stated_exact_values(start_mode.tables, read_options)
        exact_by_run = exact_cells(runs, exact_in_input, built_in_names)
        if settings.n > 1:  # With -n 1 the user wants the fields, and no series.
            _warn_if_too_brief(runs, settings.n * start_mode.chains)

        writer = start_mode.make_writer(save_plan, runs, seed, store) if save_plan else None
        schedule = Schedule(
            jobs,
            store,
            pool.executor,
            pool.threads,
            updates=pool.updates_per_block,
            save_fields=writer.save if writer else None,
            deadline=settings.deadline,
        )
        series_output.write_series(target, schedule, observable_names, exact_by_run, writer)


@contextmanager
def _open_pool(
    simulate_options: _SimulateOptions, settings: _Settings, has_user_code: bool
) -> Iterator[_WorkerPool]:
    """Start local threads, or processes for the user's code, or connect to a Dask cluster.

    All the threads of a cluster are used, unless --jobs allows fewer.
    """
    if simulate_options.scheduler is None:
        threads = settings.threads
        if has_user_code:  # a process takes far more memory than a thread
            threads = min(threads, available_cores())
        with (ProcessPool if has_user_code else ThreadPoolExecutor)(threads) as local_executor:
            yield _WorkerPool(local_executor, threads, LOCAL_BLOCK_UPDATES)
    else:
        from lhmc_cli.cluster import connect

        with connect(simulate_options.scheduler) as (cluster_executor, threads):
            if simulate_options.jobs:
                threads = min(settings.threads, threads)
            yield _WorkerPool(cluster_executor, threads, REMOTE_BLOCK_UPDATES)


def _choose_seed(given_seed: int | None, store: Store) -> int:
    """Return the seed of --seed. Without that, report and return the checkpoint's or a new one."""
    if given_seed is not None:
        return given_seed
    seed = draw_seed() if store.seed is None else store.seed
    feedback.note(f"seed {seed}; give --seed {seed} to repeat this run")
    return seed


def _prepare_jobs(
    start_mode: StartMode,
    settings: _Settings,
    *,
    seed: int,
    pilots: PilotRunner,
    store: Store,
    from_mu: bool,
) -> list[Job]:
    """Return the jobs, with each run's ζ and warm-up decided.

    To resume a checkpoint of an older format, they have the choices that its release made.
    """

    def tuned_jobs(all_requests: Sequence[Request]) -> list[Job]:
        """Tune the runs, and cut them into jobs that have no warm-up yet."""
        observables = tuned_runs(all_requests, pilots)
        return make_jobs(
            list(observables),
            list(observables.values()),
            n=settings.n,
            chains=start_mode.chains,
            seed=seed,
            start=start_mode.job_start(store),
            discard=settings.discard,
            save_every=settings.save_every,
        )

    if store.version <= LAST_OLD_FORMAT:
        return jobs_for_old_checkpoint(store, start_mode.requests, tuned_jobs, pilots, from_mu)
    return prepare_jobs(tuned_jobs(start_mode.requests), pilots)


def _warn_if_too_brief(runs: list[Run], measurements: int) -> None:
    """Warn of each run whose sweeps cannot relax the energy within this many measurements."""
    for run in runs:
        if run.extra_moves or (run.theory.fixed_length and run.clusters):
            continue  # these moves change the energy too
        zetas = [zeta.value for zeta in run.zetas]
        if warning := short_series_warning(zetas, run.sweeps, measurements):
            feedback.warn(f"{run}: {warning}")
