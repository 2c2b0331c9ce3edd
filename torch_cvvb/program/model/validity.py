"""Gives no density to a point at which a distribution's argument or value is out of bounds.

Validation raises for a whole batch of draws, so it is off during a fit. torch then clamps a
probability over 1, and gives a negative Poisson rate a high density at a count of zero. So the
bounds are tested entry by entry instead. Those that cannot fail are found once, and left out.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...distributions.structure import base_support, unwrap

__all__ = ["Bound", "Ranges", "bounds_at_risk"]

Range = tuple[float, float]

_ROUNDING = 16  # epsilons by which a valid argument, such as 1 - p.sum(), may pass its bound
_ALL_DIMS = 64  # no tensor has more
_DEPTH = 8  # operations to look back through, for one that guarantees a range
_ANY, _NONNEGATIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)

# Operations, by the names of their autograd nodes: those with a range of their own, those that
# only pick or arrange entries, and those that keep nonnegative entries so.
_RANGES = dict.fromkeys(["Exp", "Softplus", "Sqrt", "Abs", "Relu"], _NONNEGATIVE)
_RANGES |= dict.fromkeys(["Sigmoid", "Softmax"], _UNIT)
_ARRANGING = {"Expand", "View", "Squeeze", "Unsqueeze", "Permute", "Transpose", "Stack", "Cat"}
_ARRANGING |= {"Index", "IndexSelect", "Select", "Slice", "Gather", "Unbind", "Clone"}
_SIGN_KEEPING = {"Mul", "Div", "Sum"}
# Their densities take the logarithm of the scale, and so are NaN by themselves if it is negative.
_LOG_SCALE = tuple(
    getattr(torch.distributions, name) for name in ("Normal", "Cauchy", "Laplace", "StudentT")
)


class Bound(NamedTuple):
    """The range of one argument of a site's distribution, or of its observed value.

    Attributes:
        path: The attributes that lead from the distribution to the argument. Empty for the value.
        low: The least that it may be.
        high: The most.
        inner_dims: How many of its dimensions, on the right, the site's log density lacks.
    """

    path: tuple[str, ...]
    low: float
    high: float
    inner_dims: int

    def __str__(self) -> str:
        name = f"argument '{self.path[-1]}'" if self.path else "observed value"
        return f"its {name} is outside [{self.low:g}, {self.high:g}]"

    def broken(self, fn: Any, value: Tensor) -> Tensor:
        """Where it does not hold, in a shape that broadcasts with the site's log density.

        The ends themselves are allowed, since a positive argument may underflow to zero.
        """
        x: Any = fn if self.path else value
        for attribute in self.path:
            x = x if x is None else getattr(unwrap(x), attribute, None)
        if not isinstance(x, Tensor):  # this run has taken another branch than the first
            return value.new_zeros((), dtype=torch.bool)
        room = _ROUNDING * torch.finfo(x.dtype).eps if x.is_floating_point() else 0
        outside = x < self.low - room
        if self.high < math.inf:
            outside = outside | (x > self.high + room)
        dims = min(self.inner_dims, x.dim())
        return outside.flatten(-dims).any(-1) if dims else outside


class Ranges:
    """What the autograd graph of one run guarantees of a tensor, whatever the latent values."""

    def __init__(self) -> None:
        self._known: dict[Any, Range] = {}

    def add(self, value: Tensor, support: Any) -> None:
        """Notes a latent site."""
        if value.grad_fn is not None:
            self._known[value.grad_fn] = _range_of(support)

    def within(self, x: Tensor, low: float, high: float) -> bool:
        """Whether the tensor is sure to lie in that range."""
        least, most = self._of(x.grad_fn, _DEPTH)
        return low <= least and most <= high

    def _of(self, node: Any, depth: int) -> Range:
        if node is None or node in self._known or not depth:
            return self._known.get(node, _ANY)
        name = node.name().partition("Backward")[0]
        found = _RANGES.get(name, _ANY)
        if name in _ARRANGING or name in _SIGN_KEEPING:
            lows, highs = zip(
                *(self._of(n, depth - 1) for n, _ in node.next_functions), strict=True
            )
            if name in _ARRANGING:
                found = min(lows), max(highs)
            elif min(lows) >= 0:
                found = _NONNEGATIVE
        self._known[node] = found
        return found


def bounds_at_risk(
    msg: Mapping[str, Any], ranges: Ranges, untracked: bool, of_value: bool
) -> list[Bound]:
    """The bounds of one site that some latent values might break, from a run with gradients.

    Arguments:
        msg: The site.
        ranges: What is guaranteed.
        untracked: Whether a tensor without a gradient may still depend on a latent site.
        of_value: Whether to include the support of its value.
    """
    fn = msg["fn"]
    if not isinstance(unwrap(fn), Distribution):
        return []
    found = list(_arguments(fn, (), fn.batch_shape))
    if of_value and msg["value"].requires_grad:
        with suppress(NotImplementedError):  # it may declare no support
            found.append((msg["value"], Bound((), *_range_of(fn.support), len(fn.event_shape))))
    return [
        bound
        for x, bound in found
        if (x.requires_grad or untracked) and not ranges.within(x, bound.low, bound.high)
    ]


def _arguments(fn: Any, path: tuple[str, ...], batch: torch.Size) -> Iterator[tuple[Tensor, Bound]]:
    """The arguments of a distribution and of those inside it, at a site of this batch shape."""
    fn = unwrap(fn)
    try:
        declared = fn.arg_constraints
    except NotImplementedError:
        declared = {}
    for name, x in vars(fn).items():
        if isinstance(x, Distribution):
            yield from _arguments(x, (*path, name), batch)
        elif name == "scale" and isinstance(fn, _LOG_SCALE):
            continue
        elif name in declared and isinstance(x, Tensor):
            # A wrapper such as `to_event` turns the last batch dimensions into inner ones.
            inner = _event_dim(declared[name]) + len(fn.batch_shape) - len(batch)
            inner = inner if fn.batch_shape[: len(batch)] == batch else _ALL_DIMS
            yield x, Bound((*path, name), *_range_of(declared[name]), inner)


def _event_dim(constraint: Any) -> int:
    try:
        return int(constraint.event_dim)
    except NotImplementedError:
        return 0


def _range_of(constraint: Any) -> Range:
    """The fixed bounds on each entry. Sums and products are left to validation after the fit."""
    constraint = base_support(constraint)
    if constraint is torch.distributions.constraints.simplex:
        return _NONNEGATIVE  # which, with its sum, bounds it above too
    low, high = (getattr(constraint, end, None) for end in ("lower_bound", "upper_bound"))
    return (
        low if isinstance(low, int | float) else -math.inf,
        high if isinstance(high, int | float) else math.inf,
    )
