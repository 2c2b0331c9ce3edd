"""Finds out whether a few rows hold most of what the data say of some latent.

SVRG gives every step the gradient of all the rows, while the metric knows only the curvature of the
batches that it has met. With a rare feature, that gradient acts for many steps before its curvature
is seen, and throws the mean far away. So such a program does without SVRG.
"""

from dataclasses import replace

import torch

from ..program.guide.minibatches import batches_per_call
from ..program.guide.prototype import Prototype, trace_guide
from ..program.guide.substitution import Substitutes, SubstitutionMessenger
from ..program.guide.tracing import Program
from .objective import ProgramObjective

__all__ = ["has_rare_rows"]

_KURTOSIS = (
    7.0  # of the batches' gradients: 3 for a sum of like rows, and k if one batch in k tells
)


def has_rare_rows(objective: ProgramObjective, program: Program, whole: Prototype) -> bool:
    """Goes through the data once, at one draw of the guide, with a batch for each particle."""
    if len(whole.subsamples) != 1:
        return True
    ((plate, like),) = whole.subsamples.items()
    size, batch = whole.sizes[plate], len(like)
    rows = torch.randperm(size, device=like.device)
    batches = torch.cat([rows, rows[: -size % batch]]).view(-1, batch)
    draws, first, sums = trace_guide(program).draws, None, None
    for part in batches.split(batches_per_call(batch)):
        values = Substitutes(subsamples={plate: part})
        copies = {name: x.expand(len(part), *x.shape).clone() for name, x in draws.items()}
        each = replace(program, model=SubstitutionMessenger(values)(program.model))
        _, found, _ = objective.probe(each, values._replace(draws=copies), len(part), [])
        if not found:
            return False
        gradients = torch.cat([x.reshape(len(x), -1) for x in found.values()], 1).double() * len(
            part
        )
        first = gradients.mean(0) if first is None else first
        powers = torch.stack([(gradients - first).pow(k).sum(0) for k in (1, 2, 3, 4)])
        sums = powers if sums is None else sums + powers
    assert first is not None and sums is not None
    mean, second, third, fourth = sums / len(batches)
    variance = second - mean**2
    central = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    varies = variance > (1e-5 * first) ** 2  # more than by rounding
    return bool((varies & (central > _KURTOSIS * variance**2)).any())
