"""Runs a model at given latent values, and collects the terms of its log density."""

import math
from collections.abc import Mapping
from typing import Any, Self

import pyro.distributions as dist
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..log_probs import log_prob
from ..masks import element_mask, filled, without_last, without_masks
from ..parameters import Substitution, keep_subsample_off
from ..supports import layers
from .sites import Site, Structure, Tensors

__all__ = ["ChangedSitesError", "Replay", "is_deterministic"]


class ChangedSitesError(ValueError):
    """A run has other latent sites than the first one had."""

    @classmethod
    def at(cls, name: str) -> Self:
        """The error for one site. Pyro's handlers make another from its message alone."""
        return cls(
            f"The latent site '{name}' is in some runs of the model and not in others. fit "
            "needs the same latent sites every time: sample it always and mask it, or use "
            "TraceCV_ELBO."
        )


class Replay(Messenger):
    """The outermost handler of one run.

    Arguments:
        structure: The model's sites.
        draws: One draw for every latent site, at full size.
        batches: The indices of every subsampled plate.
        score: Whether to compute ``terms``.
        selected: Whether the draws are cut down to the batches already.
        params: Values to use in place of the parameters'.

    Attributes:
        terms: Each site's log density, entry by entry, not scaled up for subsampling.
        values: The latent and deterministic values.
        changes: What each latent site's term has beyond Pyro's, such as a log Jacobian.
        messages: Pyro's message for each site, in order.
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
        self.score, self.selected = score, selected
        self.indices = dict(batches)
        self.terms: Tensors = {}
        self.values: Tensors = {}
        self.changes: dict[str, Tensor | None] = {}
        self.messages: dict[str, dict] = {}
        self._substitute = Substitution(params or {})

    def __exit__(self, *error: Any) -> None:
        self._substitute.undo()
        super().__exit__(*error)
        if error[0] is None:
            self._finish()

    def observation(self, msg: dict) -> Tensor:
        """An observed value in a form that its density takes."""
        value = msg["value"]
        if msg["name"] in self.structure.casts:
            value = value.to(self.structure.casts[msg["name"]])
        return filled(msg["fn"], value, element_mask(msg))

    def log_likelihood(self, msg: dict) -> Tensor:
        """An observed site's log density, entry by entry, without its scale and its mask."""
        value = self.observation(msg)
        term = self._log_prob(msg, value)
        if msg["name"] in self.structure.guarded:
            term = term.masked_fill(~msg["fn"].support.check(value), -math.inf)
        return term

    def scale(self, msg: dict) -> Any:
        """A site's scale, less the factors that make up for the batches."""
        scale = msg["scale"]
        for frame in msg["cond_indep_stack"] if self.batches else ():
            if frame.name in self.batches:
                scale = scale * frame.size / frame.full_size
        return scale

    def _log_prob(self, msg: dict, value: Tensor) -> Tensor:
        """It is -inf where validation would reject the distribution's arguments or the value."""
        term = log_prob(msg["fn"], value)
        for bound in self.structure.bounds.get(msg["name"], ()):
            term = torch.where(bound.broken(msg["fn"], value), -math.inf, term)
        return term

    def _finish(self) -> None:
        for name, site in (*self.structure.sites.items(), *self.structure.summed.items()):
            if site.placeholder and self.score:
                self.terms[name] = site.prior.log_prob(self.draws[name])
            elif not (site.placeholder or name in self.changes):
                raise ChangedSitesError.at(name)

    def _process_message(self, msg: dict) -> None:
        msg["stop"] = True
        name = msg["name"]
        if msg["type"] == "param":
            self._substitute(msg)
        elif msg["type"] != "sample":
            return
        elif site_is_subsample(msg):
            self._plate(msg)
        elif msg["value"] is None or name in self.structure.summed:
            self.messages[name] = msg
            self._latent(msg)
        else:
            self.messages[name] = msg
            if is_deterministic(msg):
                self.values[name] = msg["value"]
            self._observed(msg)

    def _pyro_post_param(self, msg: dict) -> None:
        if self.batches:
            keep_subsample_off(msg)

    def _plate(self, msg: dict) -> None:
        if msg["name"] in self.batches:
            msg["value"] = self.batches[msg["name"]].to(msg["fn"].device)
        elif isinstance(msg["value"], Tensor):
            self.indices[msg["name"]] = msg["value"]

    def _latent(self, msg: dict) -> None:
        name, summed = msg["name"], self.structure.summed
        site = self.structure.sites.get(name) or summed.get(name)
        if site is None:
            raise ChangedSitesError.at(name)
        draw = msg["value"]  # set already if the site is enumerated
        if draw is None:
            draw = self.draws[name]
            draw = draw if self.selected else site.select(draw, self.indices)
        if name in summed:
            value, change = draw, self._prior_under_mask(site, msg, draw)
        else:
            value, change = site.constrain(draw, msg)
        msg["value"] = self.values[name] = value
        self.changes[name] = change
        if self.score:
            term = scale_and_mask(self._log_prob(msg, value), self.scale(msg), msg["mask"])
            self._keep(name, term if change is None else term + change)

    def _observed(self, msg: dict) -> None:
        if self.score and element_mask(msg) is not False:
            term = scale_and_mask(self.log_likelihood(msg), self.scale(msg), msg["mask"])
            self._keep(msg["name"], term)

    def _keep(self, name: str, term: Tensor) -> None:
        self.terms[name] = term

    def _prior_under_mask(self, site: Site, msg: dict, value: Tensor) -> Tensor | None:
        """Masked entries of a summed site keep their prior if they are idle, so as to sum to one.

        So do all that ``poutine.mask`` hides in a marked site, as under ``TraceEnum_ELBO``.
        """
        fn, _ = without_masks(msg["fn"])
        if site.idle:
            mask = without_last(torch.as_tensor(element_mask(msg)), len(site.event_shape))
        elif site.marked and msg["mask"] is not None:
            mask = torch.as_tensor(msg["mask"], device=value.device)
        else:
            return None
        return scale_and_mask(fn.log_prob(value), self.scale(msg) if site.marked else 1.0, ~mask)


def is_deterministic(msg: Mapping[str, Any]) -> bool:
    """Whether an observed site only names a value, as ``pyro.deterministic`` and reparam do."""
    *_, base = layers(msg["fn"])
    return isinstance(base, dist.Delta)
