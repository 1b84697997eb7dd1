"""Vectors of eight lanes for Numba, and of sixteen where the processor has them.

LLVM does not vectorise the loops that matter here (gathered outer products, eight factorisations side by side), so
the kernels state their vectors. LLVM lowers them to whatever the processor has. Memory is reached through raw
pointers, which spares the kernels reference counts and index wrap-around, and leaves the bounds to them.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 8


def _has_wide_vectors() -> bool:
    """Whether Numba compiles for AVX-512. Its cache is kept apart for each set of features."""
    stated = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
    return "+avx512f" in (binding.get_host_cpu_features().flatten() if stated is None else stated)


WIDE_LANES = 16 if _has_wide_vectors() else LANES


def _cached(func: Callable[..., Any], parallel: bool) -> Any:
    """Where no folder can be written, each process compiles for itself."""
    options: dict[str, Any] = {"parallel": parallel, "nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(func)
    except RuntimeError:
        return numba.njit(**options)(func)


def threaded(func: Callable[..., Any]) -> Any:
    return _cached(func, parallel=True)


def serial(func: Callable[..., Any]) -> Any:
    return _cached(func, parallel=False)


inner: Any = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]
# For plain loops that LLVM vectorises once it may reorder their sums.
reordering: Any = numba.njit(  # type: ignore[call-overload]
    fastmath={"reassoc", "contract", "nsz", "arcp"}, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)
intrinsic: Any = numba.extending.intrinsic
prange: Any = numba.prange

_INDEX = ir.IntType(32)


class Vector(types.Type):
    """A float or a boolean in each lane."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype} x {lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), vector.lanes))


_MASK = Vector(types.boolean)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """``value`` as a vector: a scalar is cast to the vector's precision and repeated."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _INDEX(0))
    return _shuffle(builder, first, empty, [0] * vector.lanes)


def _lanewise(emit: Callable[..., Any], kinds: tuple[Any, ...], result: Any = None) -> Any:
    """Signature and code for an operation on vectors, any of which may be given as a scalar."""
    vectors = [kind for kind in kinds if isinstance(kind, Vector)]
    vector = next((kind for kind in vectors if kind.dtype != types.boolean), vectors[0])
    if result is _MASK:
        result = Vector(types.boolean, vector.lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, value, kind, vector) for value, kind in pairs))

    return (result or vector)(*kinds), generate


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    signature = ir.FunctionType(vector, [vector] * len(values))
    full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


def _define(symbol: Any, emit: Callable[..., Any], result: Any = None) -> None:
    operation = intrinsic(lambda typing, a, b: _lanewise(emit, (a, b), result))

    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the annotations of both functions to be alike.
        if isinstance(a, Vector) or isinstance(b, Vector):
            return lambda a, b: operation(a, b)
        return None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.and_, ir.IRBuilder.and_)
_define(operator.or_, ir.IRBuilder.or_)
_define(operator.lt, lambda builder, a, b: builder.fcmp_ordered("<", a, b), _MASK)
_define(operator.le, lambda builder, a, b: builder.fcmp_ordered("<=", a, b), _MASK)
_define(operator.gt, lambda builder, a, b: builder.fcmp_ordered(">", a, b), _MASK)
_define(operator.ge, lambda builder, a, b: builder.fcmp_ordered(">=", a, b), _MASK)


@intrinsic
def at(typing: Any, base: Any, offset: Any) -> Any:
    """A pointer ``offset`` elements into a C-contiguous array, or past another pointer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        start = values[0]
        if isinstance(base, types.Array):
            start = context.make_array(base)(context, builder, start).data
        return builder.gep(start, [context.cast(builder, values[1], offset, types.intp)])

    return types.CPointer(base.dtype)(base, offset), generate


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    """Vector number ``index`` from ``pointer``: its elements ``8 * index`` to ``8 * index + 7``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = builder.bitcast(values[0], context.get_value_type(signature.return_type).as_pointer())
        return builder.load(builder.gep(vectors, [values[1]]), align=4)

    return Vector(pointer.dtype)(pointer, types.intp), generate


@intrinsic
def load_wide(typing: Any, pointer: Any, offset: Any) -> Any:
    """``WIDE_LANES`` elements, from ``offset`` elements past ``pointer`` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = context.get_value_type(signature.return_type).as_pointer()
        return builder.load(builder.bitcast(builder.gep(values[0], [values[1]]), vectors), align=4)

    return Vector(pointer.dtype, WIDE_LANES)(pointer, types.intp), generate


def _addresses(builder: Any, pointer: Any, places: Any) -> list[Any]:
    """Of the elements at the next eight ``places``."""
    offsets = [builder.load(builder.gep(places, [_INDEX(lane)])) for lane in range(LANES)]
    return [builder.gep(pointer, [offset]) for offset in offsets]


