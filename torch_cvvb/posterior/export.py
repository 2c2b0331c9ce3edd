"""Hands a posterior's draws to ArviZ."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..program.mapping import validation
from ..program.model.runner import Runner
from ..program.model.sites import Tensors
from ..program.model.values import (
    counted_entries,
    log_likelihood,
    observed_sites,
    site_values,
    with_labels,
)
from ..vmap.random_state import seeded
from .axes import plate_axes
from .prediction import Predictor
from .report import optional

__all__ = ["Groups", "chain_places"]

_RESERVED = ("chain", "draw")
# ArviZ has no R-hat or ESS for chains shorter than the first. Below the second they are very noisy.
_SHORTEST, _SHORT = 4, 16


def chain_places(places: Tensor | None, count: int | None) -> Tensor | None:
    """Where in the pool ``count`` draws are, as ``(chains, draws)``. None if they make no chains.

    It keeps as many chains as divide ``count``, and thins each evenly.
    """
    if places is None or count is None:
        return places
    chains, length = places.shape
    choices = [
        n for n in range(2, chains + 1) if not count % n and _SHORTEST <= count // n <= length
    ]
    if not choices:
        return None
    chains = max(choices, key=lambda n: (min(count // n, _SHORT), n))
    kept = count // chains
    return places[:chains, torch.arange(1, kept + 1) * length // kept - 1]


class Groups:
    """Computes ArviZ's groups, all at the same draws.

    Arguments:
        target: The fitted model.
        params: Its parameters, as they were fitted.
        example: A batch of one draw.
        likelihood: Whether to include the log likelihood.
        predictor: For the posterior predictive, if that is to be included.

    Attributes:
        width: About how many numbers one draw takes.
    """

    def __init__(
        self,
        target: Runner,
        params: Tensors,
        example: Tensors,
        likelihood: bool,
        predictor: Predictor | None,
    ) -> None:
        self.target, self.params = target, params
        self.likelihood, self.predictor = likelihood, predictor
        self.observed = [n for n in observed_sites(target) if n not in target.structure.factors]
        self.width = max(target.work, predictor.width if predictor else 0)
        with validation(False), torch.no_grad(), seeded(0):
            example = with_labels(target, example, params)
            self.axes = plate_axes(target, {name: x[0] for name, x in example.items()}, params)
            self.data = Tensors()
            if self.observed:
                values, counted = counted_entries(target, self.observed, example, params)
                for name, x in values.items():
                    kept = counted[name]
                    self.data[name] = (x if kept.all() else torch.where(kept, x, math.nan))[0]

    def at(self, draws: Tensors) -> Tensors:
        """The groups that have draws, under the keys ``group/site``."""
        target, params = self.target, self.params
        labelled = with_labels(target, draws, params)
        found = {"posterior": site_values(target, labelled, params)}
        if self.likelihood:
            found["log_likelihood"] = log_likelihood(target, draws, params)
        if self.predictor is not None and self.observed:
            drawn = self.predictor(labelled)
            found["posterior_predictive"] = {n: drawn[n] for n in self.observed if n in drawn}
        return {f"{group}/{name}": x for group in found for name, x in found[group].items()}

    def inference_data(
        self, draws: Tensors, chains: int, data: bool, attributes: Mapping[str, Any]
    ) -> Any:
        """An ``InferenceData``, or from ArviZ 1 on a ``DataTree``.

        Arguments:
            draws: The results of :meth:`at`, one chain after another.
            chains: The number of chains.
            data: Whether to include the observed data.
            attributes: Of the posterior group.
        """
        arviz = optional("arviz", "arviz")
        tree = not arviz.__version__.startswith("0.")
        sites = {str(name): name for name in self.target.structure.term_plates}
        groups: dict[str, Tensors] = {}
        for key, x in draws.items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[sites[name]] = x.unflatten(0, (chains, -1))
        if data and self.data:
            groups["observed_data"] = self.data
        names = _names((name for group in groups.values() for name in group), tree)
        parts, sizes = {}, dict[str, int]()
        for group, tensors in groups.items():
            skipped = 0 if group == "observed_data" else 2
            dims = {
                name: self._dims(name, x.shape[skipped:], group == "log_likelihood", names, sizes)
                for name, x in tensors.items()
            }
            coords = self._drop_masked(tensors, dims, names) if group == "log_likelihood" else {}
            if not tensors:
                continue
            arrays = {names[name]: _array(x) for name, x in tensors.items()}
            options = {"dims": {names[name]: dims[name] for name in tensors}, "coords": coords}
            if tree:
                parts[group] = arviz.from_dict({group: arrays}, **options)[group].to_dataset()
            else:
                with warnings.catch_warnings():  # HMC here runs many short chains
                    warnings.filterwarnings("ignore", "More chains")
                    parts[group] = arviz.from_dict(**{group: arrays}, **options)[group]
        parts["posterior"].attrs.update(attributes)
        if tree:
            return optional("xarray", "arviz").DataTree.from_dict(parts)
        return arviz.InferenceData(**parts)

    def _dims(
        self,
        site: str,
        shape: torch.Size,
        batch_only: bool,
        names: Mapping[str, str],
        sizes: dict[str, int],
    ) -> list[str]:
        """The names of a site's dimensions. ``sizes`` has those of the plates named so far."""
        structure = self.target.structure
        dims = [f"{names[site]}_dim_{place}" for place in range(len(shape))]
        for plate in structure.term_plates[site]:
            declared = plate.dim - (0 if batch_only else structure.event_dims[site])
            dim, label = self.axes.get((site, plate.name), declared), str(plate.name)
            label = label.replace("/", ".")
            while label in _RESERVED or label in names.values():
                label += "_"
            fits = -dim <= len(shape) and plate.size in (-1, shape[dim])
            if fits and sizes.setdefault(label, shape[dim]) == shape[dim]:
                dims[dim] = label
        return dims

    def _drop_masked(
        self, likelihoods: Tensors, dims: dict[str, list[str]], names: Mapping[str, str]
    ) -> dict[str, Any]:
        """Removes the masked entries, which ArviZ would count as observations.

        Changes ``likelihoods`` and ``dims``, and returns the indices of the entries that are kept.
        """
        kept = {}
        for name, x in likelihoods.items():
            real = (x != 0).flatten(0, 1).any(0)  # a mask may depend on the draw
            if name in self.data and self.data[name].numel():
                real |= ~self.data[name].isnan().reshape(*real.shape, -1).all(-1)
            kept[name] = real
        coords = {}
        partial = [name for name, real in kept.items() if not real.all()]
        users = {dim: [n for n in kept if dim in dims[n]] for n in partial for dim in dims[n]}
        for name in partial:
            if not (real := kept[name]).any():
                del likelihoods[name]
                continue
            if real.dim() > 1 or not all(real.equal(kept[n]) for n in users[dims[name][0]]):
                dims[name] = [f"{names[name]}_entry"]
            likelihoods[name] = likelihoods[name][:, :, real]
            coords[dims[name][0]] = real.flatten().nonzero()[:, 0].cpu().numpy()
        return coords


def _array(x: Tensor) -> Any:
    x = x.detach().cpu()
    return (x.float() if x.dtype == torch.bfloat16 else x).numpy()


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
