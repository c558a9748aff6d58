"""Short runs that settle what theory cannot for an interacting field: the warm-up and the best ζ.

They have a seed of their own, so every chain of a run gets the same answer. They also have an
estimator of their own, since a change in it would change every series.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables import Observable, as_observable
from lhmc_cli.model.runs import Run
from lhmc_cli.model.schemes import Scheme
from lhmc_cli.model.tunings import Zeta
from lhmc_cli.simulate.jobs import WARM_ZETA, Job, State, check_run
from lhmc_cli.simulate.start import burn_in_steps

_PILOT_SITES = 2**14
_SHORTEST, _MOST_UPDATES = 1024, 2e9
_TIMES = 20  # of τ_int, in a warm-up


def _time(x: np.ndarray, least: int = 0) -> float:
    """τ_int from overlapping batches: of ``least`` points, and six τ_int if the series allows."""
    sums, size = np.r_[0, np.cumsum(x - x.mean())], max(8, least)
    while True:
        tau = np.mean((sums[size:] - sums[:-size]) ** 2) / (2 * size * x.var()) if x.var() else 0.5
        if size >= 6 * tau or 16 * size > len(x):
            return float(tau)
        size *= 2


def _job(run: Run, *observables: Observable) -> Job:
    return Job(run, observables, range(1), 0, "equilibrium", 0, 1)


def _series(job: Job, state: State | None, steps: int) -> tuple[State, np.ndarray]:
    from lhmc_cli.simulate.stepper import step

    state, values = step(job, state, steps)
    return state, values[0].T


def _relaxation(run: Run) -> tuple[float, bool]:
    """The slowest τ_int of |M| and S, and whether the pilot was long enough to show it."""
    job = _job(run, *(as_observable(name, run.lattice) for name in ("abs-mag", "energy")))
    state, steps = _series(job, None, _SHORTEST // 2)[0], _SHORTEST // 2
    while True:
        state, series = _series(job, state, steps := 2 * steps)
        tau = max(map(_time, series))
        if steps >= 64 * tau or steps * run.lattice.volume > _MOST_UPDATES / 2 or steps >= 2**20:
            return tau, steps >= 64 * tau


@lru_cache(64)
def _warm_up(run: Run) -> tuple[int, bool]:
    """A large grid is judged from two small ones. If τ grows between them, it goes on as L²."""
    shape, lattice = run.lattice.shape, run.lattice
    while run.geometry.gridded and math.prod(shape) > _PILOT_SITES and max(shape) > 4:
        shape = _halved(shape)
    tau, seen = _relaxation(replace(run, lattice=Lattice(lattice.d, shape)))
    if shape != lattice.shape:
        smaller = _relaxation(replace(run, lattice=Lattice(lattice.d, _halved(shape))))[0]
        tau *= (max(lattice.shape) / max(shape)) ** 2 if tau > max(1.7 * smaller, 15) else 2
    return 100 * math.ceil(max(_TIMES * tau, 200) / 100), seen


def _halved(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The longer extents, kept even."""
    return tuple(min(n, max(2, max(shape) // 4 * 2)) for n in shape)


def warm_up_steps(run: Run) -> tuple[int, bool]:
    """Sweeps at WARM_ZETA that bring the ordered start to equilibrium, and whether that is sure."""
    kind = "random" if run.scheme.kind == "random" else "colour"  # fixed orders relax alike
    return _warm_up(replace(run, scheme=Scheme(kind, kind), zetas=(WARM_ZETA,), tuning="", every=1))


def prepared(jobs: Sequence[Job]) -> list[Job]:
    """With a warm-up wherever there is no exact start, and a note of how each run starts."""
    steps: dict[Run, int] = {}
    for run in dict.fromkeys(job.run for job in jobs if job.start == "equilibrium"):
        if run.quartic:
            steps[run], sure = warm_up_steps(run)
            sweeps = steps[run] * len(run.scheme.directions)
            feedback.note(f"{run}: thermalising for {sweeps} sweeps")
            if not sure:
                feedback.warn(
                    f"{run}: the pilot run did not settle, so that may be too few; add --discard"
                )
        elif not (run.geometry.gridded or run.precision().factor_fits):
            count = burn_in_steps(run.precision())
            feedback.note(
                f"{run}: Q is too large to factor, so each chain has a burn-in of "
                f"{count} Chebyshev steps"
            )
    return [replace(job, warm_up=steps.get(job.run, 0)) for job in jobs]


@lru_cache(64)
def _best(run: Run, observable: Observable) -> Zeta:
    steps = int(np.clip(3e8 / (run.lattice.volume * run.every), 1000, 50_000))
    warm = _job(replace(run, zetas=(WARM_ZETA,), every=1), observable)
    state = _series(warm, None, warm_up_steps(run)[0])[0]
    # A grid in x = ln(ζ/(2 − ζ)) through c, as near to 2 as a pilot can see the slow modes.
    c, top = run.tuned("c"), math.log(steps / 10)
    grid = np.arange(math.log(c.value / c.gap) % 0.5 - 1, top, 0.5)
    logs: list[float] = []
    with feedback.progress("pilot runs", len(grid)) as advance:
        for x in grid[::-1]:
            zeta = Zeta.of(float(f"{2 / (1 + math.exp(-x)):.6g}"))
            series = _series(_job(replace(run, zetas=(zeta,)), observable), state, steps)[1][0]
            # The energy takes about 1/(2 − ζ) sweeps, and leaves a tail. Noise counts against a ζ.
            batch = int(min(4 / zeta.gap, steps / 100))
            logs.insert(0, math.log(_time(series[steps // 10 :], batch)) + (batch / steps) ** 0.5)
            advance(1)
            if logs[0] > min(logs) + 1.5 and logs[0] > logs[1] and x < 2:
                break
    grid, i = grid[-len(logs) :], int(np.argmin(logs))
    x = grid[i]
    if 0 < i < len(logs) - 1:  # the vertex of a parabola through three points
        x += 0.25 * (logs[i - 1] - logs[i + 1]) / (logs[i - 1] + logs[i + 1] - 2 * logs[i] + 1e-12)
    return Zeta.of(round(2 - float(f"{2 / (1 + math.exp(x)):.3g}"), 9))


def pilot_best(run: Run, observable: Observable | str | np.ndarray = "mag2") -> Run:
    """The run with ζ replaced by the one at which short pilot runs find the least A."""
    target, untuned = as_observable(observable, run.lattice), replace(run, zetas=(), tuning="best")
    check_run(run, (target,), 1)
    return replace(untuned, zetas=(_best(untuned, target),))