@intrinsic
def gathered(typing: Any, pointer: Any, places: Any) -> Any:
    """The elements at the next eight ``places``. Single loads are as fast as the instruction for it, or faster."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane, address in enumerate(_addresses(builder, values[0], values[1])):
            vector = builder.insert_element(vector, builder.load(address), _INDEX(lane))
        return vector

    return Vector(pointer.dtype)(pointer, places), generate


@intrinsic
def add_at(typing: Any, pointer: Any, places: Any, amounts: Any) -> Any:
    """Add a vector of ``amounts`` to the elements at the next eight ``places``, which may repeat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        for lane, address in enumerate(_addresses(builder, values[0], values[1])):
            amount = builder.extract_element(values[2], _INDEX(lane))
            builder.store(builder.fadd(builder.load(address), amount), address)
        return context.get_dummy_value()

    return types.void(pointer, places, amounts), generate


@intrinsic
def widest(typing: Any, low: Any, high: Any) -> Any:
    """Two vectors as one of ``WIDE_LANES``, or ``low`` if only one fits. Arithmetic and ``store`` take it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _shuffle(builder, values[0], values[1], list(range(WIDE_LANES)))

    return Vector(low.dtype, WIDE_LANES)(low, high), generate


@intrinsic
def halves(typing: Any, a: Any) -> Any:
    """The inverse of ``widest``. Where only one vector fits, that one comes twice."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        orders = (list(range(first, first + LANES)) for first in (0, a.lanes - LANES))
        parts = [_shuffle(builder, values[0], values[0], order) for order in orders]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(Vector(a.dtype), 2)(a), generate


