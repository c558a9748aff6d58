"""A model is a formula. A named one also says where to look for its nonlinear parameter."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.analysis.expression import Expression
from lhmc_cli.errors import LhmcError

ABSCISSAS = ("x", "t")
DECAYS = ("exp", "cosh", "sinh")


class Scan(NamedTuple):
    """The values to try, given x; and what is wrong if the best is at an end."""

    values: Callable[[np.ndarray], np.ndarray]
    what: str


def _decay_times(x: np.ndarray) -> np.ndarray:
    return (np.ptp(x) or 1) * np.geomspace(0.02 / len(x), 1e4, 300)


_EXPONENT = Scan(lambda x: np.arange(-12.05, 12.1, 0.1), "exponent within ±12")
_TIME = Scan(_decay_times, "decay time")
_MASS = Scan(lambda x: 1 / _decay_times(x)[::-5], "mass")
NAMED: dict[str, tuple[str, Scan | None]] = {
    "1/L": ("c0 + c1/x", None),
    "1/L2": ("c0 + c2/x**2", None),
    "1/L+1/L2": ("c0 + c1/x + c2/x**2", None),
    "power": ("c0 + c*x**-k", _EXPONENT),
    "z": ("c*x**-z", _EXPONENT),
    "linear": ("c0 + c1*x", None),
    "exp": ("c*exp(-x/tau)", _TIME),
    "cosh": ("amplitude*(exp(-mass*x) + exp(-mass*(T - x)))", _MASS),
    "sinh": ("amplitude*(exp(-mass*x) - exp(-mass*(T - x)))", _MASS),
}
_ON_A_LINE = "amplitude*exp(-mass*x)"


@dataclass(frozen=True)
class Model:
    """``variables`` are the columns that it takes beside the abscissa."""

    name: str
    formula: Expression
    parameters: list[str]
    variables: list[str] = field(default_factory=list)
    period: float = math.inf
    scan: Scan | None = None

    def at(
        self, values: Mapping[str, Any], x: np.ndarray, by: Collection[str] = ()
    ) -> tuple[np.ndarray, Mapping]:
        """``values`` has the parameters and the variables."""
        known = {"T": self.period, **dict.fromkeys(ABSCISSAS, x), **values}
        if missing := [name for name in self.variables if name not in known]:
            raise LhmcError(f"the model {self.name} needs the values of {missing[0]} too")
        y, gradient = self.formula.at(known, by)
        return y + np.zeros(np.shape(x)), gradient


def model_of(text: str, columns: Collection[str] = (), period: float = math.inf) -> Model:
    """In a formula, a name is a variable if it is among the ``columns``, or is x or t."""
    if text in NAMED:
        written, scan = NAMED[text]
        formula = Expression(_ON_A_LINE if scan is _MASS and period == math.inf else written)
        parameters = [name for name in formula.names if name not in ("x", "T")]
        return Model(text, formula, parameters, period=period, scan=scan)
    formula = Expression(text)
    if formula.has_means:
        raise LhmcError(
            f"a model takes no mean, var or sd, as '{text}' does; use lhmc-acf --derive"
        )
    variables = [name for name in formula.names if name in columns]
    taken = {*variables, *ABSCISSAS, *formula.constants}
    return Model(text, formula, [name for name in formula.names if name not in taken], variables)
