"""An engine lays a run's field out in memory, and drives a kernel over it.

It is made from a run, its number of chains and the sums to record, and is an ``Engine``.
``simulate/stepper.py`` chooses one. Nothing else in the simulation knows which.
"""

from typing import Protocol

from lhmc_cli.model.runs import Run
from lhmc_cli.simulate.jobs import State
from lhmc_cli.simulate.measure import Recorded


class Engine(Protocol):
    def advance(self, run: Run, state: State, steps: int, threads: int) -> tuple[State, Recorded]:
        """The state after so many more steps, and the sums after each. The run may differ from
        the one that it was made from in ζ and in its spacing. It may use so many threads.
        """
