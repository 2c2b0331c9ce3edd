"""Switches off the fewest features that let a program run, as it does under Trace_ELBO."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch

from ..vmap.mapper import users_line
from ..vmap.random_state import RandomState
from .backward import leaves_of
from .particles import Particles
from .runs import Run

__all__ = ["retry"]

Result = TypeVar("Result")

# The features that can be switched off, the cheapest first, each with its warning.
_LOSSES = {
    "revisits": "makes one backward pass, so its control variates learn later or not at all",
    "probing": "cannot follow draws, and does without the control variates that need to",
    "maps": "makes the particles run in a loop, which is slower",
}


def retry(
    attempt: Callable[[], Result], particles: Particles, error: RuntimeError, start: RandomState
) -> Result:
    """Repeats a failed attempt with fewer features, and keeps the first way that works.

    If none does, the exception is the program's own, and the plainest attempt's is raised.
    """
    runs = particles.latest
    suspects = {
        "revisits": bool(runs) and particles.revisits and any(run.sites for run in runs),
        "probing": particles.probed,  # an operation with no derivative may meet a discrete draw
        "maps": len(runs) == 1 and runs[0].mapped,
    }
    names = [name for name in _LOSSES if suspects[name]]
    subsets = [s for n in range(len(names)) for s in itertools.combinations(names, n + 1)]
    sentence = str(error).partition("\n")[0].partition(". ")[0]
    where = (_failing_site(runs) if subsets else "") + users_line(error)
    for subset in sorted(subsets, key=lambda subset: [name in subset for name in names[::-1]]):
        start.restore()  # a resumed run must draw what one that knew already would
        for name in subset:
            setattr(particles, name, False)
        try:
            result = attempt()
        except BaseException as again:
            for name in subset:
                setattr(particles, name, True)
            if not isinstance(again, RuntimeError):
                raise
            error = again
            continue
        warnings.warn(
            f"On this program TraceCV_ELBO {', and '.join(_LOSSES[name] for name in subset)}. The "
            f"gradient is still unbiased. The obstacle{where} was: {sentence}",
            stacklevel=5,
        )
        return result
    raise error


def _failing_site(runs: Sequence[Run]) -> str:
    """Names the first site from whose term a backward pass cannot be made again."""
    for term, total in runs[0].sums if runs else ():
        try:
            if total.requires_grad:
                torch.autograd.grad(total.sum(), leaves_of([total]), retain_graph=True)
        except RuntimeError:
            return f" in the backward pass from site '{term.name}'"
    return ""
