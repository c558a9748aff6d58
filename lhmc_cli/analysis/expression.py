"""Arithmetic on named numbers, with its gradient. It is parsed, and never run as code."""

import ast
import math
import operator
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from lhmc_cli.errors import LhmcError

_MAX_LENGTH = 2000
_CONSTANTS = {"pi": math.pi, "e": math.e}
# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "log2": (math.log2, lambda x: 1 / (x * math.log(2))),
    "log10": (math.log10, lambda x: 1 / (x * math.log(10))),
    "abs": (abs, lambda x: math.copysign(1, x)),
    "sin": (math.sin, math.cos),
    "cos": (math.cos, lambda x: -math.sin(x)),
    "tan": (math.tan, lambda x: math.cos(x) ** -2),
    "asin": (math.asin, lambda x: 1 / math.sqrt(1 - x * x)),
    "acos": (math.acos, lambda x: -1 / math.sqrt(1 - x * x)),
    "atan": (math.atan, lambda x: 1 / (1 + x * x)),
    "sinh": (math.sinh, math.cosh),
    "cosh": (math.cosh, math.sinh),
    "tanh": (math.tanh, lambda x: 1 - math.tanh(x) ** 2),
    "asinh": (math.asinh, lambda x: 1 / math.sqrt(x * x + 1)),
    "acosh": (math.acosh, lambda x: 1 / math.sqrt(x * x - 1)),
    "atanh": (math.atanh, lambda x: 1 / (1 - x * x)),
}
# Each operator with its derivatives by the left and by the right operand.
_OPERATORS: dict[type, tuple[Callable[[float, float], float], ...]] = {
    ast.Add: (operator.add, lambda a, b: 1, lambda a, b: 1),
    ast.Sub: (operator.sub, lambda a, b: 1, lambda a, b: -1),
    ast.Mult: (operator.mul, lambda a, b: b, lambda a, b: a),
    ast.Div: (operator.truediv, lambda a, b: 1 / b, lambda a, b: -a / b / b),
    ast.Pow: (
        math.pow,
        lambda a, b: b * math.pow(a, b - 1),
        lambda a, b: math.pow(a, b) * math.log(a),
    ),
}


def identifier(name: str) -> str:
    """How a column is written in an expression: abs-mag as abs_mag, and theta[1] as theta_1."""
    return re.sub(r"\W+", "_", name).strip("_") if not name.isidentifier() else name


class _Step(NamedTuple):
    """A function of earlier steps, with its derivative by each."""

    function: Callable[..., float]
    slopes: Sequence[Callable[..., float]]
    operands: list["_Step | str | float"]


class Expression:
    def __init__(self, text: str) -> None:
        self.text = text
        self.names: dict[str, None] = {}
        try:
            tree = ast.parse(
                text.strip().replace("^", "**") if len(text) < _MAX_LENGTH else "", mode="eval"
            )
            self.root = self._read(tree.body)
        except LhmcError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise LhmcError(
                f"'{text[:60]}' is not arithmetic; write it as in 1-a/(3*b**2)"
            ) from None

    def _read(self, node: ast.expr) -> _Step | str | float:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return float(node.value)
        if isinstance(node, ast.BinOp) and type(node.op) in _OPERATORS:
            function, *slopes = _OPERATORS[type(node.op)]
            return _Step(function, slopes, [self._read(node.left), self._read(node.right)])
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd | ast.USub):
            return self._read(
                ast.BinOp(
                    ast.Constant(0),
                    ast.Sub() if isinstance(node.op, ast.USub) else ast.Add(),
                    node.operand,
                )
            )
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            name = re.sub("^arc", "a", re.sub("^ln$", "log", ast.unparse(node.func)))
            if name in _FUNCTIONS:
                return _Step(_FUNCTIONS[name][0], _FUNCTIONS[name][1:], [self._read(node.args[0])])
        if re.fullmatch(r"\w+(\.\w+|\[[\w, ]+\])*", ast.unparse(node)):
            self.names[name := identifier(ast.unparse(node))] = None
            return name
        raise LhmcError(
            f"'{ast.unparse(node)[:60]}' is not allowed in an expression; use numbers, names, "
            f"+ - * / ** and {', '.join(_FUNCTIONS)}"
        )

    def at(
        self, means: Mapping[str, float], fixed: Mapping[str, float]
    ) -> tuple[float, dict[str, float]]:
        """The value, and the derivative by each of the means that it depends on."""
        fixed = _CONSTANTS | dict(fixed)

        def visit(step: _Step | str | float) -> tuple[float, dict[str, float]]:
            if isinstance(step, str):
                return (means[step], {step: 1.0}) if step in means else (fixed[step], {})
            if not isinstance(step, _Step):
                return step, {}
            values, inner = zip(*map(visit, step.operands), strict=True)
            gradient: dict[str, float] = defaultdict(float)
            for slope, own in zip(step.slopes, inner, strict=True):
                for name, derivative in own.items():
                    gradient[name] += slope(*values) * derivative
            return step.function(*values), gradient

        try:
            value, gradient = visit(self.root)
        except (ArithmeticError, ValueError, RecursionError):
            return math.nan, {}
        return (
            (value, gradient)
            if all(map(math.isfinite, [value, *gradient.values()]))
            else (math.nan, {})
        )

    def check(self, measured: Sequence[str], fixed: Iterable[str] = ()) -> None:
        if unknown := [n for n in self.names if n not in (*measured, *fixed, *_CONSTANTS)]:
            raise LhmcError(
                f"'{self.text}' needs {unknown[0]}, which is not among {', '.join(measured[:12])}"
            )
        if not set(self.names) & set(measured):
            raise LhmcError(
                f"'{self.text}' depends on no column; name one of {', '.join(measured[:12])}"
            )
