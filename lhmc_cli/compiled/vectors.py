"""Eight-lane vectors of float64 and uint64 for numba, as LLVM's own vector types.

Left to itself the compiler stops at 256 bits and cannot vectorise a recurrence. Written out, the
same code becomes AVX-512, AVX2 or NEON, and rounds the same on each. The arithmetic operators
work lane by lane and broadcast scalars. Everything here is callable only from compiled code.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from lhmc_cli.compiled.cache import INLINE

LANES = 8
_INDEX = ir.IntType(32)
ONE = 0x3FF0000000000000  # the bits of 1.0
_ROOT_HALF = 0x3FE6A09E667F3BCD  # of √½
_TWO_52 = 0x4330000000000000  # of 2^52
_MANTISSA = (1 << 52) - 1
_NEAREST_CACHE, _OF_DATA = 3, 1  # in llvm.prefetch

# For annotations. A vector has the arithmetic of the number in each of its lanes.
Real = float  # a float, or a vector of them
Word = int  # a vector of uint64
Mask = int  # a bit for each lane


class Vector(types.Type):
    def __init__(self, scalar: Any, element: Any, lanes: int = LANES) -> None:
        self.scalar = scalar
        self.llvm = ir.VectorType(element, lanes)
        super().__init__(name=f"Vector({scalar}, {lanes})")


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


REALS = Vector(types.float64, ir.DoubleType())
# By their lanes. Several registers at once suit arithmetic whose every step waits on the last.
_WIDE = {n: Vector(types.float64, ir.DoubleType(), n) for n in (LANES, 2 * LANES, 4 * LANES)}
WIDEST = _WIDE[4 * LANES]
WORDS = Vector(types.uint64, ir.IntType(64))


def aligned(*shape: int) -> np.ndarray:
    """Zeros on a cache line, with a wide vector's worth of readable zeros on either side."""
    size = int(np.prod(shape))
    store = np.zeros(size + 9 * LANES)
    start = 4 * LANES + (-store.ctypes.data // 8) % LANES
    return store[start : start + size].reshape(shape)


def _pick(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def widen(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """``value`` as the type ``wanted``, broadcast if need be."""
    if isinstance(given, Vector) or not isinstance(wanted, Vector):
        return context.cast(builder, value, given, wanted)
    scalar = context.cast(builder, value, given, wanted.scalar)
    first = builder.insert_element(ir.Constant(wanted.llvm, None), scalar, _INDEX(0))
    return _pick(builder, first, first, [0] * wanted.llvm.count)


def _lanewise(result: Any, operands: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """The signature and code of an operation on operands that are all widened to one type."""
    common = next((t for t in operands if isinstance(t, Vector)), types.float64)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(widen(context, builder, v, t, common) for v, t in pairs))

    return (result or common)(*operands), code


def call(builder: Any, name: str, *values: Any) -> Any:
    kind = values[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    signature = ir.FunctionType(kind, [kind] * len(values))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _define(operation: Any, on_reals: str, on_words: str) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        name = on_words if WORDS in (a, b) else on_reals
        return _lanewise(None, (a, b), lambda builder, x, y: getattr(builder, name)(x, y))

    @overload(operation, jit_options=INLINE)
    def choose(a, b):  # type: ignore[no-untyped-def]  # numba wants it to match the lambda
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: apply(a, b)
        return None


for _operation, _on_reals, _on_words in [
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
    _define(_operation, _on_reals, _on_words)


@overload(operator.neg, jit_options=INLINE)
def _negative(a):  # type: ignore[no-untyped-def]
    """Unlike 0 − a, this folds into the fma that follows."""
    return (lambda a: -1.0 * a) if isinstance(a, Vector) else None


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c with one rounding, on vectors or scalars."""
    return _lanewise(None, (a, b, c), lambda builder, *values: call(builder, "fma", *values))


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _lanewise(None, (a,), lambda builder, x: call(builder, "sqrt", x))


@intrinsic
def floor(typing: Any, a: Any) -> Any:
    return _lanewise(None, (a,), lambda builder, x: call(builder, "floor", x))


@intrinsic
def exp(typing: Any, a: Any) -> Any:
    """From the C library, lane by lane: slow, and not the same bits everywhere."""
    return _lanewise(None, (a,), lambda builder, x: call(builder, "exp", x))


@intrinsic
def split_float(typing: Any, a: Any) -> Any:
    """k and f in a = 2^k f, with f in [√½, √2), for a ≥ 0."""
    result = types.UniTuple(a, 2)

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        real, word = values[0].type, ir.IntType(64)
        whole = ir.VectorType(word, real.count) if isinstance(a, Vector) else word
        bits = builder.add(builder.bitcast(values[0], whole), whole(ONE - _ROOT_HALF))
        raised = builder.bitcast(builder.or_(builder.lshr(bits, whole(52)), whole(_TWO_52)), real)
        fraction = builder.add(builder.and_(bits, whole(_MANTISSA)), whole(_ROOT_HALF))
        parts = builder.fsub(raised, real(2.0**52 + 1023)), builder.bitcast(fraction, real)
        return context.make_tuple(builder, result, parts)

    return result(a), code


@intrinsic
def any_less(typing: Any, a: Any, b: Any) -> Any:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        less = builder.fcmp_ordered("<", x, y)
        bits = ir.IntType(getattr(x.type, "count", 1))
        return builder.icmp_unsigned("!=", builder.bitcast(less, bits), bits(0))

    return _lanewise(types.boolean, (a, b), emit)


@intrinsic
def less_bits(typing: Any, a: Any, b: Any) -> Any:
    """A bit for each lane in which a < b."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", x, y), ir.IntType(x.type.count))
        return builder.zext(bits, ir.IntType(64))

    return _lanewise(types.int64, (a, b), emit)


@intrinsic
def popcount(typing: Any, mask: Any) -> Any:
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])


def _lanes(builder: Any, x: Any) -> list[Any]:
    if not isinstance(x.type, ir.VectorType):
        return [x]
    return [builder.extract_element(x, _INDEX(i)) for i in range(x.type.count)]


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    return _lanewise(
        types.float64, (a,), lambda builder, x: reduce(builder.fadd, _lanes(builder, x))
    )


@intrinsic
def where_less(typing: Any, a: Any, b: Any, yes: Any, no: Any) -> Any:
    """``yes`` in the lanes where a < b, else ``no``."""

    def emit(builder: Any, x: Any, y: Any, first: Any, second: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), first, second)

    return _lanewise(None, (a, b, yes, no), emit)


