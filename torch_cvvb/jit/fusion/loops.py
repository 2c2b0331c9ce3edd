"""Turns statements of one shape into a list of the steps that kernels.cpp has."""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any

import torch

from .expressions import Expression
from .statements import Access, Buffer, Statement

__all__ = ["REDUCTIONS", "WRITES", "FusedLoop", "Step"]

REDUCTIONS = {"sum", "peak", "scatter", "outer"}
WRITES = {"store", "clear", *REDUCTIONS}

# The code, the numbers of the steps that give its operands, p, q, and whether it rounds to float32.
# The operands of a write are its value, and then its shift and its factor, or None.
Step = tuple[str, tuple[Any, ...], Any, Any, bool]


class FusedLoop:
    """Statements of one shape as steps, in which nothing is computed or loaded twice.

    Attributes:
        loaded: The buffers that it reads from memory.
        order: The numbers of the steps that are needed.
    """

    def __init__(self, statements: Sequence[Statement]) -> None:
        self.shape = statements[0].shape
        self.steps: list[Step] = []
        self.loaded: set[Buffer] = set()
        self.order: list[int] = []
        self._known: dict[Any, int] = {}
        for statement in statements:
            target = statement.target
            if statement.initial is not None:
                self.steps.append(("clear", (), target, statement.initial, False))
            value = self._emit(statement.value, target.buffer.dtype == torch.float32)
            shift = None if statement.shift is None else self._emit(statement.shift)
            self.steps.append((statement.code, (value, shift), target, 0.0, False))
            if statement.code == "store":
                self._known[target] = value
            else:
                self.loaded.add(target.buffer)

    def _emit(self, node: Expression, narrow: bool = False) -> int:
        if node.code == "rounded":
            return self._emit(node.operands[0], True)
        if narrow and type(node.p) is Access:
            if node.code != "product" and node.p.buffer.dtype in (torch.float32, torch.bool):
                return self._emit(node)
            node = Expression("affine", (node,), 1.0, -0.0)
        step = node.code, tuple([self._emit(x) for x in node.operands]), node.p, node.q, narrow
        if narrow and (wide := self._known.get((*step[:-1], False))) is not None:
            step = "affine", (wide,), 1.0, -0.0, True
        key = node.p if node.code == "load" else step
        if (number := self._known.get(key)) is None:
            number = self._known[key] = len(self.steps)
            self.steps.append(step)
            if type(node.p) is Access:
                self.loaded.add(node.p.buffer)
        return number

    def keep(self, wanted: Collection[Buffer]) -> set[Buffer]:
        """Drops the stores to the workspace that nothing wants. Returns the buffers in use."""
        used, buffers = set[int](), set[Buffer]()
        for number in reversed(range(len(self.steps))):
            code, operands, p, _, _ = self.steps[number]
            if number in used or (code in WRITES and (p.buffer.owner or p.buffer in wanted)):
                used.add(number)
                used.update(operands)
                self.order.append(number)
                if type(p) is Access:
                    buffers.add(p.buffer)
        self.order.reverse()
        return buffers

    def contract(self) -> None:
        """Merges a product into the addition that alone uses it, as compilers do."""
        steps = self.steps
        uses = Counter(x for number in self.order for x in steps[number][1])
        merged = set()
        for number in self.order:
            code, operands, p, q, narrow = steps[number]
            for i in (0, 1) if code == "add" else (0,) if code in ("sum", "scatter") else ():
                if steps[x := operands[i]][0] == "mul" and uses[x] == 1:
                    a, b = steps[x][1]
                    if code != "add":
                        steps[number] = code, (a, operands[1], b), p, q, narrow
                    elif narrow == steps[x][4]:
                        steps[number] = "fma", (a, b, operands[1 - i]), p, q, narrow
                    else:
                        continue
                    merged.add(x)
                    break
        self.order = [number for number in self.order if number not in merged]
