"""What the form of a formula says about its parameters: their units, waves and terms."""

import operator
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from lhmc_cli.analysis.expression import Expression, Node, Step, evaluate, nodes_in

ORDINATE = ""  # stands for y among the names of the variables
Term = tuple[str, ...]  # the parameters in one term of a sum
_PERIODIC = (np.sin, np.cos, np.tan)
_SUMS = (operator.add, operator.sub)


def names_in(node: Node) -> list[str]:
    """Return the names in a part of a formula, in the order in which they first appear."""
    return list(dict.fromkeys(part for part in nodes_in(node) if isinstance(part, str)))


def phases(formula: Expression) -> list[Node]:
    """Return the arguments of the formula's periodic functions."""
    steps = (node for node in nodes_in(formula.root) if isinstance(node, Step))
    return [step.operands[0] for step in steps if step.function in _PERIODIC]


def _is_sum(node: Node) -> bool:
    return isinstance(node, Step) and node.function in _SUMS


def _summands(node: Node) -> list[Node]:
    """Return the terms of a sum from left to right, however it is bracketed."""
    summands, pending = [], [node]
    while pending:
        part = pending.pop()
        if isinstance(part, Step) and _is_sum(part):
            pending += part.operands[::-1]
        else:
            summands.append(part)
    return summands


def _terms_by_sum(formula: Expression, parameters: Collection[str]) -> Iterator[list[Term]]:
    """Yield, for each sum in the formula, the parameters in each of its terms that has any."""
    pending = [formula.root]
    while pending:
        summands = _summands(pending.pop())
        if len(summands) > 1:
            groups = (tuple(n for n in names_in(node) if n in parameters) for node in summands)
            yield list(dict.fromkeys(filter(None, groups)))
        pending += [part for node in summands if isinstance(node, Step) for part in node.operands]


def terms(formula: Expression, parameters: Collection[str]) -> list[Term]:
    """Return each group of these parameters that occurs in one term of a sum in the formula."""
    return list(
        dict.fromkeys(term for terms in _terms_by_sum(formula, parameters) for term in terms)
    )


def like_terms(formula: Expression, parameters: Collection[str]) -> list[tuple[Term, Term]]:
    """Return the pairs of terms in one sum that have as many of these parameters, and share none.

    The two of a pair are in the order of the formula.
    """
    pairs = (
        pair for terms in _terms_by_sum(formula, parameters) for pair in combinations(terms, 2)
    )
    return [(a, b) for a, b in pairs if len(a) == len(b) and not set(a) & set(b)]


def divisors(formula: Expression, variables: Collection[str]) -> set[str]:
    """Return the parameters that a formula divides by, as by a period or a decay time."""
    steps = (node for node in nodes_in(formula.root) if isinstance(node, Step))
    below = (names_in(step.operands[1]) for step in steps if step.function is operator.truediv)
    return {name for names in below if not set(names) & set(variables) for name in names}


def dimensions(
    formula: Expression, parameters: Sequence[str], variables: Mapping[str, str]
) -> dict[str, dict[str, float]]:
    """Return the unit of each parameter, as powers of the units of the variables and of y.

    The terms of a sum must have one unit, a function takes a pure number, and the whole has the
    unit of y. A formula need not obey all that, as 1 + x does not. So each condition is dropped
    if it contradicts those that lie deeper in the formula.

    Parameters
    ----------
    variables
        For each name of a variable, the unit that it has. Several may share one.

    Returns
    -------
    dict
        For each parameter, the powers of those units and of ORDINATE that are not 0.
    """
    units = [*dict.fromkeys(variables.values()), ORDINATE]
    analysis = _UnitAnalysis(formula, parameters, variables, units)
    analysis.require_equal(analysis.unit_of(formula.root), analysis.base(ORDINATE))
    powers = analysis.solution()[: len(parameters)].round(6)
    return {
        name: {unit: float(power) for unit, power in zip(units, row, strict=True) if power}
        for name, row in zip(parameters, powers, strict=True)
    }


class _UnitAnalysis:
    """Linear conditions on unknown units.

    The unit of a part of the formula is a vector of powers: first of the unknown units, and then
    of the base ``units``. The unknowns are the units of the parameters, and of each power whose
    exponent is not a plain number.
    """

    def __init__(
        self,
        formula: Expression,
        parameters: Sequence[str],
        variables: Mapping[str, str],
        units: list[str],
    ) -> None:
        self.parameters, self.variables, self.units = list(parameters), variables, units
        steps = (node for node in nodes_in(formula.root) if isinstance(node, Step))
        self.unknowns = len(parameters) + sum(step.function is np.power for step in steps)
        self.axes = np.eye(self.unknowns + len(units))
        self.pure = np.zeros(len(self.axes))
        self.spare_axes: Iterator[np.ndarray] = iter(self.axes[len(parameters) :])
        self.conditions = np.zeros((0, len(self.axes)))

    def base(self, unit: str) -> np.ndarray:
        return self.axes[self.unknowns + self.units.index(unit)]

    def require_equal(self, first: np.ndarray, second: np.ndarray) -> None:
        """Add a condition, unless it is known already or cannot be met."""
        trial = np.vstack([self.conditions, first - second])
        if self.unknowns and np.linalg.matrix_rank(trial[:, : self.unknowns]) == len(trial):
            self.conditions = trial

    def solution(self) -> np.ndarray:
        """Return the powers of the base units in each unknown. Where there is a choice, few."""
        left, right = np.split(self.conditions, [self.unknowns], axis=1)
        if not len(left):
            return np.zeros((self.unknowns, len(self.units)))
        return np.linalg.lstsq(left, -right, rcond=None)[0]

    def unit_of(self, node: Node) -> np.ndarray:
        """Return the unit of a part of the formula, as a vector of powers."""
        if isinstance(node, str) and node in self.parameters:
            return self.axes[self.parameters.index(node)]
        if isinstance(node, str) and node in self.variables:
            return self.base(self.variables[node])
        if not isinstance(node, Step):
            return self.pure
        first, *rest = map(self.unit_of, node.operands)
        if node.function in _SUMS:
            if not (isinstance(node.operands[0], float) and node.operands[0] == 0):  # a mere sign
                self.require_equal(first, rest[0])
            return rest[0]
        if node.function in (operator.mul, operator.truediv):
            return first + rest[0] if node.function is operator.mul else first - rest[0]
        if node.function is np.power:
            if not names_in(node.operands[1]):
                return np.nan_to_num(evaluate(node.operands[1], {}, ())[0], posinf=0) * first
            self.require_equal(rest[0], self.pure)
            return next(self.spare_axes) if first.any() else self.pure
        if node.function in (np.sqrt, np.abs):
            return first / 2 if node.function is np.sqrt else first
        self.require_equal(first, self.pure)
        return self.pure
