"""Lanczos's recursion, for a symmetric operator that is known only by its products."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from lhmc_cli.errors import Refused

Operator = Callable[[np.ndarray], np.ndarray]


def dot(x: np.ndarray, y: np.ndarray) -> float:
    """Without BLAS, whose rounding depends on its threads."""
    return float(np.einsum("i,i", x.ravel(), y.ravel()))


def lanczos(
    apply: Operator, start: np.ndarray, most: int
) -> Iterator[tuple[list[float], list[float]]]:
    """The tridiagonal matrix at ever larger sizes: its diagonal, and the entries beside it.

    If the vectors span an invariant space, the last matrix is exact, and is given twice.
    """
    diagonal: list[float] = []
    beside: list[float] = []
    v, before, due = start / math.sqrt(dot(start, start)), np.zeros_like(start), 16
    while len(diagonal) < most:
        w = apply(v) - (beside[-1] if beside else 0) * before
        diagonal.append(dot(v, w))
        w -= diagonal[-1] * v
        size = math.sqrt(dot(w, w))
        if size < 1e-13 * max(map(abs, diagonal[-2:] + beside[-1:])) or not size:
            yield from [(diagonal, beside)] * 2
            return
        if len(diagonal) == due:
            yield diagonal.copy(), beside.copy()
            due += 8 + due // 4
        beside.append(size)
        v, before = w / size, v


def gauss_rule(diagonal: list[float], beside: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for v·f(A)v, with v the unit start."""
    from scipy.linalg import eigh_tridiagonal

    if not beside:
        return np.array(diagonal), np.ones(1)
    nodes, vectors = eigh_tridiagonal(diagonal, beside, lapack_driver="stev")
    return nodes, vectors[0] ** 2


def lowest_eigenvalue(apply: Operator, start: np.ndarray, tolerance: float) -> float:
    from scipy.linalg import eigvalsh_tridiagonal

    before = math.inf
    for diagonal, beside in lanczos(apply, start, 30_000):
        value = diagonal[0]
        if beside:
            [value] = eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
        if abs(before - value) <= tolerance * abs(value) + 1e-15:
            return float(value)
        before = value
    raise Refused("the lowest eigenvalue did not converge; try a larger m, or a number for zeta")
