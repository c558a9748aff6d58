"""Arithmetic on named numbers, columns or means, with its gradient. It is parsed, never run."""

import ast
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from lhmc_cli.errors import LhmcError, Refused

_MAX_LENGTH = 2000
_MAX_DEPTH = 200  # of brackets, which is the limit of Python's parser
_CONSTANTS = {"pi": math.pi, "e": math.e}
_MOMENTS = ("mean", "var", "sd")
# A number, a function, or a name as a table has it: q[-1], p.x, corr:1/-1, or any in backticks.
_TOKEN = re.compile(
    r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[^\W\d]\w*\s*\("
    r"|`(?P<quoted>[^`]+)`|(?P<name>[^\W\d]\w*(?:\.\w+|\[[-+*\w, ]+\]|:-?\d+(?:/-?\d+\b(?!\.))*)*)"
)
# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable, Callable]] = {
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "exp": (np.exp, np.exp),
    "log": (np.log, lambda x: 1 / x),
    "log2": (np.log2, lambda x: 1 / (x * np.log(2))),
    "log10": (np.log10, lambda x: 1 / (x * np.log(10))),
    "abs": (np.abs, lambda x: np.copysign(1, x)),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "tan": (np.tan, lambda x: np.cos(x) ** -2),
    "asin": (np.arcsin, lambda x: 1 / np.sqrt(1 - x * x)),
    "acos": (np.arccos, lambda x: -1 / np.sqrt(1 - x * x)),
    "atan": (np.arctan, lambda x: 1 / (1 + x * x)),
    "sinh": (np.sinh, np.cosh),
    "cosh": (np.cosh, np.sinh),
    "tanh": (np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    "asinh": (np.arcsinh, lambda x: 1 / np.sqrt(x * x + 1)),
    "acosh": (np.arccosh, lambda x: 1 / np.sqrt(x * x - 1)),
    "atanh": (np.arctanh, lambda x: 1 / (1 - x * x)),
}
# Each operator with its derivatives by the left and by the right operand.
_OPERATORS: dict[type, tuple[Callable, ...]] = {
    ast.Add: (operator.add, lambda a, b: 1, lambda a, b: 1),
    ast.Sub: (operator.sub, lambda a, b: 1, lambda a, b: -1),
    ast.Mult: (operator.mul, lambda a, b: b, lambda a, b: a),
    ast.Div: (operator.truediv, lambda a, b: 1 / b, lambda a, b: -a / b / b),
    ast.Pow: (
        np.power,
        lambda a, b: b * np.power(a, b - 1),
        lambda a, b: np.power(a, b) * np.log(np.where(a == 0, 1, a)),
    ),
}


def identifier(name: str) -> str:
    """A plain way to write a column in an expression: abs-mag as abs_mag, theta[1] as theta_1."""
    return re.sub(r"\W+", "_", name).strip("_") if not name.isidentifier() else name


def _meant(written: str, names: Iterable[str]) -> str | None:
    """The name that is spelled exactly so, or else the only one with the same plain spelling."""
    alike = [name for name in names if identifier(name) == identifier(written)]
    exact = [name for name in alike if name.replace(" ", "") == written.replace(" ", "")]
    if written in alike or len(exact) == 1:
        return written if written in alike else exact[0]
    if len(alike) > 1:
        raise LhmcError(
            f"{written} may be {alike[0]} or {alike[1]}; write it exactly, in backticks"
        )
    if not alike or written.isidentifier():
        return next(iter(alike), None)
    signs = [re.findall(r"-\d", name) for name in (written, alike[0])]
    return alike[0] if signs[0] == signs[1] else None  # q[1] is not q[-1]


class Step(NamedTuple):
    """A function of earlier steps, with its derivative by each."""

    function: Callable
    slopes: Sequence[Callable]
    operands: list["Node"]


class _Mean(NamedTuple):
    """Within it a name stands for each row's own value."""

    operand: "Node"


Node = Step | _Mean | str | float
Gradient = Mapping[object, Any]


def _applied(operation: type, *operands: Node) -> Step:
    function, *slopes = _OPERATORS[operation]
    return Step(function, slopes, list(operands))


def _called(name: str, operand: Node) -> Node:
    if name == "mean":
        return _Mean(operand)
    if name == "var":
        return _Mean(_applied(ast.Pow, _applied(ast.Sub, operand, _Mean(operand)), 2.0))
    if name == "sd":
        return _called("sqrt", _called("var", operand))
    return Step(_FUNCTIONS[name][0], _FUNCTIONS[name][1:], [operand])


def _chained(step: Step, operands: Iterable[tuple[Any, Gradient]]) -> tuple[Any, Gradient]:
    """The chain rule."""
    values, inner = zip(*operands, strict=True)
    gradient: dict[object, Any] = defaultdict(float)
    for slope, own in zip(step.slopes, inner, strict=True):
        factor = slope(*values) if own else 0
        for key, derivative in own.items():
            gradient[key] = gradient[key] + factor * derivative
    return step.function(*values), gradient


def evaluate(node: Node, values: Mapping[str, Any], by: Collection[str]) -> tuple[Any, Gradient]:
    """Return the value of a part of a formula, and its derivative by each name in ``by``."""
    if isinstance(node, float):
        return np.float64(node), {}
    if isinstance(node, str):
        value = values[node] if node in values else _CONSTANTS[node]
        return np.asarray(value, float), {node: 1.0} if node in by else {}
    if isinstance(node, _Mean):
        return np.mean(evaluate(node.operand, values, ())[0]), {}
    return _chained(node, (evaluate(operand, values, by) for operand in node.operands))


def nodes_in(node: Node) -> Iterator[Node]:
    """Yield a part of a formula and all the parts within it, from left to right."""
    pending = [node]
    while pending:
        yield (part := pending.pop())
        if isinstance(part, Step | _Mean):
            pending += part.operands[::-1] if isinstance(part, Step) else [part.operand]


def _degree(node: Node, names: Collection[str]) -> float:
    """As a polynomial in these names; inf if it is none."""
    if isinstance(node, float | str):
        return float(node in names)
    if isinstance(node, _Mean):
        return math.inf if _degree(node.operand, names) else 0
    degrees = [_degree(operand, names) for operand in node.operands]
    if node.function in (operator.add, operator.sub):
        return max(degrees)
    if node.function is operator.mul or (node.function is operator.truediv and not degrees[1]):
        return sum(degrees)
    return math.inf if any(degrees) else 0


def _factors(node: Node) -> list[Node]:
    """What is multiplied to give it, but for divisors."""
    if isinstance(node, Step) and node.function is operator.mul:
        return [factor for operand in node.operands for factor in _factors(operand)]
    if isinstance(node, Step) and node.function is operator.truediv:
        return _factors(node.operands[0])
    return [node]


def _is_exponential(node: Node) -> bool:
    if not isinstance(node, Step):
        return False
    base = node.operands[0]
    constant_base = isinstance(base, float) or base == "e"
    return node.function is np.exp or (node.function is np.power and constant_base)


def _depth(text: str) -> int:
    """Return how deeply the brackets of a formula are nested."""
    return max(accumulate((mark == "(") - (mark == ")") for mark in text), default=0)


class Expression:
    """``names`` are as they were written."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[str] = []
        if len(text) >= _MAX_LENGTH:
            raise Refused(
                f"the formula '{text[:40]}…' is too long: it has {len(text)} characters, "
                f"and the limit is {_MAX_LENGTH - 1}; shorten it"
            )
        try:
            plain = _TOKEN.sub(self._numbered, text).strip().replace("^", "**")
            self.root = self._read(ast.parse(plain, mode="eval").body)
        except LhmcError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
            if isinstance(error, RecursionError | MemoryError) or _depth(text) >= _MAX_DEPTH:
                raise Refused(
                    f"the formula '{text[:40]}…' is too long or too deeply nested; shorten it"
                ) from None
            raise LhmcError(
                f"'{text[:60]}' is not arithmetic; write it as in 1-a/(3*b**2)"
            ) from None

    def _numbered(self, token: re.Match) -> str:
        """Python's parser never sees a name, so lambda and q[-1] are names like any other."""
        if not (name := token["quoted"] or token["name"]):
            return token[0]
        if name not in self.names:
            self.names.append(name)
        return f" _{self.names.index(name)} "

    def _read(self, node: ast.expr) -> Node:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if isinstance(node, ast.Name):
            return self.names[int(node.id[1:])]
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            return _applied(type(node.op), self._read(node.left), self._read(node.right))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            operation = ast.Sub if isinstance(node.op, ast.USub) else ast.Add
            return _applied(operation, 0.0, self._read(node.operand))
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            name = re.sub("^arc", "a", re.sub("^ln$", "log", ast.unparse(node.func)))
            if name in (*_FUNCTIONS, *_MOMENTS):
                return _called(name, self._read(node.args[0]))
        written = re.sub(r"\b_(\d+)\b", lambda match: self.names[int(match[1])], ast.unparse(node))
        raise LhmcError(
            f"'{written[:60]}' is not allowed in an expression; use numbers, names, "
            f"+ - * / ** and {', '.join([*_MOMENTS, *_FUNCTIONS])}"
        )

    def columns(self, measured: Sequence[str], fixed: Iterable[str] = ()) -> dict[str, str]:
        """From each of its names that is a column to that column. The rest must be ``fixed``."""
        found = {name: own for name in self.names if (own := _meant(name, measured))}
        if unknown := [n for n in self.names if n not in (*found, *fixed, *_CONSTANTS)]:
            raise LhmcError(
                f"'{self.text}' needs {unknown[0]}, which is not among {', '.join(measured[:12])}"
            )
        if not found:
            raise LhmcError(
                f"'{self.text}' depends on no column; name one of {', '.join(measured[:12])}"
            )
        return found

    def at(self, values: Mapping[str, Any], by: Collection[str] = ()) -> tuple[Any, Gradient]:
        """Its value for these numbers or arrays, and its derivative by each name in ``by``."""
        try:
            with np.errstate(all="ignore"):
                return evaluate(self.root, values, by)
        except RecursionError:
            raise LhmcError(f"'{self.text[:60]}' is nested too deeply; shorten it") from None

    @property
    def constants(self) -> list[str]:
        """pi; and e if it is only raised to powers, since a + bx + … + e x⁴ means no constant."""
        nodes = list(nodes_in(self.root))
        powers = [part for part in nodes if _is_exponential(part) and isinstance(part, Step)]
        bases = [part.operands[0] for part in powers if part.function is np.power]
        eulers = nodes.count("e") == bases.count("e")
        return [name for name in self.names if name == "pi" or (name == "e" and eulers)]

    @property
    def has_means(self) -> bool:
        return any(isinstance(part, _Mean) for part in nodes_in(self.root))

    def linear_among(self, names: Iterable[str]) -> list[str]:
        """As many of these as it is linear in together, taking the first ones first."""
        found: list[str] = []
        for name in names:
            if _degree(self.root, [*found, name]) <= 1:
                found.append(name)
        return found

    def weights(self, rows: Mapping[str, Any]) -> Iterator[np.ndarray]:
        """What its means are reweighted by: exponentials, and factors whose mean is a divisor."""
        nodes = list(nodes_in(self.root))
        steps = [part for part in nodes if isinstance(part, Step)]
        divisors = [part.operands[1] for part in steps if part.function is operator.truediv]
        norms = [part.operand if isinstance(part, _Mean) else part for part in divisors]
        for factors in (_factors(part.operand) for part in nodes if isinstance(part, _Mean)):
            weights = [part for part in factors if _is_exponential(part)]
            if not weights and len(factors) > 1:
                weights = [part for part in norms if part in factors][:1]
            with np.errstate(all="ignore"):
                product = math.prod(evaluate(part, rows, ())[0] for part in weights)
            if np.ndim(product):
                yield np.asarray(product)

    def linearised(
        self,
        rows: Mapping[str, np.ndarray],
        fixed: Mapping[str, float],
        mean: Callable[[np.ndarray], float],
    ) -> tuple[float, dict[object, tuple[float, np.ndarray]]]:
        """The value; and for each mean that it depends on, the derivative and the series.

        The key of a column's own mean is its name.
        """
        series: dict[object, np.ndarray] = dict(rows.items())
        known: dict[int, tuple[Any, Gradient]] = {}  # var visits its operand twice

        def average(values: Any) -> float:
            return mean(values) if np.ndim(values) else values

        def visit(node: Node, by_row: bool) -> tuple[Any, Gradient]:
            if isinstance(node, float):
                return np.float64(node), {}
            if isinstance(node, str):
                if node not in rows:
                    return np.float64((_CONSTANTS | dict(fixed))[node]), {}
                return (rows[node], {}) if by_row else (np.float64(mean(rows[node])), {node: 1.0})
            if id(node) not in known:
                if isinstance(node, _Mean):
                    known[id(node)] = of_mean(node)
                else:
                    known[id(node)] = _chained(node, (visit(own, by_row) for own in node.operands))
            return known[id(node)]

        def of_mean(node: _Mean) -> tuple[Any, Gradient]:
            values, inner = visit(node.operand, True)
            gradient = {key: average(slope) for key, slope in inner.items()}
            if np.ndim(values):
                series[id(node)], gradient[id(node)] = values, 1.0
            return np.float64(average(values)), gradient

        with np.errstate(all="ignore"):
            try:
                value, gradient = visit(self.root, False)
            except RecursionError:
                return math.nan, {}
        if not all(map(math.isfinite, [value, *gradient.values()])):
            return math.nan, {}
        return float(value), {key: (float(slope), series[key]) for key, slope in gradient.items()}
