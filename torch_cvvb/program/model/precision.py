"""Measures the rounding error of a float32 model, by running it again in float64."""

from functools import partial

import torch
from torch import Tensor

from ...vmap.random_state import seeded
from .factorisations import despite_singular
from .float64 import InFloat64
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
                with InFloat64():
                    pairs.append((single, totals(draw)))
    except (RuntimeError, TypeError):  # as from an extension that takes float32 only
        return {}
    return {n: torch.stack([torch.stack([a[n], b[n]]) for a, b in pairs], 1) for n in pairs[0][0]}
