"""Reads off a trace the part of each input: a scale, a non-centred effect, or another effect."""

from collections.abc import Collection, Iterable

from ..jit.operators import traits
from ..jit.tape import Call, Tape, Value
from .operators import MULTIPLYING, PRODUCTS, SHAPED_LIKE, additive_values, is_linear

__all__ = ["Roles"]

Inputs = frozenset[int]

_NONE: Inputs = frozenset()
_LOCAL = 4  # times as many scales are allowed if they are local, since the effects are then few
_DATA = 16  # entries, from which a constant is data and not a prior's parameters


class Roles:
    """The inputs are counted by their places on the tape.

    Arguments:
        tape: The density.
        most: The most entries that the scales may have in all, apart from local ones.
        positive: The inputs that stand for positive values. One of those is a *local* scale if it
            has an entry for each of an effect's, as in a horseshoe prior.

    Attributes:
        scales: The inputs that multiply, divide or exponentiate larger ones. They set those ones'
            curvature, as a prior's scale does. A mean or a coefficient is only added, and is not
            among them.
        bilinear: Whether effects still multiply each other, so that their mode is a poor guide.
        kernels: Whether scales are combined with data on their own, as a length or a frequency is.
            Such a scale may well have several modes.
        mixing: Whether a matrix that depends on the scales multiplies effects.
        non_centred: The products ``scale * z`` through which alone some effects z reach the data.
    """

    def __init__(self, tape: Tape, most: int, positive: Collection[int] = ()) -> None:
        self._sizes = [value.shape.numel() for value in tape.inputs]
        self._sources = {value: frozenset([i]) for i, value in enumerate(tape.inputs)}
        for call in tape.calls:
            if (found := self._of(call.reads)) and traits(call.op).name not in SHAPED_LIKE:
                self._sources |= dict.fromkeys(_floating(call), found)
        products = [c for c in tape.calls if traits(c.op).name in MULTIPLYING and len(c.reads) > 1]
        pairs = [[self._of([value]) for value in call.reads[-2:]] for call in products]
        scales = _NONE

        def order(side: Inputs) -> tuple[int, bool]:
            return self._size(side), not side.issubset(positive)

        for sides in sorted(pairs, key=lambda sides: min(map(self._size, sides))):
            small, large = sorted((side - scales for side in sides), key=order)
            local = len(small) == len(large) == 1 and order(small) == (self._size(large), False)
            if not small & large and self._size(scales | small) <= most * (_LOCAL if local else 1):
                scales |= small
        self.scales = sorted(scales)
        self.bilinear = any(
            a - scales and b - scales and a - scales != b - scales for a, b in pairs
        )
        self.kernels = any(self._is_kernel(call, scales) for call in products)
        self.mixing = any(
            traits(call.op).name in PRODUCTS and any(side and side <= scales for side in sides)
            for call, sides in zip(products, pairs, strict=True)
        )
        self.non_centred = self._non_centred(tape, scales)

    def _of(self, values: Iterable[Value]) -> Inputs:
        return _NONE.union(*(self._sources.get(value, _NONE) for value in values))

    def _size(self, inputs: Collection[int]) -> int:
        return sum(self._sizes[i] for i in inputs)

    def _is_kernel(self, call: Call, scales: Inputs) -> bool:
        constants = (v for v in call.reads if v not in self._sources and 0 not in v.stride)
        inputs = self._of(call.reads)
        return bool(inputs) and inputs <= scales and any(v.shape.numel() > _DATA for v in constants)

    def _non_centred(self, tape: Tape, scales: Inputs) -> list[Value]:
        """Follows each effect for as long as values are linear in it and in no other."""
        free = [value for i, value in enumerate(tape.inputs) if i not in scales]
        linear, additive = set(free), additive_values(tape, free)
        scaled: dict[Value, Inputs] = {}  # where that ends, after a product with a scale
        plain: dict[Value, Inputs] = {}  # the effects that a value has had without one
        centred = _NONE
        for call in tape.calls:
            effects = self._of(call.reads) - scales
            operands = [value for value in call.reads if self._of([value]) - scales]
            if not (operands and _floating(call)) or traits(call.op).name in SHAPED_LIKE:
                continue
            alike = len({bool(self._of([value]) & scales) for value in operands}) == 1
            own = len(effects) == 1 and linear.issuperset(operands)
            if own and alike and is_linear(call, operands, homogeneous=True):
                linear.update(_floating(call))
                continue
            had = _NONE.union(*(plain.get(value, _NONE) for value in operands))
            for value in linear.intersection(operands):
                if (inputs := self._of([value])) & scales:
                    scaled[value] = inputs - scales
                else:
                    had |= inputs
            if not additive.issuperset(operands):  # otherwise it only adds terms up
                centred |= had if len(self._of(call.reads)) > 1 else _NONE
                plain |= dict.fromkeys(_floating(call), had)
        return [value for value, effect in scaled.items() if not effect & centred]


def _floating(call: Call) -> list[Value]:
    return [value for value in call.results if value and value.dtype.is_floating_point]
