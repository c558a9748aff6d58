"""The command lhmc-exact: find the runs, compute their exact autocorrelations, and write them.

A *request* is one run with one observable. Each gives a block of rows: a single row with A, a row
for each lag, or a row for each pole. In place of runs the input may be the user's own samplers, as
NPZ files of matrices.

The docstring of ``command`` and the help of its options are the text of --help.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Annotated, NamedTuple

import numpy as np
from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import inputs, options, vocabulary
from lhmc_cli.commands.help import ToolHelp
from lhmc_cli.errors import LhmcError, Refused, UsageError
from lhmc_cli.exact import results
from lhmc_cli.exact.covariance import Covariance
from lhmc_cli.exact.limits import MAX_LAGS, MAX_SECONDS, ExactTask
from lhmc_cli.exact.plan import plan
from lhmc_cli.exact.sampler import LinearSampler
from lhmc_cli.machine import blas_threads
from lhmc_cli.model.ranges import parse_count
from lhmc_cli.model.runs import column_names
from lhmc_cli.model.tunings import Zeta
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.output import Output
from lhmc_cli.streams.table import Table
from lhmc_cli.streams.write import Destination, prepare_destination
from lhmc_cli.tables.runs import advice, requests
from lhmc_cli.tables.runs.requests import Request
from lhmc_cli.tables.table_kinds import SAMPLER_COLUMN

EXAMPLES = [
    "lhmc-exact -d 2 -L inf -m 0.1 -z c -s lex,even-odd,random -o mag2",
    "lhmc-exact -L 256:4096:x2 -m 0.25 | lhmc-fit",
    "lhmc-exact -s even-odd -d 2 -m 0.01 -z best",
]
HELP = ToolHelp(
    headings={"What to compute": "--lags --poles --exp-time --bias"},
    hidden=("--lambda", "--mu", "--spins", "--steps"),
    texts=vocabulary.FREE_FIELD_TEXTS
    | {"--size": "The side of the lattice, as 32, or its shape, as 16x16x32. Default: inf."},
    choices={"--gauge": ("free",)},
    terms=lambda: {
        "Lists": vocabulary.LIST_SYNTAX,
        "Schemes": vocabulary.without(vocabulary.SCHEMES, "none"),
        "Names for zeta": vocabulary.FREE_FIELD_TUNINGS,
        **vocabulary.observable_terms(vocabulary.has_exact_form, takes_functions=False),
    },
)

_MAX_ROWS = 10**9  # a longer table is refused
_NUMBERS_PER_ROW = 3  # for the size of the table: a row of --lags has t, C and cumulative
# The columns of results for each kind of task.
_RESULT_COLUMNS = {
    "sum": ["A", "tau_int", "method"],
    "lags": ["t", "C", "cumulative"],
    "poles": ["j", "a_re", "a_im", "b_re", "b_im", "power"],
}


class _ExtraColumns(NamedTuple):
    """Whether --exp-time and --bias are given, each of which adds columns to the row with A."""

    exp_time: bool
    bias: bool = False


class _Solution(NamedTuple):
    """The result of one request.

    Attributes
    ----------
    cells
        Its block of rows, keyed by column.
    warnings
        What the user should be told about them.
    """

    cells: dict
    warnings: list[str]


def command(
    *,
    files: options.Files = None,
    run_options: options.RunOptions,
    every: options.Every = None,
    lags: Annotated[
        str | None,
        options.value_option(
            "--lags", metavar="N", help="Write C(t) and its cumulative sum for t = 0 to N."
        ),
    ] = None,
    poles: Annotated[
        bool,
        Option("--poles", help="Write C(t) as a sum of terms a b^t, with a row for each a and b."),
    ] = False,
    exp_time: Annotated[
        bool,
        Option(
            "--exp-time",
            help="Add the exponential autocorrelation time, which is that of the slowest decay: "
            "both for the observable and for the whole chain.",
        ),
    ] = False,
    bias: Annotated[
        bool,
        Option(
            "--bias",
            help="Accept a sampler of your own whose distribution is not its target, such as a "
            "Langevin step. Add each observable's mean, its mean in the target, and the bias.",
        ),
    ] = False,
    max_time: Annotated[
        float,
        options.value_option(
            "--max-time",
            metavar="SECONDS",
            help="Refuse a run that is estimated to take longer. Default: 600.",
        ),
    ] = MAX_SECONDS,
    scheduler: options.Scheduler = None,
    output_options: options.OutputOptions,
    input_options: options.InputOptions,
) -> None:
    """Compute the exact integrated autocorrelation A of a free field.

    A is the sum of the normalised autocorrelation C(t) from t = 1. It takes 2A + 1 steps to gain
    one independent sample.

    With a mass, --gauge, --graph or --precision, the options state the runs. Otherwise the input
    does, and the options change them. The input may be a table of runs, the output of lhmc-matrix,
    or NPZ files with linear samplers of your own, which man lhmc-exact describes.
    """
    options.require_at_most_one(lags=lags, poles=poles, exp_time=exp_time)
    options.require_at_most_one(lags=lags, poles=poles, bias=bias)
    task = _parse_task(lags=lags, poles=poles, max_time=max_time)
    target = prepare_destination(output_options.format_name, output_options.path)
    read_options = input_options.parse()
    given = requests.expand_run_options(**run_options.by_name(), every=every)
    extras = _ExtraColumns(exp_time=exp_time, bias=bias)

    tables = inputs.read_runs_or_samplers(given, files, read_options)
    if _are_samplers(tables, given, read_options):
        if scheduler is not None:
            raise UsageError("a sampler of your own is worked out here; leave out --scheduler")
        _write_sampler_results(target, tables, given, task, extras)
        return
    if bias:
        raise UsageError("our runs have no bias; --bias is for a sampler of your own")
    tables = list(map(requests.with_run_columns_from_arrays, tables))
    all_requests = requests.build_requests(given, tables, read_options, "inf")
    _check_routes(all_requests, task=task, exp_time=exp_time)
    advice.note_better_zeta(all_requests, given, tables)
    _write_run_results(target, all_requests, task=task, exp_time=exp_time, scheduler=scheduler)


def _are_samplers(
    tables: list[Table], given: requests.RunOptions, read_options: ReadOptions
) -> bool:
    """Return whether the input consists of the user's own samplers, and not of runs."""
    if not tables:  # a quick query, which need not import the rest
        return False
    from lhmc_cli.tables.runs import samplers

    if samplers.holds_samplers(tables, given.get("observable", []), read_options):
        return True
    for table in tables:
        samplers.note_if_taken_as_run(table)
    return False


