"""numba's compiler, less the work that routines and helpers do not need: about half of its time."""

import copy
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, compiler_machinery

if TYPE_CHECKING:
    from numba.core.compiler import CompileResult
    from numba.core.typing import BaseContext, Signature

# numba's passes for Python that routines and helpers do without: closures, array expressions,
# `with`, `raise`, and a variable that changes its type.
_UNUSED = {
    *("InlineClosureLikes", "MakeFunctionToJitFunction", "InlineInlinables", "InlineOverloads"),
    *("RewriteSemanticConstants", "NopythonRewrites", "WithLifting", "RewriteDynamicRaises"),
    *("DeadBranchPrune", "FindLiterallyCalls", "LiteralUnroll", "ReconstructSSA"),
    *("LiteralPropagationSubPipelinePass", "PreLowerStripPhis"),
}


class _Lean(codegen.JITCodeLibrary):
    """Optimised once, where numba would do it three times.

    The loops are short, so unrolling would only send more of each to its scalar remainder.
    """

    def _optimize_functions(self, module: binding.ModuleRef) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _Unoptimised(codegen.JITCodeLibrary):
    """numba would optimise a helper and make machine code of it, and again for each caller."""

    _final_module: binding.ModuleRef

    def _optimize_functions(self, module: object) -> None:
        """The kernel that links it will."""

    def _optimize_final_module(self) -> None:
        """The same."""

    def _finalize_final_module(self) -> None:
        """Its code stays here, for kernels to link. The JIT gets only its global variables."""
        code, self._final_module = self._final_module, self._stub()
        super()._finalize_final_module()
        self._final_module = code

    def _stub(self) -> binding.ModuleRef:
        names = {v.name for v in self._final_module.global_variables if "NumbaEnv" in v.name}
        return binding.parse_assembly(
            "".join(f'@"{name}" = common global ptr null\n' for name in names)
        )


class _Operator(types.Function):
    """numba would try all its rules again for each `+` and `[]`, and twice more to lower it."""

    def __init__(self, templates: tuple[type, ...]) -> None:
        super().__init__(templates)
        self._known: dict[tuple[types.Type, ...], Signature] = {}

    def get_call_type(
        self, context: "BaseContext", args: tuple[types.Type, ...], kws: dict[str, types.Type]
    ) -> "Signature":
        if (key := tuple(args)) not in self._known:
            self._known[key] = super().get_call_type(context, args, kws)
        return self._known[key]


_operator = cache(_Operator)


@cache
def _remembering(context: "BaseContext") -> "BaseContext":
    """A typing context whose operators are `_Operator`s."""

    def resolve_value_type(value: object) -> types.Type:
        kind = context.resolve_value_type(value)
        is_operator = getattr(value, "__module__", "") == "_operator"
        return _operator(kind.templates) if is_operator else kind

    twin = copy.copy(context)
    twin.resolve_value_type = resolve_value_type
    return twin


class RoutineCompiler(compiler.Compiler):
    library: type[codegen.JITCodeLibrary] = _Lean

    def compile_extra(self, function: Callable[..., object]) -> "CompileResult":
        state = self.state
        state.library = self.library(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()  # numba does so only for a library that it made
        state.typingctx = _remembering(state.typingctx)
        state.targetctx = state.targetctx.subtarget(typing_context=state.typingctx)
        return super().compile_extra(function)

    def define_pipelines(self) -> list[compiler_machinery.PassManager]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].__name__ not in _UNUSED]
        pipeline.finalize()
        return [pipeline]


class HelperCompiler(RoutineCompiler):
    library = _Unoptimised
