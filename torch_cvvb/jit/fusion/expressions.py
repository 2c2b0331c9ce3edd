"""Formulas for one entry of a result, in the steps that kernels.cpp has."""

import math
from typing import Any

__all__ = ["Expression", "Operand", "expression", "rounded", "step", "where"]


class Expression:
    """A step of kernels.cpp, on other expressions and on the numbers ``p`` and ``q``.

    A step that reads memory has an access for its ``p``. Comparisons give 0 or 1.
    """

    __slots__ = ("code", "operands", "p", "q")

    def __init__(self, code: str, operands: tuple = (), p: Any = 0.0, q: Any = 0.0) -> None:
        self.code, self.operands, self.p, self.q = code, operands, p, q

    def _affine(self, p: float, q: float = -0.0) -> "Expression":
        return self if p == 1 and q == 0 else Expression("affine", (self,), p, q)

    def __add__(self, other: "Operand") -> "Expression":
        k = _number(other)
        return Expression("add", (self, other)) if k is None else self._affine(1.0, k)

    def __sub__(self, other: "Operand") -> "Expression":
        k = _number(other)
        return Expression("sub", (self, other)) if k is None else self._affine(1.0, -k)

    def __rsub__(self, other: float) -> "Expression":
        return self._affine(-1.0, other)

    def __mul__(self, other: "Operand") -> "Expression":
        if (k := _number(other)) is not None:
            return self._affine(k)
        return other * self.p if self.code == "fill" else Expression("mul", (self, other))

    def __truediv__(self, other: "Operand") -> "Expression":
        k = _number(other)
        exact = k is not None and 1e-30 < abs(k) < 1e30 and abs(math.frexp(k)[0]) == 0.5
        return self._affine(1 / k) if k and exact else step("div", self, other)

    def __rtruediv__(self, other: float) -> "Expression":
        return step("div", other, self)

    def __neg__(self) -> "Expression":
        return self._affine(-1.0)

    def __abs__(self) -> "Expression":
        return Expression("abs", (self,))

    def __lt__(self, other: "Operand") -> "Expression":
        return step("lt", self, other)

    def __le__(self, other: "Operand") -> "Expression":
        return step("le", self, other)

    def __gt__(self, other: "Operand") -> "Expression":
        return step("lt", other, self)

    def __ge__(self, other: "Operand") -> "Expression":
        return step("le", other, self)

    __radd__, __rmul__ = __add__, __mul__


Operand = Expression | float


def expression(operand: Operand) -> Expression:
    """An expression as it is, or the one for a number."""
    return operand if isinstance(operand, Expression) else Expression("fill", (), float(operand))


def step(code: str, *operands: Operand) -> Expression:
    """The step with that name in kernels.cpp."""
    return Expression(code, tuple([expression(x) for x in operands]))


def rounded(x: Expression) -> Expression:
    """The nearest float32."""
    return Expression("rounded", (x,))


def where(condition: Operand, yes: Operand, no: Operand) -> Expression:
    """As ``torch.where``."""
    return step("where", condition, yes, no)


def _number(operand: Operand) -> float | None:
    if isinstance(operand, Expression):
        return operand.p if operand.code == "fill" else None
    return float(operand)
