"""A vector of float32 for Numba, as wide as the CPU's registers.

LLVM does not vectorize FFT butterflies or gathered rows on its own. With this type the kernels
say it outright, and are still plain Python: `store(out, i, load(a, i) * splat(x))`.
Loads and stores take a flat index into a contiguous float32 array and check no bounds.
"""

import operator
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


def _lanes() -> int:
    asked = vars(numba.config)["CPU_FEATURES"]
    features = (codegen.get_host_cpu_features() if asked is None else asked).split(",")
    return 16 if "+avx512f" in features else 8 if "+avx" in features else 4


LANES = _lanes()
_IR_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_IR_WORDS = ir.VectorType(ir.IntType(32), LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"float32x{LANES}")


_VECTOR = _VectorType()
Vector = Any


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _IR_VECTOR)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    return builder.bitcast(builder.gep(array.data, [arguments[1]]), _IR_VECTOR.as_pointer())


def _is_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _words(value: int) -> Any:
    return _IR_WORDS([value] * LANES)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        first, second, ir.Constant(ir.VectorType(ir.IntType(32), LANES), lanes)
    )


@intrinsic
def load(_typing: Any, array: Any, index: Any) -> Any:
    """Return LANES values from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_VECTOR(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def store(_typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write LANES values from `index` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return (types.void(array, types.intp, _VECTOR), emit) if _is_floats(array) else None


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """Return one value in every lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_IR_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * LANES)

    return _VECTOR(types.float32), emit


@intrinsic
def spread(_typing: Any, array: Any, index: Any) -> Any:
    """Return the value at a flat `index` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(
            _address(context, builder, signature, arguments), ir.FloatType().as_pointer()
        )
        first = builder.insert_element(
            _IR_VECTOR(ir.Undefined), builder.load(address), ir.IntType(32)(0)
        )
        return _shuffle(builder, first, first, [0] * LANES)

    return (_VECTOR(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def prefetch(_typing: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line at a flat `index`, which may lie outside the array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, word = _address(context, builder, signature, arguments), ir.IntType(32)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, word(0), word(3), word(1)])

    return (types.void(array, types.intp), emit) if _is_floats(array) else None


@intrinsic
def lane(_typing: Any, vector: Any, index: Any) -> Any:
    """Return one lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.extract_element(*arguments)

    return types.float32(_VECTOR, types.intp), emit


@intrinsic
def maximum(_typing: Any, first: Any, second: Any) -> Any:
    """Return the larger value in each lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _VECTOR(_VECTOR, _VECTOR), emit


@intrinsic
def where_positive(_typing: Any, tested: Any, kept: Any) -> Any:
    """Return `kept` in the lanes where `tested` is above 0, and 0 in the others."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        zero = _IR_VECTOR([0.0] * LANES)
        return builder.select(builder.fcmp_ordered(">", arguments[0], zero), arguments[1], zero)

    return _VECTOR(_VECTOR, _VECTOR), emit


@intrinsic
def paired(_typing: Any, first: Any, second: Any) -> Any:
    """Return `first` to within 1%, with the leading half of `second` in place of its last bits."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        # Adding 0 drops a zero's sign, which would leave a subnormal number: slow on some CPUs.
        values = arguments[0], builder.fadd(arguments[1], _IR_VECTOR([0.0] * LANES))
        high, low = (builder.bitcast(value, _IR_WORDS) for value in values)
        low = builder.lshr(builder.add(low, _words(0x8000)), _words(16))
        return builder.bitcast(builder.or_(builder.and_(high, _words(-0x10000)), low), _IR_VECTOR)

    return _VECTOR(_VECTOR, _VECTOR), emit


@intrinsic
def second_of(_typing: Any, pair: Any) -> Any:
    """Return the second vector that `paired` took, to within 0.4%."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        words = builder.bitcast(arguments[0], _IR_WORDS)
        return builder.bitcast(builder.shl(words, _words(16)), _IR_VECTOR)

    return _VECTOR(_VECTOR), emit


@intrinsic
def largest(_typing: Any, vector: Any) -> Any:
    """Return the largest lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        best, step = arguments[0], LANES // 2
        while step:
            other = _shuffle(builder, best, best, [i ^ step for i in range(LANES)])
            best, step = (
                builder.select(builder.fcmp_ordered(">", best, other), best, other),
                step // 2,
            )
        return builder.extract_element(best, ir.IntType(32)(0))

    return types.float32(_VECTOR), emit


@intrinsic
def total(_typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes, added in a fixed order."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        sums, step = arguments[0], LANES // 2
        while step:
            other = _shuffle(builder, sums, sums, [i ^ step for i in range(LANES)])
            sums, step = builder.fadd(sums, other), step // 2
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(_VECTOR), emit


@intrinsic
def root(_typing: Any, vector: Any) -> Any:
    """Return the square root of each lane."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_IR_VECTOR, [_IR_VECTOR])
        name = f"llvm.sqrt.v{LANES}f32"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _VECTOR(_VECTOR), emit


def _comparison(symbol: str) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered(symbol, *arguments), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return intrinsic(lambda _typing, first, second: (types.int64(_VECTOR, _VECTOR), emit))


# Each returns an integer with one bit a lane.
lanes_above = _comparison(">")
lanes_at_least = _comparison(">=")


@intrinsic
def first_lane(_typing: Any, bits: Any) -> Any:
    """Return the lowest lane whose bit is set."""

    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], cgutils.false_bit)

    return types.int64(types.int64), emit


@intrinsic
def transpose(
    _typing: Any, source: Any, at: Any, step: Any, target: Any, to: Any, stride: Any
) -> Any:
    """Copy a square of LANES rows, `step` apart, into its columns, `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def row(which: int, number: int) -> Any:
            array, first, apart = arguments[which : which + 3]
            index = builder.add(first, builder.mul(apart, apart.type(number)))
            return _address(context, builder, types.void(signature.args[which]), (array, index))

        rows = [builder.load(row(0, number), align=4) for number in range(LANES)]
        size = LANES // 2
        while size:
            # Swap the off-diagonal blocks of each square of 2 x size.
            upper = [i + LANES - size if i & size else i for i in range(LANES)]
            lower = [i + LANES if i & size else i + size for i in range(LANES)]
            for top in (number for number in range(LANES) if not number & size):
                pair = rows[top], rows[top + size]
                rows[top], rows[top + size] = (
                    _shuffle(builder, *pair, upper),
                    _shuffle(builder, *pair, lower),
                )
            size //= 2
        for number, vector in enumerate(rows):
            builder.store(vector, row(3, number), align=4)

    index = types.intp
    usable = _is_floats(source) and _is_floats(target)
    return (types.void(source, index, index, target, index, index), emit) if usable else None


def _define(symbol: Any, instruction: str) -> None:
    def emit(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        # A product may fuse with the sum after it. Nothing is reordered.
        return getattr(builder, instruction)(*arguments, flags=["contract"])

    lower_builtin(symbol, _VectorType, _VectorType)(emit)
    type_callable(symbol)(lambda _context: lambda a, b: _VECTOR if a == b == _VECTOR else None)


for _symbol, _instruction in (
    (operator.add, "fadd"),
    (operator.sub, "fsub"),
    (operator.mul, "fmul"),
    (operator.truediv, "fdiv"),
):
    _define(_symbol, _instruction)