@intrinsic
def repeated_pair(typing: Any, pointer: Any, index: Any) -> Any:
    """Pair number ``index`` from ``pointer``, over and over in ``WIDE_LANES``. It costs one load."""
    word = ir.IntType(2 * pointer.dtype.bitwidth)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pair = builder.load(builder.gep(builder.bitcast(values[0], word.as_pointer()), [values[1]]), align=4)
        empty = ir.Constant(ir.VectorType(word, WIDE_LANES // 2), ir.Undefined)
        words = _shuffle(builder, builder.insert_element(empty, pair, _INDEX(0)), empty, [0] * (WIDE_LANES // 2))
        return builder.bitcast(words, context.get_value_type(signature.return_type))

    return Vector(pointer.dtype, WIDE_LANES)(pointer, types.intp), generate


@intrinsic
def swapped_pairs(typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: _shuffle(builder, x, x, [k ^ 1 for k in range(a.lanes)]), (a,))


@intrinsic
def alternating(typing: Any, even: Any, odd: Any) -> Any:
    """The even lanes of the first, and the odd lanes of the second."""
    order = [k + k % 2 * even.lanes for k in range(even.lanes)]
    return _lanewise(lambda builder, x, y: _shuffle(builder, x, y, order), (even, odd))


@intrinsic
def opaque(typing: Any, value: Any) -> Any:
    """The same pointer or integer, but LLVM cannot see where it came from.

    A pointer then gets a register of its own, which on x86 halves the micro-operations of a multiply-add from memory.
    A loop over such a counter is not unrolled.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        return builder.asm(ir.FunctionType(kind, [kind]), "", "=r,0", values, side_effect=False)

    return value(value), generate


@intrinsic
def claim(typing: Any, counter: Any) -> Any:
    """The number at the pointer ``counter``, which is raised by 1 before any other thread can see it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.atomic_rmw("add", values[0], context.get_constant(counter.dtype, 1), "monotonic")

    return counter.dtype(counter), generate


@intrinsic
def prefetch(typing: Any, pointer: Any) -> Any:
    """Ask for the cache line at ``pointer``, which need not be valid."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(values[0], cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        for_reading, into_all_levels, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, for_reading, into_all_levels, of_data])
        return context.get_dummy_value()

    return types.void(pointer), generate


@intrinsic
def store(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Write ``value`` where ``load`` would read. A scalar fills all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _widen(context, builder, values[2], value, Vector(pointer.dtype))
        vectors = builder.bitcast(values[0], vector.type.as_pointer())
        builder.store(vector, builder.gep(vectors, [values[1]]), align=4)
        return context.get_dummy_value()

    if isinstance(value, Vector) and value.dtype != pointer.dtype:
        return None
    return types.void(pointer, types.intp, value), generate


@intrinsic
def splat(typing: Any, pointer: Any, value: Any) -> Any:
    """``value`` in every lane, in the precision of ``pointer``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _widen(context, builder, values[1], value, signature.return_type)

    return Vector(pointer.dtype)(pointer, value), generate


@intrinsic
def converted(typing: Any, pointer: Any, a: Any) -> Any:
    """``a`` in the precision of ``pointer``."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
        for lane in map(_INDEX, range(LANES)):
            element = context.cast(builder, builder.extract_element(values[1], lane), a.dtype, pointer.dtype)
            vector = builder.insert_element(vector, element, lane)
        return vector

    return Vector(pointer.dtype)(pointer, a), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""
    return _lanewise(lambda builder, *values: _call(builder, "fmuladd", *values), (a, b, c))


@intrinsic
def fnma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """``c - a * b``."""
    return _lanewise(lambda builder, x, y, z: _call(builder, "fmuladd", builder.fneg(x), y, z), (a, b, c))


@intrinsic
def sqrt(typing: Any, a: Any) -> Any:
    return _lanewise(lambda builder, x: _call(builder, "sqrt", x), (a,))


@intrinsic
def rounded(typing: Any, a: Any) -> Any:
    """The nearest whole numbers."""
    return _lanewise(lambda builder, x: _call(builder, "rint", x), (a,))


@intrinsic
def binary_exponent(typing: Any, a: Any) -> Any:
    """The whole numbers e and the factors m between sqrt(1/2) and sqrt(2), for which positive ``a`` is m 2^e."""
    width = a.dtype.bitwidth
    mantissa, root_of_half = (23, 0x3F3504F3) if width == 32 else (52, 0x3FE6A09E667F3BCD)
    words = ir.VectorType(ir.IntType(width), a.lanes)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        floats, bits = values[0].type, builder.bitcast(values[0], words)
        shift, start = (ir.Constant(words, [number] * a.lanes) for number in (mantissa, root_of_half))
        exponent = builder.ashr(builder.sub(bits, start), shift)
        factor = builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), floats)
        return context.make_tuple(builder, signature.return_type, [builder.sitofp(exponent, floats), factor])

    return types.UniTuple(a, 2)(a), generate


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of each pair; ``b`` where either is NaN."""
    return _lanewise(_smaller, (a, b))


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of each pair; ``b`` where either is NaN."""
    return _lanewise(lambda builder, x, y: builder.select(builder.fcmp_ordered(">", x, y), x, y), (a, b))


@intrinsic
def where(typing: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lanewise(ir.IRBuilder.select, (mask, a, b))


@intrinsic
def any_lane(typing: Any, mask: Any) -> Any:
    def emit(builder: Any, lanes: Any) -> Any:
        bits = builder.bitcast(lanes, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return _lanewise(emit, (mask,), types.boolean)


def _across(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, lanes: Any) -> Any:
        for step in (4, 2, 1):
            lanes = combine(builder, lanes, _shuffle(builder, lanes, lanes, [k ^ step for k in range(LANES)]))
        return builder.extract_element(lanes, _INDEX(0))

    return emit


@intrinsic
def lane_sum(typing: Any, a: Any) -> Any:
    return _lanewise(_across(ir.IRBuilder.fadd), (a,), a.dtype)


@intrinsic
def lane_min(typing: Any, a: Any) -> Any:
    return _lanewise(_across(_smaller), (a,), a.dtype)


@intrinsic
def tag(typing: Any, a: Any, first: Any, bits: Any) -> Any:
    """``a`` with ``first``, ``first + 1``, ... in place of the low ``bits`` (a mask) of its lanes' mantissas.

    A minimum of tagged values carries its own position, at the price of those bits of precision.
    """
    word = ir.IntType(a.dtype.bitwidth)
    words = ir.VectorType(word, LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = Vector(types.Integer.from_bitwidth(word.width))
        start, mask = (_widen(context, builder, value, types.intp, integers) for value in values[1:])
        kept = builder.and_(builder.bitcast(values[0], words), builder.not_(mask))
        positions = builder.add(start, ir.Constant(words, list(range(LANES))))
        return builder.bitcast(builder.or_(kept, positions), values[0].type)

    return a(a, types.intp, types.intp), generate


@intrinsic
def untag(typing: Any, value: Any, bits: Any) -> Any:
    """The position that ``tag`` put into a scalar."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = builder.bitcast(values[0], ir.IntType(value.bitwidth))
        return builder.and_(builder.zext(word, values[1].type), values[1])

    return types.intp(value, types.intp), generate


@intrinsic
def transpose(typing: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy an 8x8 block, transposed. The strides are the distances between rows, in elements."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = context.get_value_type(Vector(source.dtype)).as_pointer()

        def row(pointer: Any, stride: Any, k: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [builder.mul(stride, stride.type(k))]), vectors)

        rows = [builder.load(row(values[0], values[1], k), align=4) for k in range(LANES)]
        for step in (1, 2, 4):
            for top in (k for k in range(LANES) if not k & step):
                pair = rows[top], rows[top + step]
                rows[top] = _shuffle(builder, *pair, [LANES + k - step if k & step else k for k in range(LANES)])
                rows[top + step] = _shuffle(builder, *pair, [LANES + k if k & step else k + step for k in range(LANES)])
        for k, lanes in enumerate(rows):
            builder.store(lanes, row(values[2], values[3], k), align=4)
        return context.get_dummy_value()

    return types.void(source, types.intp, target, types.intp), generate
