"""Vectors of eight float64 or uint64 for numba, which compile to LLVM's own vector types.

Left to itself, the compiler stops at vectors of 256 bits and cannot vectorise a recurrence. Code
that is written with explicit vectors becomes AVX-512, AVX2 or NEON, and rounds the same on each.

Each of a vector's numbers is in a *lane*. The arithmetic operators work lane by lane, and a scalar
operand is broadcast to every lane. Vectors of floats have + − * /, and vectors of uint64 have + − *
and the bitwise operators. A *wide* vector has 16 or 32 lanes. A *mask* is an integer whose bit i
stands for lane i.

Loads and stores take a *flat position*, which counts elements from the start of a contiguous array
of any shape. Nothing checks the bounds, and a negative position lies before the array: it does not
count from the end.

Apart from ``aligned_zeros`` and ``make_shuffle``, the functions here can be called only from
compiled code. Most are numba intrinsics, which ``codegen.py`` explains. Their docstrings describe
the call as a kernel makes it, which is without the first parameter, ``typing_context``.
"""

import operator
from functools import reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from lhmc_cli.compiled.cache import INLINE_OPTIONS
from lhmc_cli.compiled.codegen import (
    INT32,
    SECOND_CACHE,
    Vector,
    branch_on_full_mask,
    call_llvm,
    convert,
    extract_lanes,
    lanewise,
    memory_access,
    pick_lanes,
    prefetch_hint,
    select_lanes,
)

LANES = 8  # in an ordinary vector, which is 64 bytes, or one cache line

# The layout of a float64, and the bit patterns of three numbers.
_MANTISSA_BITS = 52
_MANTISSA_MASK = (1 << _MANTISSA_BITS) - 1
_EXPONENT_BIAS = 1023
BITS_OF_ONE = 0x3FF0000000000000  # 1.0
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD  # √½
_BITS_OF_TWO_TO_52 = 0x4330000000000000  # 2^52

# Aliases for annotations. A vector is annotated as the number in each of its lanes, since it has
# the same arithmetic.
Real = float  # a float, or a vector of them
Word = int  # a vector of uint64
Mask = int  # a bit for each lane

# Widens an integer from a table, so that the functions that take it are compiled for one type.
to_int64: Any = np.int64

