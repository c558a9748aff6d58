"""Advance a job by a block of steps. A pure function, so any thread or machine may run it."""

import threading

import numpy as np

from lhmc_cli.simulate import measure
from lhmc_cli.simulate.engines import Engine
from lhmc_cli.simulate.engines.periodic import Periodic
from lhmc_cli.simulate.jobs import Job, State, first_state

_recent = threading.local()  # each thread's last few engines, which hold scratch arrays
_KEPT = 4


def _engine(job: Job) -> Engine:
    known = vars(_recent).setdefault("engines", {})
    key = (job.run, job.observables, len(job.chains))
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        known[key] = Periodic(job.run, len(job.chains), measure.sums_for(job.run, job.observables))
    return known[key]


def step(job: Job, state: State | None, steps: int) -> tuple[State, np.ndarray]:
    """The state after ``steps`` more, and the kept measurements: (chains, steps, observables)."""
    state = state or first_state(job)
    after, recorded = _engine(job).advance(state, steps)
    values = measure.values(job.run, job.observables, recorded)
    return after, values[:, max(0, job.discard - state.done) :]
