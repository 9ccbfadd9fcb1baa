"""From typed statements to LLVM instructions, with the commonest statements in few of them.

numba copies an array's descriptor to the stack to read one element, and keeps most variables there. LLVM undoes all
that, but writing and undoing it is a third of compiling. What is left after LLVM's first pass is the same either way.
"""

from __future__ import annotations

import operator
from collections import Counter
from typing import Any

from numba import types
from numba.core import cgutils, errors, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower

from ooc_ingest.base.compiler import data_of

_SCALAR = (types.Integer, types.Float, types.Boolean)
_SHAPE = 5  # a field of an array's descriptor


def _picks_an_element(array: Any, index: Any) -> bool:
    if type(array) is not types.Array or array.layout != "C" or not isinstance(array.dtype, _SCALAR):
        return False
    indices: Any = index if isinstance(index, types.BaseTuple) else (index,)
    return len(indices) == array.ndim > 0 and all(isinstance(each, types.Integer) for each in indices)


class KernelLowering(Lower):
    shortcuts: dict[Any, Any]

    def init(self) -> None:
        """A variable that is set once, and whose references aren't counted, is an LLVM value and has no stack slot."""
        assigned = Counter(each.target.name for block in self.blocks.values() for each in block.find_insts(ir.Assign))
        self._singly_assigned_vars = {
            name for name, count in assigned.items() if count == 1 and not self._counted(name)
        }
        self._blk_local_varmap: dict[str, Any] = {}
        self._implementations: dict[Any, Any] = {}

    def _counted(self, name: str) -> bool:
        return self.context.enable_nrt and self.context.data_model_manager[self.typeof(name)].contains_nrt_meminfo()

    def lower_function_body(self) -> Any:
        """Blocks go in an order that sets each variable before it is used."""
        order = compute_cfg_from_blocks(self.func_ir.blocks).topo_order()
        self.blkmap = {label: self.function.append_basic_block(f"B{label}") for label in sorted(order)}
        self.pre_lower()
        entry = self.builder.basic_block
        for label in order:
            self.builder.position_at_end(self.blkmap[label])
            self._cur_ir_block = self.blocks[label]
            for statement in self.blocks[label].body:
                self.loc = statement.loc
                try:
                    self.lower_inst(statement)
                except NotImplementedError as error:
                    raise errors.LoweringError(str(error), loc=self.loc) from error
        self.post_lower()
        return entry

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, ir.Assign):
            name = statement.target.name
            self.storevar(self.lower_assign(self.typeof(name), statement), name)
        elif not isinstance(statement, ir.Del):
            super().lower_inst(statement)
        elif self._counted(statement.value):
            self.delvar(statement.value)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._singly_assigned_vars:
            self._blk_local_varmap[name] = value
        elif self._counted(name):
            super().storevar(value, name)
        else:
            self.builder.store(value, self.getvar(name))

    def _value(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def lower_binop(self, result: Any, expression: Any, operation: Any) -> Any:
        """numba first tries three ways of using a constant operand, which only a power has."""
        signature = self.fndesc.calltypes[expression]
        if operation in (operator.pow, operator.ipow) or not any(isinstance(each, _SCALAR) for each in signature.args):
            return super().lower_binop(result, expression, operation)
        if (operation, signature) not in self._implementations:
            function = self.context.typing_context.resolve_value_type(operation)
            resolved = function.get_call_type(self.context.typing_context, signature.args, {})
            self._implementations[operation, signature] = self.context.get_function(function, resolved)
        operands = tuple(map(self._value, (expression.lhs, expression.rhs), signature.args))
        value = self._implementations[operation, signature](self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, result)

    def _element(self, array: Any, index: Any, signature: Any) -> Any:
        """An element's address. A negative index counts from the end."""
        builder, kind = self.builder, signature.args[1]
        descriptor, value = self.loadvar(array.name), self._value(index, kind)
        several = isinstance(kind, types.BaseTuple)
        indices = (
            zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True) if several else [(kind, value)]
        )
        positions, lengths = [], []
        for axis, (index_type, position) in enumerate(indices):
            lengths.append(builder.extract_value(descriptor, [_SHAPE, axis]))
            position = self.context.cast(
                builder, position, index_type, types.intp if index_type.signed else types.uintp
            )
            if index_type.signed:
                negative = builder.icmp_signed("<", position, position.type(0))
                position = builder.select(negative, builder.add(position, lengths[-1]), position)
            positions.append(position)
        data = data_of(builder, descriptor)
        if not several:
            return builder.gep(data, positions)
        return cgutils.get_item_pointer2(self.context, builder, data, lengths, None, "C", positions)

    def _is_element(self, array: Any, signature: Any) -> bool:
        kind = self.typeof(array.name)
        return _picks_an_element(kind, signature.args[1]) and kind.aligned and not self.context.enable_boundscheck

    def lower_getitem(self, result: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        if not self._is_element(array, signature):
            return super().lower_getitem(result, expression, array, index, signature)
        element = self.typeof(array.name).dtype
        value = self.context.unpack_value(self.builder, element, self._element(array, index, signature))
        return self.context.cast(self.builder, value, element, result)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        if not self._is_element(array, signature):
            return super().lower_setitem(array, index, value, signature)
        element, given = self.typeof(array.name).dtype, signature.args[2]
        stored = self.context.cast(self.builder, self._value(value, given), given, element)
        self.context.pack_value(self.builder, element, stored, self._element(array, index, signature))

    def _lower_call_normal(self, function: Any, expression: Any, signature: Any) -> Any:
        if build := self.shortcuts.get((function, signature)):
            arguments = self.fold_call_args(function, signature, expression.args, expression.vararg, expression.kws)
            return build(self.context, self.builder, arguments)
        if getattr(function, "typing_key", None) is len and expression.args:
            (kind,) = signature.args
            if type(kind) is types.Array and kind.ndim:
                return self.builder.extract_value(self._value(expression.args[0], kind), [_SHAPE, 0])
        return super()._lower_call_normal(function, expression, signature)
