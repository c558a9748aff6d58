"""Advance a job by a block of steps. A pure function, so any thread or machine may run it."""

import threading

import numpy as np

from lhmc_cli.compiled.vectors import LANES, aligned
from lhmc_cli.simulate.jobs import Job, State, first_state
from lhmc_cli.simulate.kernels.chain import advance
from lhmc_cli.simulate.layout import Layout, sweep_plan
from lhmc_cli.simulate.measure import Measurer

_recent = threading.local()  # each thread's last few workspaces, which hold scratch arrays
_KEPT = 4


class _Workspace:
    def __init__(self, job: Job) -> None:
        run = job.run
        self.layout = Layout.of(run, len(job.chains))
        self.plan = sweep_plan(run, self.layout)
        self.measurer = Measurer(run, self.layout, job.observables)
        self.weights = np.array([(1 - z.value, run.hop(z), run.noise(z)) for z in run.zetas])
        self.spare = aligned(self.layout.rows * run.scheme.randomised, self.layout.stride)


def _workspace(job: Job) -> _Workspace:
    known = vars(_recent).setdefault("workspaces", {})
    key = (job.run, job.observables, len(job.chains))
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        known[key] = _Workspace(job)
    return known[key]


def step(job: Job, state: State | None, steps: int) -> tuple[State, np.ndarray]:
    """The state after ``steps`` more, and the kept measurements: (chains, steps, observables)."""
    state = state or first_state(job)
    work = _workspace(job)
    layout, measurer = work.layout, work.measurer
    field, generators = layout.pack(state.fields), state.generators.copy()
    sums = np.empty((steps, len(measurer.slots), LANES if layout.lanes else 1))
    snapshots = np.empty((steps * measurer.needs_fields, *field.shape))
    moved = advance(
        work.plan,
        field,
        field.reshape(-1),
        work.spare,
        generators,
        work.weights,
        job.run.every,
        measurer.meters,
        sums if layout.lanes else sums.reshape(steps, -1),
        snapshots,
    )
    fields = layout.unpack(work.spare if moved else field).copy()
    kept = measurer.values(sums, snapshots)[:, max(0, job.discard - state.done) :]
    return State(state.done + steps, fields, generators), kept
