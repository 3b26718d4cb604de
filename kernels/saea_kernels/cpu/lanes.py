"""SIMD vectors for Numba.

Numba's auto-vectoriser neither keeps a tile of sums in registers nor uses AVX-512, and the
kernels need both. A `Lanes` value is an LLVM vector, which LLVM lowers for whatever CPU is there.
"""

import math
import operator
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, overload, register_model

from saea_kernels.cpu.cache import KernelCache
from saea_kernels.random import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIT

Lanes = Any  # inside compiled code only
Arrays = tuple[np.ndarray, ...]

_STATED = numba.config.CPU_FEATURES  # "" for a generic target, which is alike on every host
_FEATURES = codegen.get_host_cpu_features() if _STATED is None else _STATED
BYTES = 128 if "+avx512f" in _FEATURES else 64  # two registers on x86, four on ARM
_INT = ir.IntType(32)


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile without the GIL, and cache on disk if any cache folder can be written."""
    kernel = numba.njit(function, nogil=True, error_model="numpy", **options)
    with suppress(RuntimeError):
        kernel._cache = KernelCache(function)
    return kernel


without_allocation = partial(compiled, _nrt=False)  # and so without counting references


class LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(f"Lanes({dtype} x {self.count})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _splat(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.VectorType(value.type, count)(None), value, _INT(0))
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, count)(None))


def _call(builder: Any, name: str, *args: Any, flags: tuple[str, ...] = ()) -> Any:
    vector = args[-1].type
    bits = 32 if vector.element == ir.FloatType() else 64
    result = vector.element if "reduce" in name else vector
    signature = ir.FunctionType(result, [arg.type for arg in args])
    name = f"llvm.{name}.v{vector.count}f{bits}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, args, fastmath=flags)


def _address(context: Any, builder: Any, kinds: Any, args: Any) -> Any:
    """&array[index], from the types and values of (array, index)."""
    array = context.make_array(kinds[0])(context, builder, args[0])
    index = cgutils.unpack_tuple(builder, args[1])
    index = [context.cast(builder, i, t, types.intp) for i, t in zip(index, kinds[1], strict=True)]
    return cgutils.get_item_pointer(context, builder, kinds[0], array, index)


def _read(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=4)


def _write(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The lanes that start at array[index]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, signature.args, args)
        return _read(builder, address, context.get_value_type(signature.return_type))

    return LanesType(array.dtype)(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, _address(context, builder, signature.args, args), args[2])

    return types.none(array, index, LanesType(array.dtype)), build


def _lanewise(emit: Callable[..., Any], scalar_result: bool = False) -> Any:
    """An intrinsic on a tuple of lanes and scalars. Scalars are spread over all lanes."""

    @intrinsic
    def apply(_: Any, operands: Any) -> Any:
        lanes = next(kind for kind in operands if isinstance(kind, LanesType))

        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            vectors = [
                value
                if kind == lanes
                else _splat(builder, context.cast(builder, value, kind, lanes.dtype), lanes.count)
                for value, kind in zip(
                    cgutils.unpack_tuple(builder, args[0]), operands, strict=True
                )
            ]
            return emit(builder, *vectors)

        return (lanes.dtype if scalar_result else lanes)(operands), build

    return apply


def _overload_binary(function: Any, emit: Callable[..., Any]) -> None:
    apply = _lanewise(emit)

    @overload(function)
    def _(a: Any, b: Any) -> Any:
        def implementation(a: Any, b: Any) -> Any:
            return apply((a, b))

        return implementation if LanesType in (type(a), type(b)) else None


def _where_less(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


def _constant(like: Any, value: float) -> Any:
    return like.type([value] * like.type.count)


def _reciprocal_root(builder: Any, x: Any) -> Any:
    # "fast" lets LLVM use the hardware estimate and one Newton step for float32.
    single = x.type.element == ir.FloatType()
    narrow = x if single else builder.fptrunc(x, ir.VectorType(ir.FloatType(), x.type.count))
    root = _call(builder, "sqrt", narrow, flags=("fast",))
    r = builder.fdiv(_constant(narrow, 1.0), root, flags=("fast",))
    if single:
        return r
    # A float64 root and division are slow. With e = 1 - x r², x^-½ = r (1 + e/2 + 3e²/8 + O(e³)).
    r = builder.fpext(r, x.type)
    e = _call(builder, "fmuladd", builder.fneg(builder.fmul(x, r)), r, _constant(x, 1.0))
    series = _call(builder, "fmuladd", e, _constant(x, 0.375), _constant(x, 0.5))
    return _call(builder, "fmuladd", builder.fmul(r, e), series, r)


def _exponential(builder: Any, x: Any) -> Any:
    """exp(x) for x <= 0, as 2ᵏ exp(r) with a Taylor series in r = x - k log 2."""
    single = x.type.element == ir.FloatType()
    bits, mantissa, bias = (32, 23, 127) if single else (64, 52, 1023)
    terms, floor = (8, -60) if single else (14, -200)
    x = _where_less(builder, x, _constant(x, floor), _constant(x, floor), x)  # no subnormals
    k = _call(builder, "rint", builder.fmul(x, _constant(x, 1 / math.log(2))))
    r = _call(builder, "fmuladd", k, _constant(x, -math.log(2)), x)
    series = _constant(x, 0.0)
    for power in reversed(range(terms)):
        series = _call(builder, "fmuladd", series, r, _constant(x, 1 / math.factorial(power)))
    exponent = builder.fptosi(k, ir.VectorType(ir.IntType(bits), x.type.count))
    exponent = builder.add(exponent, _constant(exponent, bias))
    power_of_two = builder.bitcast(builder.shl(exponent, _constant(exponent, mantissa)), x.type)
    return builder.fmul(series, power_of_two)


def _sum(builder: Any, x: Any) -> Any:
    return _call(builder, "vector.reduce.fadd", x.type.element(0.0), x, flags=("reassoc",))


_overload_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=("contract",)))
_overload_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=("contract",)))
_overload_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=("contract",)))
_overload_binary(min, lambda builder, a, b: _where_less(builder, a, b, a, b))
_overload_binary(max, lambda builder, a, b: _where_less(builder, b, a, a, b))

# These take their operands as one tuple: exp((x,)), where_less((a, b, then, otherwise)).
where_less = _lanewise(_where_less)
rsqrt = _lanewise(_reciprocal_root)  # within float32's range
exp = _lanewise(_exponential)
log = _lanewise(lambda builder, x: _call(builder, "log", x))
total = _lanewise(_sum, scalar_result=True)


def _hash(builder: Any, state: Any) -> Any:
    for shift, multiplier in ((16, FIRST_MULTIPLIER), (15, SECOND_MULTIPLIER), (16, 1)):
        state = builder.xor(state, builder.lshr(state, _constant(state, shift)))
        state = builder.mul(state, _constant(state, multiplier))
    return builder.lshr(state, _constant(state, 8))


@intrinsic
def uniform(_: Any, like: Any, counter: Any) -> Any:
    """The uniform numbers of `saea_kernels.random` at counter, counter + 1, ..."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _splat(builder, builder.trunc(args[1], _INT), like.count)
        state = _hash(builder, builder.add(first, first.type(list(range(like.count)))))
        return builder.fmul(builder.sitofp(state, args[0].type), _constant(args[0], UNIT))

    return like(like, types.int64), build


