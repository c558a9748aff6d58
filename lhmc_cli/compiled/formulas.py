"""Straight-line arithmetic on tuples of vectors, written as Python and emitted as LLVM.

A product of SU(3) matrices is a hundred statements, over which numba's type inference takes
minutes. A function that is decorated with ``formula`` is never seen by numba. It runs as ordinary
Python while its caller is being compiled, with a ``Symbol`` in place of each vector, and each
operation on a symbol emits one instruction. Only those instructions remain in the kernel. So a
formula may use loops, lists and helper functions at no cost. It may branch on the length of a
tuple, but not on a value.

The second half of this module loads and stores such tuples. In memory the vectors of a tuple lie at
equal distances: vector k starts at the flat position ``index + k * stride``. ``codegen.py``
explains the conventions for intrinsics.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from lhmc_cli.compiled.codegen import Vector, call_llvm, convert, pick_lanes
from lhmc_cli.compiled.vectors import HALF_VECTOR, LANES, REAL_VECTOR, WIDEST_VECTOR

# For annotations: a list of symbols inside a formula, and a tuple of vectors in compiled code.
VectorTuple = Sequence[Any]


class Symbol:
    """A stand-in for a vector inside a formula. Arithmetic on it emits LLVM instructions.

    Only the operations that the formulas need are defined. The left operand must be a symbol, and
    the right one may be a symbol or a Python number.

    Attributes
    ----------
    builder
        The IRBuilder that receives the instructions. It is None in a dry run, which emits nothing
        and serves only to find the shape of the formula's result.
    value
        The LLVM value of the vector, or None in a dry run.
    """

    def __init__(self, builder: Any, value: Any = None) -> None:
        self.builder = builder
        self.value = value

    def _apply(self, emit: Callable[..., Any], *operands: Any) -> "Symbol":
        """Return the symbol for ``emit(builder, *operands)``. Numbers become constant vectors."""
        if self.builder is None:
            return self
        values = [_llvm_value(operand, self.value.type) for operand in operands]
        return Symbol(self.builder, emit(self.builder, *values))

    def __add__(self, other: Any) -> "Symbol":
        return self._apply(ir.IRBuilder.fadd, self, other)

    def __sub__(self, other: Any) -> "Symbol":
        return self._apply(ir.IRBuilder.fsub, self, other)

    def __mul__(self, other: Any) -> "Symbol":
        return self._apply(ir.IRBuilder.fmul, self, other)

    def __neg__(self) -> "Symbol":
        return self._apply(ir.IRBuilder.fneg, self)

    def fma(self, factor: Any, term: Any) -> "Symbol":
        """Return self × factor + term, with a single rounding."""

        def emit(builder: Any, *values: Any) -> Any:
            return call_llvm(builder, "fma", *values)

        return self._apply(emit, self, factor, term)


def _llvm_value(operand: Any, llvm_type: Any) -> Any:
    """Return the LLVM value of a symbol, or for a Python number a constant vector of this type."""
    if isinstance(operand, Symbol):
        return operand.value
    return llvm_type(float(operand))


def sum_of_products(pairs: Iterable[tuple[Symbol, Any]], start: Any = None) -> Symbol:
    """Return Σ a·b over pairs (a, b), added in order, with each product fused with its addition.

    Parameters
    ----------
    pairs
        The factors. Each a is a symbol, and each b a symbol or a number.
    start
        A symbol or a number to which the products are added. By default the sum starts from the
        first product.
    """
    remaining_pairs = iter(pairs)
    total = start
    if total is None:
        a, b = next(remaining_pairs)
        total = a * b
    for a, b in remaining_pairs:
        total = a.fma(b, total)
    return total


def _common_vector_type(argument_types: Iterable[Any]) -> Vector:
    """Return the first vector type in a formula's arguments, or eight floats if there is none."""
    for argument_type in argument_types:
        is_tuple = isinstance(argument_type, types.BaseTuple)
        item_type = argument_type[0] if is_tuple else argument_type
        if isinstance(item_type, Vector):
            return item_type
    return REAL_VECTOR


