"""A vector of 16 floats for numba kernels. LLVM maps it onto whatever the processor has.

Rows here are a few hundred numbers long, too short for automatic vectorisation to pay, and numba
has neither bfloat16 nor a vector exponential. An array of int16 is taken to hold bfloat16.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), LANES)
_CONTRACT = ("contract",)  # allows fused multiply-add, and no other reordering
# 2^x for |x| <= 0.5, highest power first: Taylor's series, good to 2e-7.
_POWER_OF_TWO = (
    1.5403530e-4,
    1.3333558e-3,
    9.6181291e-3,
    5.5504109e-2,
    0.24022651,
    0.69314718,
    1.0,
)


class _Vector(types.Type):
    def __init__(self) -> None:
        super().__init__(name="matformer.Vector")


vector = _Vector()


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _all(kind: Any, value: float) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, bool]:
    """To the lanes at a flat index of a contiguous array, and whether they are bfloat16."""
    kind = signature.args[0]
    is_half = kind.dtype == types.int16
    start = builder.gep(context.make_array(kind)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(start, (_HALVES if is_half else _FLOATS).as_pointer()), is_half


def _holds_lanes(array: Any) -> bool:
    return array.layout == "C" and array.dtype in (types.float32, types.int16)


def _read(builder: Any, pointer: Any, is_half: bool) -> Any:
    lanes = builder.load(pointer, align=2)
    if is_half:
        return builder.bitcast(builder.shl(builder.zext(lanes, _WORDS), _all(_WORDS, 16)), _FLOATS)
    return lanes


def _write(builder: Any, pointer: Any, is_half: bool, lanes: Any) -> None:
    if is_half:
        rounded = builder.add(builder.bitcast(lanes, _WORDS), _all(_WORDS, 0x8000))
        lanes = builder.trunc(builder.lshr(rounded, _all(_WORDS, 16)), _HALVES)
    builder.store(lanes, pointer, align=2)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _read(builder, *_pointer(context, builder, signature, args))

    return (vector(array, types.intp), generate) if _holds_lanes(array) else None


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _write(builder, *_pointer(context, builder, signature, args), args[2])

    return (types.void(array, types.intp, vector), generate) if _holds_lanes(array) else None


@intrinsic
def add_to(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _pointer(context, builder, signature, args)
        _write(builder, *place, builder.fadd(_read(builder, *place), args[2], flags=_CONTRACT))

    return (types.void(array, types.intp, vector), generate) if _holds_lanes(array) else None


@intrinsic
def spread(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_all(_FLOATS, 0.0), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _all(_WORDS, 0))

    return vector(types.float32), generate


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lanes = args[0]
        for stride in (8, 4, 2, 1):
            partners = ir.Constant(_WORDS, [lane ^ stride for lane in range(LANES)])
            lanes = builder.fadd(lanes, builder.shuffle_vector(lanes, lanes, partners))
        return lanes

    return vector(vector), generate


@intrinsic
def inverse_root(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        root = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32")
        return builder.fdiv(_all(_FLOATS, 1.0), builder.call(root, args))

    return vector(vector), generate


@intrinsic
def sigmoid(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        x = builder.fmul(args[0], _all(_FLOATS, -1.4426950408889634))  # e^-z = 2^x
        for comparison, bound in ((">", 40.0), ("<", -40.0)):  # far from denormal numbers
            limit = _all(_FLOATS, bound)
            x = builder.select(builder.fcmp_ordered(comparison, x, limit), limit, x)
        # Adding 1.5 * 2^23 rounds x and leaves that integer in the low bits.
        shifted = builder.fadd(x, _all(_FLOATS, 12582912.0))
        rest = builder.fsub(x, builder.fsub(shifted, _all(_FLOATS, 12582912.0)))
        power = _all(_FLOATS, _POWER_OF_TWO[0])
        for coefficient in _POWER_OF_TWO[1:]:
            product = builder.fmul(power, rest, flags=_CONTRACT)
            power = builder.fadd(product, _all(_FLOATS, coefficient), flags=_CONTRACT)
        exponent = builder.shl(builder.bitcast(shifted, _WORDS), _all(_WORDS, 23))
        power = builder.bitcast(builder.add(builder.bitcast(power, _WORDS), exponent), _FLOATS)
        return builder.fdiv(_all(_FLOATS, 1.0), builder.fadd(power, _all(_FLOATS, 1.0)))

    return vector(vector), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=_CONTRACT)

        return vector(vector, vector), generate

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202  (numba compares signatures)
        return (lambda a, b: apply(a, b)) if a == vector and b == vector else None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
