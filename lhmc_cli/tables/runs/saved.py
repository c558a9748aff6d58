"""--save-field: the fields that a simulation has kept, written one at a time."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

from lhmc_cli.model.runs import Run, column_names
from lhmc_cli.simulate.schedule import Schedule
from lhmc_cli.streams.output import Output, Streamed
from lhmc_cli.streams.write import Destination
from lhmc_cli.tables import stages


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


def write(path: str, schedule: Schedule, runs: list[Run]) -> None:
    arrays: dict[str, np.ndarray | Streamed] = {}
    for index, run in enumerate(runs):
        fields, sweeps = _fields(schedule, run)
        arrays[stages.array_key("field", index, len(runs))] = fields
        if sweeps is not None:
            arrays[stages.array_key("field_sweep", index, len(runs))] = sweeps
    cells = [run.cells() for run in runs]
    Destination(path, "npz").write(Output(column_names(runs), cells, arrays=arrays))
