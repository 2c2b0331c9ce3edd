"""Measures the rounding error of a float32 model, by running it again in float64."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...vmap.random_state import seeded
from .factorisations import despite_singular
from .runner import Runner, count_of
from .sites import Tensors

__all__ = ["in_both_precisions"]


def in_both_precisions(model: Runner, draws: Tensors) -> dict[str, Tensor]:
    """For each term, ``(2, S)``: its total on the first batch, as it is and in float64.

    Empty if the model is in float64 already, or cannot be run so.
    """
    if all(site.start.dtype == torch.float64 or site.discrete for site in model.sites.values()):
        return {}

    def totals(draw: Tensors) -> Tensors:
        with seeded(0):  # a model may take random numbers of its own
            terms = despite_singular(partial(model.run, draw)).terms
        return {name: term.double().sum() for name, term in terms.items()}

    pairs = []
    try:
        with torch.no_grad():
            for i in range(count_of(draws)):
                draw = {name: x[i] for name, x in draws.items()}
                single = totals(draw)
                with _Float64():
                    pairs.append((single, totals(draw)))
    except (RuntimeError, TypeError):  # as from an extension that takes float32 only
        return {}
    return {n: torch.stack([torch.stack([a[n], b[n]]) for a, b in pairs], 1) for n in pairs[0][0]}


class _Float64(TorchFunctionMode):
    """Widens the float32 arguments and results of every operation, apart from one written to."""

    def __torch_function__(
        self, func: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if name in ("__setitem__", "__set__") or (name.endswith("_") and not name.endswith("__")):
            return func(*args, **kwargs)
        return _widened(func(*_widened(args), **{k: _widened(x) for k, x in kwargs.items()}))


def _widened(x: Any) -> Any:
    if type(x) in (tuple, list):
        return type(x)(map(_widened, x))
    return x.double() if isinstance(x, Tensor) and x.dtype == torch.float32 else x
