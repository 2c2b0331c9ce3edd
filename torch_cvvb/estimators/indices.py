"""Notices when a cost uses discrete draws in a way that autograd cannot follow.

`OneHotCategorical.log_prob` makes indices of them, and its dependence on the draw is put back. Any
other use of such indices or masks in a floating result gets a warning. So does user code that reads
or rounds the draws, or what it has computed from them alone. `detach` is taken to be meant.
"""

import inspect
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..lock import exclusive
from ..private import validates
from .checks import LIBRARIES

__all__ = ["Watched", "call_relaxed", "call_watched", "past_first_calls", "watched"]

Result = TypeVar("Result")

# What is made of the draws by these is still the draws. Anything else is an ordinary tensor.
REARRANGEMENTS = {"__getitem__", "chunk", "select", "split", "unbind", "expand", "expand_as"}
REARRANGEMENTS |= {"flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view", "contiguous"}
REARRANGEMENTS |= {"movedim", "permute", "transpose", "clone", "double", "float", "to", "type_as"}
# With no other tensor among their arguments, these give a value that is as discrete as the draws.
ARITHMETIC = {"add", "sub", "__rsub__", "mul", "div", "neg", "sum", "mean", "cat", "stack"}
READINGS = {"__bool__", "__int__", "__float__", "__index__", "__array__", "item", "numpy", "tolist"}
READINGS |= {"round", "floor", "ceil", "trunc", "sign"}
DISPATCHERS = {__name__, "torch._tensor", "torch.overrides"}
# The steps by which OneHotCategorical.log_prob takes the index of the drawn state to `gather`.
LOOKUP = ("max", "unsqueeze", "broadcast_tensors", "__getitem__")
# Each graph of torch.compile refuses a subclass of Tensor once, on its first call.
COMPILED_GRAPHS = 16


def watched(z: Tensor) -> Tensor:
    """An alias of the draws, for a function whose gradient with respect to them has to be whole.

    Example:
        >>> z = torch.tensor([0.0, 1.0], requires_grad=True)
        >>> prior = torch.distributions.OneHotCategorical(torch.tensor([0.2, 0.8]))
        >>> torch.autograd.grad(prior.log_prob(watched(z)), z)[0].exp()
        tensor([0.2000, 0.8000])
    """
    return z.as_subclass(Watched)


def call_watched(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The function of the watched draws, as an ordinary tensor."""
    value = past_first_calls(lambda: function(watched(z)))
    return value.as_subclass(Tensor) if isinstance(value, Watched) else value


@exclusive
def call_relaxed(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """`call_watched` at relaxed draws, which a discrete distribution's validation would refuse."""
    before = validates()
    Distribution.set_default_validate_args(False)
    try:
        return call_watched(function, z)
    finally:
        Distribution.set_default_validate_args(before)


def past_first_calls(attempt: Callable[[], Result]) -> Result:
    """Runs code that uses watched draws, again each time that a compiled graph refuses them."""
    for _ in range(COMPILED_GRAPHS):
        try:
            return attempt()
        except TypeError as error:
            if "Multiple dispatch failed" not in str(error):
                raise
    return attempt()


class Watched(Tensor):
    """Draws, or values that were made of them.

    Attributes:
        derived: Whether it is the result of `ARITHMETIC`, which is followed only in user code.
        one_hot: For integers, the draws that they were made of.
        steps: And by which operations.
    """

    derived = False
    one_hot: Tensor | None = None
    steps: tuple[str, ...] = ()

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result = _plainly(func, args, kwargs)
        name = getattr(func, "__name__", "")
        if name in READINGS and _is_users_call():
            _warn(f"The draws were read or rounded by `{name}` (to log them, detach them first).")
        if type(result) is not Tensor and (
            type(result) is torch.Size or not isinstance(result, tuple)
        ):
            return result
        tensors = _tensors_in([*args, *kwargs.values()] if kwargs else args)
        sources = [tensor for tensor in tensors if isinstance(tensor, Watched)]
        derived = all(source.derived for source in sources)
        if derived and not _is_users_call():
            return result
        index = next((source for source in sources if source.steps), None)
        if index is not None and index.steps == LOOKUP and name == "gather" and args[1:2] == (-1,):
            return _with_slope(result, args[0], index.one_hot)

        def follow(tensor: Any) -> Any:
            if type(tensor) is not Tensor:
                return tensor
            if not tensor.is_floating_point() and sources:
                if index is None:
                    return _marked(tensor, one_hot=sources[0], steps=(name,))
                return _marked(tensor, one_hot=index.one_hot, steps=(*index.steps, name))
            if index is not None:
                if name != "broadcast_tensors":
                    made = f"The draws became integers or booleans in `{index.steps[0]}`"
                    _warn(f"{made}, and those were used in `{name}`.")
            elif name in REARRANGEMENTS:
                return _marked(tensor, derived=derived)
            elif name in ARITHMETIC and len(sources) == len(tensors) and _is_users_call():
                return _marked(tensor, derived=True)
            return tensor

        return follow(result) if type(result) is Tensor else type(result)(map(follow, result))


def _plainly(func: Callable, args: tuple, kwargs: dict | None = None) -> Any:
    """Calls `func` as if its arguments were ordinary tensors."""
    return Tensor.__torch_function__(func, (Tensor,), args, kwargs)


def _marked(tensor: Tensor, **attributes: object) -> Tensor:
    result = watched(tensor)
    vars(result).update(attributes)
    return result


def _caller() -> tuple[FrameType, int]:
    """The frame that asked for the operation in hand, and how far above this one it is."""
    frame: Any = inspect.currentframe()
    depth = 0
    while frame.f_code.co_name == "__torch_function__" or _module(frame) in DISPATCHERS:
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_users_call() -> bool:
    """The libraries read the draws too, but only to check them."""
    return _module(_caller()[0]).partition(".")[0] not in LIBRARIES


def _module(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "")


def _tensors_in(values: list | tuple) -> list[Tensor]:
    nested = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [value for group in nested for value in group if isinstance(value, Tensor)]


def _with_slope(chosen: Any, table: Tensor, one_hot: Any) -> Tensor:
    """The entry of `table` that `one_hot` chose, as their inner product, which may be relaxed."""
    product = (table.nan_to_num(0.0, 0.0, 0.0) * one_hot).sum(-1, keepdim=True)
    return product.where(chosen.isfinite(), chosen)


def _warn(what: str) -> None:
    warnings.warn(
        f"{what} Autograd cannot follow that, so the gradient of Trapezoid(), GumbelSoftmax() or "
        "Rebar() is wrong for any part of the cost that comes from it. Multiply by the draws "
        "instead (z @ table, z * a + (1 - z) * b), or use the default estimator.",
        stacklevel=_caller()[1],
    )
