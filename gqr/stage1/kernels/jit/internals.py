"""The compiler that uses numba's internals: here, in `pipeline.py` and in `simd.py`.

Importing this file, or `checked_compiler`, fails if they have changed.

numba passes an array as seven words and checks every index for a sign. A workspace holds a dozen
arrays and a small fit makes dozens of calls, so that bookkeeping would cost more than the
arithmetic, and double the time to compile. `bare` turns a named tuple of C-contiguous arrays into
a record of pointers, indexed as before: `vector[i]`, `matrix[j, i]` and `matrix[j]`.
They have no length, shape, slices or negative indices.
"""

import operator
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.core.typing.templates import AbstractTemplate, AttributeTemplate, infer_getattr, infer_global, signature
from numba.extending import intrinsic, lower_builtin, lower_getattr_generic, models, register_model

from gqr.arrays import Floats, Ints
from gqr.stage1.kernels.jit import simd
from gqr.stage1.kernels.jit.cache import CachedKernel
from gqr.stage1.kernels.jit.compiler import PUBLIC_OPTIONS, Compiler
from gqr.stage1.kernels.jit.pipeline import EntryPipeline, LanesPipeline, StepPipeline

# Kernels never allocate, so numba's reference counting (`_nrt`) is pure cost. Nothing calls them from C,
# and they have no expressions on whole arrays to rewrite.
_OPTIONS: dict[str, Any] = {
    **PUBLIC_OPTIONS,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "no_rewrites": True,
    "pipeline_class": EntryPipeline,
}


class _Matrix(types.Type):
    """A pointer to float64 values and the length of the last axis."""

    def __init__(self) -> None:
        super().__init__("gqr.Matrix")


_MATRIX = _Matrix()
_VECTOR = types.CPointer(types.float64)
_PAIR = types.UniTuple(types.int64, 2)


@register_model(_Matrix)
class _MatrixModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, [("data", _VECTOR), ("width", types.int64)])


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        if args[0] != _MATRIX:
            return None
        if isinstance(args[1], types.Integer):
            return signature(_VECTOR, _MATRIX, types.int64)
        return signature(types.float64, _MATRIX, _PAIR)


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, args: Any, kws: Any) -> Any:
        return signature(types.none, _MATRIX, _PAIR, types.float64) if args[0] == _MATRIX else None


def _vector(builder: Any, matrix: Any, index: Any) -> Any:
    offset = builder.mul(index, builder.extract_value(matrix, 1))
    return builder.gep(builder.extract_value(matrix, 0), [offset], inbounds=True)


def _cell(builder: Any, matrix: Any, pair: Any) -> Any:
    vector = _vector(builder, matrix, builder.extract_value(pair, 0))
    return builder.gep(vector, [builder.extract_value(pair, 1)], inbounds=True)


@lower_builtin(operator.getitem, _Matrix, types.Integer)
def _get_vector(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return _vector(builder, *args)


@lower_builtin(operator.getitem, _Matrix, types.UniTuple)
def _get_cell(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    return builder.load(_cell(builder, *args))


@lower_builtin(operator.setitem, _Matrix, types.UniTuple, types.Float)
def _set_cell(context: Any, builder: Any, sig: Any, args: Any) -> Any:
    builder.store(args[2], _cell(builder, args[0], args[1]))
    return context.get_dummy_value()


class _Record(types.Type):
    """A pointer to named fields that never change. Passed by value, they would all be copied at each use of one."""

    def __init__(self, name: str, fields: dict[str, Any]) -> None:
        self.fields = fields
        super().__init__(f"gqr.{name}")

    @property
    def key(self) -> Any:
        return self.name, tuple(self.fields.items())


@register_model(_Record)
class _RecordModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Record) -> None:
        fields = [manager.lookup(field).get_value_type() for field in kind.fields.values()]
        super().__init__(manager, kind, ir.LiteralStructType(fields).as_pointer())

    def from_argument(self, builder: Any, value: Any) -> Any:
        # These let LLVM read a field once, before a loop.
        value.add_attribute("noalias")
        words = sum(2 if field == _MATRIX else 1 for field in self.fe_type.fields.values())
        value.attributes.dereferenceable = words * np.intp().itemsize
        return value


@infer_getattr
class _Field(AttributeTemplate):
    key = _Record

    def generic_resolve(self, record: _Record, name: str) -> Any:  # type: ignore[override]
        return record.fields.get(name)


@lower_getattr_generic(_Record)
def _get_field(context: Any, builder: Any, kind: _Record, record: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, record, 0, list(kind.fields).index(name)))


