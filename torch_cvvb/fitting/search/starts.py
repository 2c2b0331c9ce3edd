"""Where other modes might be: starting points from the priors, the data, and the best so far."""

from contextlib import suppress

import torch
from torch import Tensor
from torch.distributions import transforms

from ...program.model.density import Density
from ...program.model.sites import Site, Tensors

__all__ = ["fresh_starts", "from_data", "from_priors", "perturbed_starts"]

_BOX = 2.0  # the half width of Stan's starts, which suits scales and other constrained sites
_WIDEST = 16.0  # times the box, under a flat prior


def fresh_starts(target: Density, count: int) -> Tensors:
    """Unconstrained values of the continuous sites.

    A third are uniform around the centre of the prior, a third are drawn from it, and in the rest
    the sites on the real line take observed values, as the locations of a mixture should.
    """
    third = count // 3
    starts = {}
    for name, site in target.sites.items():
        if not site.discrete:
            box = site.start + _BOX * site.reach.clamp(max=1) * _uniform(site.start, count)
            prior = _from_prior(site, box[:third])
            data = _from_data(site, target.observations, box[third : 2 * third])
            starts[name] = torch.cat([prior, data, box[2 * third :]])
    if target.shards is None:
        return starts
    return dict(zip(starts, target.shards.first(list(starts.values())), strict=True))


def from_priors(target: Density, count: int) -> Tensors:
    """Starts of the second kind alone."""
    return {name: x[:count] for name, x in fresh_starts(target, 3 * count).items()}


def from_data(target: Density, count: int) -> Tensors:
    """Starts of the third kind alone."""
    return {name: x[count : 2 * count] for name, x in fresh_starts(target, 3 * count).items()}


def perturbed_starts(best: Tensors, others: Tensors) -> Tensors:
    """Copies of the best point, each with one entry of one site taken from ``others``.

    A fit that has merged two clusters is one such change from the answer, and a fresh start is very
    many. An entry is an index on a site's first dimension of more than one.
    """
    best = {name: x[0] for name, x in best.items()}
    count, device = len(like := next(iter(others.values()))), like.device
    lengths = [next((n for n in x.shape if n > 1), 1) for x in best.values()]
    odds = torch.tensor([x.numel() for x in best.values()], device=device).sqrt()
    marks = torch.arange(count, device=device) + torch.rand((), device=device)  # evenly, by site
    chosen = torch.searchsorted(odds.cumsum(0) * (count / odds.sum()), marks)
    chosen = chosen[torch.randperm(count, device=device)]
    starts = {}
    for i, ((name, x), length) in enumerate(zip(best.items(), lengths, strict=True)):
        entry = torch.randint(length, (count, 1), device=device)
        mask = (entry == torch.arange(length, device=device)) & (chosen[:, None] == i)
        mixed = others[name].reshape(count, length, -1).where(mask[..., None], x.view(length, -1))
        starts[name] = mixed.view(count, *x.shape)
    return starts


def _uniform(like: Tensor, count: int) -> Tensor:
    return 2 * torch.rand(count, *like.shape, dtype=like.dtype, device=like.device) - 1


def _from_prior(site: Site, default: Tensor) -> Tensor:
    """A flat prior says nothing of where to look, so its starts are at every scale."""
    with suppress(NotImplementedError, RuntimeError, ValueError):
        if not site.masked:
            return _unconstrained(site, site.prior.sample((len(default),)), default)
    powers = torch.rand(len(default), *[1] * site.start.dim(), device=default.device)
    return site.start + (default - site.start) * site.reach.clamp(min=_WIDEST) ** powers.to(default)


def _from_data(site: Site, observations: list[Tensor], default: Tensor) -> Tensor:
    """Rows of the data if they are as wide as the site, and otherwise single values."""
    usable = [y for y in observations if y.numel() > site.start.numel()]
    if not usable or (site.support.event_dim and not _is_ordered(site)) or site.bounded:
        return default
    data = max(usable, key=Tensor.numel).to(default)
    width = data.size(-1) if data.dim() > 1 and data.shape[-1:] == site.start.shape[-1:] else 1
    rows = data.reshape(-1, width)
    values = rows[torch.randint(len(rows), (default.numel() // width,), device=rows.device)]
    values = values.view(default.shape)
    if site.transform is None:
        return values.where(values.isfinite(), default)
    # A positive site may be a location, as a rate is, or a scale, for which the box is better.
    as_location = _unconstrained(
        site, values.sort().values if _is_ordered(site) else values, default
    )
    half = len(default) if _is_ordered(site) else len(default) // 2
    return torch.cat([as_location[:half], default[half:]])


def _is_ordered(site: Site) -> bool:
    return "Ordered" in type(site.support).__name__


def _unconstrained(site: Site, values: Tensor, default: Tensor) -> Tensor:
    """The values before the site's transform, and the default wherever there are none."""
    try:
        values = (site.transform or transforms.identity_transform).inv(values).to(default)
        values = values.reshape(
            len(values), *[1] * (default.dim() - values.dim()), *values.shape[1:]
        )
        return values.expand_as(default).where(values.isfinite(), default)
    except RuntimeError:  # a subsampled site's prior covers one batch
        return default
