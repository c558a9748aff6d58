"""The arithmetic of links, as formulas for compiled code.

A link is a tuple of real numbers, each of which is a vector with one link in each lane. The length
of the tuple identifies the group:

======  ==========  ==========================================================================
Length  Group       The numbers
======  ==========  ==========================================================================
1       free field  The real A. The product of two links is their sum, and the inverse is −A.
2       U(1)        (cos θ, sin θ), for the phase cos θ + i sin θ.
4       SU(2)       (a₀, a₁, a₂, a₃), for the matrix a₀ + i a·σ.
2N²     SU(N ≥ 3)   A complex N × N matrix, row by row, each real part before its imaginary part.
======  ==========  ==========================================================================

Sums of links, and elements of the Lie algebra, are held in the same way. N is the number of rows of
a link as a matrix. SU(3) has some short cuts of its own. The groups beyond it are called *large*.

These functions run on symbols while a kernel is being compiled, as ``compiled/formulas.py``
explains, so their branches and loops cost nothing at run time. The order of their operations fixes
the rounding, and with it the series of every seed.
"""

import math
import operator
from collections.abc import Iterable, Sized
from functools import reduce
from typing import Any

from numba.extending import overload

from lhmc_cli.compiled.cache import INLINE_OPTIONS, inline
from lhmc_cli.compiled.formulas import Symbol, VectorTuple, formula, sum_of_products
from lhmc_cli.compiled.matrices import multiply_tuples

# The number of reals in a link of each group.
FREE_SIZE = 1
U1_SIZE = 2
SU2_SIZE = 4
SU3_SIZE = 18

Link = VectorTuple
Complex = tuple[Any, Any]  # the real part and the imaginary part

# The factor that turns the sum of the squares of the numbers of G, in the Lie algebra, into its
# energy. That is −tr G², or half of it where N = 1. For a link that is held as a matrix it is 1.
_ENERGY_FACTOR = {FREE_SIZE: 0.5, U1_SIZE: 0.5, SU2_SIZE: 2.0}


