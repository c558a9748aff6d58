"""--save-field: the fields that a simulation has kept, written one at a time."""

import os
import re
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import chain, product

import numpy as np

from lhmc_cli.errors import UsageError
from lhmc_cli.model.runs import Run, column_names
from lhmc_cli.simulate.schedule import Schedule
from lhmc_cli.streams.configurations import FORMATS
from lhmc_cli.streams.files import opened
from lhmc_cli.streams.output import Output, Streamed
from lhmc_cli.streams.write import Destination
from lhmc_cli.tables import stages
from lhmc_cli.tables.runs.fields import facts

_SWEEP_DIGITS = 8  # so that names sort by time


def _fields(schedule: Schedule, run: Run) -> tuple[Streamed, np.ndarray | None]:
    """With the axes (chain, …), or if snapshots are kept (chain, measurement, …) as far as all
    chains have come; and the sweeps of those.
    """
    jobs = {i: job for i, job in enumerate(schedule.jobs) if job.run == run}
    first, stored = jobs[min(jobs)], partial(run.theory.stored, run)
    fields: Iterator[np.ndarray]
    if not first.save_every:
        begun = [i for i in jobs if schedule.measured(i)]
        count = sum(len(jobs[i].chains) for i in begun)
        fields = chain.from_iterable(map(schedule.final_fields, begun))
        return Streamed((count, *run.field_shape), map(stored, fields), run.theory.dtype), None
    last = min(map(schedule.measured, jobs))
    chains = [schedule.store.snapshots(i, c, last) for i, job in jobs.items() for c in job.chains]
    steps = np.array(first.saved_between(0, first.discard + last), int)
    shape, fields = (len(chains), len(steps), *run.field_shape), chain.from_iterable(chains)
    return Streamed(shape, map(stored, fields), run.theory.dtype), steps * run.sweeps


def _format(path: str) -> str | None:
    """If it is one with a file for each field."""
    return next((name for name in FORMATS if path.lower().endswith(f".{name}")), None)


def check(path: str, run: Run) -> None:
    if (name := _format(path)) and (run.cells()["gauge"], run.lattice.d) != ("su3", 4):
        raise UsageError(f"{name.upper()} holds only --gauge su3 in d = 4; save to a name in .npz")


def check_start(path: str, start: str) -> None:
    """Refuse, before any work, a start whose name is among those that may be written."""
    stem, ending = map(re.escape, os.path.splitext(os.path.realpath(path)))
    numbered = rf"{stem}(\.run\d+)?(\.chain\d+)?(\.\d{{{_SWEEP_DIGITS},}})?{ending}"
    if _format(path) and re.fullmatch(numbered, os.path.realpath(start)):
        raise UsageError(f"--save-field might overwrite the input {start}; give it another name")


def _write_each(path: str, name: str, schedule: Schedule, runs: list[Run]) -> None:
    """A file's name has the run, the chain and the sweep, of those that there are several of."""
    stem, ending = os.path.splitext(path)
    write_one = import_module(f"lhmc_cli.streams.configurations.{name}").write
    for index, run in enumerate(runs):
        fields, sweeps = _fields(schedule, run)
        places = product(range(fields.shape[0]), [0] if sweeps is None else sweeps.tolist())
        for (number, sweep), links in zip(places, fields.pieces, strict=True):
            parts = [f"run{index}"] if len(runs) > 1 else []
            parts += (
                [f"chain{number:0{len(str(fields.shape[0] - 1))}}"] if fields.shape[0] > 1 else []
            )
            parts += [] if sweeps is None else [f"{sweep:0{_SWEEP_DIGITS}}"]
            header = {key: f"{own:.15f}" for key, own in facts(run, links).items()}
            with opened(".".join([stem, *parts]) + ending) as stream:
                write_one(stream, links, header | {"SEQUENCE_NUMBER": str(sweep)})


def write(path: str, schedule: Schedule, runs: list[Run]) -> None:
    if name := _format(path):
        _write_each(path, name, schedule, runs)
        return
    arrays: dict[str, np.ndarray | Streamed] = {}
    for index, run in enumerate(runs):
        fields, sweeps = _fields(schedule, run)
        arrays[stages.array_key("field", index, len(runs))] = fields
        if sweeps is not None:
            arrays[stages.array_key("field_sweep", index, len(runs))] = sweeps
    cells = [run.cells() for run in runs]
    Destination(path, "npz").write(Output(column_names(runs), cells, arrays=arrays))
