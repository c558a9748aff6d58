"""Advance a job by a block of steps. A pure function, so any thread or machine may run it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, cast

import numpy as np

from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import LEX
from lhmc_cli.simulate import measure
from lhmc_cli.simulate.engines import Engine
from lhmc_cli.simulate.jobs import LANES, Job, State
from lhmc_cli.simulate.start import first_state

if TYPE_CHECKING:
    from lhmc_cli.simulate.engines.periodic import Periodic

_recent = threading.local()  # each thread's last few engines, which hold scratch arrays
_KEPT = 4
_PACKED_SITES = 2**21


def _suits_stencil(run: Run, chains: int) -> bool:
    """local-lex is quicker in packs, where its classes fill them. Its noise is the same in both."""
    lattice, block = run.lattice, run.scheme.block
    packed = block and chains == 1 and LANES * block**lattice.d <= lattice.volume <= _PACKED_SITES
    return run.stencilled and not packed


def _shared_engine(run: Run, chains: int, observables: tuple[Observable, ...]) -> Engine:
    sums = measure.sums_for(run, observables)
    if _suits_stencil(run, chains):
        from lhmc_cli.simulate.engines.periodic import Periodic

        return Periodic(run, chains, sums)
    from lhmc_cli.simulate.engines.listed import Listed

    return Listed(run, chains, sums)


def measured(
    run: Run, observables: tuple[Observable, ...], field: np.ndarray, threads: int = 1
) -> np.ndarray:
    """Of a stored field: the engine that simulates, in a step of no sweeps."""
    still = replace(run, scheme=LEX if run.scheme.randomised else run.scheme, every=0)
    job = Job(still, observables, range(1), 0, "", 0, 1, origin=(field,))
    recorded = _engine(job).advance(still, first_state(job), 1, threads)[1]
    return measure.values(run, observables, recorded)[0, 0]


def _engine(job: Job) -> Engine:
    known, chains = vars(_recent).setdefault("engines", {}), len(job.chains)
    key = (
        replace(job.run, zetas=(), tuning="", every=1, clusters=False),
        job.observables,
        chains,
        job.run.stencilled,
    )
    if key not in known:
        if len(known) >= _KEPT:
            del known[next(iter(known))]
        if name := job.run.theory.engine:
            own = import_module(f"lhmc_cli.simulate.engines.{name}")
            known.clear()  # such engines hold whole fields
            known[key] = own.Engine(job.run, chains, job.observables)
        else:
            known[key] = _shared_engine(job.run, chains, job.observables)
    return known[key]


def _begun(job: Job, threads: int) -> tuple[Engine, State]:
    """A stencil has small tables. Any others come first, lest they and the field peak together."""
    if threads == 1 or not _suits_stencil(job.run, len(job.chains)):
        return _engine(job), first_state(job)
    with ThreadPoolExecutor(1) as beside:
        state = beside.submit(first_state, job)
        engine = cast("Periodic", _engine(job))
        engine.prepare(job.run, threads)
        return engine, state.result()


def step(job: Job, state: State | None, steps: int, threads: int = 1) -> tuple[State, np.ndarray]:
    """The state after ``steps`` more, and the kept measurements: (chains, steps, observables).

    A block lies wholly within one of the job's phases.
    """
    begin = state.done if state else job.first
    run = job.phase(begin)[0]
    if begin + steps <= job.discard and run.theory.engine:  # spare it the dear measurements
        job = replace(job, observables=())
    engine, state = (_engine(job), state) if state else _begun(job, threads)
    pieces, snapshots, rejected = [], [], 0.0
    for stop in [*job.saved_between(begin, begin + steps - 1), begin + steps]:
        state, recorded = engine.advance(run, state, stop - state.done, threads)
        pieces.append(measure.values(run, job.observables, recorded))
        rejected += recorded["rejected"].mean(axis=1).sum()
        if job.saved_between(stop - 1, stop):
            snapshots.append((stop - job.discard, state.fields))
    accepted = 1 - rejected / (steps * run.sweeps * run.updates)
    values = np.concatenate(pieces, axis=1)[:, max(0, job.discard - begin) :]
    return replace(state, accepted=accepted, snapshots=tuple(snapshots)), values
