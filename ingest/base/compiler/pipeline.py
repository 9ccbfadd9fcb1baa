"""The steps from a kernel's bytecode to its machine code."""

from __future__ import annotations

import contextlib
import gc
import inspect
from collections.abc import Iterator
from typing import Any

from numba import _dynfunc, types  # type: ignore[attr-defined]
from numba.core import (
    analysis,
    compiler,
    errors,
    funcdesc,
    ir,
    postproc,
    rewrites,
    ssa,
    transforms,
    typed_passes,
    untyped_passes,
)
from numba.core.ir_utils import build_definitions
from numba.core.targetconfig import ConfigStack

from ooc_ingest.base.compiler.inference import Inference, only_borrows
from ooc_ingest.base.compiler.libraries import CalleeLibrary, KernelLibrary
from ooc_ingest.base.compiler.lowering import KernelLowering


@contextlib.contextmanager
def _collected_once() -> Iterator[None]:
    """A compilation's objects live until it ends. The garbage collector would look at them many times before that."""
    outermost = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if outermost:
            gc.enable()


def _is_plain(code: Any) -> bool:
    """Whether a function has no `yield`, `with`, `try`, `print` or inner function."""
    unusual = code.co_flags & inspect.CO_GENERATOR or code.co_exceptiontable or "print" in code.co_names
    return not unusual and not any(map(inspect.iscode, code.co_consts))


class KernelCompiler(compiler.Compiler):
    """numba's own steps take a function that isn't plain."""

    def _compile_core(self) -> Any:
        state = self.state
        with _collected_once():
            if not _is_plain(state.func_id.code):
                return super()._compile_core()
            with ConfigStack().enter(state.flags.copy()):
                _read(state)
                inference = Inference(state)
                state.typemap, state.return_type, state.calltypes = inference.run()
                _check_result(state)
                _count_references(state)
                _lower(state, inference.shortcuts)
            state.pipeline = None
            return state.cr


def _read(state: Any) -> None:
    """Bytecode to statements that set each variable once. numba finds the variables' lifetimes after each step."""
    untyped_passes.TranslateByteCode().run_pass(state)
    untyped_passes.FixupArgs().run_pass(state)
    function = state.func_ir
    function.blocks = transforms.canonicalize_cfg(function.blocks)
    analysis.rewrite_semantic_constants(function, state.args)
    analysis.dead_branch_prune(function, state.args)
    for kind in rewrites.rewrite_registry.rewrites["before-inference"]:
        rewrite = kind(state)
        for label in function.blocks:
            while rewrite.match(function, function.blocks[label], None, None):
                function.blocks[label] = rewrite.apply()
    untyped_passes.RewriteDynamicRaises().run_pass(state)
    for block in function.blocks.values():
        for statement in block.find_insts(ir.Assign):
            named = statement.value
            if isinstance(named, ir.Global | ir.FreeVar) and hasattr(named.value, "as_callee"):
                named.value = named.value.as_callee(state.flags.nrt)
    ssa.reconstruct_ssa(function)
    function._definitions = build_definitions(function.blocks)


def _check_result(state: Any) -> None:
    """A function that counts no references can't return an array: its caller would free one that it never held.

    An inlined function counts them wherever its caller does, so it may.
    """
    returns_array = state.targetctx.data_model_manager[state.return_type].contains_nrt_meminfo()
    if returns_array and not state.flags.nrt and not hasattr(state.func_id.func, "is_inlined"):
        raise errors.NumbaTypeError(f"{state.func_id.func_name} returns an array, so it must be a kernel or inlined")


def _count_references(state: Any) -> None:
    """Find where each array is last used, if the function owns any."""
    counts = state.flags.nrt and not only_borrows(state)
    function = typed_passes.PreLowerStripPhis()._strip_phi_nodes(state.func_ir)
    function._definitions = build_definitions(function.blocks)
    if not counts:
        state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return
    arithmetic = (each for each in state.calltypes if getattr(each, "op", None) in ("binop", "unary"))
    if any(isinstance(state.calltypes[each].return_type, types.Array) for each in arithmetic):
        typed_passes.NopythonRewrites().run_pass(state)
    postproc.PostProcessor(function).run(emit_dels=True)


def _lower(state: Any, shortcuts: dict[Any, Any]) -> None:
    context, flags, callee = state.targetctx, state.flags, state.flags.no_cpython_wrapper
    library = state.library = (CalleeLibrary if callee else KernelLibrary)(
        context.codegen(), state.func_id.func_qualname
    )
    library.enable_object_caching()
    description = funcdesc.PythonFunctionDescriptor.from_specialized_function(
        *(state.func_ir, state.typemap, state.return_type, state.calltypes),
        mangler=context.mangler,
        inline=flags.forceinline,
        noalias=flags.noalias,
        abi_tags=[flags.get_mangle_string()],
    )
    with context.push_code_library(library):
        lowering = KernelLowering(context, library, description, state.func_ir, metadata=state.metadata)
        lowering.shortcuts = shortcuts
        lowering.lower()
        if not callee:
            lowering.create_cpython_wrapper(flags.release_gil)
    if callee:
        library.finalize()
        # A dispatcher knows each signature by a function object. This one is never called.
        entry = _dynfunc.make_function(
            description.lookup_module(), description.qualname, "", 0, lowering.env, (library,)
        )
    else:
        entry = context.get_executable(library, description, lowering.env)
    context.insert_user_function(entry, description, [library])
    description.typemap = description.calltypes = None  # they would keep every statement alive
    state.cr = compiler._LowerResult(description, lowering.call_helper, entry, lowering.env)
    typed_passes.NoPythonBackend().run_pass(state)
