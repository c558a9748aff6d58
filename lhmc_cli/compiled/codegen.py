"""The numba type of a vector, and the helpers that emit LLVM instructions for it.

Nothing here runs inside a kernel. These functions run while numba compiles one, on behalf of the
intrinsics in ``vectors.py`` and ``formulas.py``.

An intrinsic is a function decorated with ``numba.extending.intrinsic``. numba calls it with a
typing context and the *types* of the arguments. It returns the signature of the call, written as
``return_type(*argument_types)``, and a function that emits the call's instructions:

    codegen(context, builder, signature, values)

Here ``context`` is numba's target context, ``builder`` is llvmlite's IRBuilder, and ``values`` are
the LLVM values of the arguments. Those four names mean the same throughout this package.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

INT32 = ir.IntType(32)  # the type with which LLVM numbers the lanes of a vector
# Arguments of llvm.prefetch: the cache into which a line is brought, and that it is data.
NEAREST_CACHE, SECOND_CACHE = 3, 2
_DATA_CACHE = 1


class Vector(types.Type):
    """The numba type of a fixed number of scalars that are operated on at once, one in each lane.

    Attributes
    ----------
    scalar
        The numba type of one lane.
    llvm
        The LLVM type of the whole vector. Its ``count`` is the number of lanes.
    """

    def __init__(self, scalar: Any, llvm_scalar: Any, n_lanes: int) -> None:
        self.scalar = scalar
        self.llvm = ir.VectorType(llvm_scalar, n_lanes)
        super().__init__(name=f"Vector({scalar}, {n_lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The data model that tells numba to hold a ``Vector`` as a single LLVM value."""

    def __init__(self, manager: Any, vector_type: Vector) -> None:
        super().__init__(manager, vector_type, vector_type.llvm)


def pick_lanes(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given lanes, which are numbered through ``a`` and then through ``b``."""
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(INT32, len(lanes)), lanes))


def extract_lanes(builder: Any, value: Any) -> list[Any]:
    """Emit the scalar in each lane of a vector. A scalar counts as a single lane."""
    if not isinstance(value.type, ir.VectorType):
        return [value]
    return [builder.extract_element(value, INT32(lane)) for lane in range(value.type.count)]


def select_lanes(builder: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """Emit a choice between two vectors, by an integer that has exactly one bit for each lane."""
    conditions = builder.bitcast(mask, ir.VectorType(ir.IntType(1), if_set.type.count))
    return builder.select(conditions, if_set, if_clear)


def convert(context: Any, builder: Any, value: Any, from_type: Any, to_type: Any) -> Any:
    """Emit a cast between two numba types. A scalar becomes a vector by filling every lane."""
    if isinstance(from_type, Vector) or not isinstance(to_type, Vector):
        return context.cast(builder, value, from_type, to_type)
    scalar = context.cast(builder, value, from_type, to_type.scalar)
    in_first_lane = builder.insert_element(ir.Constant(to_type.llvm, None), scalar, INT32(0))
    return pick_lanes(builder, in_first_lane, in_first_lane, [0] * to_type.llvm.count)


def lanewise(return_type: Any, operand_types: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Return the signature and the codegen of an operation whose operands share one type.

    That common type is the first vector type among the operands, or float64 if all are scalars.
    Every operand is converted to it, and then ``emit(builder, *operands)`` emits the operation.
    A ``return_type`` of None stands for the common type.
    """
    vector_types = (operand for operand in operand_types if isinstance(operand, Vector))
    common_type = next(vector_types, types.float64)

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            convert(context, builder, value, value_type, common_type)
            for value, value_type in zip(values, signature.args, strict=True)
        ]
        return emit(builder, *operands)

    return (return_type or common_type)(*operand_types), codegen


def call_llvm(builder: Any, name: str, *operands: Any) -> Any:
    """Emit a call of a function that LLVM provides, such as "fma", on floats or vectors of them."""
    llvm_type = operands[0].type
    suffix = f"v{llvm_type.count}f64" if isinstance(llvm_type, ir.VectorType) else "f64"
    full_name = f"llvm.{name}.{suffix}"
    function_type = ir.FunctionType(llvm_type, [llvm_type] * len(operands))
    function = cgutils.get_or_insert_function(builder.module, function_type, full_name)
    return builder.call(function, operands)


def _element_address(context: Any, builder: Any, signature: Any, values: Any, stride: int) -> Any:
    """Emit the address of the flat position ``stride`` × index in an array.

    The array and the index are the first two arguments of the intrinsic.
    """
    array_type, index_type = signature.args[:2]
    data = context.make_array(array_type)(context, builder, values[0]).data
    index = context.cast(builder, values[1], index_type, types.intp)
    return builder.gep(data, [builder.mul(index, index.type(stride))])


def memory_access(
    array_type: Any, index_type: Any, access_type: Any, stride: int = 1, value_type: Any = None
) -> Any:
    """Return the signature and the codegen of a load or a store, with no check of the bounds.

    The access moves one scalar or vector of ``access_type``, which starts at the flat position
    ``stride`` × index. Without a ``value_type`` it is a load, with the arguments (array, index).
    Otherwise it is a store, whose third argument has that type and is converted to ``access_type``.
    """

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element_address(context, builder, signature, values, stride)
        pointer = builder.bitcast(address, context.get_value_type(access_type).as_pointer())
        alignment = array_type.dtype.bitwidth // 8  # so a vector may start at any element
        if value_type is None:
            return builder.load(pointer, align=alignment)
        converted = convert(context, builder, values[2], value_type, access_type)
        builder.store(converted, pointer, align=alignment)
        return context.get_dummy_value()

    if value_type is None:
        return access_type(array_type, index_type), codegen
    return types.void(array_type, index_type, value_type), codegen


def prefetch_hint(
    array_type: Any, index_type: Any, for_write: bool, cache: int = NEAREST_CACHE
) -> Any:
    """Return the signature and the codegen of a prefetch of one flat position in an array."""

    def codegen(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _element_address(context, builder, signature, values, stride=1)
        pointer = builder.bitcast(address, cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT32, INT32, INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        options = [INT32(int(for_write)), INT32(cache), INT32(_DATA_CACHE)]
        builder.call(function, [pointer, *options])
        return context.get_dummy_value()

    return types.void(array_type, index_type), codegen


def branch_on_full_mask(
    builder: Any, mask: Any, emit_full: Callable[[], Any], emit_partial: Callable[[], Any]
) -> None:
    """Emit a branch on whether every bit of a mask is set, and call a function to emit each side.

    Most masks are full. On a processor without mask registers, this branch is cheaper than a choice
    in each lane.
    """
    is_full = builder.icmp_unsigned("==", mask, mask.type(-1))
    with builder.if_else(is_full, likely=True) as (full_branch, partial_branch):
        with full_branch:
            emit_full()
        with partial_branch:
            emit_partial()
            # An empty instruction, which keeps the compiler from merging the two sides again.
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
