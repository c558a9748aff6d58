"""lhmc-simulate."""

import math
import os
from collections.abc import Generator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from typing import Annotated

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.exact.limits import MAX_SECONDS
from lhmc_cli.machine import allow_memory, available_cores, blas_threads
from lhmc_cli.model.runs import Run, column_names
from lhmc_cli.simulate.jobs import Job, make_jobs
from lhmc_cli.simulate.pilots import prepared
from lhmc_cli.simulate.schedule import LOCAL_UPDATES, REMOTE_UPDATES, Schedule
from lhmc_cli.simulate.store import Store
from lhmc_cli.streams.files import claim
from lhmc_cli.streams.output import Block, Output
from lhmc_cli.streams.write import Destination, destination
from lhmc_cli.tables import stages
from lhmc_cli.tables.runs import requests
from lhmc_cli.tables.runs.measured import exact_cells, measured_by_run

EXAMPLES = [
    "lhmc-simulate -L 32 -m 0.25 -o mag2,energy -n 1e5 --seed 1 | lhmc-acf",
    "lhmc-exact -L 16,32 -m 0.25 | lhmc-simulate -n 1e5 --chains 4 | lhmc-acf",
    "lhmc-simulate -d 2 -L 32 --m2 -0.7 --lambda 0.5 -z 1.9 | lhmc-acf",
    "lhmc-simulate -d 2 -L 64 -m 0.1 --checkpoint run.ckpt --out run.npz",
]
_MAX_THREADS = 1024


def command(
    *,
    files: o.Files = None,
    asked_for: o.Runs,
    every: o.Every = None,
    n: Annotated[
        str,
        o.text("-n", "--measurements", metavar="N", help="Measurements per chain. Default: 10000."),
    ] = "10000",
    chains: Annotated[
        str, o.text("--chains", metavar="N", help="Independent chains per run. Default: 1.")
    ] = "1",
    seed: Annotated[
        int | None,
        o.text("--seed", metavar="N", help="Fixes the output. Default: drawn, and reported."),
    ] = None,
    jobs: Annotated[
        o.Text,
        o.text(
            "-j",
            "--jobs",
            metavar="N",
            help="Threads; the output does not depend on it. Default: all cores.",
        ),
    ] = None,
    start: Annotated[
        str,
        o.text(
            "--start",
            metavar="START",
            help="equilibrium (default; with --lambda it thermalises), cold or hot.",
        ),
    ] = "equilibrium",
    discard: Annotated[
        str,
        o.text(
            "--discard", metavar="N", help="Measurements to drop before the first that is written."
        ),
    ] = "0",
    checkpoint: Annotated[
        o.Text,
        o.text(
            "--checkpoint",
            metavar="FILE",
            help="Keep the run here. The same command resumes it, or with a larger -n "
            "extends it, and writes the whole series again.",
        ),
    ] = None,
    save_field: Annotated[
        o.Text,
        o.text(
            "--save-field", metavar="FILE", help="Write the final field of each chain to this NPZ."
        ),
    ] = None,
    scheduler: o.Scheduler = None,
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Run the site-by-site update, and write a row for each measurement.

    An exact A that comes in from lhmc-exact is passed on, for lhmc-acf to compare with.
    """
    counts = {
        "n": o.count(n, "-n", 1),
        "chains": o.count(chains, "--chains", 1),
        "discard": o.count(discard, "--discard", 0),
    }
    threads = min(o.count(jobs, "--jobs", 1), _MAX_THREADS) if jobs else available_cores()
    target = destination(writing.form, writing.out)
    for flag, path in [("--checkpoint", checkpoint), ("--save-field", save_field)]:
        if path is not None:
            claim(path, flag)
    if checkpoint is not None:
        claim(f"{checkpoint}-journal", "the checkpoint's journal")
    options = inputs.read_options(reading)
    given = requests.given_lists(**asdict(asked_for), every=every)
    tables = inputs.source_tables(given, files, options)
    asked = requests.gather(given, tables, options, None)

    def jobs_for(seed: int, rounded: bool = True) -> list[Job]:
        measured = measured_by_run([requests.with_best(r, MAX_SECONDS, rounded) for r in asked])
        return make_jobs(list(measured), list(measured.values()), seed=seed, start=start, **counts)

    work = jobs_for(seed or 0)
    _check_size(work, target, bool(save_field))
    work = prepared(work)
    with ExitStack() as stack:
        pool: Executor
        if scheduler is None:
            pool, updates = stack.enter_context(ThreadPoolExecutor(threads)), LOCAL_UPDATES
        else:
            from lhmc_cli.cluster import connect

            (pool, threads), updates = stack.enter_context(connect(scheduler)), REMOTE_UPDATES
        store = stack.enter_context(closing(Store(checkpoint)))
        if seed is None:
            seed = int.from_bytes(os.urandom(6)) if store.seed is None else store.seed
            work = [replace(job, seed=seed) for job in work]
            feedback.note(f"seed {seed}; give --seed {seed} to repeat this run")
        if store.mismatch(work) and not all(request.run.zetas for request in asked):
            with blas_threads(math.inf):  # as they were when format 1 took the digits of best
                older = prepared(jobs_for(seed, rounded=False))
            work = work if store.mismatch(older) else older
        runs = list(dict.fromkeys(job.run for job in work))
        names = [observable.name for observable in work[0].observables]
        exact = exact_cells(runs, requests.exact_values(tables, options), names)
        columns = [*column_names(runs), "chain", "sweep", *names]
        columns += dict.fromkeys(name for cells in exact.values() for name in cells)
        if not all(run.ergodic for run in runs):
            feedback.warn("zeta = 2 is not ergodic: the energy never changes")
        schedule = Schedule(
            work, store, pool, threads, updates=updates, keep_fields=bool(save_field)
        )
        blocks = stack.enter_context(closing(_blocks(schedule, names, exact)))
        target.write(Output(columns, blocks, sum(job.n * len(job.chains) for job in work)))
        if save_field:
            _save_fields(schedule, runs, save_field)


def _check_size(work: list[Job], target: Destination, keeps_fields: bool) -> None:
    target.allow(sum(job.n * len(job.chains) for job in work), 1 + len(work[0].observables))
    if keeps_fields:
        sites = sum(job.run.lattice.volume * len(job.chains) for job in work)
        allow_memory("--save-field", 16.0 * sites, "use fewer chains or a smaller L")


def _blocks(
    schedule: Schedule, names: list[str], exact: dict[Run, dict]
) -> Generator[Block, None, None]:
    for block in schedule:
        run = block.job.run
        series = dict(zip(names, block.values.T, strict=True))
        yield run.cells() | {"chain": block.chain, "sweep": block.sweeps} | series | exact[run]


def _save_fields(schedule: Schedule, runs: list[Run], path: str) -> None:
    fields: dict[Run, list[np.ndarray]] = {run: [] for run in runs}
    for job, own in schedule.final_fields():
        fields[job.run].append(own)
    arrays = {
        stages.array_key("field", index, len(runs)): np.concatenate(own)
        for index, own in enumerate(fields.values())
    }
    rows = [run.cells() for run in runs]
    Destination(path, "npz").write(Output(column_names(runs), rows, arrays=arrays))
