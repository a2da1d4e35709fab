"""A vector of 64 unsigned bytes for Numba, whose sums stop at 255. See `simd` for float32.

LLVM splits it over two or four registers on a CPU without AVX-512.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 64
FULL = 255
_IR_BYTES = ir.VectorType(ir.IntType(8), BYTES)


class _BytesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"uint8x{BYTES}")


_BYTES = _BytesType()
Bytes = Any


@register_model(_BytesType)
class _BytesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR_BYTES)


def _capped_sum(builder: Any, first: Any, second: Any) -> Any:
    kind = ir.FunctionType(_IR_BYTES, [_IR_BYTES] * 2)
    add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.uadd.sat.v{BYTES}i8")
    return builder.call(add, [first, second])


def _everywhere(builder: Any, value: Any) -> Any:
    byte, lanes = builder.trunc(value, ir.IntType(8)), ir.VectorType(ir.IntType(32), BYTES)
    first = builder.insert_element(_IR_BYTES(ir.Undefined), byte, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, lanes([0] * BYTES))


@intrinsic
def no_bytes(_typing: Any) -> Any:
    """Return 0 in every lane."""
    return _BYTES(), lambda *_: _IR_BYTES([0] * BYTES)


@intrinsic
def load_bytes(_typing: Any, array: Any, index: Any) -> Any:
    """Return BYTES values of a contiguous uint8 array from a flat `index` on, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), _IR_BYTES.as_pointer())
        return builder.load(address, align=1)

    usable = isinstance(array, types.Array) and array.dtype == types.uint8 and array.layout == "C"
    return (_BYTES(array, types.intp), emit) if usable else None


@intrinsic
def add_bytes(_typing: Any, first: Any, second: Any) -> Any:
    """Return the sum in each lane, or FULL if that is less."""
    return _BYTES(_BYTES, _BYTES), lambda _, builder, __, both: _capped_sum(builder, *both)


@intrinsic
def coarsen(_typing: Any, vector: Any, bits: Any) -> Any:
    """Return each lane over 2^bits, rounded up; FULL where rounding up reaches FULL."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        values, shift = arguments
        spare = builder.sub(builder.shl(shift.type(1), shift), shift.type(1))
        raised = _capped_sum(builder, values, _everywhere(builder, spare))
        is_full = builder.icmp_unsigned("==", raised, _IR_BYTES([FULL] * BYTES))
        return builder.select(is_full, raised, builder.lshr(raised, _everywhere(builder, shift)))

    return _BYTES(_BYTES, types.int64), emit


@intrinsic
def larger_bytes(_typing: Any, first: Any, second: Any) -> Any:
    """Return the larger value in each lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.icmp_unsigned(">", *arguments), *arguments)

    return _BYTES(_BYTES, _BYTES), emit


@intrinsic
def full_lanes(_typing: Any, vector: Any) -> Any:
    """Return an int64 with a bit set for each lane that is FULL."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        is_full = builder.icmp_unsigned("==", arguments[0], _IR_BYTES([FULL] * BYTES))
        return builder.bitcast(is_full, ir.IntType(BYTES))

    return types.int64(_BYTES), emit
