"""lhmc-simulate."""

import math
import os
import time
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from functools import partial
from typing import Annotated

import numpy as np
from typer import Option

from lhmc_cli import feedback
from lhmc_cli.commands import inputs
from lhmc_cli.commands import options as o
from lhmc_cli.errors import LhmcError, ReaderGone, UsageError
from lhmc_cli.exact.limits import MAX_SECONDS
from lhmc_cli.machine import allow_memory, available_cores, blas_threads
from lhmc_cli.model.ranges import count
from lhmc_cli.model.runs import WOLFF, Run, column_names
from lhmc_cli.model.tunings import too_brief
from lhmc_cli.simulate.jobs import STARTS, Job, check_run, make_jobs
from lhmc_cli.simulate.pilots import OutOfTime, Pilots
from lhmc_cli.simulate.schedule import LOCAL_UPDATES, REMOTE_UPDATES, Schedule
from lhmc_cli.simulate.store import FORMAT_VERSION, Store
from lhmc_cli.simulate.warm_up import prepared
from lhmc_cli.streams.files import claim
from lhmc_cli.streams.options import ReadOptions
from lhmc_cli.streams.output import Block, Output
from lhmc_cli.streams.write import destination
from lhmc_cli.tables import sources
from lhmc_cli.tables.runs import fields, requests, saved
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
    clusters: Annotated[
        bool, Option("--clusters", help="End each step with a Swendsen-Wang update of the signs.")
    ] = False,
    wolff: Annotated[
        bool, Option("--wolff", help="End each step with some of Wolff's single clusters.")
    ] = False,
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
    jobs: o.Jobs = None,
    start: Annotated[
        str,
        o.text(
            "--start",
            metavar="START",
            help="equilibrium (default; an interacting field thermalises), cold, hot, or a file "
            "of stored fields to go on from.",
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
            "--save-field",
            metavar="FILE",
            help="Write the final field of each chain to this NPZ; or each to a file of its own, "
            "if the name ends in .nersc or .ildg.",
        ),
    ] = None,
    save_every: Annotated[
        o.Text,
        o.text("--save-every", metavar="K", help="Keep the field of every Kth measurement there."),
    ] = None,
    max_time: Annotated[
        float,
        o.text(
            "--max-time",
            metavar="SECONDS",
            help="Stop after this long, and write what has been measured.",
        ),
    ] = math.inf,
    scheduler: o.Scheduler = None,
    writing: o.Writing,
    reading: o.Reading,
) -> None:
    """Run the site-by-site update, and write a row for each measurement.

    An exact A that comes in from lhmc-exact is passed on, for lhmc-acf to compare with.
    """
    counts = {
        "n": count(n, "-n", 1),
        "chains": count(chains, "--chains", 1),
        "discard": count(discard, "--discard", 0),
        "save_every": count(save_every, "--save-every", 1) if save_every else 0,
    }
    if save_every and not (save_field and counts["save_every"] <= counts["n"]):
        raise UsageError("--save-every K needs --save-field FILE, and a K of at most -n")
    if not max_time > 0:
        raise UsageError(f"--max-time must be above 0, not {max_time}")
    deadline = time.monotonic() + max_time
    threads = min(count(jobs, "--jobs", 1), _MAX_THREADS) if jobs else available_cores()
    target = destination(writing.form, writing.out)
    for flag, path in [("--checkpoint", checkpoint), ("--save-field", save_field)]:
        if path is not None:
            claim(path, flag)
    if checkpoint is not None:
        claim(f"{checkpoint}-journal", "the checkpoint's journal")
    options = sources.read_options(**vars(reading))
    o.at_most_one(clusters=clusters, wolff=wolff)
    flips = WOLFF if wolff else "true" if clusters else None
    given = requests.given_lists(**asdict(asked_for), every=every, clusters=flips)
    origin: str | Callable[[Run], np.ndarray] = start
    if start not in STARTS:
        saved.check_start(save_field or "", start)
        origin, given, files = _from_file(start, given, files, options)
    tables = inputs.source_tables(given, files, options)
    asked = requests.gather(given, tables, options, None)

    for request in asked:
        check_run(request.run, [request.observable], 1)
        if save_field:
            saved.check(save_field, request.run)
    rows = len({request.run for request in asked}) * counts["n"] * counts["chains"]
    target.allow(rows, 1 + len({request.observable.name for request in asked}))

    def jobs_for(seed: int, pilots: Pilots, version: int = FORMAT_VERSION) -> list[Job]:
        """With the choices that were made when checkpoints had this format."""
        own = (
            asked
            if version > 2
            else [replace(r, run=r.run.theory.as_in_format_2(r.run, "mu" in given)) for r in asked]
        )
        measured = measured_by_run(
            [requests.with_best(r, MAX_SECONDS, version > 1, pilots) for r in own]
        )
        work = make_jobs(list(measured), list(measured.values()), seed=seed, start=origin, **counts)
        if save_field and not save_every:  # the largest field is within its run's own limit
            sizes = [job.run.size * len(job.chains) for job in work]
            remedy = "use fewer chains or a smaller L"
            allow_memory("--save-field", 16.0 * (sum(sizes) - max(sizes)), remedy)
        return prepared(work, pilots, checked=version > 2)

    with ExitStack() as stack:
        pool: Executor
        if scheduler is None:
            pool, updates = stack.enter_context(ThreadPoolExecutor(threads)), LOCAL_UPDATES
        else:
            from lhmc_cli.cluster import connect

            (pool, remote), updates = stack.enter_context(connect(scheduler)), REMOTE_UPDATES
            threads = min(threads, remote) if jobs else remote
        store = stack.enter_context(closing(Store(checkpoint)))
        if seed is None:
            seed = int.from_bytes(os.urandom(6)) if store.seed is None else store.seed
            feedback.note(f"seed {seed}; give --seed {seed} to repeat this run")
        pilots = Pilots(store if checkpoint else None, deadline, min(threads, available_cores()))
        work = jobs_for(seed, pilots, max(store.version, 2))
        if store.version < 3 and store.mismatch(work):
            with blas_threads(math.inf):  # as they were when format 1 took the digits of best
                older = jobs_for(seed, pilots, 1)
            work = work if store.mismatch(older) else older
        runs = list(dict.fromkeys(job.run for job in work))
        names = [observable.name for observable in work[0].observables]
        exact = exact_cells(runs, requests.exact_values(tables, options), names)
        columns = [*column_names(runs), "chain", "sweep", *names]
        columns += dict.fromkeys(name for cells in exact.values() for name in cells)
        for run in runs:
            zetas = [zeta.value for zeta in run.zetas]
            doubt = too_brief(zetas, run.sweeps, counts["n"] * counts["chains"])
            flips_energy = run.theory.fixed_length and run.clusters
            if doubt and not flips_energy:
                feedback.warn(f"{run}: {doubt}")
        keep = bool(save_field) and not save_every
        schedule = Schedule(
            work, store, pool, threads, updates=updates, keep_fields=keep, deadline=deadline
        )
        blocks = stack.enter_context(closing(_blocks(schedule, names, exact)))
        try:
            target.write(Output(columns, blocks, sum(job.n * len(job.chains) for job in work)))
        except ReaderGone:
            if not save_field:
                raise
            feedback.note(f"the output was closed; the run goes on to write {save_field}")
            feedback.flush()
            deque(blocks, maxlen=0)
        if save_field:
            saved.write(save_field, schedule, runs)


