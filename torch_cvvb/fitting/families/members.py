"""Which exponential family a site gets, and where it starts."""

from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints

from ...program.model.sites import Site

__all__ = ["arguments", "first_member"]


def first_member(site: Site) -> Any:
    """A distribution over the site's draws in float64, with all independent entries as batch."""
    start = site.start.double()
    if site.discrete:
        return _discrete(site, start)
    if not site.direct or site.transform is None:
        return dist.Normal(start, site.spread.double())
    mean = site.transform(start)
    if site.support is constraints.simplex:
        # Unequal, to break the symmetry between exchangeable components.
        return dist.Dirichlet((1 + 4 * mean.size(-1) * mean) * (0.5 * torch.randn_like(mean)).exp())
    shape = site.spread.double().clamp(1e-4, 0.5) ** -2  # the variance of a log is about 1 / shape
    if site.support is constraints.unit_interval:
        odds = start.clamp(-30, 30).exp()
        return dist.Beta(shape * (1 + odds), shape * (1 + 1 / odds))
    if isinstance(site.prior, dist.InverseGamma | torch.distributions.InverseGamma):
        return dist.InverseGamma(shape, shape * mean)
    return dist.Gamma(shape, shape / mean)


def arguments(member: Any) -> dict[str, tuple[Tensor, constraints.Constraint]]:
    """The constructor's arguments that a guide should learn, each with its constraint."""
    names = ["logits"] if "logits" in member.arg_constraints else list(member.arg_constraints)
    if isinstance(member, dist.Poisson):
        return {"rate": (member.rate, constraints.positive)}
    return {name: (getattr(member, name), member.arg_constraints[name]) for name in names}


def _discrete(site: Site, start: Tensor) -> Any:
    support, prior = site.support, site.prior
    if support is constraints.boolean:
        return dist.Bernoulli(logits=(0.01 + 0.98 * _prior(site, "mean", start + 0.5)).logit())
    if support is constraints.one_hot:
        return dist.OneHotCategorical(logits=(0.01 + _prior(site, "probs", start * 0)).log())
    if isinstance(prior, torch.distributions.Categorical):
        flat = start.new_zeros(*start.shape, prior.logits.size(-1))
        return dist.Categorical(logits=(0.01 / flat.size(-1) + _prior(site, "probs", flat)).log())
    if support is constraints.nonnegative_integer:
        return dist.Poisson(_prior(site, "mean", start + 1).clamp(0.01, 1e6))
    if isinstance(support, constraints.integer_interval) and not start.any():
        total = torch.as_tensor(support.upper_bound).to(start)
        total = total.flatten()[0] if total.unique().numel() == 1 else total
        if _fits(total, start):
            share = _prior(site, "mean", start + total / 2) / total.clamp(min=1)
            return dist.Binomial(total.expand_as(start), logits=(0.01 + 0.98 * share).logit())
    raise ValueError(
        f"fit has no family for the discrete site '{site.name}', whose support is {support}. "
        "Write it as a Categorical, or sum it out of the model."
    )


def _prior(site: Site, moment: str, default: Tensor) -> Tensor:
    """A moment of the prior, unless it is unknown or covers only one batch of the site."""
    try:
        value = getattr(site.prior, moment).detach().to(default)
    except (NotImplementedError, AttributeError):
        return default
    return value.expand_as(default) if _fits(value, default) and value.isfinite().all() else default


def _fits(value: Tensor, like: Tensor) -> bool:
    sizes = zip(reversed(value.shape), reversed(like.shape), strict=False)
    return value.dim() <= like.dim() and all(size in (1, full) for size, full in sizes)
