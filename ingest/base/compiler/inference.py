"""Type inference that resolves each call once. numba resolves them all again in each round, until no type changes."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import errors, ir, typeinfer

from ooc_ingest.base.compiler.shortcuts import SHORTCUTS

_VIEWS = {"getitem", "static_getitem", "getattr", "build_tuple", "cast", "phi", "null", "undef"}
_VIEWS |= {"getiter", "iternext", "pair_first", "exhaust_iter"}
_scalar_calls: dict[Any, Any] = {}  # whose signatures are the same in every kernel


class _Constraints(typeinfer.ConstraintNetwork):
    def propagate(self, inference: Any) -> list[Exception]:
        """numba's catches warnings around each constraint, which takes longer than most constraints do."""
        try:
            for constraint in self.constraints:
                constraint(inference)
        except (errors.TypingError, errors.ForceLiteralArg):
            return super().propagate(inference)
        return []


class Inference(typeinfer.TypeInferer):
    def __init__(self, state: Any) -> None:
        warnings = errors.WarningsFixer(errors.NumbaWarning)  # type: ignore[attr-defined]
        super().__init__(state.typingctx, state.func_ir, warnings)
        self.constraints, self._state = _Constraints(), state
        self._calls: dict[Any, Any] = {}
        self.shortcuts: dict[Any, Any] = {}  # by function and signature, what emits the call

    def run(self) -> tuple[Any, Any, Any]:
        """The variables' types, the return type, and the calls' signatures."""
        state = self._state
        with self.context.callstack.register(state.targetctx.target, self, state.func_id, state.args), self.warnings:
            for index, (name, kind) in enumerate(zip(state.func_ir.arg_names, state.args, strict=True)):
                self.seed_argument(name, index, kind)
            if state.return_type is not None:
                self.seed_return(state.return_type)
            self.build_constraint()
            self.propagate()
            return self.unify()

    def resolve_call(self, function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or isinstance(function, types.RecursiveCall):
            return super().resolve_call(function, arguments, keywords)
        if isinstance(function, types.Dispatcher):  # or it would be compiled for each constant; LLVM passes them in
            arguments = tuple(map(types.unliteral, arguments))
        key = function, tuple(arguments)
        if signature := self._calls.get(key) or _scalar_calls.get(key):
            return signature
        shortcut = SHORTCUTS.get(function.typing_key) if isinstance(function, types.Function) else None
        if shortcut and (found := shortcut(self.context, *arguments)):
            signature = found[0]
            self.shortcuts[function, signature] = found[1]
        else:
            signature = super().resolve_call(function, arguments, keywords)
            if signature and isinstance(function, types.Function) and not self._counted(signature.return_type):
                _scalar_calls[key] = signature
        self._calls[key] = signature
        return signature

    def _counted(self, kind: Any) -> bool:
        return self._state.targetctx.data_model_manager[kind].contains_nrt_meminfo()


def only_borrows(state: Any) -> bool:
    """Whether a typed function has only its caller's arrays, and returns none. It needn't then count references."""
    counted = {kind: state.targetctx.data_model_manager[kind].contains_nrt_meminfo() for kind in state.typemap.values()}

    def holds_array(variable: Any) -> bool:
        return counted[state.typemap[variable.name]]

    def borrows(statement: Any) -> bool:
        if isinstance(statement, ir.Return | ir.SetItem | ir.StaticSetItem):
            index = getattr(statement, "index_var", None) or getattr(statement, "index", None)
            return not holds_array(statement.value) and not (isinstance(index, ir.Var) and holds_array(index))
        if not isinstance(statement, ir.Assign) or not isinstance(value := statement.value, ir.Expr):
            return True
        if value.op == "getitem":
            return not holds_array(value.index)
        if value.op != "call":
            return value.op in _VIEWS or not any(map(holds_array, [statement.target, *value.list_vars()]))
        function = state.typemap[value.func.name]
        key = getattr(function, "typing_key", None)
        if key in (len, enumerate, zip) or isinstance(function, types.NamedTupleClass):
            return True
        if isinstance(function, types.Dispatcher) or hasattr(key, "_defn"):  # another kernel, or an intrinsic
            return not holds_array(statement.target)
        return not any(map(holds_array, [statement.target, *value.list_vars()]))

    return all(borrows(statement) for block in state.func_ir.blocks.values() for statement in block.body)
