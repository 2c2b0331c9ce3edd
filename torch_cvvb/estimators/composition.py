"""What the estimators need in order to work under `torch.func` and activation checkpointing."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from .. import private
from ..distributions.structure import rsample, unwrap
from ..vmap.sampling import MappedBuffers, by_gammas

__all__ = [
    "all_entries",
    "draw",
    "first_entry",
    "is_recomputing",
    "on_constants",
    "outside_checkpoint",
    "refuse_forward_mode",
    "with_autograd",
]


Result = TypeVar("Result", bound=Tensor | None)


def refuse_forward_mode(name: str) -> None:
    """Raises under forward-mode differentiation, whose tangents would miss the estimate."""
    if private.under_forward_mode():
        raise NotImplementedError(
            f"{name} gives first derivatives in reverse mode only. Use backward, torch.func.grad "
            "or jacrev in place of jvp, jacfwd, hessian or dual tensors."
        )


def with_autograd(function: Callable[[], Result]) -> Result:
    """Calls a function that uses `torch.autograd.grad` on a `new_leaf`.

    A transform forbids that, so inside one the function gets a further level of differentiation.
    The enclosing levels still record all that it does.
    """
    if not private.under_func():
        return function()

    def inside(unused: Tensor) -> tuple[Tensor, list]:
        result = function()
        return unused, [] if result is None else [result]

    _, _, results = torch.func.vjp(inside, torch.zeros(()), has_aux=True)  # type: ignore[misc]
    return next(iter(results), None)  # type: ignore[return-value]


@contextmanager
def on_constants() -> Iterator[None]:
    """Inference mode, which speeds operations on tiny tensors, unless a transform forbids it."""
    with torch.no_grad() if private.under_func() else torch.inference_mode():
        yield


def draw(q: Distribution, count: int, reparameterised: bool) -> Tensor:
    """Draws from q. Under `vmap`, they follow its `randomness`, which many samplers refuse to."""
    shape = torch.Size([count])
    with _mapped_buffers():
        if private.under_func() and (x := by_gammas(unwrap(q), shape)) is not None:
            return x if reparameterised else x.detach()
        if reparameterised:
            return rsample(q, shape)
        by_noise = private.under_vmap() and q.has_rsample  # `sample` refuses shared randomness.
        return (rsample(q, shape) if by_noise else q.sample(shape)).detach()


def _mapped_buffers() -> AbstractContextManager:
    if not private.under_vmap():
        return nullcontext()
    return MappedBuffers(torch.rand(0, device="cpu").sum())  # Mapped if the randomness differs.


def all_entries(tensor: Tensor) -> Tensor:
    """The values of all the calls that `vmap` makes at once, so that a check can branch on them."""
    return private.func_layers(tensor)[-1]


def first_entry(tensor: Tensor) -> Tensor:
    """A plain constant that can outlive the transforms: under `vmap`, that of its first call."""
    *wrappers, plain = private.func_layers(tensor)
    with private.outside_func():
        for wrapper in reversed(wrappers):
            if private.is_mapped(wrapper):
                plain = plain.select(private.draws_dim(wrapper), 0)
        return plain.detach() if wrappers else plain


def outside_checkpoint() -> AbstractContextManager[Any]:
    """A context whose saved tensors are kept. A learning estimator could not recompute them."""
    if not private.has_saved_tensor_hooks():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def is_recomputing() -> bool:
    """Whether a non-reentrant checkpoint is repeating a call that has been learned from."""
    return private.has_saved_tensor_hooks() and private.under_backward()
