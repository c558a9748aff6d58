"""Simulation as one call, for notebooks and scripts."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from lhmc_cli.errors import LhmcError, public
from lhmc_cli.machine import allow_memory, available_cores
from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.jobs import make_jobs
from lhmc_cli.simulate.pilots import Pilots
from lhmc_cli.simulate.schedule import Schedule
from lhmc_cli.simulate.store import Store
from lhmc_cli.simulate.warm_up import prepared


@public
def simulate(
    run: Run,
    observables: str | Sequence[str | np.ndarray] | None = None,
    *,
    n: int,
    seed: int,
    chains: int = 1,
    start: str = "equilibrium",
    discard: int = 0,
    jobs: int | None = None,
) -> dict[str, np.ndarray]:
    """Each observable's series, of shape (chains, n): the numbers that ``lhmc-simulate`` writes."""
    names = observables.split(",") if isinstance(observables, str) else observables
    measured = tuple(
        own for name in ([None] if names is None else names) for own in run.observables(name)
    )
    if not measured:
        raise LhmcError("there is no observable to measure; name one, or give None for the default")
    if jobs is not None and jobs < 0:
        raise LhmcError(f"jobs must be at least 1, not {jobs}")
    work = make_jobs([run], [measured], n=n, chains=chains, seed=seed, start=start, discard=discard)
    size, remedy = (
        8.0 * len(measured) * chains * n,
        "use a smaller n, or stream it with lhmc-simulate",
    )
    allow_memory(f"a series of {chains * n:.3g} measurements", size, remedy, most=math.inf)
    series = np.empty((len(measured), chains, n))
    workers = jobs or available_cores()
    with closing(Store()) as store, ThreadPoolExecutor(workers) as pool:
        for block in Schedule(
            prepared(work, Pilots(threads=min(workers, available_cores()))), store, pool, workers
        ):
            series[:, block.chain, block.first : block.first + len(block.values)] = block.values.T
    return {observable.name: values for observable, values in zip(measured, series, strict=True)}
