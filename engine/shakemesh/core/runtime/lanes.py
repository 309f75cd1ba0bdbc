"""Vectors of 16 float32 lanes for kernels, and the arithmetic on them.

Its operators become LLVM vector instructions, which LLVM fits to AVX-512, AVX2 or NEON. So the
kernels are vector code by construction, and do not depend on what an auto-vectoriser can prove.
A plain number beside a Lanes value stands in every lane.

To write a kernel, only the list of functions from `get` on is needed, with the operators
+ - * / <= and >, and `exp` and `log` at the end. What comes before that list tells numba how to
emit them. In it, `b` or `builder` is LLVM's builder of instructions.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from shakemesh.core.runtime.compiling import helper

LANES = 16  # one for each cell in a row of a tile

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


# --------------------------------------------------------------------------------------------------
# exp and log on lanes. numba's own are scalar calls unless Intel's SVML is installed.
#
# Each splits off a whole power of two, which is only a change to a float's exponent bits. What is
# left lies in a narrow range, where a short polynomial is as exact as float32 can hold.


_LN2 = math.log(2)
_LN2_HEAD = 0.693359375  # few enough bits that its product with the exponent is exact
_LN2_TAIL = _LN2 - _LN2_HEAD
# The quintic that is nearest to 2^r, for r within 1/2 of 0.
_TWO_TO = (1.0, 0.693146978, 0.240222421, 0.0555073374, 0.00967151266, 0.00132647269)
# The same for ln(1 + r) from 0 to 1, from the highest power down to the first.
_LOG_1_PLUS = (
    0.0107645117, -0.0551451937, 0.134674531, -0.225898014, 0.328242205, -0.499471785, 0.999981138,
)  # fmt: skip
_LARGEST_ARGUMENT = 87.0  # float32 ends near e^88
_LOWEST_POWER_OF_TWO = -125.0  # float32 loses digits below 2^-126
_SMALLEST = 1e-37  # which is about 1e-38


@helper
def exp(x: Lanes) -> Lanes:
    """e^x within 3e-7, from 2^n times a Taylor series. NaN stays NaN."""
    # NaN must not reach the conversion to an integer, whose result would be undefined.
    bounded = least(most(x, -_LARGEST_ARGUMENT), _LARGEST_ARGUMENT)
    n = nearest_whole(bounded * (1 / _LN2))
    x = least(_LARGEST_ARGUMENT, most(-_LARGEST_ARGUMENT, x))
    r = multiply_add(n, -_LN2_TAIL, multiply_add(n, -_LN2_HEAD, x))
    series = multiply_add(r, 1 / 720, 1 / 120)
    series = multiply_add(r, series, 1 / 24)
    series = multiply_add(r, series, 1 / 6)
    series = multiply_add(r, series, 1 / 2)
    series = multiply_add(r, series, 1.0)
    return multiply_add(r, series, 1.0) * power_of_two(n)


@helper
def decay(distance: Lanes, length: float) -> Lanes:
    """e^(-distance / length) within 2e-7, for a distance of 0 or more. Quicker than `exp`."""
    twos = most(distance * (-1 / (length * _LN2)), _LOWEST_POWER_OF_TWO)
    n = nearest_whole(twos)
    r = twos - n
    series = multiply_add(r, _TWO_TO[5], _TWO_TO[4])
    series = multiply_add(r, series, _TWO_TO[3])
    series = multiply_add(r, series, _TWO_TO[2])
    series = multiply_add(r, series, _TWO_TO[1])
    return multiply_add(r, series, 1.0) * power_of_two(n)


@helper
def log_1_plus_exp(x: Lanes) -> Lanes:
    """ln(1 + e^x) within 6e-7, as max(x, 0) + ln(1 + e^-|x|)."""
    r = decay(most(x, 0.0 - x), 1.0)
    series = spread(_LOG_1_PLUS[0])
    for power in range(1, len(_LOG_1_PLUS)):
        series = multiply_add(r, series, _LOG_1_PLUS[power])
    return multiply_add(r, series, most(0.0, x))


@helper
def log(x: Lanes) -> Lanes:
    """ln x for positive x, from n ln 2 plus the series of artanh. NaN stays NaN."""
    n = binary_exponent(most(x, _SMALLEST) * math.sqrt(2))
    mantissa = x * power_of_two(0.0 - n)  # between 0.707 and 1.414
    s = (mantissa - 1.0) / (mantissa + 1.0)
    s2 = s * s
    series = multiply_add(s2, 2 / 7, 2 / 5)
    series = multiply_add(s2, series, 2 / 3)
    return multiply_add(n, _LN2, s * multiply_add(s2, series, 2.0))