def _from_file(
    path: str, given: dict[str, list[str]], files: list[str] | None, options: ReadOptions
) -> tuple[Callable[[Run], np.ndarray], dict[str, list[str]], list[str] | None]:
    """The start, and the options and files that give the runs. Those default to the file's own."""
    if not os.path.exists(path):
        raise LhmcError(f"unknown start '{path}'; use {', '.join(STARTS)} or a file that exists")
    stored = fields.read(path, options)
    if requests.from_options(given) or stored[0].foreign:
        given = fields.implied(stored, given)
    return partial(fields.origin, path, stored), given, files or inputs.unless_piped(path, given)


def _blocks(
    schedule: Schedule, names: list[str], exact: dict[Run, dict]
) -> Generator[Block, None, None]:
    for block in schedule:
        run = block.job.run
        series = dict(zip(names, block.values.T, strict=True))
        yield run.cells() | {"chain": block.chain, "sweep": block.sweeps} | series | exact[run]
    done = sum(schedule.measured(i) * len(job.chains) for i, job in enumerate(schedule.jobs))
    if not done:
        raise OutOfTime(resumable=bool(schedule.store.checkpoint))
    if done < (wanted := sum(job.n * len(job.chains) for job in schedule.jobs)):
        onward = "the same command goes on" if schedule.store.checkpoint else "see --checkpoint"
        feedback.warn(f"--max-time ended the run at {done} of {wanted} measurements; {onward}")
