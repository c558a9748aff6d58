"""The overrelaxation sweep, which is the paper's Local Hybrid Monte Carlo."""

from __future__ import annotations  # so that numpy.random is not imported until it is used

from dataclasses import dataclass

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.moves.base import Move
from lhmc_cli.model.parameters import Parameter
from lhmc_cli.model.theories.base import LocalUpdates, System, Theory
from lhmc_cli.model.tunings import Zeta

ZETA = Parameter(
    "zeta",
    ("-z", "--zeta"),
    "The overrelaxation parameter: a number above 0 and up to 2, or one of the names below. 1 is a "
    "heatbath, and 2 is a reflection with no noise. A step may have several sweeps: 9x2/1 is nine "
    "at 2 and then one at 1. Default: auto.",
    value_type=str,
)


@dataclass(frozen=True)
class Sweep(Move):
    """One update of every site or link, in the order of the run's scheme.

    Attributes
    ----------
    zeta
        The overrelaxation parameter: 1 is a heatbath, and 2 a reflection.
    direction
        1 to go through the order forward, and −1 to go backward.
    """

    zeta: Zeta
    direction: int = 1

    name = "sweep"
    parameters = (ZETA,)
    theories = (LocalUpdates,)

    def apply(self, system: System, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        theory = system.theory
        assert isinstance(theory, LocalUpdates)
        order = theory.sweep_order(system, rng)[:: self.direction]
        return theory.overrelax(system, field, order, self.zeta, rng)

    @classmethod
    def require(cls, theory: Theory) -> None:
        if not cls.applies_to(theory):
            raise LhmcError(
                f"no overrelaxation sweep is known for {theory.noun()}; "
                "leave out -s, and give another move"
            )