@intrinsic
def random_bits(_: Any, counter: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        state = _hash(builder, _splat(builder, builder.trunc(args[0], _INT), 1))
        return builder.zext(builder.extract_element(state, _INT(0)), args[0].type)

    return types.int64(types.int64), build


def tile_product(rows: int) -> Any:
    """The register-tiled heart of every kernel, for a fixed number of rows.

    product(out, panel, at, factors, start, row_step, depth_step, depth) computes
    out[r] = Σₖ panel[at + k · lanes] · factors[start + r · row_step + k · depth_step].
    """

    @intrinsic
    def product(
        _: Any, out: Any, panel: Any, at: Any, factors: Any, start: Any, a: Any, b: Any, c: Any
    ) -> Any:
        lanes = LanesType(out.dtype)

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            vector = context.get_value_type(lanes)
            columns = _address(context, builder, signature.args[1:3], args[1:3])
            scalars = _address(context, builder, signature.args[3:5], args[3:5])
            row_step, depth_step, depth = args[5:]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(rows)]
            with cgutils.for_range(builder, depth) as loop:
                offset = builder.mul(loop.index, depth.type(lanes.count))
                column = _read(builder, builder.gep(columns, [offset]), vector)
                first = builder.gep(scalars, [builder.mul(loop.index, depth_step)])
                for row, slot in enumerate(sums):
                    address = builder.gep(first, [builder.mul(row_step, depth.type(row))])
                    factor = _splat(builder, builder.load(address), lanes.count)
                    updated = _call(builder, "fmuladd", column, factor, builder.load(slot))
                    builder.store(updated, slot)
            target = context.make_array(out)(context, builder, args[0]).data
            for row, slot in enumerate(sums):
                _write(builder, builder.gep(target, [_INT(row * lanes.count)]), builder.load(slot))

        return types.none(out, panel, at, factors, start, *[types.intp] * 3), build

    return product


@compiled
def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@compiled
def zeros(rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    """A matrix that starts on a cache line, so that no load straddles two."""
    buffer = np.zeros(rows * columns + BYTES, like.dtype)
    start = (-np.int64(buffer.ctypes.data) % BYTES) // like.itemsize
    return buffer[start : start + rows * columns].reshape(rows, columns)
