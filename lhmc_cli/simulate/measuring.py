"""Measure fields that come from outside a chain, as lhmc-measure and ``measure`` do."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from lhmc_cli.errors import LhmcError
from lhmc_cli.model import links
from lhmc_cli.model.diagonals import LANES
from lhmc_cli.model.observables.base import Observable, Term, TermEvaluator, terms_of
from lhmc_cli.model.observables.common import NOT_OF_A_FIELD
from lhmc_cli.model.observables.user import (
    UserObservable,
    require_distinct_columns,
    user_definition,
)
from lhmc_cli.model.runs import Run
from lhmc_cli.model.theories.gauge import GaugeTheory
from lhmc_cli.simulate.engines.choice import shared_engine
from lhmc_cli.simulate.engines.support import GAUGE, support_for, without_moves
from lhmc_cli.simulate.state import State
from lhmc_cli.simulate.stepper import split_terms

if TYPE_CHECKING:
    from lhmc_cli.simulate.engines.gauge import GaugeEngine


def _run_for_kernels(run: Run) -> Run:
    """Return the run whose engine measures a field. It has no moves, and β = 0 if β is unknown."""
    still = without_moves(run)
    if isinstance(run.theory, GaugeTheory) and math.isnan(run.theory.beta):
        return replace(still, theory=replace(run.theory, beta=0.0))
    return still


def smoothed_links(
    run: Run, field: np.ndarray, *, time: float = 0, smearing: int = 0, threads: int = 1
) -> np.ndarray:
    """Return a gauge field after the Wilson flow or smearing, by the kernel if it has one."""
    assert isinstance(run.theory, GaugeTheory)
    if not (time or smearing):
        return field
    still, group = _run_for_kernels(run), run.theory.group
    if not GAUGE.supports(still):
        flowed = links.wilson_flow(group, group.to_matrices(field), time)
        return group.from_matrices(links.smear(group, flowed, smearing))
    GAUGE.check_size(still, run.observable("flow:1").terms)
    engine = cast("GaugeEngine", shared_engine(still, 1, ()))
    return engine.smooth(run.theory.pack(still, field), time, smearing, threads)


class Measurer:
    """Measures some observables on one field after another.

    The engine that would simulate the run measures what it can, after a step that has no moves.

    Parameters
    ----------
    run
        The run to which the fields belong.
    observables
        What to measure. A function of the user's gets its columns from the first field.
    threads
        How many threads may be used.

    Raises
    ------
    LhmcError
        If a field does not determine an observable, as it does not the acceptance.
    Refused
        If the measurements would not fit in memory.
    """

    def __init__(self, run: Run, observables: Sequence[Observable], threads: int = 1) -> None:
        self.run, self.threads = run, threads
        self.observables = list(dict.fromkeys(observables))
        built_in = [entry for entry in self.observables if not user_definition(entry)]
        for term in terms_of(built_in):
            if not term.definition.is_function_of_field:
                raise LhmcError(f"{term.definition.usage} {NOT_OF_A_FIELD}")
            if term.definition.depends_on_couplings:
                run.theory.require_couplings()
        self._still = _run_for_kernels(run)
        support_for(self._still).check_size(self._still, terms_of(built_in))
        self._by_engine, by_numpy = split_terms(self._still, built_in)
        self._evaluator = TermEvaluator(run, by_numpy)
        # For each function that has been called, its definition with a layout, and its columns.
        self._learnt: dict[Observable, tuple[UserObservable, list[Observable]]] = {}

    def measure(self, field: np.ndarray) -> dict[str, float]:
        """Return the number for each column, from a valid field of shape ``run.field_shape``.

        Raises
        ------
        UserCodeError
            If a function of the user's fails, or changes the shape of its result.
        LhmcError
            If it would fill the column of another observable.
        """
        values = dict(zip(self._evaluator.terms, self._evaluator.values(field), strict=True))
        values |= self._measure_by_engine(field)
        columns: list[Observable] = []
        numbers: list[float] = []
        for observable in self.observables:
            if definition := user_definition(observable):
                numbers.extend(self._call_function(observable, definition, field))
                columns += self._learnt[observable][1]
            else:
                numbers.append(sum(values[term] for term in observable.terms))
                columns.append(observable)
        require_distinct_columns(columns)
        return {column.name: float(number) for column, number in zip(columns, numbers, strict=True)}

    def _measure_by_engine(self, field: np.ndarray) -> dict[Term, float]:
        """Return the values of the terms that have a kernel."""
        if not self._by_engine:
            return {}
        unused_generators = np.ones((4, LANES), np.uint64)
        state = State(0, self.run.theory.pack(self._still, field)[None], unused_generators)
        engine = shared_engine(self._still, 1, self._by_engine)
        _, record = engine.advance(self._still, state, 1, self.threads)
        return {term: values[0, 0] for term, values in record.values.items()}

    def _call_function(
        self, observable: Observable, definition: UserObservable, field: np.ndarray
    ) -> np.ndarray:
        """Return the flat result of a user's function, and at first learn its columns."""
        if observable in self._learnt:
            return self._learnt[observable][0].numbers(self.run, field)
        definition, numbers = definition.learn_layout(self.run, field)
        self._learnt[observable] = definition, definition.columns()
        return numbers
