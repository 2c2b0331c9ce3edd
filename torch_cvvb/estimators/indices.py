"""Notices when a cost turns discrete draws into indices or masks, which autograd cannot follow.

`OneHotCategorical.log_prob` does so itself, and its dependence on the draw is put back. Any other
use of them in a floating result gets a warning.
"""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

__all__ = ["Watched", "call_watched", "past_first_calls", "watched"]

Result = TypeVar("Result")

# What is made of the draws by these is still the draws. Anything else is an ordinary tensor.
REARRANGEMENTS = {"__getitem__", "chunk", "select", "split", "unbind", "expand", "expand_as"}
REARRANGEMENTS |= {"flatten", "reshape", "squeeze", "unflatten", "unsqueeze", "view", "contiguous"}
REARRANGEMENTS |= {"movedim", "permute", "transpose", "clone", "double", "float", "to", "type_as"}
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
    """Draws, or integers or booleans that were made of them.

    Attributes:
        one_hot: For integers, the draws that they were made of.
        steps: And by which operations.
    """

    one_hot: Tensor | None = None
    steps: tuple[str, ...] = ()

    @classmethod
    def __torch_function__(
        cls, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result = _plainly(func, args, kwargs)
        if type(result) is not Tensor and (
            type(result) is torch.Size or not isinstance(result, tuple)
        ):
            return result
        name = getattr(func, "__name__", "")
        sources = _watched_in([*args, *kwargs.values()] if kwargs else args)
        index = next((source for source in sources if source.steps), None)
        if index is not None and index.steps == LOOKUP and name == "gather" and args[1:2] == (-1,):
            return _with_slope(result, args[0], index.one_hot)

        def follow(tensor: Any) -> Any:
            if type(tensor) is not Tensor:
                return tensor
            if tensor.is_floating_point():
                if index is not None and name != "broadcast_tensors":
                    _warn(index.steps[0], name)
                return watched(tensor) if index is None and name in REARRANGEMENTS else tensor
            if not sources:
                return tensor
            made: Any = watched(tensor)
            made.one_hot = sources[0] if index is None else index.one_hot
            made.steps = (name,) if index is None else (*index.steps, name)
            return made

        return follow(result) if type(result) is Tensor else type(result)(map(follow, result))


def _plainly(func: Callable, args: tuple, kwargs: dict | None = None) -> Any:
    """Calls `func` as if its arguments were ordinary tensors."""
    return Tensor.__torch_function__(func, (Tensor,), args, kwargs)


def _watched_in(values: list | tuple) -> list[Watched]:
    nested = (value if isinstance(value, list | tuple) else [value] for value in values)
    return [value for group in nested for value in group if isinstance(value, Watched)]


def _with_slope(chosen: Any, table: Tensor, one_hot: Any) -> Tensor:
    """The entry of `table` that `one_hot` chose, with the gradient of their inner product."""
    slope = table.detach().nan_to_num(0.0, 0.0, 0.0)
    return chosen + (slope * (one_hot - one_hot.detach())).sum(-1, keepdim=True)


def _warn(first: str, last: str) -> None:
    warnings.warn(
        f"The draws became integers or booleans in `{first}`, and those were used in `{last}`. "
        "Autograd cannot follow that, so Trapezoid() leaves out any part of the cost that comes "
        "from it. Multiply by the draws instead (z @ table, z * a + (1 - z) * b), or use the "
        "default estimator.",
        stacklevel=4,
    )