def link_size(link: Sized) -> int:
    """Return the number of reals in a link, which identifies its group.

    The formulas and the updates choose between the groups by this function, so that a link of an
    unknown group cannot fall through to the code of another.

    Parameters
    ----------
    link
        A list of symbols, or the numba type of a tuple.

    Raises
    ------
    ValueError
        If the length is not that of one of these groups.
    """
    size = len(link)
    is_square = size >= SU3_SIZE and size == 2 * math.isqrt(size // 2) ** 2
    if size not in (FREE_SIZE, U1_SIZE, SU2_SIZE) and not is_square:
        raise ValueError(f"the kernels know no gauge group whose links have {size} real numbers")
    return size


def dispatch_by_group(free: Any, spin: Any, su3: Any, large: Any) -> Any:
    """Return a function for compiled code that calls the implementation for the right group.

    Its first argument is a link, whose length identifies the group. ``spin`` serves both U(1) and
    SU(2), and ``large`` serves SU(N) from N = 4. The choice is made during compilation, which fails
    for a link of any other length.
    """
    implementations = {FREE_SIZE: free, U1_SIZE: spin, SU2_SIZE: spin, SU3_SIZE: su3}

    def stub(*arguments: Any) -> Any:
        raise NotImplementedError("compiled only")

    def choose(*argument_types: Any) -> Any:
        implementation = implementations.get(link_size(argument_types[0]), large)
        return lambda *arguments: implementation(*arguments)

    overload(stub, jit_options=INLINE_OPTIONS, strict=False)(choose)
    return stub


# Complex numbers and matrices.


def _is_matrix(link: Link) -> bool:
    """Return whether a link is held as a whole complex matrix."""
    return link_size(link) >= SU3_SIZE


def _row_count(matrix: Link) -> int:
    """Return the N of a link that is held as a matrix."""
    return math.isqrt(len(matrix) // 2)


def diagonal_positions(matrix: Link) -> range:
    """Return where the real parts of a matrix's diagonal lie. Each imaginary part comes next."""
    return range(0, len(matrix), 2 * (_row_count(matrix) + 1))


def _trace(matrix: Link) -> Complex:
    """Return the real and the imaginary part of the trace."""
    real, imaginary = (
        reduce(operator.add, [matrix[k + part] for k in diagonal_positions(matrix)])
        for part in (0, 1)
    )
    return real, imaginary


def complex_sum_of_products(pairs: Iterable[tuple[Complex, Complex]]) -> Complex:
    """Return Σ z·w over pairs (z, w) of complex numbers."""
    pairs = list(pairs)
    real_part = sum_of_products(
        factors for (a, b), (c, d) in pairs for factors in [(a, c), (-b, d)]
    )
    imaginary_part = sum_of_products(
        factors for (a, b), (c, d) in pairs for factors in [(a, d), (b, c)]
    )
    return real_part, imaginary_part


def _conjugate(z: Complex) -> Complex:
    """Return the complex conjugate."""
    return z[0], -z[1]


def to_complex(numbers: VectorTuple) -> list[Complex]:
    """Pair up alternating real and imaginary parts into complex numbers."""
    return list(zip(numbers[::2], numbers[1::2], strict=True))


def _to_rows(U: Link) -> list[list[Complex]]:
    """Convert the numbers of an N × N matrix to N rows of N complex numbers."""
    row_size = 2 * _row_count(U)
    return [to_complex(U[start : start + row_size]) for start in range(0, len(U), row_size)]


def _flatten(rows: Iterable[Iterable[Complex]]) -> list:
    """Convert rows of complex numbers to one list of real and imaginary parts."""
    return [number for row in rows for z in row for number in z]


def _multiply_rows_by_columns(rows: Iterable[Any], columns: list[Any]) -> list[list[Complex]]:
    """Return the rows of a product of complex matrices, from one's rows and the other's columns."""
    return [
        [complex_sum_of_products(zip(row, column, strict=True)) for column in columns]
        for row in rows
    ]


def _with_third_row(a: list[Complex], b: list[Complex]) -> list:
    """Return the SU(3) link whose first two rows are a and b.

    The third row is the complex conjugate of their cross product.
    """
    minus_a = [(-z[0], -z[1]) for z in a]
    third_row = []
    for j in range(3):
        cross = complex_sum_of_products([(a[j - 2], b[j - 1]), (minus_a[j - 1], b[j - 2])])
        third_row.append(_conjugate(cross))
    return _flatten([a, b, third_row])


# Products. One formula cannot call another, so those that are needed here have a plain version too.


def _quaternion_product(A: Link, B: Link) -> list:
    """Return (a₀ + i a·σ)(b₀ + i b·σ) = a₀b₀ − a·b + i (a₀ b + b₀ a − a × b)·σ."""
    vector_part = [
        sum_of_products([(A[0], B[i]), (A[i], B[0]), (-A[j], B[k]), (A[k], B[j])])
        for i, j, k in [(1, 2, 3), (2, 3, 1), (3, 1, 2)]
    ]
    scalar_part = sum_of_products([(A[0], B[0]), (-A[1], B[1]), (-A[2], B[2]), (-A[3], B[3])])
    return [scalar_part, *vector_part]


def multiply_symbols(A: Link, B: Link) -> list:
    """Return the product AB. The factors need not lie in the group: either may be a sum of links.

    For the free field the result is A + B.
    """
    size = link_size(A)
    if size == FREE_SIZE:
        return [A[0] + B[0]]
    if size == U1_SIZE:
        return list(complex_sum_of_products([((A[0], A[1]), (B[0], B[1]))]))
    if size == SU2_SIZE:
        return _quaternion_product(A, B)
    columns_of_B = list(zip(*_to_rows(B), strict=True))
    return _flatten(_multiply_rows_by_columns(_to_rows(A), columns_of_B))


def _product(function: Any, large: Any = multiply_tuples) -> Any:
    """Make a formula of a product, except that a large group multiplies its matrices in a loop."""
    small = formula(function)
    return dispatch_by_group(small, small, small, large)


matrix_product = _product(multiply_symbols)


@_product
def group_product(A: Link, B: Link) -> list:
    """Return the product AB of two elements of the group.

    In SU(3) this is cheaper than ``matrix_product``, because the first two rows fix the third. The
    compiler drops the instructions for the row that is not used.
    """
    product = multiply_symbols(A, B)
    if link_size(A) != SU3_SIZE:
        return product
    first_row, second_row, _ = _to_rows(product)
    return _with_third_row(first_row, second_row)


def _dagger(U: Link) -> list:
    """Return the Hermitian conjugate U†, which for an element of the group is its inverse."""
    size = link_size(U)
    if size == FREE_SIZE:
        return [-U[0]]
    if _is_matrix(U):
        columns = zip(*_to_rows(U), strict=True)
        return _flatten(map(_conjugate, column) for column in columns)
    return [U[0], *(-number for number in U[1:])]


dagger = formula(_dagger)


def _plaquettes_starting_with(U: Link, staples: Link, n_staples: Any) -> list:
    """Return the sum of the plaquettes U × staple, from the sum of their staples.

    Only the free field needs ``n_staples``: its product is a sum, so U enters once for each staple.
    A staple that was subtracted counts as −1.
    """
    if link_size(U) == FREE_SIZE:
        return [U[0].fma(n_staples, staples[0])]
    return multiply_symbols(U, staples)


@inline
def _large_plaquettes(U: Link, staples: Link, n_staples: Any) -> Link:
    """Return the sum of the plaquettes U × staple in a large group."""
    return multiply_tuples(U, staples)


plaquettes_starting_with = _product(_plaquettes_starting_with, _large_plaquettes)


@_product
def plaquettes_ending_with(staples: Link, U: Link) -> list:
    """Return the sum of the plaquettes staple × U, where half of the staples were subtracted.

    In the free field U then cancels.
    """
    if link_size(U) == FREE_SIZE:
        return list(staples)
    return multiply_symbols(staples, U)


# Links as vectors of real numbers. These formulas take tuples of any length.


@formula
def add(A: Link, B: Link) -> list:
    """Return A + B."""
    return [a + b for a, b in zip(A, B, strict=True)]


@formula
def add_scaled(A: Link, factor: Any, B: Link) -> list:
    """Return A + factor × B, with a single rounding in each number."""
    return [b.fma(factor, a) for a, b in zip(A, B, strict=True)]


@formula
def scale(A: Link, factor: Any) -> list:
    """Return factor × A. With a factor of 1, this turns a tuple of floats into one of vectors."""
    return [number * factor for number in A]


@formula
def add_to_first_component(A: Link, amount: Any) -> list:
    """Return A with ``amount`` added to its first number."""
    return [A[0] + amount, *A[1:]]


@formula
def add_to_diagonal(matrix: Link, amount: Any) -> list:
    """Return a link that is held as a matrix, plus ``amount`` times the unit matrix."""
    diagonal = diagonal_positions(matrix)
    return [number + amount if k in diagonal else number for k, number in enumerate(matrix)]


@formula
def zero_link(like: Link) -> list:
    """Return as many vectors of zeros as ``like`` has numbers."""
    return [0.0] * len(like)


@formula
def dot(A: Link, B: Link) -> Symbol:
    """Return the scalar product of A and B as vectors of real numbers."""
    return sum_of_products(zip(A, B, strict=True))


# Traces.


@formula
def loop_action(U: Link) -> Symbol:
    """Return 1 − Re tr U/N for a closed loop U. For the free field, return its limit U²/2."""
    size = link_size(U)
    if size == FREE_SIZE:
        return U[0] * U[0] * 0.5
    if _is_matrix(U):
        return _trace(U)[0].fma(-1 / _row_count(U), 1)
    return -U[0] + 1


@formula
def action_of_two_paths(A: Link, B: Link) -> Symbol:
    """Return ``loop_action`` of AB†, without the rest of that product."""
    if link_size(A) == FREE_SIZE:
        flux = A[0] - B[0]
        return flux * flux * 0.5
    overlap = sum_of_products(zip(A, B, strict=True))
    return overlap.fma(-1 / _row_count(A) if _is_matrix(A) else -1, 1)


@formula
def imaginary_trace(U: Link) -> Symbol:
    """Return Im tr U/N, which is 0 for SU(2) and is taken as 0 for the free field."""
    size = link_size(U)
    if _is_matrix(U):
        return _trace(U)[1] * (1 / _row_count(U))
    if size == U1_SIZE:
        return U[1]
    return U[0] * 0


# Projection onto the group.


def _renormalise(numbers: VectorTuple) -> list:
    """Scale a vector x, whose length is already near 1, to length 1.

    The factor (3 − |x|²)/2 is one step of Newton's method for 1/|x|. That is enough to keep
    rounding errors from adding up.
    """
    norm_squared = sum_of_products(zip(numbers, numbers, strict=True))
    factor = norm_squared.fma(-0.5, 1.5)
    return [number * factor for number in numbers]


def _without_overlap(row: list[Complex], unit_row: list[Complex]) -> list[Complex]:
    """Return the part of a row that is orthogonal to another, whose length is 1."""
    overlap_re, overlap_im = complex_sum_of_products(
        zip(map(_conjugate, unit_row), row, strict=True)
    )
    return [
        (
            sum_of_products([(-overlap_re, a), (overlap_im, b)], start=c),
            sum_of_products([(-overlap_re, b), (-overlap_im, a)], start=d),
        )
        for (a, b), (c, d) in zip(unit_row, row, strict=True)
    ]


@formula
def reunitarise(U: Link) -> list:
    """Bring a link back into the group, from which it may differ only by rounding errors.

    For a matrix this is the method of Gram and Schmidt. In SU(3) the first two rows fix the third.
    In a large group the phase of the determinant is left as it is. Nothing amplifies or biases its
    rounding errors, so they add up to only about 1e-12 in ten million sweeps.
    """
    size = link_size(U)
    if size == FREE_SIZE:
        return list(U)
    if not _is_matrix(U):
        return _renormalise(U)
    unit_rows: list[list[Complex]] = []
    for row in _to_rows(U)[: 2 if size == SU3_SIZE else None]:
        orthogonal_row = reduce(_without_overlap, unit_rows, row)
        unit_rows.append(to_complex(_renormalise(_flatten([orthogonal_row]))))
    return _with_third_row(*unit_rows) if size == SU3_SIZE else _flatten(unit_rows)


# The Lie algebra.


@formula
def algebra_part(M: Link) -> list:
    """Project M onto the Lie algebra: return its antihermitian part, made traceless for N > 1."""
    size = link_size(M)
    if size == FREE_SIZE:
        return list(M)
    if not _is_matrix(M):
        return [0.0, *M[1:]]
    projected: list = [(a - b) * 0.5 for a, b in zip(M, _dagger(M), strict=True)]
    mean_diagonal_im = _trace(M)[1] * (1 / _row_count(M))
    for k in diagonal_positions(M):
        projected[k] = 0.0
        projected[k + 1] = M[k + 1] - mean_diagonal_im
    return projected


@formula
def compact_algebra(X: Link) -> list:
    """Return the numbers that fix an element of the Lie algebra, which for a matrix are half.

    For each entry of a matrix in turn, that is the real part above the diagonal, and elsewhere the
    imaginary part.
    """
    if link_size(X) == FREE_SIZE:
        return list(X)
    if not _is_matrix(X):
        return list(X[1:])
    return [
        real if i < j else imaginary
        for i, row in enumerate(_to_rows(X))
        for j, (real, imaginary) in enumerate(row)
    ]


@formula
def expand_algebra(numbers: VectorTuple, like: Link) -> list:
    """Undo ``compact_algebra``, for the group of the link ``like``."""
    if link_size(like) == FREE_SIZE:
        return list(numbers)
    if not _is_matrix(like):
        return [0.0, *numbers]
    N = _row_count(like)

    def entry(i: int, j: int) -> Complex:
        here, transposed = numbers[i * N + j], numbers[j * N + i]
        if i == j:
            return 0.0, here
        return (here, transposed) if i < j else (-transposed, here)

    return _flatten([entry(i, j) for j in range(N)] for i in range(N))


@formula
def algebra_dot(G: Link, H: Link) -> Symbol:
    """Return −tr GH for two elements of the Lie algebra, or half of that where N = 1."""
    return sum_of_products(zip(G, H, strict=True)) * _ENERGY_FACTOR.get(link_size(G), 1.0)


# The SU(2) subgroups of SU(N). An element R is an SU(2) link, which acts on two rows i and j.


def _subgroup_field(block: VectorTuple) -> list:
    """Return the four numbers h for which Re tr RW = R·h, up to a term that does not depend on R.

    ``block`` holds the entries ii, ij, ji and jj of the matrix W, as eight real numbers.
    """
    a, b, c, d = to_complex(block)
    return [a[0] + d[0], -(b[1] + c[1]), c[0] - b[0], d[1] - a[1]]


subgroup_field = formula(_subgroup_field)


def _rotate_columns(R: Link, columns: list[Any]) -> list[list[Complex]]:
    """Return the two rows of R times a matrix, whose columns have two entries each."""
    rows_of_R = [
        [(R[0], R[3]), (R[2], R[1])],
        [(-R[2], R[1]), (R[0], -R[3])],
    ]
    return _multiply_rows_by_columns(rows_of_R, columns)


@formula
def rotate_column(R: Link, column: VectorTuple) -> list:
    """Return R times two complex numbers, which are given as four real ones."""
    return _flatten(_rotate_columns(R, [to_complex(column)]))


def make_subgroup_formulas(i: int, j: int) -> tuple[Any, Any]:
    """Make the two formulas with which an update works on a whole matrix W, in one subgroup.

    Parameters
    ----------
    i, j
        The two rows of the subgroup.

    Returns
    -------
    local_field
        The formula that takes W to its ``subgroup_field``.
    rotate
        The formula that takes R and W to the product RW.
    """

    def local_field(W: Link) -> list:
        rows = _to_rows(W)
        return _subgroup_field(_flatten([[rows[i][i], rows[i][j], rows[j][i], rows[j][j]]]))

    def rotate(R: Link, W: Link) -> list:
        rows = _to_rows(W)
        rows[i], rows[j] = _rotate_columns(R, list(zip(rows[i], rows[j], strict=True)))
        return _flatten(rows)

    return formula(local_field), formula(rotate)
