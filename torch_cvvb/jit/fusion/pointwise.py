"""The ATen operators that work entry by entry, as formulas with the same arguments.

A call whose arguments do not fit its formula's signature is left to torch.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .expressions import Expression, Operand, expression, step, where

__all__ = ["FORMULAS", "exp", "log"]

exp, expm1, log, log1p = (partial(step, code) for code in ("exp", "expm1", "log", "log1p"))
sqrt, floor, eq, ne = (partial(step, code) for code in ("sqrt", "floor", "eq", "ne"))
maximum, minimum = partial(step, "max"), partial(step, "min")


def _sigmoid(x: Expression) -> Expression:
    return 1 / (1 + exp(-x))


def _tanh(x: Expression) -> Expression:
    e = expm1(-2 * abs(x))
    return where(x < 0, e, -e) / (2 + e)


def _log_sigmoid(x: Expression) -> tuple[Expression, Expression]:
    e = step("decay", x)
    return step("log_sigmoid", x, e), e


def _softplus(x: Expression, beta: float = 1, threshold: float = 20) -> Expression:
    return where(x * beta > threshold, x, log1p(exp(x * beta)) / beta)


def _softplus_backward(
    grad: Expression, x: Expression, beta: float, threshold: float
) -> Expression:
    e = exp(x * beta)
    return where(x * beta > threshold, grad, grad * e / (e + 1))


def _logaddexp(a: Expression, b: Expression) -> Expression:
    gap = where(eq(a, b), 0, abs(a - b))  # two infinities have no difference
    return maximum(a, b) - _log_sigmoid(gap)[0]


def _power(x: Operand, y: Operand) -> Operand:
    if isinstance(y, Expression) or not isinstance(x, Expression):
        return step("pow", x, y)
    if y < 0 and -y in (0.5, 1, 2, 3):
        return 1 / _power(x, -y)
    known: dict[float, Operand] = {0: 1.0, 0.5: sqrt(x), 1: x, 2: x * x, 3: x * x * x}
    return known[y] if y in known else step("pow", x, y)


def _clamp(x: Expression, min: Operand | None = None, max: Operand | None = None) -> Expression:
    x = x if min is None else maximum(x, min)
    return x if max is None else minimum(x, max)


def _lerp(a: Expression, b: Expression, weight: Operand) -> Expression:
    w = expression(weight)
    if w.code == "fill":
        return a + (b - a) * w if abs(w.p) < 0.5 else b - (b - a) * (1 - w.p)
    return where(abs(w) < 0.5, a + (b - a) * w, b - (b - a) * (1 - w))


def _times(logarithm: Callable[..., Expression], x: Operand, y: Operand) -> Expression:
    return where(eq(x, 0) * eq(y, y), 0, logarithm(y) * x)


def _nan_to_num(
    x: Expression, nan: Any = None, posinf: Any = None, neginf: Any = None, *, largest: float = 0
) -> Expression:
    y = where(eq(x, math.inf), largest if posinf is None else posinf, x)
    y = where(eq(x, -math.inf), -largest if neginf is None else neginf, y)
    return where(ne(x, x), nan or 0.0, y)


FORMULAS: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, alpha=1: a + b * alpha,
    "sub": lambda a, b, alpha=1: a - b * alpha,
    "rsub": lambda a, b, alpha=1: b - a * alpha,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "neg": lambda x: -x,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: x + a * value * b,
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": _lerp,
    "pow": _power,
    "rsqrt": lambda x: 1 / sqrt(x),
    "ceil": lambda x: -floor(-x),
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    "maximum": maximum,
    "minimum": minimum,
    "clamp": _clamp,
    "clamp_min": maximum,
    "clamp_max": minimum,
    "relu": lambda x: maximum(x, 0),
    "threshold_backward": lambda grad, x, threshold: where(x <= threshold, 0, grad),
    "sigmoid": _sigmoid,
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh": _tanh,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "softplus": _softplus,
    "softplus_backward": _softplus_backward,
    "log_sigmoid_forward": _log_sigmoid,
    "log_sigmoid_backward": lambda grad, x, e: grad * step("sigmoid_tail", x, e),
    "logaddexp": _logaddexp,
    "xlogy": partial(_times, log),
    "special_xlog1py": partial(_times, log1p),
    "nan_to_num": _nan_to_num,
    "where": where,
    "masked_fill": lambda x, mask, value: where(mask, value, x),
    "gt": lambda a, b: step("lt", b, a),
    "ge": lambda a, b: step("le", b, a),
    "isnan": lambda x: ne(x, x),
    "isinf": lambda x: eq(abs(x), math.inf),
    "isneginf": lambda x: eq(x, -math.inf),
    "isposinf": lambda x: eq(x, math.inf),
    "logical_not": lambda x: eq(x, 0),
    "logical_and": lambda a, b: ne(a, 0) * ne(b, 0),
    "logical_or": lambda a, b: ne(a, 0) + ne(b, 0),
    # Only booleans get here, since no result is an integer.
    "bitwise_not": lambda x: eq(x, 0),
    "bitwise_and": lambda a, b: a * b,
    "bitwise_or": lambda a, b: a + b,
    "clone": lambda x, **_: x,
    "_to_copy": lambda x, **_: x,
    "copy": lambda _, x, non_blocking=False: x,
    "fill": lambda _, x: x,
    "zero": lambda _: 0.0,
}
for _name in "abs sqrt exp expm1 log log1p floor lgamma erf erfc sin cos".split():  # noqa: SIM905
    FORMULAS[_name] = partial(lambda code, x: step(code, x), _name)
for _name in ("lt", "le", "eq", "ne"):
    FORMULAS[_name] = partial(lambda code, a, b: step(code, a, b), _name)