@intrinsic
def reinterpret(typing: Any, a: Any) -> Any:
    """The same bits as the other vector type."""
    other = WORDS if a == REALS else REALS
    return _lanewise(other, (a,), lambda builder, x: builder.bitcast(x, other.llvm))


@intrinsic
def splat(typing: Any, a: Any) -> Any:
    """A float in every lane."""
    return REALS(a), lambda context, builder, _, v: widen(context, builder, v[0], a, REALS)


@intrinsic
def zero_like(typing: Any, a: Any) -> Any:
    return _lanewise(None, (a,), lambda builder, x: ir.Constant(x.type, None))


@intrinsic
def ramp(typing: Any) -> Any:
    """0.0, 1.0, … 7.0."""
    return REALS(), lambda *_: ir.Constant(REALS.llvm, [float(i) for i in range(LANES)])


@intrinsic
def first(typing: Any, a: Any) -> Any:
    """Lane 0 as a scalar."""
    return a.scalar(a), lambda _, builder, __, v: builder.extract_element(v[0], _INDEX(0))


def shuffle(*lanes: int) -> Any:
    """A function of two vectors that picks these lanes from the sixteen."""

    @intrinsic
    def pick(typing: Any, a: Any, b: Any) -> Any:
        return _lanewise(None, (a, b), lambda builder, x, y: _pick(builder, x, y, list(lanes)))

    return pick


def _address(context: Any, builder: Any, signature: Any, values: Any, stride: int) -> Any:
    """Of the first argument, an array, at ``stride`` times the second."""
    array, index = signature.args[:2]
    data = context.make_array(array)(context, builder, values[0]).data
    position = context.cast(builder, values[1], index, types.intp)
    return builder.gep(data, [builder.mul(position, position.type(stride))])


def _access(array: Any, index: Any, element: Any, stride: int, value: Any = None) -> Any:
    """Load, or with ``value`` store, an ``element`` at an unchecked flat position."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, stride)
        pointer = builder.bitcast(address, context.get_value_type(element).as_pointer())
        size = array.dtype.bitwidth // 8
        if value is None:
            return builder.load(pointer, align=size)
        builder.store(widen(context, builder, values[2], value, element), pointer, align=size)
        return context.get_dummy_value()

    return (element(array, index) if value is None else types.void(array, index, value)), code


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The eight numbers from flat position ``index`` on."""
    return _access(array, index, REALS if array.dtype == types.float64 else WORDS, 1)


@intrinsic
def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return _access(array, index, REALS if array.dtype == types.float64 else WORDS, 1, value)


@intrinsic
def load_like(typing: Any, array: Any, index: Any, like: Any) -> Any:
    """As many numbers as ``like`` has lanes."""
    return like(array, index, like), _access(array, index, like, 1)[1]


