"""The exponential map, from a small element X of the Lie algebra to the group.

Its Taylor series is summed by Horner's rule, E ← 1 + XE/n for n from ``_TAYLOR_ORDER`` down to 1.
Up to SU(3), the theorem of Cayley and Hamilton reduces that to a recurrence on a few numbers.
"""

import math

from lhmc_cli.compiled.cache import inline
from lhmc_cli.compiled.formulas import Symbol, formula, sum_of_products
from lhmc_cli.simulate.kernels.gauge.algebra import (
    Link,
    add,
    add_scaled,
    add_to_diagonal,
    complex_sum_of_products,
    diagonal_positions,
    dispatch_by_group,
    matrix_product,
    multiply_symbols,
    scale,
    to_complex,
)

# The highest power in the series, whose argument is small. It must be a multiple of 3.
_TAYLOR_ORDER = 12
_INVERSE_FACTORIALS = tuple(1 / math.factorial(n) for n in range(_TAYLOR_ORDER + 1))


@inline
def _exponential_free(X: Link) -> Link:
    """Return X, since the free field's group is its own algebra."""
    return X


def _polynomial(coefficients: tuple[float, ...], x: Symbol) -> Symbol:
    """Evaluate a polynomial by Horner's rule. The constant term comes first."""
    total = x.fma(coefficients[-1], coefficients[-2])
    for coefficient in reversed(coefficients[:-2]):
        total = total.fma(x, coefficient)
    return total


@formula
def _exponential_u1_su2(X: Link) -> list:
    """Return exp X in U(1) or SU(2).

    There X² = −|X|², where |X|² is the sum of the squares of the numbers. So exp X is the sum
    even + odd × X, whose two real coefficients are series in X².
    """
    X2 = -sum_of_products(zip(X, X, strict=True))
    even, odd = (_polynomial(_INVERSE_FACTORIALS[parity::2], X2) for parity in (0, 1))
    return [even, *(number * odd for number in X[1:])]


@formula
def _exponential_su3(X: Link) -> list:
    """Return exp X in SU(3).

    X is traceless and antihermitian, so X³ = ½ tr(X²) X + det X, where det X = tr(X³)/3 is
    imaginary. So each partial sum in Horner's rule is E = c₀ + c₁X + c₂X², with three complex
    coefficients.
    """
    norm_squared = sum_of_products(zip(X, X, strict=True))
    X2 = multiply_symbols(X, X)
    half_trace_X2 = norm_squared * -0.5
    # Im tr X³ is the sum over the entries of Re X² Im X − Im X² Re X.
    positive_terms = zip(X2[::2], X[1::2], strict=True)
    negative_terms = zip([-number for number in X2[1::2]], X[::2], strict=True)
    det_im = sum_of_products([*positive_terms, *negative_terms]) * (1 / 3)

    c0 = (norm_squared * 0 + 1, norm_squared * 0)  # the product with 0 makes a symbol of a constant
    c1 = (norm_squared * 0,) * 2
    c2 = (norm_squared * 0,) * 2
    for n in range(_TAYLOR_ORDER, 0, -1):
        c0, c1, c2 = (
            ((c2[1] * det_im).fma(-1 / n, 1), c2[0] * det_im * (1 / n)),
            (c2[0].fma(half_trace_X2, c0[0]) * (1 / n), c2[1].fma(half_trace_X2, c0[1]) * (1 / n)),
            (c1[0] * (1 / n), c1[1] * (1 / n)),
        )

    exp_X: list = []
    for entry_of_X, entry_of_X2 in zip(to_complex(X), to_complex(X2), strict=True):
        exp_X.extend(complex_sum_of_products([(c1, entry_of_X), (c2, entry_of_X2)]))
    for k in diagonal_positions(X):
        exp_X[k] = exp_X[k] + c0[0]
        exp_X[k + 1] = exp_X[k + 1] + c0[1]
    return exp_X


@inline
def _exponential_large(X: Link) -> Link:
    """Return exp X in any SU(N), by Horner's rule in X³. That takes only five products."""
    X2 = matrix_product(X, X)
    X3 = matrix_product(X2, X)
    total = scale(X3, _INVERSE_FACTORIALS[_TAYLOR_ORDER])
    for power in range(_TAYLOR_ORDER - 3, -1, -3):
        terms = add_scaled(
            scale(X, _INVERSE_FACTORIALS[power + 1]), _INVERSE_FACTORIALS[power + 2], X2
        )
        total = add(total, add_to_diagonal(terms, _INVERSE_FACTORIALS[power]))
        if power:
            total = matrix_product(X3, total)
    return total


# exponential(X) returns the element exp X of the group.
exponential = dispatch_by_group(
    _exponential_free, _exponential_u1_su2, _exponential_su3, _exponential_large
)
