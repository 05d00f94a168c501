"""The functions and operators of `lanes.py` on LLVM's vectors. This is part of numba's internals.

LLVM vectorises only innermost loops, and gives each a scalar remainder. A pass over a few hundred rows with a loop over
the columns inside it gains little from that, and takes long to compile.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import ConcreteTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

# LLVM splits a vector among as many registers as it takes. Two or more give the processor sums to work on side by side.
LANES = 16
# `append_where` looks up this many lanes at a time.
_TABLE_LANES = 8

_BYTE, _INDEX, _INTEGER = ir.IntType(8), ir.IntType(32), ir.IntType(64)
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(_INTEGER, LANES)
_FLOAT_BYTES = 8


class _LlvmVector(types.Type):
    def __init__(self, name: str, machine_type: Any) -> None:
        super().__init__(name)
        self.machine_type = machine_type


@register_model(_LlvmVector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LlvmVector) -> None:
        super().__init__(manager, kind, kind.machine_type)


_LANES = _LlvmVector("gqr.Lanes", _FLOATS)
_CONDITION = _LlvmVector("gqr.Condition", ir.VectorType(ir.IntType(1), LANES))
_FLOAT, _INT = types.float64, types.int64


def _function(result: Any, *parameters: Any, named: Any = None) -> Callable[[Any], Any]:
    """Let kernels call a function, or the builtin `named`, whose code `generate(builder, *arguments)` writes."""

    def register(generate: Callable[..., Any]) -> Callable[..., Any]:
        def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            return generate(builder, *arguments) or context.get_dummy_value()

        _declare(named or generate, [signature(result, *parameters)], lower)
        return generate

    return register


def _declare(function: Any, signatures: list[Any], lower: Callable[..., Any]) -> None:
    template = type("Template", (ConcreteTemplate,), {"key": function, "cases": signatures})
    infer_global(function, types.Function(template))
    for case in signatures:
        lower_builtin(function, *case.args)(lower)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, len(order)), order))


def _call(builder: Any, name: str, *arguments: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _address(builder: Any, vector: Any, i: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(vector, [i], inbounds=True), kind.as_pointer())


def _fold(builder: Any, values: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """Combine the two halves until one value is left."""
    while values.type.count > 1:
        half = values.type.count // 2
        values = combine(*(_shuffle(builder, values, list(range(start, start + half))) for start in (0, half)))
    return builder.extract_element(values, _INDEX(0))


def _counting_from(builder: Any, i: Any) -> Any:
    return builder.add(repeat(builder, i), _INTEGERS(list(range(LANES))))


@_function(_LANES, types.CPointer(_FLOAT), _INT)
def load(builder: Any, vector: Any, i: Any) -> Any:
    return builder.load(_address(builder, vector, i, _FLOATS), align=_FLOAT_BYTES)


@_function(_LANES, types.CPointer(_FLOAT), _INT, _INT, _FLOAT)
def load_before(builder: Any, vector: Any, i: Any, stop: Any, filler: Any) -> Any:
    is_before = builder.icmp_signed("<", _counting_from(builder, i), repeat(builder, stop))
    arguments = [_address(builder, vector, i, _FLOATS), _INDEX(_FLOAT_BYTES), is_before, repeat(builder, filler)]
    return _call(builder, f"llvm.masked.load.v{LANES}f64.p0", *arguments)


@_function(types.none, types.CPointer(_FLOAT), _INT, _LANES)
def store(builder: Any, vector: Any, i: Any, values: Any) -> None:
    builder.store(values, _address(builder, vector, i, _FLOATS), align=_FLOAT_BYTES)


@_function(_LANES, _FLOAT)
def repeat(builder: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    single = builder.insert_element(ir.VectorType(value.type, 1)(ir.Undefined), value, _INDEX(0))
    return _shuffle(builder, single, [0] * LANES)


@_function(_LANES, _INT)
def positions(builder: Any, i: Any) -> Any:
    return builder.fadd(repeat(builder, builder.sitofp(i, _FLOATS.element)), _FLOATS(list(map(float, range(LANES)))))


@_function(_LANES, _CONDITION, _LANES, _LANES)
def where(builder: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    return builder.select(condition, chosen, otherwise)


@_function(_LANES, _LANES, _LANES)
def lesser(builder: Any, values: Any, others: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", values, others), values, others)


@_function(_FLOAT, _LANES)
def total(builder: Any, values: Any) -> Any:
    return _fold(builder, values, builder.fadd)


@_function(types.boolean, _CONDITION)
def anywhere(builder: Any, condition: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(condition, bits), bits(0))


@_function(_FLOAT, _LANES)
def least(builder: Any, values: Any) -> Any:
    return _fold(builder, values, lambda left, right: lesser(builder, left, right))


@_function(_LANES, _LANES, _INT, _INT)
def tagged(builder: Any, values: Any, i: Any, bits: Any) -> Any:
    cleared = builder.and_(builder.bitcast(values, _INTEGERS), repeat(builder, builder.not_(bits)))
    return builder.bitcast(builder.or_(cleared, _counting_from(builder, i)), _FLOATS)


@_function(_INT, _FLOAT, _INT)
def tag_of(builder: Any, value: Any, bits: Any) -> Any:
    return builder.and_(builder.bitcast(value, _INTEGER), bits)


@_function(_INT, _CONDITION, _INT, types.CPointer(_INT), _INT)
def append_where(builder: Any, condition: Any, i: Any, found: Any, count: Any) -> Any:
    """A table gives the true lanes of each possible condition, so that there is no branch to mispredict."""
    cases = [bytes(k for k in range(_TABLE_LANES) if case >> k & 1) for case in range(2**_TABLE_LANES)]
    contents = cgutils.make_bytearray(b"".join(case.ljust(_TABLE_LANES, b"\0") for case in cases))
    table = cgutils.global_constant(builder.module, builder.module.get_unique_name("true_lanes"), contents)
    table = builder.bitcast(table, ir.VectorType(_BYTE, _TABLE_LANES).as_pointer())
    for first in range(0, LANES, _TABLE_LANES):
        part = _shuffle(builder, condition, list(range(first, first + _TABLE_LANES)))
        case = builder.zext(builder.bitcast(part, ir.IntType(_TABLE_LANES)), _INTEGER)
        offsets = _shuffle(builder, _counting_from(builder, i), [first] * _TABLE_LANES)
        true_lanes = builder.zext(builder.load(builder.gep(table, [case]), align=1), offsets.type)
        address = _address(builder, found, count, offsets.type)
        builder.store(builder.add(offsets, true_lanes), address, align=_FLOAT_BYTES)
        count = builder.add(count, builder.ctpop(case))
    return count


@_function(_LANES, _LANES, named=abs)
def _absolute(builder: Any, values: Any) -> Any:
    return _call(builder, f"llvm.fabs.v{LANES}f64", values)


@_function(_CONDITION, _CONDITION, _CONDITION, named=operator.and_)
def _both(builder: Any, left: Any, right: Any) -> Any:
    return builder.and_(left, right)


def _binary(operators: list[Any], result: Any, generate: Callable[[Any, Any, Any], Any]) -> None:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return generate(builder, *(repeat(builder, argument) for argument in arguments))

    pairs = [(_LANES, _LANES), (_LANES, _FLOAT), (_FLOAT, _LANES)]
    for function in operators:
        _declare(function, [signature(result, *pair) for pair in pairs], lower)


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    return lambda builder, left, right: builder.fcmp_ordered(symbol, left, right)


_binary([operator.add, operator.iadd], _LANES, ir.IRBuilder.fadd)
_binary([operator.sub, operator.isub], _LANES, ir.IRBuilder.fsub)
_binary([operator.mul], _LANES, ir.IRBuilder.fmul)
_binary([operator.truediv], _LANES, ir.IRBuilder.fdiv)
_binary([operator.lt], _CONDITION, _comparison("<"))
_binary([operator.le], _CONDITION, _comparison("<="))
_binary([operator.gt], _CONDITION, _comparison(">"))
_binary([operator.ge], _CONDITION, _comparison(">="))
_binary([operator.eq], _CONDITION, _comparison("=="))