def _return_type(
    function: Callable[..., Any], argument_types: Iterable[Any], vector_type: Vector
) -> Any:
    """Find by a dry run whether a formula returns one vector or a tuple, and return that type."""
    placeholder = Symbol(None)
    placeholders = [
        [placeholder] * len(argument) if isinstance(argument, types.BaseTuple) else placeholder
        for argument in argument_types
    ]
    output = function(*placeholders)
    if isinstance(output, Symbol):
        return vector_type
    return types.UniTuple(vector_type, len(output))


def formula(function: Callable[..., Any]) -> Any:
    """Turn a Python function of symbols into a function that compiled code can call.

    Parameters
    ----------
    function
        A function of one, two or three arguments. It receives a ``Symbol`` for each vector or
        scalar that the caller passes, and a list of symbols for each tuple. It returns a symbol, or
        a list of symbols and Python numbers.

    Returns
    -------
    intrinsic
        A function that returns a vector, or a tuple of vectors. Scalars are broadcast to the width
        of the vectors among the arguments, or to eight lanes if there are none.
    """

    def signature_and_codegen(*argument_types: Any) -> Any:
        """Return what numba asks of an intrinsic, for a call with these types."""
        vector_type = _common_vector_type(argument_types)
        return_type = _return_type(function, argument_types, vector_type)

        def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def to_symbols(value: Any, value_type: Any) -> Any:
                if isinstance(value_type, types.BaseTuple):
                    return list(map(to_symbols, cgutils.unpack_tuple(builder, value), value_type))
                return Symbol(builder, convert(context, builder, value, value_type, vector_type))

            output = function(*map(to_symbols, values, signature.args))
            if isinstance(output, Symbol):
                return output.value
            vectors = [_llvm_value(component, vector_type.llvm) for component in output]
            return context.make_tuple(builder, return_type, vectors)

        return return_type(*argument_types), codegen

    # numba reads the parameters of an intrinsic from its definition, so each count has its own.
    definition_by_arity = {
        1: lambda typing_context, a: signature_and_codegen(a),
        2: lambda typing_context, a, b: signature_and_codegen(a, b),
        3: lambda typing_context, a, b, c: signature_and_codegen(a, b, c),
    }
    arity = len(inspect.signature(function).parameters)
    return intrinsic(definition_by_arity[arity])


def _vector_addresses(
    context: Any, builder: Any, signature: Any, values: Any, n_vectors: int
) -> list[Any]:
    """Emit the address of each vector of a tuple in memory.

    The first three arguments of the intrinsic are the array, the flat position and the stride.
    """
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    stride = context.cast(builder, values[2], signature.args[2], types.intp)
    start = builder.gep(data, [index])
    return [builder.gep(start, [builder.mul(stride, stride.type(k))]) for k in range(n_vectors)]


def _load_vector(builder: Any, address: Any, vector_type: Vector) -> Any:
    """Emit a load of one vector, from an address that need only be aligned for a float."""
    return builder.load(builder.bitcast(address, vector_type.llvm.as_pointer()), align=8)


def _lane_conditions(context: Any, builder: Any, mask: Any, mask_type: Any, n_lanes: int) -> Any:
    """Emit a vector of truth values, from the lowest ``n_lanes`` bits of an integer mask."""
    all_bits = context.cast(builder, mask, mask_type, types.int64)
    lowest_bits = builder.trunc(all_bits, ir.IntType(n_lanes))
    return builder.bitcast(lowest_bits, ir.VectorType(ir.IntType(1), n_lanes))


def _make_tuple_loader(vector_type: Vector) -> Any:
    """Return an intrinsic that loads a tuple of vectors of this type."""

    @intrinsic
    def load_vectors(typing_context: Any, array: Any, index: Any, stride: Any, like: Any) -> Any:
        """Load a tuple of vectors.

        Parameters
        ----------
        array, index, stride
            An array of float64, the flat position of the first vector, and the distance from the
            start of one vector to that of the next. Nothing checks the bounds.
        like
            Any tuple with as many items as there are vectors to load. Its values are not used.
        """
        return_type = types.UniTuple(vector_type, len(like))

        def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            addresses = _vector_addresses(context, builder, signature, values, len(like))
            vectors = [_load_vector(builder, address, vector_type) for address in addresses]
            return context.make_tuple(builder, return_type, vectors)

        return return_type(array, index, stride, like), codegen

    return load_vectors


