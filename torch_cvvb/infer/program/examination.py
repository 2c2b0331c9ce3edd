"""Surveys a model as often as it takes to know its sites, its batches and its cost."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .discovery import Survey
from .sites import Structure, Tensors
from .subsampling import Sweep

__all__ = ["examine"]


class Examination(NamedTuple):
    """What the runs have shown."""

    survey: Survey  # of the first batch
    sweep: Sweep
    device: torch.device
    random: bool  # the model takes random numbers of its own
    work: int  # the numbers that the gradient at one draw has to hold, over all batches
    precision: float  # the relative rounding error of the log density


def examine(model: Callable[[], Any]) -> Examination:
    """Checks all of a model's data, and raises a ``ValueError`` for what cannot be fitted."""
    state = torch.get_rng_state()
    survey = Survey(Structure(), {}, track=True)
    try:
        work = survey.run(model)
    except RuntimeError as error:
        if "requires grad" not in str(error):
            raise
        survey = Survey(Structure(), {}, track=False)  # the model hands its latent values to NumPy
        work = survey.run(model)
    if not survey.structure.sites:
        raise ValueError(
            "The model has no latent site, so there is nothing to fit. "
            "It needs a pyro.sample statement without obs."
        )
    random = not torch.equal(state, torch.get_rng_state())
    if survey.given:
        survey = _take_over_plates(model, survey)
    structure = survey.structure
    starts = [site.start for site in structure.sites.values()]
    sweep = Sweep(structure.subsampled, starts[0].device)
    for batches in sweep if structure.subsampled else ():
        Survey(structure, batches, survey.track).run(model)
    work = work * len(sweep) + 4 * sum(start.numel() for start in starts)
    return Examination(survey, sweep, starts[0].device, random, work, _precision(survey.terms))


def _take_over_plates(model: Callable[[], Any], survey: Survey) -> Survey:
    """Treats a plate whose ``subsample`` the model draws at random as a subsampled one."""
    again = Survey(Structure(), {}, survey.track)
    again.run(model)
    batches = {
        name: torch.arange(len(indices), device=indices.device)
        for name, indices in again.indices.items()
        if name in again.given and not torch.equal(indices, survey.indices[name])
    }
    first, second = (Survey(again.structure, batches, survey.track) for _ in range(2))
    first.run(model)
    second.run(model)
    if batches and not all(term.equal(second.terms[name]) for name, term in first.terms.items()):
        raise ValueError(
            f"Plate '{next(iter(batches))}' has a random subsample that fit cannot replace. "
            "Pass subsample_size, and select the data with the indices that the plate returns."
        )
    return first


def _precision(terms: Tensors) -> float:
    largest = max(terms.values(), key=lambda term: term.detach().sum().abs().nan_to_num().item())
    return torch.finfo(largest.dtype if largest.is_floating_point() else torch.float32).eps