def _parse_task(lags: str | None, poles: bool, max_time: float) -> ExactTask:
    """Return what is to be computed for each request, and within what time."""
    if not max_time > 0:
        raise UsageError(f"--max-time must be above 0, not {max_time}")
    if lags is not None:
        return results.lags_task(parse_count(lags, "--lags", 0), max_time)
    return ExactTask("poles" if poles else "sum", 0, max_time)


def _result_columns(task: ExactTask, extras: _ExtraColumns) -> list[str]:
    """Return the columns of the output that follow those of the run."""
    columns = ["observable", *_RESULT_COLUMNS[task.kind]]
    if extras.exp_time:
        columns += ["tau_exp", "tau_exp_chain"]
    if extras.bias:
        columns += ["mean", "target_mean", "bias"]
    return columns


def _result_cells(covariance: Covariance, task: ExactTask) -> dict:
    """Compute the task, and return its ``_RESULT_COLUMNS``. For lags and poles they are arrays."""
    if task.kind == "lags":
        C = results.normalised_lags(covariance, task.lags)
        return {"t": np.arange(len(C)), "C": C, "cumulative": C.cumsum()}
    if task.kind == "poles":
        poles = results.normalised_poles(covariance)
        return {
            "j": np.arange(1, len(poles.a) + 1),
            "a_re": poles.a.real,
            "a_im": poles.a.imag,
            "b_re": poles.b.real,
            "b_im": poles.b.imag,
            "power": poles.power,
        }
    A = results.normalised_sum(covariance)
    return {"A": A, "tau_int": A + 0.5, "method": covariance.method}