load_tuple = _make_tuple_loader(REAL_VECTOR)  # for vectors of 8 lanes
load_half_tuple = _make_tuple_loader(HALF_VECTOR)  # for vectors of 4 lanes
load_wide_tuple = _make_tuple_loader(WIDEST_VECTOR)  # for vectors of 32 lanes


@intrinsic
def join_halves(typing_context: Any, lower: Any, upper: Any) -> Any:
    """Join two tuples of vectors of four lanes, one by one, into a tuple of vectors of eight."""
    return_type = types.UniTuple(REAL_VECTOR, len(lower))

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(*(cgutils.unpack_tuple(builder, value) for value in values), strict=True)
        joined = [pick_lanes(builder, a, b, list(range(LANES))) for a, b in pairs]
        return context.make_tuple(builder, return_type, joined)

    return return_type(lower, upper), codegen


@intrinsic
def split_halves(typing_context: Any, vectors: Any) -> Any:
    """Return the two tuples from which ``join_halves`` would make this one."""
    half_type = types.UniTuple(HALF_VECTOR, len(vectors))
    return_type = types.UniTuple(half_type, 2)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole_vectors = cgutils.unpack_tuple(builder, values[0])
        halves = []
        for lanes in (range(LANES // 2), range(LANES // 2, LANES)):
            parts = [pick_lanes(builder, whole, whole, list(lanes)) for whole in whole_vectors]
            halves.append(context.make_tuple(builder, half_type, parts))
        return context.make_tuple(builder, return_type, halves)

    return return_type(vectors), codegen


@intrinsic
def patch_tuple(
    typing_context: Any, array: Any, index: Any, stride: Any, vectors: Any, mask: Any
) -> Any:
    """Return a tuple of vectors in which some lanes are replaced by floats from an array.

    Parameters
    ----------
    array, index, stride
        Vector k takes the single float at the flat position ``index + k * stride`` of the array.
    vectors
        A tuple of vectors of eight lanes.
    mask
        The lanes that receive that float. The others keep their values.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        is_replaced = _lane_conditions(context, builder, values[4], mask, LANES)
        addresses = _vector_addresses(context, builder, signature, values, len(vectors))
        old_vectors = cgutils.unpack_tuple(builder, values[3])
        patched = []
        for address, old_vector in zip(addresses, old_vectors, strict=True):
            scalar = builder.load(address)
            replacement = convert(context, builder, scalar, types.float64, REAL_VECTOR)
            patched.append(builder.select(is_replaced, replacement, old_vector))
        return context.make_tuple(builder, vectors, patched)

    return vectors(array, index, stride, vectors, mask), codegen


@intrinsic
def store_tuple(
    typing_context: Any, array: Any, index: Any, stride: Any, vectors: Any, mask: Any
) -> Any:
    """Store the lanes that a mask selects, for each vector of a tuple.

    Parameters
    ----------
    array, index, stride
        Vector k is stored from the flat position ``index + k * stride`` of the array on.
    vectors
        A tuple of vectors of any one width.
    mask
        The lanes to store, or −1 for all. The elements under the other lanes are read and written
        back, so no other thread may be changing them.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector_type = vectors[0]
        is_stored = _lane_conditions(context, builder, values[4], mask, vector_type.llvm.count)
        addresses = _vector_addresses(context, builder, signature, values, len(vectors))
        new_vectors = cgutils.unpack_tuple(builder, values[3])
        for address, new_vector in zip(addresses, new_vectors, strict=True):
            old_vector = _load_vector(builder, address, vector_type)
            merged = builder.select(is_stored, new_vector, old_vector)
            builder.store(merged, builder.bitcast(address, vector_type.llvm.as_pointer()), align=8)
        return context.get_dummy_value()

    return types.void(array, index, stride, vectors, mask), codegen
