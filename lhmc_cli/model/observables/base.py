"""What an observable must define, and the list of those that are known.

A *definition* is a kind of measurement, such as ``mode``. A ``Term`` is a definition with its
argument, such as ``mode:1/0``. An ``Observable`` is a sum of terms, and fills one column.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar, TypeVar

import numpy as np

from lhmc_cli.errors import Refused
from lhmc_cli.model.lattice import Lattice
from lhmc_cli.model.observables.exact_forms import ExactForm
from lhmc_cli.model.parameters import claim_column, require_attributes
from lhmc_cli.model.schemes import Loader
from lhmc_cli.model.theories.base import System, Theory


@dataclass(frozen=True)
class ObservableDefinition(ABC):
    """One kind of measurement. A subclass needs ``name``, ``help``, ``theories`` and ``value``.

    Attributes
    ----------
    name
        What ``-o`` calls it.
    argument
        The placeholder for what follows the colon, as the ``P`` of ``mode:P``, if anything does.
    help
        One line for ``--help``.
    theories
        The classes of the theories for which it has a meaning.
    is_function_of_field
        False for a statistic of the updates, which only a kernel can record.
    depends_on_couplings
        Whether ``value`` needs the theory's couplings, which some stored fields lack.
    survives_shrinking
        Whether it still has a meaning on a smaller lattice, which a pilot run may then use.
    """

    name: ClassVar[str]
    argument: ClassVar[str] = ""
    help: ClassVar[str]
    theories: ClassVar[tuple[type[Theory], ...]]
    is_function_of_field: ClassVar[bool] = True
    depends_on_couplings: ClassVar[bool] = True
    survives_shrinking: ClassVar[bool] = False

    @abstractmethod
    def value(self, system: System, term: "Term", field: np.ndarray) -> float:
        """Return the measurement on one field, in plain NumPy.

        Parameters
        ----------
        system
            The theory, its lattice and its source.
        term
            The term that ``parse`` made, which holds the argument.
        field
            A read-only array of shape ``system.field_shape``.
        """

    def values(self, system: System, terms: Sequence["Term"], field: np.ndarray) -> list[float]:
        """Return the ``value`` of several terms. Override it if they can share work."""
        return [term.value(system, field) for term in terms]

    def checkpoint_entries(self) -> dict[str, str]:
        """Return what a checkpoint must compare beside the terms, by its name in messages."""
        return {}

    def exact_form(self, lattice: Lattice, term: "Term") -> ExactForm | None:
        """Return the term in the form that the exact routes take, or None if it has none."""
        return None

    def parse(self, argument: str, lattice: Lattice, load: Loader) -> tuple[str, "Term"] | None:
        """Read the text after the colon. A definition with an ``argument`` overrides this.

        Returns
        -------
        tuple or None
            The name of the column, which must include the argument, and the term. It is None if the
            text does not have the right pattern.

        Raises
        ------
        LhmcError
            If the argument is out of range.
        """
        if self.argument:
            raise TypeError(f"the observable {self.name} has an argument, so it must define parse")
        return self.name, Term(self)

    def expand(self, argument: str, lattice: Lattice) -> list[str] | None:
        """Return the names of several columns, if the text stands for several, and else None."""
        return None

    def argument_in_column(self, column: str) -> str | None:
        """Return the argument in a column's name that has no colon, if the column is of this kind.

        A definition overrides this if ``parse`` gives its columns such names, as glueball10[0].
        """
        return None

    def check(self, system: System) -> None:
        """Raise ``LhmcError`` if the term has no meaning on this geometry or for this group."""
        return

    @property
    def usage(self) -> str:
        """The name with its argument, as the help shows it."""
        return f"{self.name}:{self.argument}" if self.argument else self.name


@dataclass(frozen=True)
class Term:
    """A definition with its argument. Checkpoints store ``kind`` and the other three attributes.

    Attributes
    ----------
    definition
        What is measured.
    vector
        Any whole numbers, such as the momentum of ``mode`` or the sides of a Wilson loop.
    table
        Any array, as bytes so that a term is hashable. It is the K_q of ``spectrum``.
    time
        Any real number. It is the flow time of ``flow`` and ``charge``.
    """

    definition: ObservableDefinition
    vector: tuple[int, ...] = ()
    table: bytes = field(default=b"", repr=False)
    time: float = 0.0

    @property
    def kind(self) -> str:
        """The name of the definition."""
        return self.definition.name

    def value(self, system: System, field: np.ndarray) -> float:
        """Return the term's value on a field, from its NumPy definition."""
        read_only = field.view()
        read_only.flags.writeable = False
        return float(self.definition.value(system, self, read_only))

    def exact_form(self, lattice: Lattice) -> ExactForm:
        """Return the term in the form that the exact routes take, or raise ``Refused``."""
        form = self.definition.exact_form(lattice, self)
        if form is None:
            raise Refused(
                f"{self.definition.usage} has no exact route; measure it with lhmc-simulate"
            )
        return form


