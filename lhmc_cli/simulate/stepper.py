"""Advance a job by a block of steps. A pure function, so any thread or machine may run it."""

import threading
from dataclasses import replace

import numpy as np

from lhmc_cli.model.runs import Run
from lhmc_cli.simulate import measure
from lhmc_cli.simulate.engines import Engine
from lhmc_cli.simulate.engines.linked import Linked
from lhmc_cli.simulate.engines.periodic import Periodic
from lhmc_cli.simulate.jobs import LANES, WARM_ZETA, Job, State
from lhmc_cli.simulate.start import first_state

_recent = threading.local()  # each thread's last few engines, which hold scratch arrays
_KEPT = 4
_PACKED_SITES = 2**21


def _suits_stencil(run: Run, chains: int) -> bool:
    """local-lex is quicker in packs, where its classes fill them. Its noise is the same in both."""
    lattice, block = run.lattice, run.scheme.block
    packed = block and chains == 1 and LANES * block**lattice.d <= lattice.volume <= _PACKED_SITES
    return run.stencilled and not packed


def _engine(job: Job) -> Engine:
    known, chains = vars(_recent).setdefault("engines", {}), len(job.chains)
    key = (replace(job.run, zetas=(), tuning="", every=1), job.observables, chains)
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        kind = Periodic if _suits_stencil(job.run, chains) else Linked
        known[key] = kind(job.run, chains, measure.sums_for(job.run, job.observables))
    return known[key]


def step(job: Job, state: State | None, steps: int) -> tuple[State, np.ndarray]:
    """The state after ``steps`` more, and the kept measurements: (chains, steps, observables).

    A block lies wholly within the warm-up, or wholly after it.
    """
    state = state or first_state(job)
    run = job.run if state.done >= 0 else replace(job.run, zetas=(WARM_ZETA,), every=1)
    after, recorded = _engine(job).advance(run, state, steps)
    accepted = 1 - recorded["rejected"].mean() / (run.sweeps * run.lattice.volume)
    values = measure.values(run, job.observables, recorded)
    return replace(after, accepted=accepted), values[:, max(0, job.discard - state.done) :]
