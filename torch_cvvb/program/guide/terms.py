"""One site's term of log q - log p."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from pyro.distributions import (
    Bernoulli,
    Categorical,
    DiscreteHMM,
    Independent,
    MixtureSameFamily,
    NanMaskedMultivariateNormal,
    NanMaskedNormal,
    Normal,
)
from pyro.distributions.util import is_identically_zero, scale_and_mask
from torch import Tensor
from torch.distributions import Multinomial

from ...vmap.inplace import Rerouting
from .. import log_probs
from ..masks import is_point_mass
from .branches import is_summed, label_of
from .layouts import MappedLayout, ParticleLayout

__all__ = ["Term", "note_upstream", "term_of"]

Names = frozenset[str]

_QUICKER = (Bernoulli, Categorical, DiscreteHMM, Normal, MixtureSameFamily)  # under the map


@dataclass
class Term:
    """A site's log density, scaled and masked, or the log of a sum over a model's discrete sites.

    Attributes:
        site: The site, as Pyro traced it.
        in_guide: Whether it is a term of log q. Otherwise it is one of log p.
        log_prob: Its value, times ``weight``.
        pathwise: What Pyro would differentiate directly, if anything.
        score: What Pyro would differentiate and multiply by the cost, if anything.
        unscaled: The log density without scale, mask or weight.
        upstream: The guide's draws that it could depend on, by the order of the sites alone.
        parents: Those that flowed into it, if there was a tracker to tell.
        escaped: Those that the tracker had lost by then.
        weight: The probability of each of the guide's enumerated values that it depends on.
        reweighting: For a term of log q, the same value with a gradient through the weight alone.
        variables: The name and dimension of each enumerated site that it varies with.
        members: For a sum, the terms that it replaces.
    """

    site: dict[str, Any]
    in_guide: bool
    log_prob: Tensor
    pathwise: Tensor | None
    score: Tensor | None
    unscaled: Tensor
    upstream: Names = frozenset()
    parents: Names | None = None
    escaped: Names = frozenset()
    weight: Tensor | float | None = None
    reweighting: Tensor | None = None
    variables: frozenset[tuple[str, int]] = frozenset()
    members: Sequence["Term"] = ()

    @cached_property
    def name(self) -> str:
        """The site's name, with the branch of a sequential enumeration that it is on."""
        return label_of(self.site)

    @cached_property
    def plates(self) -> frozenset[tuple[str, int]]:
        """The name and position of each dimension along which its entries are independent."""
        frames = self.site["cond_indep_stack"]
        return self.variables.union((f.name, f.dim) for f in frames if f.vectorized)


def term_of(
    site: dict[str, Any], in_guide: bool, trace: Any, layout: ParticleLayout, known: Tensor | None
) -> Term:
    """A site's term. ``known`` is its log density, if that came with a reparameterised draw."""
    fn, result = site["fn"], known
    method = "score_parts" if in_guide and known is None and not is_summed(site) else "log_prob"
    if result is None:
        try:
            with _context(fn, layout):
                if isinstance(layout, MappedLayout) and method == "log_prob" and _is_quicker(fn):
                    result = log_probs.log_prob(fn, site["value"])
                else:
                    result = getattr(fn, method)(site["value"], *site["args"], **site["kwargs"])
        except ValueError as error:
            shapes = trace.format_shapes(last_site=site["name"])
            message = f"Error while computing {method} at site '{site['name']}':\n{error}\n{shapes}"
            raise ValueError(message) from error
        except RuntimeError as error:  # its traceback has no line of the user's
            error.args = (f"in the density of site '{site['name']}', {error}",)
            raise

    if isinstance(result, Tensor) or method == "log_prob":
        log_prob = scale_and_mask(result, site["scale"], site["mask"])
        return Term(site, in_guide, log_prob, pathwise=log_prob, score=None, unscaled=result)
    log_prob, *parts = result.scale_and_mask(site["scale"], site["mask"])
    score, pathwise = (None if is_identically_zero(part) else part for part in parts)
    return Term(site, in_guide, log_prob, pathwise, score, unscaled=result.log_prob)


def _is_quicker(fn: Any) -> bool:
    return _is_quicker(fn.base_dist) if type(fn) is Independent else type(fn) in _QUICKER


def _context(fn: Any, layout: ParticleLayout) -> AbstractContextManager:
    """What the few densities that assign by a mask need in order to be mapped."""
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    if isinstance(fn, NanMaskedNormal | NanMaskedMultivariateNormal):
        return layout.buffers()
    return Rerouting() if isinstance(fn, Multinomial) else nullcontext()


def note_upstream(guide: Sequence[Term], model: Sequence[Term]) -> None:
    """Sets each term's ``upstream``."""
    history: dict[str, Names] = {}  # the draws that had been made once the guide had set a site
    drawn: Names = frozenset()
    replayed: Names = frozenset()
    for term in guide:
        site = term.site
        if not (site["is_observed"] or is_summed(site) or is_point_mass(site["fn"])):
            drawn |= {term.name}
        if site["infer"].get("enumerate") == "sequential":  # it weighs all the model's terms
            replayed = drawn
        term.upstream = history[term.name] = drawn
    for term in model:
        term.upstream = replayed = max(replayed, history.get(term.name, replayed), key=len)