@dataclass(frozen=True)
class Observable:
    """A sum of terms, and the name of its column."""

    name: str
    terms: tuple[Term, ...]

    @property
    def array_name(self) -> str | None:
        """The name glueball10, for a built-in column such as glueball10[0], and else None."""
        is_entry = self.terms[0].definition.argument_in_column(self.name)
        return self.name.partition("[")[0] if is_entry else None

    def value(self, system: System, field: np.ndarray) -> float:
        """Return the observable's value on a field, from the NumPy definitions."""
        return sum(term.value(system, field) for term in self.terms)

    def exact_form(self, lattice: Lattice) -> ExactForm:
        """Return the sum of the terms' exact forms, or raise ``Refused`` if one has none."""
        return sum((term.exact_form(lattice) for term in self.terms), ExactForm())


def terms_of(observables: Iterable[Observable]) -> tuple[Term, ...]:
    """Return the terms of these observables, once each."""
    return tuple(dict.fromkeys(term for observable in observables for term in observable.terms))


class TermEvaluator:
    """Measures some terms on one field after another, with a single call for each definition.

    Attributes
    ----------
    terms
        The terms, in the order of the results. Those of one definition are together.
    """

    def __init__(self, system: System, terms: Iterable[Term]) -> None:
        self._system = system
        self._terms_by_definition: dict[ObservableDefinition, list[Term]] = {}
        for term in terms:
            self._terms_by_definition.setdefault(term.definition, []).append(term)
        self.terms = [term for group in self._terms_by_definition.values() for term in group]

    def values(self, field: np.ndarray) -> list[float]:
        """Return the value of each term on a field, from the NumPy definitions."""
        values: list[float] = []
        for definition, terms in self._terms_by_definition.items():
            values += definition.values(self._system, terms, field)
        return values


DEFINITIONS: list[ObservableDefinition] = []

_DefinitionClass = TypeVar("_DefinitionClass", bound=type[ObservableDefinition])


def register_observable(definition: _DefinitionClass) -> _DefinitionClass:
    """Make a definition known to ``-o`` and to ``--help``. This is a decorator.

    Raises
    ------
    TypeError
        If its declaration is incomplete, or its name is taken or is not one that ``-o`` can spell.
    """
    require_attributes(definition, "name", "help", "theories")
    if not re.fullmatch("[a-z][a-z0-9_-]*", definition.name):
        raise TypeError(f"the name '{definition.name}' must be one word in lower case")
    if any(other.name == definition.name for other in DEFINITIONS):
        raise TypeError(f"there is already an observable called {definition.name}")
    if not definition.argument:
        claim_column(definition.name, definition)
    DEFINITIONS.append(definition())
    return definition


def definitions_for(theory: type) -> dict[str, ObservableDefinition]:
    """Return the definitions that apply to a class of theories, by name."""
    return {
        definition.name: definition
        for definition in DEFINITIONS
        if issubclass(theory, definition.theories)
    }
