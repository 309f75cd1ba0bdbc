"""A numba type of 16 float32 lanes, one for each cell in a row of a tile.

Its operators become LLVM vector instructions, which LLVM fits to AVX-512, AVX2 or NEON. So the
kernels are vector code by construction, and do not depend on what an auto-vectoriser can prove.
A plain number beside a Lanes value stands in every lane.

To write a kernel, only the list of functions near the end is needed, from `get` on, with the
operators + - * / <= and >. What comes before that list tells numba how to emit them. In it, `b` or
`builder` is LLVM's builder of instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

Lanes = Any  # exists only in compiled code

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTS = ir.VectorType(ir.IntType(32), LANES)
_BITS = ir.VectorType(ir.IntType(1), LANES)
# A float32 holds its exponent above 23 bits of mantissa, and with 127 added (IEEE 754).
_MANTISSA_BITS = _INTS([23] * LANES)
_EXPONENT_BIAS = _INTS([127] * LANES)


class _VectorType(types.Type):  # type: ignore[misc]
    """Lanes of numbers, or of the truth values that comparing them gives."""


_LANES_TYPE = _VectorType("shakemesh.Lanes")
_MASK_TYPE = _VectorType("shakemesh.LaneMask")


class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _BITS if numba_type == _MASK_TYPE else _FLOATS)


register_model(_VectorType)(_VectorModel)


def _lowered(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """An argument as the emitters want it: numbers broadcast, arrays as pointers to rows."""
    if isinstance(kind, types.Array):
        data = context.make_array(kind)(context, builder, value).data
        return builder.bitcast(data, _FLOATS.as_pointer())
    if not isinstance(kind, types.Float):
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _generator(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        value = emit(builder, *(_lowered(context, builder, *pair) for pair in pairs))
        return context.get_dummy_value() if result == types.void else value

    return generate


def _instruction(result: Any, emit: Callable[..., Any]) -> Callable[..., Any]:
    """A function for compiled code, from one that emits its LLVM instructions."""

    def typed(*kinds: Any) -> Any:
        arrays = [kind for kind in kinds if isinstance(kind, types.Array)]
        if all((a.dtype, a.ndim, a.layout) == (types.float32, 2, "C") for a in arrays):
            return result(*kinds), _generator(result, emit)
        return None

    # numba reads the number of arguments from a function's signature, so each number has its own.
    by_arity: list[Callable[..., Any]] = [
        lambda _: typed(),
        lambda _, a: typed(a),
        lambda _, a, b: typed(a, b),
        lambda _, a, b, c: typed(a, b, c),
    ]
    function: Callable[..., Any] = intrinsic(by_arity[emit.__code__.co_argcount - 1])
    return function


def _llvm(builder: Any, name: str, *arguments: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(arguments))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v16f32")
    return builder.call(function, arguments)


class _VolatileStore(ir.StoreInstr):  # type: ignore[misc]
    def descr(self, text: list[str]) -> None:
        super().descr(text)
        text[-1] = text[-1].replace("store", "store volatile", 1)


def _emit_put(builder: Any, rows: Any, row: Any, value: Any) -> None:
    """Volatile, or LLVM makes a masked store of a choice between a row's old values and new
    ones. On AMD's Zen 3 that doubles the time of the kriging variance.
    """
    store = builder.store(value, builder.gep(rows, [row]), align=4)
    store.__class__ = _VolatileStore  # llvmlite has no way to ask for one


def _emit_stream(builder: Any, rows: Any, row: Any, value: Any) -> None:
    store = builder.store(value, builder.gep(rows, [row]), align=4 * LANES)
    store.set_metadata("nontemporal", builder.module.add_metadata([ir.IntType(32)(1)]))


def _row_at(builder: Any, plane: Any, row: Any) -> Any:
    return builder.gep(builder.inttoptr(plane, _FLOATS.as_pointer()), [row])


def _emit_prefetch(builder: Any, plane: Any, row: Any) -> None:
    address = builder.bitcast(_row_at(builder, plane, row), cgutils.voidptr_t)
    word = ir.IntType(32)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [address, word(0), word(2), word(1)])  # data, to be read, into L2


def _emit_power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _INTS), _EXPONENT_BIAS)
    return builder.bitcast(builder.shl(biased, _MANTISSA_BITS), _FLOATS)


def _emit_exponent(builder: Any, value: Any) -> Any:
    biased = builder.lshr(builder.bitcast(value, _INTS), _MANTISSA_BITS)
    return builder.sitofp(builder.sub(biased, _EXPONENT_BIAS), _FLOATS)


def _emit_bits(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


# Rows of a C-ordered (n, 16) float32 array. Nothing checks bounds.
get = _instruction(_LANES_TYPE, lambda b, rows, i: b.load(b.gep(rows, [i]), align=4))
put = _instruction(types.void, _emit_put)
# Like put, but past the caches. The array must be aligned to 64 bytes; end with finish_streams.
stream = _instruction(types.void, _emit_stream)
# Rows of a plane that is given by its address, so that one compiled kernel reads any number.
get_at = _instruction(_LANES_TYPE, lambda b, plane, i: b.load(_row_at(b, plane, i), align=4))
prefetch = _instruction(types.void, _emit_prefetch)  # harmless beyond the array's end
finish_streams = _instruction(types.void, lambda b: b.fence("seq_cst"))

spread = _instruction(_LANES_TYPE, lambda b, x: x)  # one number into every lane
where = _instruction(_LANES_TYPE, lambda b, mask, x, y: b.select(mask, x, y))
bits = _instruction(types.int64, _emit_bits)  # bit i is lane i
# Where either is NaN, these two give their second argument.
least = _instruction(_LANES_TYPE, lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
most = _instruction(_LANES_TYPE, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
multiply_add = _instruction(_LANES_TYPE, lambda b, x, y, z: _llvm(b, "fmuladd", x, y, z))
square_root = _instruction(_LANES_TYPE, lambda b, x: _llvm(b, "sqrt", x))
nearest_whole = _instruction(_LANES_TYPE, lambda b, x: _llvm(b, "rint", x))
power_of_two = _instruction(_LANES_TYPE, _emit_power_of_two)  # 2^n, for a whole n
binary_exponent = _instruction(_LANES_TYPE, _emit_exponent)  # log2 x, rounded down


def _define(python_operator: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Not by numba's `overload`, which would compile a function for each pair of types."""

    def result_of(left: Any, right: Any) -> Any:
        numbers = all(k == _LANES_TYPE or isinstance(k, types.Float) for k in (left, right))
        return result if numbers and _LANES_TYPE in (left, right) else None

    type_callable(python_operator)(lambda context: result_of)
    for kinds in (
        (_LANES_TYPE, _LANES_TYPE),
        (_LANES_TYPE, types.Float),
        (types.Float, _LANES_TYPE),
    ):
        lower_builtin(python_operator, *kinds)(_generator(result, emit))


_define(operator.add, _LANES_TYPE, lambda b, x, y: b.fadd(x, y))
_define(operator.sub, _LANES_TYPE, lambda b, x, y: b.fsub(x, y))
_define(operator.mul, _LANES_TYPE, lambda b, x, y: b.fmul(x, y))
_define(operator.truediv, _LANES_TYPE, lambda b, x, y: b.fdiv(x, y))
_define(operator.le, _MASK_TYPE, lambda b, x, y: b.fcmp_ordered("<=", x, y))
_define(operator.gt, _MASK_TYPE, lambda b, x, y: b.fcmp_ordered(">", x, y))
