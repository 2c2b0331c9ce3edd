"""Makes wrapped distributions Pyro distributions, and Pyro's distributions wrappable."""

from typing import Any

import pyro.distributions as dist
from pyro.distributions.torch_distribution import ExpandedDistribution, TorchDistributionMixin
from torch import Tensor
from torch.distributions import kl_divergence, register_kl

from ..distributions import Family, NoFisherError, Wrapped, register_family
from ..distributions.discrete import (
    BinomialFamily,
    CategoricalFamily,
    GeometricFamily,
    PoissonFamily,
)
from ..distributions.registry import family_of
from ..distributions.support import support_moves

__all__: list[str] = []

# These override log_prob for speed or accuracy only.
register_family(dist.Binomial)(BinomialFamily)
register_family(dist.Categorical)(CategoricalFamily)
register_family(dist.Geometric)(GeometricFamily)
register_family(dist.Poisson)(PoissonFamily)


@register_family(ExpandedDistribution)
def _expanded_family(expanded: Any) -> Family:
    family = family_of(expanded.base_dist)
    return family_of(family.at(family.coordinates().expand(*expanded.batch_shape, -1)))


@register_family(dist.Delta)
def _refuse_delta(delta: Any) -> Family:
    raise NoFisherError("Delta is a point mass, which has no score. Use the Pathwise estimator.")


@register_family(dist.MaskedDistribution)
def _refuse_masked(masked: Any) -> Family:
    raise NoFisherError("A masked log_prob is not a density. Wrap first: wrap(q).mask(mask).")


@support_moves.register(dist.Delta)
def _point_moves(delta: Any) -> bool:
    return delta.v.requires_grad


@support_moves.register(dist.MaskedDistribution)
@support_moves.register(ExpandedDistribution)
def _base_support_moves(layer: Any) -> bool:
    return support_moves(layer.base_dist)


@register_kl(dist.Delta, Wrapped)
def _kl_delta_wrapped(p: Any, q: Wrapped) -> Tensor:
    return kl_divergence(p, q.unwrapped)


def _to_event(self: Wrapped, reinterpreted_batch_ndims: int | None = None) -> Wrapped:
    """Pyro's `to_event`, with a result that is still wrapped."""
    return self._like(TorchDistributionMixin.to_event(self.unwrapped, reinterpreted_batch_ndims))


# `Wrapped` cannot inherit from the mixin, because its package does not import Pyro. It becomes a
# virtual subclass instead, which is what plates look for, and borrows the mixin's methods.
TorchDistributionMixin.register(Wrapped)
for _name in ("__call__", "event_dim", "expand_by", "has_rsample_", "mask", "score_parts", "shape"):
    setattr(Wrapped, _name, getattr(TorchDistributionMixin, _name))
Wrapped.to_event = _to_event  # type: ignore[attr-defined]
