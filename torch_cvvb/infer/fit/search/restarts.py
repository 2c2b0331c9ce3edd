"""Other starts for models with discrete sites, whose mean-field fits have many local optima."""

import math
from typing import TYPE_CHECKING

import torch

from ..checks.weights import overlooked
from ..families.approximation import State
from ..families.gaussian import GaussianFactor
from .loop import climb

if TYPE_CHECKING:
    from ..families.product import Product

__all__ = ["restart"]

_MANY_LABELS, _KICKS, _JUMPS, _STEPS = 20, 6, 3, 10


def restart(q: "Product") -> None:
    """Takes a few steps from each of several starts, and leaves q at the best."""
    if not q.factors.labels:
        return
    best = _trial(q)
    if q.gaussian is not None and q.factors.labels >= _MANY_LABELS:
        best = max(best, *_kicks(q, q.gaussian, best[1]), key=lambda trial: trial[0])
    for _ in range(_JUMPS):
        q.load(best[1])
        if not _jump(q, best[0]):
            break
        best = max(best, _trial(q), key=lambda trial: trial[0])
    q.load(best[1])


def _trial(q: "Product") -> tuple[float, State]:
    return climb(q, _STEPS, _STEPS), q.state


def _kicks(q: "Product", gaussian: GaussianFactor, origin: State) -> list[tuple[float, State]]:
    """Scatters the means, since the components of a mixture may have failed to part ways."""
    layout, trials = gaussian.layout, []
    sites = [q.target.sites[name] for name in layout.names]
    start, reach = (
        layout.pack([getattr(s, a)[None] for s in sites])[0] for a in ("start", "reach")
    )
    is_real = layout.pack([torch.full_like(s.start, s.transform is None)[None] for s in sites])[0]
    for index in range(_KICKS):
        q.load(origin)
        # The posterior scale times the root of the count is about the spread of the data.
        kick = 0.3 * math.sqrt(q.factors.labels) * gaussian.q.colour(gaussian.q.noise(1))[0]
        loc = gaussian.q.loc + kick.clamp(-reach, reach)
        if index % 3:  # scales that have grown to cover all clusters would merge them again
            loc = start.lerp(loc, is_real)
        gaussian.q = gaussian.q._replace(loc=loc)
        trials.append(_trial(q))
    return trials


def _jump(q: "Product", elbo: float) -> bool:
    """Moves q to the weightiest draw that it overlooks, if it overlooks more than it holds."""
    found = overlooked(q)
    if found is None or found.log_evidence < elbo + 1:
        return False
    q.factors.centre_on(found.draw)
    if (gaussian := q.gaussian) is not None:
        loc = gaussian.layout.pack([found.draw[name][None] for name in gaussian.layout.names])[0]
        gaussian.load(gaussian.q.scaled(0.1)._replace(loc=loc).tensors())
    return True
