"""Bare pointers in place of arrays, for use inside kernels.

numba passes an array as seven words and checks every index for a sign. A workspace holds a dozen
arrays and a small fit makes dozens of calls, so that bookkeeping would cost more than the
arithmetic, and double the time to compile. `bare` turns a named tuple of C-contiguous arrays into
the same tuple of pointers, indexed as before: `vector[i]`, `matrix[line, i]` and `matrix[line]`.
They have no length, shape, slices or negative indices.
"""

import operator
from typing import Any

from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import intrinsic, lower_builtin, models, register_model


class _Matrix(types.Type):
    """A pointer to float64 values and the length of a line."""

    def __init__(self) -> None:
        super().__init__("gqr.Matrix")


_MATRIX, _LINE = _Matrix(), types.CPointer(types.float64)
_PAIR = types.UniTuple(types.int64, 2)


@register_model(_Matrix)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", _LINE), ("width", types.int64)])


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if args[0] != _MATRIX:
            return None
        if isinstance(args[1], types.Integer):
            return signature(_LINE, _MATRIX, types.int64)
        return signature(types.float64, _MATRIX, _PAIR)


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        return signature(types.none, _MATRIX, _PAIR, types.float64) if args[0] == _MATRIX else None


def _line(builder: Any, matrix: Any, line: Any) -> Any:
    offset = builder.mul(line, builder.extract_value(matrix, 1))
    return builder.gep(builder.extract_value(matrix, 0), [offset], inbounds=True)


def _cell(builder: Any, matrix: Any, pair: Any) -> Any:
    line = _line(builder, matrix, builder.extract_value(pair, 0))
    return builder.gep(line, [builder.extract_value(pair, 1)], inbounds=True)


@lower_builtin(operator.getitem, _Matrix, types.Integer)
def _get_line(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _line(builder, *args)


@lower_builtin(operator.getitem, _Matrix, types.UniTuple)
def _get_cell(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.load(_cell(builder, *args))


@lower_builtin(operator.setitem, _Matrix, types.UniTuple, types.Float)
def _set_cell(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _cell(builder, args[0], args[1]))
    return context.get_dummy_value()


def _bare(typing_context: Any, arrays: Any) -> Any:
    if any(kind.layout != "C" for kind in arrays):
        return None
    kinds = [types.CPointer(kind.dtype) if kind.ndim == 1 else _MATRIX for kind in arrays]
    result = types.NamedTuple(kinds, arrays.instance_class)

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        fields = []
        for position, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(args[0], position))
            if kind.ndim == 1:
                fields.append(array.data)
            else:
                matrix = context.make_helper(builder, _MATRIX)
                matrix.data, matrix.width = array.data, builder.extract_value(array.shape, 1)
                fields.append(matrix._getvalue())
        return context.make_tuple(builder, result, fields)

    return result(arrays), generate


bare: Any = intrinsic(_bare)
