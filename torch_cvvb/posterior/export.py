"""Hands a posterior's draws to ArviZ."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from ..program.mapping import validation
from ..program.model.runner import Runner
from ..program.model.sites import Structure, Tensors
from ..program.model.values import counted_entries, log_likelihood, observed_sites, site_values
from .prediction import Predictor
from .report import optional

__all__ = ["groups", "inference_data"]

_RESERVED = ("chain", "draw")


def groups(
    target: Runner,
    draws: Tensors,
    params: Tensors,
    likelihood: bool,
    predictor: Predictor | None,
    data: bool,
) -> dict[str, Tensors]:
    """ArviZ's groups at the same draws, which include the summed sites. Empty ones are left out."""
    observed = [name for name in observed_sites(target) if name not in target.structure.factors]
    with validation(False), torch.no_grad():
        found = {"posterior": site_values(target, draws, params)}
        if likelihood:
            own = {name: draws[name] for name in target.sites}
            found["log_likelihood"] = log_likelihood(target, own, params)
        if predictor is not None and observed:
            predicted = predictor(draws)
            found["posterior_predictive"] = {n: predicted[n] for n in observed if n in predicted}
        if data and observed:
            first = {name: x[:1] for name, x in draws.items()}
            values, counted = counted_entries(target, observed, first, params)
            found["observed_data"] = {
                name: x[0] if counted[name].all() else torch.where(counted[name], x, math.nan)[0]
                for name, x in values.items()
            }
    return {group: tensors for group, tensors in found.items() if tensors}


def inference_data(
    groups: Mapping[str, Tensors], structure: Structure, attributes: Mapping[str, Any]
) -> Any:
    """An ``InferenceData``, or from ArviZ 1 on a ``DataTree``, with the draws as one chain.

    Arguments:
        groups: Tensors by ArviZ's name for their group. All but the observed data have draws first.
        structure: The model's sites, whose plates become named dimensions.
        attributes: Of the posterior group.
    """
    arviz = optional("arviz", "arviz")
    tree = not arviz.__version__.startswith("0.")
    names = _names((name for group in groups.values() for name in group), tree)
    arrays: dict[str, dict[str, Any]] = {}
    dims, sizes = dict[str, list[str]](), dict[str, int]()
    for group, tensors in groups.items():
        arrays[group] = {}
        for name, x in tensors.items():
            x = x.detach().cpu()
            x = x.float() if x.dtype == torch.bfloat16 else x
            observed = group == "observed_data"
            arrays[group][names[name]] = (x if observed else x[None]).numpy()
            if group != "log_likelihood" or names[name] not in dims:
                # A log likelihood lacks the event dimensions, which come last.
                hidden = structure.event_dims[name] if group == "log_likelihood" else 0
                shape = x.shape if observed else x.shape[1:]
                dims[names[name]] = _dims(name, shape, hidden, structure, names, sizes)
    parts = {}
    for group, variables in arrays.items():
        skipped = 0 if group == "observed_data" else 2
        own = {name: dims[name][: x.ndim - skipped] for name, x in variables.items()}
        if tree:
            parts[group] = arviz.from_dict({group: variables}, dims=own)[group].to_dataset()
        else:
            parts[group] = arviz.from_dict(**{group: variables}, dims=own)[group]
    parts["posterior"].attrs.update(attributes)
    if tree:
        return optional("xarray", "arviz").DataTree.from_dict(parts)
    return arviz.InferenceData(**parts)


def _names(sites: Iterable[str], tree: bool) -> dict[str, str]:
    """ArviZ keeps two names for itself, and a tree takes a slash for a path."""
    names = {site: site for site in sites}
    for site in names:
        name = str(site).replace("/", ".") if tree else str(site)
        while name in _RESERVED or (name != site and name in names.values()):
            name += "_"
        if name != str(site):
            warnings.warn(f"ArviZ cannot take the name '{site}', so it is '{name}'.", stacklevel=4)
        names[site] = name
    return names


def _dims(
    site: str,
    shape: torch.Size,
    hidden: int,
    structure: Structure,
    names: Mapping[str, str],
    sizes: dict[str, int],
) -> list[str]:
    dims = [f"{names[site]}_dim_{place}" for place in range(len(shape))]
    event_dims = structure.event_dims[site] - hidden
    if event_dims >= len(shape):  # as pyro.deterministic declares, even in a plate
        event_dims = 0 if site in structure.order and site not in structure.latent else len(shape)
    for plate in structure.term_plates[site]:
        dim, label = plate.dim - event_dims, str(plate.name).replace("/", ".")
        while label in _RESERVED or label in names.values():
            label += "_"
        fits = -dim <= len(shape) and plate.size in (-1, shape[dim])
        if fits and sizes.setdefault(label, shape[dim]) == shape[dim]:
            dims[dim] = label
    return dims