@contextmanager
def _errors_named(subject: str) -> Iterator[None]:
    """Put a subject before the message of any LhmcError in this block."""
    try:
        yield
    except LhmcError as error:
        raise LhmcError(f"{subject}: {error}") from None


def _errors_named_for(request: Request) -> AbstractContextManager[None]:
    """Put the request's observable and run before the message of any LhmcError in this block."""
    return _errors_named(f"{request.observable.name} at {request.run}")


def _plan_request(
    request: Request, task: ExactTask, exp_time: bool
) -> tuple[Covariance, Covariance | None]:
    """Choose a route for the task, and with ``exp_time`` another for the slowest decay rate.

    This raises ``Refused`` if there is no route, or if it would be past a limit.
    """
    covariance = plan(request.run, request.observable, task)
    if not exp_time:
        return covariance, None
    return covariance, plan(request.run, request.observable, replace(task, kind="rate"))


def _check_routes(all_requests: list[Request], task: ExactTask, exp_time: bool) -> None:
    """Plan every request, so that a refusal comes before any work.

    A run whose best ζ is still to be found is planned at ζ = 1, and HMC at its default length.
    """
    for request in all_requests:
        run = request.run
        if run.needs_spacing:
            raise UsageError("--every best weighs the time of measuring; give it to lhmc-simulate")
        if run.hmc and run.hmc.steps:
            feedback.note("A is the limit of small steps; the column steps is only passed on")
        if run.needs_tuning:
            run = run.automatic() if run.hmc else replace(run, zetas=(Zeta.of(1),))
        with _errors_named_for(request):
            _plan_request(replace(request, run=run), task, exp_time)


def _write_run_results(
    target: Destination,
    all_requests: list[Request],
    task: ExactTask,
    exp_time: bool,
    scheduler: str | None,
) -> None:
    """Solve the requests and write their rows, unless there would be too many."""
    row_count = len(all_requests) * (task.lags + 1)
    if row_count > _MAX_ROWS:
        raise Refused(
            f"{row_count:.3g} rows are past the limit of {_MAX_ROWS:g}; ask for fewer lags"
        )
    target.check_size(row_count, _NUMBERS_PER_ROW)
    with closing(_solve_all(all_requests, task, exp_time, scheduler)) as lazy_blocks:
        # If they fit in memory, all are computed first, so that a failure leaves no partial table.
        blocks = list(lazy_blocks) if row_count <= MAX_LAGS else lazy_blocks
        run_columns = column_names(request.run for request in all_requests)
        columns = run_columns + _result_columns(task, _ExtraColumns(exp_time))
        target.write(Output(columns, blocks, row_count))