@intrinsic
def store_like(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return _access(array, index, value, 1, value)


@intrinsic
def peek(typing: Any, array: Any, index: Any) -> Any:
    """The one number at flat position ``index``, without the cost of negative indices."""
    return _access(array, index, array.dtype, 1)


@intrinsic
def poke(typing: Any, array: Any, index: Any, value: Any) -> Any:
    return _access(array, index, array.dtype, 1, value)


def _site(field: Any) -> tuple[Any, int]:
    return (types.float64, 1) if field.ndim == 1 else (REALS, LANES)


@intrinsic
def get(typing: Any, field: Any, site: Any) -> Any:
    """A site's value: a float if the field has shape (V,), a vector if it has shape (V, 8)."""
    return _access(field, site, *_site(field))


@intrinsic
def put(typing: Any, field: Any, site: Any, value: Any) -> Any:
    return _access(field, site, *_site(field), value)


def _hint(array: Any, index: Any, write: bool) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, values, 1), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(_INDEX, (int(write), _NEAREST_CACHE, _OF_DATA))])
        return context.get_dummy_value()

    return types.void(array, index), code


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask for a flat position to be brought into the cache. It may lie outside the array."""
    return _hint(array, index, write=False)


@intrinsic
def reserve(typing: Any, array: Any, index: Any) -> Any:
    """``prefetch`` for a store, which first has to take the line from any core that has read it."""
    return _hint(array, index, write=True)


def _selected(builder: Any, mask: Any, yes: Any, no: Any) -> Any:
    lanes = builder.bitcast(mask, ir.VectorType(ir.IntType(1), yes.type.count))
    return builder.select(lanes, yes, no)


def _by_fullness(
    builder: Any, mask: Any, if_full: Callable[[], Any], if_not: Callable[[], Any]
) -> None:
    """Most masks are full. Without mask registers, a branch on that is cheaper than a choice."""
    with builder.if_else(builder.icmp_unsigned("==", mask, mask.type(-1)), True) as (full, other):
        with full:
            if_full()
        with other:
            if_not()
            # An empty instruction, which keeps the compiler from merging the two sides again.
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)


@intrinsic
def load_where(typing: Any, array: Any, index: Any, mask: Any) -> Any:
    """A lane for each bit of the mask, which has 8, 16 or 32; zero where it is clear."""
    kind = _WIDE[mask.bitwidth]

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = _access(array, index, kind, 1)[1](context, builder, signature, values)
        return _selected(builder, values[2], loaded, kind.llvm(None))

    return kind(array, index, mask), code


@intrinsic
def add_where(typing: Any, array: Any, index: Any, mask: Any, total: Any) -> Any:
    """``total`` plus ``load_where``."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        read = partial(_access(array, index, total, 1)[1], context, builder, signature, values)
        result = cgutils.alloca_once(builder, total.llvm)

        def add(term: Any) -> None:
            builder.store(builder.fadd(values[3], term), result)

        _by_fullness(
            builder,
            values[2],
            lambda: add(read()),
            lambda: add(_selected(builder, values[2], read(), total.llvm(None))),
        )
        return builder.load(result)

    return total(array, index, mask, total), code


@intrinsic
def store_where(typing: Any, array: Any, index: Any, value: Any, mask: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        read = partial(_access(array, index, value, 1)[1], context, builder, signature, values)

        def write(new: Any) -> None:
            _access(array, index, value, 1, value)[1](
                context, builder, signature, [*values[:2], new]
            )

        _by_fullness(
            builder,
            values[3],
            lambda: write(values[2]),
            lambda: write(_selected(builder, values[3], values[2], read())),
        )
        return context.get_dummy_value()

    return types.void(array, index, value, mask), code


def fetch(array: np.ndarray, index: int, lanes: Mask | None) -> Real:
    """``load_where``, or without a mask ``get``."""
    raise NotImplementedError("compiled only")


def deposit(array: np.ndarray, index: int, value: Real, lanes: Mask | None) -> None:
    raise NotImplementedError("compiled only")


@overload(fetch, jit_options=INLINE)
def _choose_fetch(array, index, lanes):  # type: ignore[no-untyped-def]
    if lanes == types.none:
        return lambda array, index, lanes: get(array, index)
    return lambda array, index, lanes: load_where(array, index, lanes)


@overload(deposit, jit_options=INLINE)
def _choose_deposit(array, index, value, lanes):  # type: ignore[no-untyped-def]
    if lanes == types.none:
        return lambda array, index, value, lanes: put(array, index, value)
    return lambda array, index, value, lanes: store_where(array, index, value, lanes)


@intrinsic
def gather(typing: Any, array: Any, places: Any) -> Any:
    """The numbers at these flat positions, which are whole floats."""

    def code(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, found = context.make_array(array)(context, builder, values[0]).data, values[1]
        whole = ir.VectorType(_INDEX, found.type.count) if isinstance(places, Vector) else _INDEX
        numbers = [
            builder.load(builder.gep(data, [i]))
            for i in _lanes(builder, builder.fptosi(found, whole))
        ]
        if not isinstance(places, Vector):
            return numbers[0]
        for i, number in enumerate(numbers):
            found = builder.insert_element(found, number, _INDEX(i))
        return found

    return places(array, places), code
