"""Runs a model at given latent values, and collects the terms of its log density."""

import math
from collections.abc import Mapping
from typing import Any

import pyro.distributions as dist
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .log_probs import log_prob
from .masks import element_mask, filled
from .sites import Structure, Tensors
from .supports import layers

__all__ = ["Replay"]


class Replay(Messenger):
    """The outermost handler of one run.

    Arguments:
        structure: The model's sites.
        draws: One draw for every latent site, at full size.
        batches: The indices of every subsampled plate.
        score: Whether to compute ``terms``.
        selected: Whether the draws are cut down to the batches already.
        params: Values to use in place of the parameter store's.

    Attributes:
        terms: Each site's log density, entry by entry, not scaled up for subsampling.
        values: The latent and deterministic values.
        changes: Each latent site's log Jacobian.
    """

    def __init__(
        self,
        structure: Structure,
        draws: Mapping[str, Tensor],
        batches: Mapping[str, Tensor],
        score: bool = True,
        selected: bool = False,
        params: Mapping[str, Tensor] | None = None,
    ) -> None:
        self.structure, self.draws, self.batches = structure, draws, batches
        self.score, self.selected, self.params = score, selected, params or {}
        self.indices = dict(batches)
        self.terms: Tensors = {}
        self.values: Tensors = {}
        self.changes: dict[str, Tensor | None] = {}

    def __exit__(self, *error: Any) -> None:
        super().__exit__(*error)
        if error[0] is None and len(self.changes) != len(self.structure.sites):
            raise _changed_structure(next(n for n in self.structure.sites if n not in self.changes))

    def _process_message(self, msg: dict) -> None:
        msg["stop"] = True
        name = msg["name"]
        if msg["type"] == "param" and name in self.params:
            msg["value"] = self.params[name]
        elif msg["type"] != "sample":
            return
        elif site_is_subsample(msg):
            self._plate(msg)
        elif msg["value"] is None:
            self._latent(msg)
        else:
            *_, base = layers(msg["fn"])
            if isinstance(base, dist.Delta):
                self.values[name] = msg["value"]
            self._observed(msg)

    def _plate(self, msg: dict) -> None:
        if msg["name"] in self.batches:
            msg["value"] = self.batches[msg["name"]]
        elif isinstance(msg["value"], Tensor):
            self.indices[msg["name"]] = msg["value"]

    def _latent(self, msg: dict) -> None:
        name = msg["name"]
        if name not in self.structure.sites:
            raise _changed_structure(name)
        site = self.structure.sites[name]
        draw = self.draws[name] if self.selected else site.select(self.draws[name], self.indices)
        value, change = site.constrain(draw, msg)
        msg["value"] = self.values[name] = value
        self.changes[name] = change
        if self.score:
            term = self._weigh(msg, log_prob(msg["fn"], value))
            self.terms[name] = term if change is None else term + change

    def _observed(self, msg: dict) -> None:
        if not self.score or (mask := element_mask(msg)) is False:
            return
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if name in self.structure.casts:
            value = value.to(self.structure.casts[name])
        value = filled(fn, value, mask)
        term = log_prob(fn, value)
        if name in self.structure.guarded:
            term = term.masked_fill(~fn.support.check(value), -math.inf)
        self.terms[name] = self._weigh(msg, term)

    def _weigh(self, msg: dict, term: Tensor) -> Tensor:
        scale = msg["scale"]
        for frame in msg["cond_indep_stack"] if self.batches else ():
            if frame.name in self.batches:
                scale = scale * frame.size / frame.full_size
        return scale_and_mask(term, scale, msg["mask"])


def _changed_structure(name: str) -> ValueError:
    return ValueError(
        f"The latent site '{name}' is in some runs of the model and not in others. fit needs the "
        "same latent sites every time: sample it always and mask it, or use TraceCV_ELBO."
    )
