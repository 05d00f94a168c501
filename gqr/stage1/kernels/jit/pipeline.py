"""Optimise each kernel once. This is part of numba's internals, and `internals.py` tries it.

numba optimises every function and makes machine code of it, together with all that it calls. A step three calls deep
would so be compiled four times. Here steps are only translated, and their entry does the rest.
"""

import gc
from typing import Any

from llvmlite import binding as llvm
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout


class _StepLibrary(_Library):
    def finalize(self) -> None:
        self._finalized = True


class _EntryLibrary(_Library):
    widens_loops = True

    def add_linking_library(self, library: Any) -> None:
        super().add_linking_library(library)
        if isinstance(library, _StepLibrary):  # It holds its own function alone.
            for called in dict.fromkeys(library._linking_libraries):
                self.add_linking_library(called)

    def _optimize_final_module(self) -> None:
        module = self._final_module
        for function in module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:  # A step, which nothing outside calls.
                function.linkage = llvm.Linkage.internal
        # LLVM vectorises from level 2. Kernels in lanes run no faster for it.
        tuning = llvm.create_pipeline_tuning_options(speed_level=2 if self.widens_loops else 1)
        tuning.loop_vectorization = tuning.loop_interleaving = tuning.loop_unrolling = self.widens_loops
        tuning.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(module, builder)


class StepPipeline(Compiler):
    def compile_extra(self, function: Any) -> Any:
        state = self.state
        state.library = _StepLibrary(state.targetctx.codegen(), function.__qualname__)
        state.flags.no_compile = True
        result = super().compile_extra(function)
        # Callers look a function up by its entry point, and without machine code it has none.
        key = object()
        state.targetctx.insert_user_function(key, result.fndesc, [state.library])
        return result._replace(entry_point=key)


class EntryPipeline(Compiler):
    widens_loops = True

    def compile_extra(self, function: Any) -> Any:
        library = _EntryLibrary(self.state.targetctx.codegen(), function.__qualname__)
        library.widens_loops = self.widens_loops
        library.enable_object_caching()
        self.state.library = library
        # The garbage collector would take a sixth of the time, mostly in looking at what other libraries hold.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


class LanesPipeline(EntryPipeline):
    """Loops over rows are in lanes already, and the others are too short to gain from being vectorised or unrolled."""

    widens_loops = False
