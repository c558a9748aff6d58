"""A file for each ``Theory``. A run has the first of these that claims its cells."""

from lhmc_cli.model.runs import Theory
from lhmc_cli.model.theories.free import Free
from lhmc_cli.model.theories.gauge import Gauge
from lhmc_cli.model.theories.quartic import Quartic
from lhmc_cli.model.theories.spins import Spins

THEORIES: list[type[Theory]] = [Gauge, Spins, Quartic, Free]