def _type_bare(typing_context: Any, arrays: Any) -> Any:
    if any(kind.layout != "C" for kind in arrays):
        return None
    kinds = [types.CPointer(kind.dtype) if kind.ndim == 1 else _MATRIX for kind in arrays]
    result = _Record(arrays.instance_class.__name__, dict(zip(arrays.fields, kinds, strict=True)))

    def generate(context: Any, builder: Any, sig: Any, args: Any) -> Any:
        record = cgutils.alloca_once(builder, context.get_value_type(result).pointee)
        for position, kind in enumerate(arrays):
            array = context.make_array(kind)(context, builder, builder.extract_value(args[0], position))
            field = array.data
            if kind.ndim > 1:
                field = cgutils.make_anonymous_struct(builder, [array.data, builder.extract_value(array.shape, 1)])
            builder.store(field, cgutils.gep_inbounds(builder, record, 0, position))
        return record

    return result(arrays), generate


_bare: Any = intrinsic(_type_bare)


def _step(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": StepPipeline}
    dispatcher = numba.njit(**options)(function)
    # Left alone, numba compiles a second copy for each integer constant that a caller passes.
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template([types.unliteral(kind) for kind in args], kws)
    dispatcher._insert = lambda *_: None  # A step has no machine code for Python to call.
    return dispatcher


class _CompileNotice(event.Listener):
    """Explains, once and only at a terminal, the pause of the first fit."""

    said = False

    def on_start(self, compiling: Any) -> None:
        if self.said or sys.stderr is None or not sys.stderr.isatty():
            return
        with suppress(AttributeError, KeyError, TypeError):  # A change in numba's events costs only this notice.
            if compiling.data["dispatcher"].__module__.startswith("gqr."):
                self.said = True
                print("gqr: compiling the solver for this machine (some seconds, once).", file=sys.stderr)

    def on_end(self, compiling: Any) -> None:
        pass


class _Trial(NamedTuple):
    matrix: Floats
    columns: Ints


@_step
def _trial_step(trial: _Trial, row: int) -> None:
    matrix = trial.matrix
    matrix[row, trial.columns[1]] = matrix[row, 0] + matrix[row][1]
    matrix[0, 0] = simd.total(2.0 * simd.load_before(matrix[0], 0, 3, 0.0))


def _trial_kernel(trial: _Trial) -> None:
    _trial_step(_bare(trial), 1)


def checked_compiler() -> Compiler:
    """The compiler, once a tiny kernel that uses all of the above has given the right answer."""
    compiler = Compiler(
        name="internals",
        options=_OPTIONS,
        options_in_lanes={**_OPTIONS, "pipeline_class": LanesPipeline},
        step=_step,
        bare=_bare,
        lanes=simd.LANES,
        lanewise=lambda function: getattr(simd, function.__name__),
    )
    trial = _Trial(matrix=np.array([[1.0, 2, 4], [8, 16, 32]]), columns=np.array([0, 2], np.int64))
    CachedKernel(_trial_kernel, compiler)(trial)
    if trial.matrix.tolist() != [[14, 2, 4], [8, 16, 24]]:
        raise RuntimeError("Bare pointers or lanes reach the wrong elements.")
    event.register("numba:compile", _CompileNotice())
    return compiler