def _solve_all(
    all_requests: list[Request], task: ExactTask, exp_time: bool, scheduler: str | None
) -> Generator[dict, None, None]:
    """Yield the block of each request in order, and give its warnings.

    With the address of a Dask ``scheduler``, the requests are solved on that cluster. They are
    submitted ahead of time, but only so far that about ``MAX_LAGS`` rows wait to be fetched.
    """
    with ExitStack() as stack:
        # For each request, a function that returns its solution.
        solvers: Iterator[Callable[[], _Solution]] = (
            partial(_solve, request, task, exp_time) for request in all_requests
        )
        if scheduler is not None:
            from lhmc_cli.cluster import connect

            pool, _ = stack.enter_context(connect(scheduler))
            remote_solvers = (pool.submit(solver).result for solver in solvers)
            solvers = _prefetch(remote_solvers, MAX_LAGS // (task.lags + 1))
        advance = stack.enter_context(feedback.progress("runs", len(all_requests)))
        for solver, request in zip(solvers, all_requests, strict=True):
            with _errors_named_for(request):
                solution = solver()
            for warning in solution.warnings:
                feedback.warn(warning)
            advance(1)
            yield solution.cells


def _prefetch(solvers: Iterator[Callable], lead: int) -> Iterator[Callable]:
    """Yield the same solvers, but draw each from the iterator ``lead`` places before its turn."""
    waiting = deque(islice(solvers, lead))
    for solver in solvers:
        waiting.append(solver)
        yield waiting.popleft()
    yield from waiting


def _solve(request: Request, task: ExactTask, exp_time: bool) -> _Solution:
    """Compute the rows of one request, at its best ζ if that is still to be found.

    This may run on a worker of a cluster, so it returns its warnings and does not give them.
    """
    request = requests.with_best_zeta(request, task.max_seconds)
    run = request.run
    covariance, covariance_for_rate = _plan_request(request, task, exp_time)
    cells: dict = run.cells() | {"observable": request.observable.name}
    cells |= _result_cells(covariance, task)
    warnings = []
    if not run.ergodic:
        warnings.append(
            f"{run}: zeta = 2 draws no noise, so a chain there is not ergodic; "
            "this row has the limit of A as zeta approaches 2"
        )
    if covariance_for_rate is not None:
        cells["tau_exp"] = results.exponential_time_of(covariance_for_rate)
        try:
            cells["tau_exp_chain"] = results.exponential_time(run, max_seconds=task.max_seconds)
        except Refused as refusal:
            cells["tau_exp_chain"] = math.nan
            warnings.append(f"{run}: tau_exp_chain is left empty: {refusal}")
    return _Solution(cells, warnings)


def _write_sampler_results(
    target: Destination,
    tables: list[Table],
    given: requests.RunOptions,
    task: ExactTask,
    extras: _ExtraColumns,
) -> None:
    """Compute and write the rows for the user's own samplers, one of which is in each table."""
    from lhmc_cli.tables.runs import samplers

    if unusable := set(given) - {"observable"}:
        raise UsageError(
            f"{tables[0].source} is a sampler of your own, to which {min(unusable)} does not apply"
        )
    blocks = []
    scalar_names: dict[str, None] = {}
    for table in feedback.iterate_with_progress(tables, "samplers"):
        with _errors_named(table.source), blas_threads(max(table.arrays["M"].shape, default=0)):
            file = samplers.SamplerFile(table, _dearest_task(task, extras), extras.bias)
            labels = file.scalars | {SAMPLER_COLUMN: table.source}
            for name in given.get("observable") or list(file.observables) or ["mag2"]:
                cells = _solve_sampler(file.sampler, file.observable(name), task, extras)
                blocks.append(labels | {"observable": name} | cells)
        scalar_names |= dict.fromkeys(file.scalars)
    result_columns = _result_columns(task, extras)
    label_columns = samplers.label_columns(scalar_names, len(tables), result_columns)
    target.write(Output(label_columns + result_columns, blocks))


def _dearest_task(task: ExactTask, extras: _ExtraColumns) -> ExactTask:
    """Return the task whose cost covers all that is asked for."""
    return replace(task, kind="rate") if extras.exp_time else task


def _solve_sampler(
    sampler: LinearSampler, observable: np.ndarray | str, task: ExactTask, extras: _ExtraColumns
) -> dict:
    """Return the results for one observable of a sampler."""
    cells = {}
    if extras.bias:
        mean, target_mean = sampler.mean(observable), sampler.target_mean(observable)
        cells = {"mean": mean, "target_mean": target_mean, "bias": mean - target_mean}
    dearest_task = _dearest_task(task, extras)
    covariance = sampler.plan(observable, dearest_task)
    cells |= _result_cells(covariance, task)
    if extras.exp_time:
        cells["tau_exp"] = results.exponential_time_of(covariance)
        try:
            cells["tau_exp_chain"] = sampler.slowest_time(dearest_task)
        except Refused as refusal:
            cells["tau_exp_chain"] = math.nan
            feedback.warn(f"tau_exp_chain is left empty: {refusal}")
    return cells
