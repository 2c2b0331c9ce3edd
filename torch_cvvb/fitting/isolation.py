"""Keeps a fit from disturbing the process around it."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyro
import torch

from ..lock import exclusive
from ..program.mapping import validation
from ..program.model.shards import Shards
from ..vmap.random_state import seeded
from .families.approximation import Approximation

__all__ = ["isolated", "undone_on_error"]


@contextmanager
def isolated(seed: int | None, shards: Shards | None = None) -> Iterator[None]:
    """Seeds, switches off validation and autograd, and after an error removes new parameters."""
    store = pyro.get_param_store()
    with exclusive, ExitStack() as stack:
        known = set(store.keys())
        if shards is not None:
            stack.enter_context(shards.together())
            seed = shards.share_seed(seed)
        for context in (seeded(seed), validation(False), torch.inference_mode(False)):
            stack.enter_context(context)
        try:
            with torch.no_grad():
                yield
        except BaseException:
            for name in set(store.keys()) - known:
                del store[name]
            raise


@contextmanager
def undone_on_error(q: Approximation) -> Iterator[None]:
    """Puts the model's parameters back if the fit raises."""
    state = q.state
    try:
        yield
    except BaseException:
        q.load(state)
        raise
