"""The interface that every exact route provides, and the simplest route: a sum of exponentials."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from lhmc_cli import feedback
from lhmc_cli.errors import Refused
from lhmc_cli.machine import blas_threads

UNDERFLOW = 1e-280


@dataclass(frozen=True)
class Poles:
    """C(t) = Σ_j a_j · binomial(t, power_j) · b_j^(t − power_j). A simple pole has power 0."""

    a: np.ndarray
    b: np.ndarray
    power: np.ndarray


def joined(pieces: Iterable[Poles]) -> Poles:
    a, b, power = zip(*((p.a, p.b, p.power) for p in pieces), strict=True)
    return Poles(np.concatenate(a), np.concatenate(b), np.concatenate(power))


class Covariance(ABC):
    """Cov(t) of one part of an observable. The parts are uncorrelated, so they add."""

    method: str

    @abstractmethod
    def lags(self, n: int) -> np.ndarray:
        """Cov(t) for t = 0…n."""

    @abstractmethod
    def total(self) -> float:
        """The sum of Cov(t) from t = 1."""

    def variance(self) -> float:
        return float(self.lags(0)[0])

    def poles(self) -> Poles:
        raise Refused("this C(t) has infinitely many poles; use --lags")

    def rate(self) -> float:
        """−ln|b| of the slowest pole."""
        raise Refused(f"the {self.method} route gives no exponential time; use --lags")

    def exponentials(self) -> "Exponentials":
        """The same covariance with poles accurate enough for any t, where the route has them."""
        raise Refused(
            "C(t) decays too slowly to sum term by term; try a larger m or a smaller zeta"
        )


class Deferred(Covariance):
    """A part that is built when first used, so that a whole grid can be vetted at no cost.

    ``order`` is that of the dense matrices it works with.
    """

    def __init__(self, method: str, build: Callable[[], Covariance], order: float = 0) -> None:
        self.method, self._build, self._order = method, build, order

    @cached_property
    def _part(self) -> Covariance:
        return self._build()

    def _ask(self, name: str, *arguments: int) -> Any:
        with blas_threads(self._order):
            return getattr(self._part, name)(*arguments)

    def lags(self, n: int) -> np.ndarray:
        return self._ask("lags", n)

    def total(self) -> float:
        return self._ask("total")

    def variance(self) -> float:
        return self._ask("variance")

    def poles(self) -> Poles:
        return self._ask("poles")

    def rate(self) -> float:
        return self._ask("rate")

    def exponentials(self) -> "Exponentials":
        return self._ask("exponentials")


class Known(Covariance):
    """The numbers that a task asks for, and no others."""

    def __init__(self, lags: np.ndarray, total: float) -> None:
        self._lags, self._total = lags, total

    def lags(self, n: int) -> np.ndarray:
        return self._lags[: n + 1]

    def total(self) -> float:
        return self._total


class Sum(Covariance):
    def __init__(self, parts: Sequence[Covariance]) -> None:
        self.parts = parts
        self.method = "+".join(dict.fromkeys(part.method for part in parts))

    def lags(self, n: int) -> np.ndarray:
        return np.sum([part.lags(n) for part in self.parts], axis=0)

    def total(self) -> float:
        return sum(part.total() for part in self.parts)

    def variance(self) -> float:
        return sum(part.variance() for part in self.parts)

    def poles(self) -> Poles:
        return joined(part.poles() for part in self.parts)

    def rate(self) -> float:
        return min(part.rate() for part in self.parts)


class Exponentials(Covariance):
    """Cov(t) = Re Σ w b^t with b = phase · exp(−rate), a form that keeps the digits of 1 − b."""

    method = "closed-form"

    def __init__(self, weights: Any, rates: Any, phases: Any = 1.0) -> None:
        arrays = np.broadcast_arrays(*map(np.atleast_1d, (weights, rates, phases)))
        self.weights, self.rates, self.phases = (x[arrays[0] != 0] for x in arrays)
        self.b = self.phases * np.exp(-self.rates)

    def lags(self, n: int) -> np.ndarray:
        if self.b.size <= 8:
            t = np.arange(1, n + 1)[:, None]
            later = (self.phases**t * np.exp(-self.rates * t)) @ self.weights
            return np.concatenate([[self.weights.sum()], later]).real
        return iterate(self.weights, lambda w: w * self.b, np.sum, n)

    def total(self) -> float:
        deficit = (1 - self.phases) - self.phases * np.expm1(-self.rates)
        if np.any(deficit == 0):
            return np.inf
        return float(np.sum(self.weights * self.b / deficit).real)

    def poles(self) -> Poles:
        return Poles(self.weights, self.b, np.zeros(self.b.size, int))

    def rate(self) -> float:
        return float(self.rates.min(initial=np.inf))

    def exponentials(self) -> "Exponentials":
        return self


def from_deficit(deficit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rate and phase of b = 1 − deficit."""
    b = 1 - deficit
    size = np.abs(b)
    with np.errstate(divide="ignore", invalid="ignore"):
        near_one = -0.5 * np.log1p(np.abs(deficit) ** 2 - 2 * deficit.real)
        return np.where(size > 0.5, near_one, -np.log(size)), np.where(size > 0, b / size, 1)


def iterate(
    state: np.ndarray,
    step: Callable[[np.ndarray], np.ndarray],
    read: Callable[[np.ndarray], Any],
    n: int,
) -> np.ndarray:
    """``read`` of the state after 0…n steps; zero once the state has underflowed."""
    values = np.zeros(n + 1)
    values[0] = read(state).real
    if n and state.size:
        with feedback.progress("lags", n) as advance:
            for t in range(1, n + 1):
                state = step(state)
                values[t] = read(state).real
                advance(1)
                if t % 64 == 0 and np.abs(state).max() < UNDERFLOW:
                    break
    return values


def compose(deficits: Iterable[np.ndarray], every: int = 1) -> np.ndarray:
    """I − M of a step, from I − M of its sweeps in order, without ever subtracting from I."""

    def then(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + second - second @ first

    cycle = result = reduce(then, deficits)
    for bit in f"{every:b}"[1:]:
        result = then(result, result)
        if bit == "1":
            result = then(result, cycle)
    return result