# The numba types of the vectors.
REAL_VECTOR = Vector(types.float64, ir.DoubleType(), LANES)
WORD_VECTOR = Vector(types.uint64, ir.IntType(64), LANES)
HALF_VECTOR = Vector(types.float64, ir.DoubleType(), LANES // 2)
# A wide vector fills several registers at once, which keeps the processor busy in arithmetic whose
# every step waits for the last.
_REAL_VECTOR_BY_LANES = {
    n_lanes: Vector(types.float64, ir.DoubleType(), n_lanes)
    for n_lanes in (LANES, 2 * LANES, 4 * LANES)
}
WIDEST_VECTOR = _REAL_VECTOR_BY_LANES[4 * LANES]


def aligned_zeros(*shape: int) -> np.ndarray:
    """Allocate an array of zeros that starts on a cache line, with padding on either side.

    Parameters
    ----------
    *shape
        The extents of the array.

    Returns
    -------
    numpy.ndarray
        A contiguous array of float64. Before and after it lie at least as many zeros as the widest
        vector has lanes, so a load may overhang either end.
    """
    size = int(np.prod(shape))
    padding = 4 * LANES
    buffer = np.zeros(size + 2 * padding + LANES)
    floats_to_cache_line = (-buffer.ctypes.data // 8) % LANES
    start = padding + floats_to_cache_line
    return buffer[start : start + size].reshape(shape)


# Arithmetic.


def _define_operator(python_operator: Any, real_instruction: str, word_instruction: str) -> None:
    """Make a binary operator work on vectors, by the IRBuilder methods that have these names."""

    @intrinsic
    def apply(typing_context: Any, a: Any, b: Any) -> Any:
        instruction = word_instruction if WORD_VECTOR in (a, b) else real_instruction
        return lanewise(None, (a, b), lambda builder, x, y: getattr(builder, instruction)(x, y))

    @overload(python_operator, jit_options=INLINE_OPTIONS)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: apply(a, b)
        return None


# An empty name means that the operator is not defined for that kind of vector.
for _python_operator, _real_instruction, _word_instruction in [
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", ""),
    (operator.and_, "", "and_"),
    (operator.or_, "", "or_"),
    (operator.xor, "", "xor"),
    (operator.lshift, "", "shl"),
    (operator.rshift, "", "lshr"),
]:
    _define_operator(_python_operator, _real_instruction, _word_instruction)


@overload(operator.neg, jit_options=INLINE_OPTIONS)
def _negate(a):  # type: ignore[no-untyped-def]
    """Define −a for a vector as −1 × a. Unlike 0 − a, that folds into an fma that follows."""
    if isinstance(a, Vector):
        return lambda a: -1.0 * a
    return None


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c with a single rounding, for any mixture of vectors and scalars."""
    return lanewise(None, (a, b, c), lambda builder, x, y, z: call_llvm(builder, "fma", x, y, z))


@intrinsic
def sqrt(typing_context: Any, a: Any) -> Any:
    """Return the square root of a float, or of each lane of a vector."""
    return lanewise(None, (a,), lambda builder, x: call_llvm(builder, "sqrt", x))


@intrinsic
def floor(typing_context: Any, a: Any) -> Any:
    """Round a float, or each lane of a vector, down to a whole number, which is still a float."""
    return lanewise(None, (a,), lambda builder, x: call_llvm(builder, "floor", x))


@intrinsic
def exp(typing_context: Any, a: Any) -> Any:
    """Return the exponential of a float, or of each lane of a vector.

    This calls the C library for one lane after another. So it is slow, and does not give the same
    bits on every machine.
    """
    return lanewise(None, (a,), lambda builder, x: call_llvm(builder, "exp", x))


@intrinsic
def split_float(typing_context: Any, a: Any) -> Any:
    """Split a number into a power of two and a factor near 1.

    Parameters
    ----------
    a
        A float or a vector of floats, not below 0.

    Returns
    -------
    k, f
        The whole number k and the factor f in [√½, √2) for which a = 2^k f. Both have the type of
        ``a``. Zero is taken for 2^−1023.
    """
    return_type = types.UniTuple(a, 2)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real = values[0].type
        word = ir.IntType(64)
        if isinstance(a, Vector):
            word = ir.VectorType(word, real.count)
        # With this offset the exponent field steps up where f reaches √2, and not where it is 2.
        bits = builder.add(builder.bitcast(values[0], word), word(BITS_OF_ONE - _BITS_OF_ROOT_HALF))
        biased_k = builder.lshr(bits, word(_MANTISSA_BITS))
        # An integer n in the mantissa of 2^52 makes the float 2^52 + n.
        offset_k = builder.bitcast(builder.or_(biased_k, word(_BITS_OF_TWO_TO_52)), real)
        mantissa = builder.and_(bits, word(_MANTISSA_MASK))
        bits_of_f = builder.add(mantissa, word(_BITS_OF_ROOT_HALF))
        k = builder.fsub(offset_k, real(2.0**_MANTISSA_BITS + _EXPONENT_BIAS))
        f = builder.bitcast(bits_of_f, real)
        return context.make_tuple(builder, return_type, (k, f))

    return return_type(a), codegen


# Comparisons. Each is false in a lane that holds a NaN.


@intrinsic
def any_less(typing_context: Any, a: Any, b: Any) -> Any:
    """Return whether a < b in at least one lane. Either operand, or both, may be a scalar."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        is_less = builder.fcmp_ordered("<", x, y)
        mask_type = ir.IntType(getattr(x.type, "count", 1))
        return builder.icmp_unsigned("!=", builder.bitcast(is_less, mask_type), mask_type(0))

    return lanewise(types.boolean, (a, b), emit)


@intrinsic
def less_mask(typing_context: Any, a: Any, b: Any) -> Any:
    """Return the mask of the lanes in which a < b, as an int64. One operand may be a scalar."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        mask = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(x.type.count))
        return builder.zext(mask, ir.IntType(64))

    return lanewise(types.int64, (a, b), emit)


@intrinsic
def where_less(typing_context: Any, a: Any, b: Any, if_less: Any, otherwise: Any) -> Any:
    """Return ``if_less`` in the lanes where a < b, and ``otherwise`` in the rest.

    Any of the operands may be a scalar. If all of them are, then so is the result.
    """

    def emit(builder: Any, x: Any, y: Any, if_true: Any, if_false: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), if_true, if_false)

    return lanewise(None, (a, b, if_less, otherwise), emit)


@intrinsic
def keep_lanes(typing_context: Any, vector: Any, mask: Any) -> Any:
    """Return a vector with zeros in the lanes that a mask leaves out."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lowest_bits = builder.trunc(values[1], ir.IntType(vector.llvm.count))
        return select_lanes(builder, lowest_bits, values[0], vector.llvm(None))

    return vector(vector, types.int64), codegen


@intrinsic
def popcount(typing_context: Any, mask: Any) -> Any:
    """Return the number of bits that are set in a mask."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ctpop(values[0])

    return types.int64(types.int64), codegen


# Making vectors, and taking them apart.


@intrinsic
def broadcast(typing_context: Any, scalar: Any) -> Any:
    """Return a vector of floats that has this number in each of its eight lanes."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return convert(context, builder, values[0], scalar, REAL_VECTOR)

    return REAL_VECTOR(scalar), codegen


@intrinsic
def zero_like(typing_context: Any, a: Any) -> Any:
    """Return a vector of zeros with the type of ``a``, or 0.0 if ``a`` is a scalar."""
    return lanewise(None, (a,), lambda builder, x: ir.Constant(x.type, None))


@intrinsic
def lane_indices(typing_context: Any) -> Any:
    """Return the vector (0.0, 1.0, …, 7.0), in which each lane holds its own number."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return ir.Constant(REAL_VECTOR.llvm, [float(lane) for lane in range(LANES)])

    return REAL_VECTOR(), codegen


@intrinsic
def reinterpret(typing_context: Any, a: Any) -> Any:
    """Return the bits of a vector of eight floats as a vector of uint64, or the reverse."""
    other_type = WORD_VECTOR if a == REAL_VECTOR else REAL_VECTOR
    return lanewise(other_type, (a,), lambda builder, x: builder.bitcast(x, other_type.llvm))


@intrinsic
def extract_first_lane(typing_context: Any, vector: Any) -> Any:
    """Return lane 0 of a vector, as a scalar."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], INT32(0))

    return vector.scalar(vector), codegen


@intrinsic
def lane_sum(typing_context: Any, a: Any) -> Any:
    """Return the sum of a vector's lanes, added in order from lane 0. A scalar is its own sum."""

    def emit(builder: Any, x: Any) -> Any:
        return reduce(builder.fadd, extract_lanes(builder, x))

    return lanewise(types.float64, (a,), emit)


def make_shuffle(*lanes: int) -> Any:
    """Make a function, for compiled code, that rearranges the lanes of two vectors into one.

    Parameters
    ----------
    *lanes
        The source of each of the eight lanes of the result. The numbers 0 to 7 are the lanes of the
        first vector, and 8 to 15 are those of the second.

    Returns
    -------
    intrinsic
        A function of the two vectors.
    """

    @intrinsic
    def pick(typing_context: Any, a: Any, b: Any) -> Any:
        return lanewise(None, (a, b), lambda builder, x, y: pick_lanes(builder, x, y, list(lanes)))

    return pick


# Loads and stores. In each of them ``index`` is a flat position in ``array``.


def _vector_type_for(array_type: Any) -> Vector:
    """Return the type of a vector of eight elements from an array of float64 or of uint64."""
    return REAL_VECTOR if array_type.dtype == types.float64 else WORD_VECTOR


@intrinsic
def load(typing_context: Any, array: Any, index: Any) -> Any:
    """Return the vector of the eight float64 or uint64 that start at flat position ``index``."""
    return memory_access(array, index, _vector_type_for(array))


@intrinsic
def store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or eight copies of a scalar, starting at flat position ``index``."""
    return memory_access(array, index, _vector_type_for(array), value_type=value)


@intrinsic
def load_like(typing_context: Any, array: Any, index: Any, like: Any) -> Any:
    """Return a scalar or a vector of the same type as ``like``, from flat position ``index``."""
    _, codegen = memory_access(array, index, like)
    return like(array, index, like), codegen


@intrinsic
def store_like(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a scalar, or a vector of any width, starting at flat position ``index``."""
    return memory_access(array, index, value, value_type=value)


@intrinsic
def load_unchecked(typing_context: Any, array: Any, index: Any) -> Any:
    """Return the one element at flat position ``index``, in an array of any numeric type.

    This is cheaper than ``array[index]``, for which numba must allow for a negative index.
    """
    return memory_access(array, index, array.dtype)


@intrinsic
def store_unchecked(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """Write one element at flat position ``index``, after casting it to the array's type."""
    return memory_access(array, index, array.dtype, value_type=value)


def _site_type_and_stride(field_type: Any) -> tuple[Any, int]:
    """Return the type of one site's value in a field, and the number of floats for each site."""
    if field_type.ndim == 1:
        return types.float64, 1
    return REAL_VECTOR, LANES


@intrinsic
def load_site(typing_context: Any, field: Any, site: Any) -> Any:
    """Return the value at a site: a float from a field of shape (V,), or a vector from (V, 8)."""
    site_type, stride = _site_type_and_stride(field)
    return memory_access(field, site, site_type, stride)


@intrinsic
def store_site(typing_context: Any, field: Any, site: Any, value: Any) -> Any:
    """Write the value at a site: a float to a field of shape (V,), or a vector to (V, 8)."""
    site_type, stride = _site_type_and_stride(field)
    return memory_access(field, site, site_type, stride, value_type=value)


@intrinsic
def gather(typing_context: Any, array: Any, positions: Any) -> Any:
    """Return the floats at a separate flat position for each lane.

    Parameters
    ----------
    array
        An array of float64.
    positions
        A vector of floats, or a single float. Each must be a whole number that fits in an int32.

    Returns
    -------
    float or vector
        The elements, with the type of ``positions``.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        is_vector = isinstance(positions, Vector)
        index_type = ir.VectorType(INT32, values[1].type.count) if is_vector else INT32
        indices = extract_lanes(builder, builder.fptosi(values[1], index_type))
        elements = [builder.load(builder.gep(data, [index])) for index in indices]
        if not is_vector:
            return elements[0]
        gathered = values[1]  # any vector of this type will do, since every lane is replaced
        for lane, element in enumerate(elements):
            gathered = builder.insert_element(gathered, element, INT32(lane))
        return gathered

    return positions(array, positions), codegen


@intrinsic
def gather_listed(typing_context: Any, array: Any, origin: Any, table: Any, index: Any) -> Any:
    """Return eight floats whose positions are listed in a table of integers.

    Lane k gets the element of ``array`` at the flat position ``origin + table[index + k]``.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def address(array_type: Any, array_value: Any, offset_type: Any, offset: Any) -> Any:
            data = context.make_array(array_type)(context, builder, array_value).data
            return builder.gep(data, [context.cast(builder, offset, offset_type, types.intp)])

        elements = address(array, values[0], origin, values[1])
        positions = address(table, values[2], index, values[3])
        gathered = REAL_VECTOR.llvm(None)
        for lane in map(INT32, range(LANES)):
            position = builder.load(builder.gep(positions, [lane]))
            element = builder.load(builder.gep(elements, [position]))
            gathered = builder.insert_element(gathered, element, lane)
        return gathered

    return REAL_VECTOR(array, origin, table, index), codegen


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for a flat position to be brought into the cache. It may lie outside the array."""
    return prefetch_hint(array, index, for_write=False)


@intrinsic
def prefetch_far(typing_context: Any, array: Any, index: Any) -> Any:
    """Do as ``prefetch`` does, but bring the position only as near as the second-level cache.

    Many more of these can be under way at once, and they push nothing out of the first level.
    """
    return prefetch_hint(array, index, for_write=False, cache=SECOND_CACHE)


@intrinsic
def prefetch_for_write(typing_context: Any, array: Any, index: Any) -> Any:
    """Ask for a flat position to be brought into the cache, ready to be written.

    Before a store, a core has to take the cache line from any other core that has read it. This
    starts that early. The position may lie outside the array.
    """
    return prefetch_hint(array, index, for_write=True)


# Masked loads and stores. The mask is an integer of 8, 16 or 32 bits, and the vector has as many
# lanes. They touch the memory of every lane, whether or not its bit is set.


@intrinsic
def load_where(typing_context: Any, array: Any, index: Any, mask: Any) -> Any:
    """Load a vector of floats, with zeros in the lanes that a mask leaves out.

    Parameters
    ----------
    array, index
        An array of float64, and the flat position of lane 0.
    mask
        An integer of 8, 16 or 32 bits.

    Returns
    -------
    vector
        A lane for each bit of the mask: the array's element if the bit is set, and otherwise zero.
    """
    vector_type = _REAL_VECTOR_BY_LANES[mask.bitwidth]
    _, emit_load = memory_access(array, index, vector_type)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = emit_load(context, builder, signature, values)
        return select_lanes(builder, values[2], loaded, vector_type.llvm(None))

    return vector_type(array, index, mask), codegen


@intrinsic
def add_where(typing_context: Any, array: Any, index: Any, mask: Any, total: Any) -> Any:
    """Return ``total + load_where(array, index, mask)``, with a short cut for a full mask."""
    _, emit_load = memory_access(array, index, total)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        mask_value, total_value = values[2:]
        sum_pointer = cgutils.alloca_once(builder, total.llvm)

        def add_all_lanes() -> None:
            term = emit_load(context, builder, signature, values)
            builder.store(builder.fadd(total_value, term), sum_pointer)

        def add_masked_lanes() -> None:
            loaded = emit_load(context, builder, signature, values)
            term = select_lanes(builder, mask_value, loaded, total.llvm(None))
            builder.store(builder.fadd(total_value, term), sum_pointer)

        branch_on_full_mask(builder, mask_value, add_all_lanes, add_masked_lanes)
        return builder.load(sum_pointer)

    return total(array, index, mask, total), codegen


@intrinsic
def store_where(typing_context: Any, array: Any, index: Any, vector: Any, mask: Any) -> Any:
    """Write the lanes of a vector that a mask selects, starting at flat position ``index``.

    The elements under the other lanes are read and written back, so no other thread may be changing
    them.
    """
    _, emit_load = memory_access(array, index, vector)
    _, emit_store = memory_access(array, index, vector, value_type=vector)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, index_value, new_vector, mask_value = values

        def store_all_lanes() -> None:
            emit_store(context, builder, signature, [array_value, index_value, new_vector])

        def store_masked_lanes() -> None:
            old_vector = emit_load(context, builder, signature, values)
            merged = select_lanes(builder, mask_value, new_vector, old_vector)
            emit_store(context, builder, signature, [array_value, index_value, merged])

        branch_on_full_mask(builder, mask_value, store_all_lanes, store_masked_lanes)
        return context.get_dummy_value()

    return types.void(array, index, vector, mask), codegen


# These two let one kernel serve both for single sites and for packs of sites, one in each lane.
# Whether the mask is None is known from its type, so the choice is made during compilation.


def load_site_or_pack(array: np.ndarray, index: int, mask: Mask | None) -> Real:
    """Load the value of one site, or the values of a pack of sites.

    Parameters
    ----------
    array
        The field.
    index
        The number of the site, or the flat position at which the pack starts.
    mask
        None for one site, which is read by ``load_site``. For a pack it marks the lanes that hold
        sites, which are read by ``load_where``.
    """
    raise NotImplementedError("compiled only")


def store_site_or_pack(array: np.ndarray, index: int, value: Real, mask: Mask | None) -> None:
    """Store the value of one site, or the values of a pack of sites.

    Parameters
    ----------
    array
        The field.
    index
        The number of the site, or the flat position at which the pack starts.
    value
        The float or the vector to store.
    mask
        None for one site, which is written by ``store_site``. For a pack it marks the lanes that
        hold sites, which are written by ``store_where``.
    """
    raise NotImplementedError("compiled only")


@overload(load_site_or_pack, jit_options=INLINE_OPTIONS)
def _choose_load(array, index, mask):  # type: ignore[no-untyped-def]
    """Return the implementation of ``load_site_or_pack`` for these argument types."""
    if mask == types.none:
        return lambda array, index, mask: load_site(array, index)
    return lambda array, index, mask: load_where(array, index, mask)


@overload(store_site_or_pack, jit_options=INLINE_OPTIONS)
def _choose_store(array, index, value, mask):  # type: ignore[no-untyped-def]
    """Return the implementation of ``store_site_or_pack`` for these argument types."""
    if mask == types.none:
        return lambda array, index, value, mask: store_site(array, index, value)
    return lambda array, index, value, mask: store_where(array, index, value, mask)
