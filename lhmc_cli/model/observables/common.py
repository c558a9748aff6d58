"""The observables that every theory has."""

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables.base import ObservableDefinition, Term, register_observable
from lhmc_cli.model.observables.exact_forms import ExactForm
from lhmc_cli.model.schemes import Loader
from lhmc_cli.model.theories.base import System, Theory

NOT_OF_A_FIELD = "belongs to the updates and not to a field; see lhmc-simulate"


@register_observable
class Energy(ObservableDefinition):
    name = "energy"
    help = "The action S."
    theories = (Theory,)
    survives_shrinking = True

    def value(self, system: System, term: Term, field: np.ndarray) -> float:
        return system.theory.action(system, field)

    def exact_form(self, lattice: Lattice, term: Term) -> ExactForm:
        return ExactForm(energy=1)


class UpdateStatistic(ObservableDefinition):
    """A number that a kernel counts while it updates the field."""

    theories = (Theory,)
    is_function_of_field = False
    survives_shrinking = True

    def value(self, system: System, term: Term, field: np.ndarray) -> float:
        raise LhmcError(f"{self.usage} {NOT_OF_A_FIELD}")


@register_observable
class Acceptance(UpdateStatistic):
    name = "accept"
    help = "The share of the sweeps' updates, or of the trajectories of HMC, that were accepted."


@register_observable
class EnergyChange(UpdateStatistic):
    name = "dh"
    column = "dH"
    help = "The change of the Hamiltonian in the last trajectory of HMC, accepted or not."

    def parse(self, argument: str, lattice: Lattice, load: Loader) -> tuple[str, Term]:
        return self.column, Term(self)

    @property
    def usage(self) -> str:
        return self.column


class FlippedSites(UpdateStatistic):
    """Only pilot runs measure this, so it is not registered."""

    name = "flipped"
    help = "The number of sites in the clusters of a step."


class _ProcessorTime(UpdateStatistic):
    """Only ``--timing`` asks for these, so they are not registered."""


class UpdateSeconds(_ProcessorTime):
    name = "update_seconds"
    help = "The processor time of the moves in a step."


class MeasureSeconds(_ProcessorTime):
    name = "measure_seconds"
    help = "The processor time of the measurements after a step."


TIMING_TERMS = (Term(UpdateSeconds()), Term(MeasureSeconds()))
TIMING_COLUMNS = tuple(term.kind for term in TIMING_TERMS)
