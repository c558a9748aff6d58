"""Normalised results from a planned covariance, and the public functions built on them."""

import math
from dataclasses import replace

import numpy as np

from lhmc_cli.errors import LhmcError, Refused, public
from lhmc_cli.exact.covariance import Covariance, Deferred, Exponentials, Poles, from_deficit
from lhmc_cli.exact.limits import MAX_LAGS, MAX_SECONDS, Task
from lhmc_cli.exact.plan import plan
from lhmc_cli.model.observables import Observable
from lhmc_cli.model.runs import Run

Target = Observable | str | np.ndarray | None  # None is the theory's default


def _variance(value: float) -> float:
    if not 0 < value < math.inf:
        raise LhmcError("the observable does not fluctuate, so it has no autocorrelation")
    return value


def sum_of(part: Covariance) -> float:
    try:
        with np.errstate(divide="raise", invalid="raise"):
            return part.total() / _variance(part.variance()) + 0.0
    except (np.linalg.LinAlgError, FloatingPointError):
        raise Refused("the chain has a mode that never decays, so A does not exist") from None


def lags_of(part: Covariance, n: int) -> np.ndarray:
    values = part.lags(n)
    return values / _variance(values[0]) + 0.0


def poles_of(part: Covariance) -> Poles:
    from lhmc_cli.exact.algebra.poles import merged

    found = part.poles()
    return merged(replace(found, a=found.a / _variance(part.variance())), 1)


def time_of(part: Covariance) -> float:
    rate = part.rate()
    return 1 / rate if rate > 0 else math.inf


def lags_task(n: int, max_seconds: float) -> Task:
    if not 0 <= n <= MAX_LAGS:
        raise Refused(f"the number of lags must lie between 0 and {MAX_LAGS}, not {n}")
    return Task("lags", n, max_seconds)


def whole_chain(run: Run, task: Task) -> Covariance:
    """A part whose rate is the chain's own, the slowest of any observable.

    The action sees the slowest quadratic mode. In a fixed order that is the square of the slowest
    linear one. In a randomised scheme either may be the slower, and no higher power is slower.
    """
    action = plan(run, run.observable("energy"), task)

    def slowest() -> float:
        if run.scheme.kind == "random" and not run.geometry.periodic:
            volume, lowest = run.lattice.volume, run.precision().lowest
            hits = from_deficit(np.array([zeta.value for zeta in run.zetas]) * lowest / volume)[0]
            return min(action.rate(), volume * run.every * hits.sum())
        if run.scheme.kind == "random":
            from lhmc_cli.exact.routes.closed_form import random_decay

            lattice = run.lattice
            lam = lattice.eigenvalues(run.mass) if lattice.finite else np.array([run.mass**2])
            return min(action.rate(), random_decay(run, lam)[0].min())
        if run.scheme.kind == "random-lex" and run.lattice.finite:
            from lhmc_cli.exact.routes.mean_matrix import mean_decay

            return min(action.rate(), mean_decay(run, np.arange(run.lattice.volume))[0].min())
        return action.rate() / 2

    return Deferred(action.method, lambda: Exponentials(1.0, slowest()))


@public
def integrated(run: Run, observable: Target = None, *, max_seconds: float = MAX_SECONDS) -> float:
    """A, the sum of C(t) from t = 1. ``observable`` is a name, or an array of K_q."""
    target = run.observable(observable)
    return sum_of(plan(run, target, Task(max_seconds=max_seconds)))


@public
def autocorrelation(
    run: Run, observable: Target = None, *, lags: int, max_seconds: float = MAX_SECONDS
) -> np.ndarray:
    """C(t) for t = 0…lags."""
    target = run.observable(observable)
    return lags_of(plan(run, target, lags_task(lags, max_seconds)), lags)


@public
def poles(run: Run, observable: Target = None, *, max_seconds: float = MAX_SECONDS) -> Poles:
    """The partial fractions of C(t), slowest first."""
    target = run.observable(observable)
    return poles_of(plan(run, target, Task("poles", 0, max_seconds)))


@public
def exponential_time(
    run: Run, observable: Target = None, *, max_seconds: float = MAX_SECONDS
) -> float:
    """−1/ln|b| of the observable's slowest pole; of the whole chain if there is no observable."""
    task = Task("rate", 0, max_seconds)
    if observable is None:
        return time_of(whole_chain(run, task))
    return time_of(plan(run, run.observable(observable), task))
