"""Reads off a trace which coordinates each term of the density depends on.

What each entry of a tensor depends on is kept as a short list of *columns*: integer tensors that
broadcast to its shape, and hold the number of one coordinate plus one, or zero for none. Where that
list would grow long, or an operator is unknown, the coordinates become *hubs*, which may interact
with all others. So an error is always on the safe side.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..jit.operators import traits
from ..jit.tape import Call, Tape, Value
from .operators import (
    ALONG_A_DIM,
    POINTWISE,
    PRODUCTS,
    REDUCING,
    SHAPED_LIKE,
    additive_values,
    moves,
    summed_dims,
)
from .trace import substituted

__all__ = ["MOST_COLUMNS", "Dependence"]

Columns = list[Tensor]

# The Hessian takes the square of this many evaluations, which would cost as much as 100 hubs do.
MOST_COLUMNS = 16
_MOST_WIDE = 8  # results of a long sum, for each of which the Hessian gets a term of rank two


class Dependence:
    """The terms of a log density, and the coordinates of the free inputs that each depends on.

    A sum is *cut* if the density is linear in it, or if it is long. Its summands are then terms of
    their own, and its value is held fixed. That leaves a matrix of low rank out of the Hessian, or
    nothing if the density is linear in the sum.

    Arguments:
        tape: The density.
        fixed: The inputs that count as constants. The others' entries are numbered in order.

    Attributes:
        terms: For each sum that is cut, the columns of its summands, flat and without hubs.
        hubs: Whether each coordinate is one.
        omitted_rank: A bound on the rank of what the terms leave out.
        in_long_sums: Whether each coordinate is in a sum that leaves something out.
    """

    def __init__(self, tape: Tape, fixed: Collection[int]) -> None:
        free = [value for i, value in enumerate(tape.inputs) if i not in fixed]
        sizes = [value.shape.numel() for value in free]
        numbers = torch.arange(1, 1 + sum(sizes), device=free[0].device)
        parts = zip(free, numbers.split(sizes), strict=True)
        self._columns = {value: [part.view(value.shape)] for value, part in parts}
        self._held = {value: value.tensor for value in tape.held}
        self._hubs, self._long = numbers.new_zeros(2, 1 + len(numbers), dtype=torch.bool)
        self.omitted_rank = 0
        additive, cuts = additive_values(tape, free), {}
        for call in tape.calls:
            if not any(self._columns.get(value) for value in call.reads):
                continue
            if traits(call.op).name == "sum" and self._cuts(call, call.results[0] in additive):
                cuts[call] = self._columns[call.reads[0]]
            else:
                self._propagate(call)
        for call, columns in cuts.items():  # one coordinate throughout a term, as an intercept is
            if call.reads[0].shape.numel() > 1:
                self._make_hubs(column for column in columns if _is_constant(column))
        self.terms = {call: self._flat(columns, call.reads[0]) for call, columns in cuts.items()}
        self.terms = {call: columns for call, columns in self.terms.items() if columns}
        self.cuts, self.hubs, self.in_long_sums = list(cuts), self._hubs[1:], self._long[1:]
        self._columns.clear()

    def _cuts(self, call: Call, additive: bool) -> bool:
        source = call.reads[0]
        length = math.prod(source.shape[dim] for dim in summed_dims(call))
        results = source.shape.numel() // max(length, 1)
        if not additive and length > MOST_COLUMNS and results <= _MOST_WIDE:
            self.omitted_rank += 2 * results
            for column in self._columns[source]:
                self._long[column] = True
            return True
        return additive

    def _propagate(self, call: Call) -> None:
        name = traits(call.op).name
        results = [value for value in call.results if value and value.dtype.is_floating_point]
        if not results or name in SHAPED_LIKE:
            return
        if moves(call) and all(v.dtype.is_floating_point or v in self._held for v in call.reads):
            self._move(call)
            return
        operands = [self._columns.get(value, []) for value in call.reads]
        columns: Columns = []
        if torch.Tag.pointwise in call.op.tags or name in POINTWISE:
            columns = [column for operand in operands for column in operand]
        elif name in PRODUCTS and call.kwargs.get("left", True):
            columns = self._product(call, name)
        elif name in REDUCING or name in ALONG_A_DIM:
            dims, source = summed_dims(call), call.reads[0]
            columns = self._along(source, dims)
            if name in REDUCING and len(results[0].shape) < len(source.shape):
                columns = [column.squeeze(dims) for column in columns]
        else:
            self._make_hubs(column for operand in operands for column in operand)
        self._keep(results[0], columns)

    def _move(self, call: Call) -> None:
        """Moves the columns as the call moves the numbers."""
        moved = []
        for place in range(max(len(self._columns.get(value, ())) for value in call.reads)):

            def column(value: Value, place: int = place) -> Tensor:
                if not value.dtype.is_floating_point:
                    return self._held[value]
                own = self._columns.get(value, [])
                one = own[place] if place < len(own) else self._hubs.new_zeros((), dtype=torch.long)
                return one.expand(value.shape)

            moved.append(_moved(call, substituted(call.args, column)))
        for i, value in enumerate(call.results):
            if value is not None:
                self._keep(value, [result[i] if call.many else result for result in moved])

    def _product(self, call: Call, name: str) -> Columns:
        """Entry (i, j) depends on row i of the left factor and on column j of the right."""
        *added, left, right = call.reads
        vector = len(right.shape) == 1
        if name == "linalg_solve_triangular":
            return self._along(left, [-2, -1]) + self._along(right, [-2])
        if len(left.shape) == 2 and (picks := self._picks(left)) is not None:
            rows, used = picks  # a constant with few entries in a row, as a matrix of dummies has
            return [column for value in added for column in self._columns.get(value, [])] + [
                column.expand(right.shape)[row] * (mask if vector else mask[:, None])
                for column in self._columns.get(right, [])
                for row, mask in zip(rows, used, strict=True)
            ]
        columns = [column.squeeze(-1) if vector else column for column in self._along(left, [-1])]
        columns += self._along(right, [0 if vector else -2])
        return columns + [column for value in added for column in self._columns.get(value, [])]

    def _picks(self, matrix: Value) -> tuple[Tensor, Tensor] | None:
        """For a wide, sparse constant: where each row's entries are, and which places count."""
        if matrix not in self._held or matrix.shape[1] <= MOST_COLUMNS:
            return None
        nonzero = self._held[matrix] != 0
        if (most := int(nonzero.sum(1).max())) > MOST_COLUMNS:
            return None
        used, places = nonzero.to(torch.uint8).topk(most, 1)
        return places.mT, used.mT

    def _along(self, value: Value, dims: Sequence[int]) -> Columns:
        """The columns of a result that mixes all entries along these dimensions, and keeps them."""
        columns = [_compact(x.expand(value.shape)) for x in self._columns.get(value, [])]
        for dim in dims:
            self._make_hubs(column for column in columns if column.size(dim) > MOST_COLUMNS)
            short = (column for column in columns if column.size(dim) <= MOST_COLUMNS)
            columns = _distinct(part for column in short for part in column.split(1, dim))
        return columns

    def _keep(self, value: Value, columns: Columns) -> None:
        columns = _distinct(map(_compact, columns))
        if len(columns) > MOST_COLUMNS:  # those with the fewest coordinates are the cheapest hubs
            columns.sort(key=lambda column: -len(column.unique()))
            self._make_hubs(columns[MOST_COLUMNS // 2 :])
            columns = columns[: MOST_COLUMNS // 2]
        self._columns[value] = columns

    def _make_hubs(self, columns: Iterable[Tensor]) -> None:
        for column in columns:
            self._hubs[column] = True

    def _flat(self, columns: Columns, value: Value) -> Columns:
        kept = (column.masked_fill(self._hubs[column], 0) for column in columns)
        return [column.expand(value.shape).flatten() for column in kept if column.any()]


def _moved(call: Call, args: list) -> Any:
    name = traits(call.op).name
    if name in ("clone", "_to_copy"):
        return args[0]
    if name in ("view", "_unsafe_view"):
        return args[0].reshape(args[1])
    return call.op(*args[:2]) if name == "constant_pad_nd" else call.op(*args, **call.kwargs)


def _compact(column: Tensor) -> Tensor:
    """Without the dimensions along which it was only expanded."""
    return column[tuple(slice(None) if stride else slice(1) for stride in column.stride())]


def _is_constant(column: Tensor) -> bool:
    return bool((column == column.max()).all())


def _distinct(columns: Iterable[Tensor]) -> Columns:
    kept: Columns = []
    for column in columns:
        if column.any() and not any(torch.equal(*torch.broadcast_tensors(column, x)) for x in kept):
            kept.append(column)
    return kept
