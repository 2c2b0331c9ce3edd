r"""Takes the funnel out of sites whose prior's scale depends on other sites.

Let the prior of an entry have location :math:`\mu` and scale :math:`\sigma`, and let its residual
:math:`x - \mu` have mean :math:`m` and variance :math:`w \sigma_0^2` when the scale is a typical
:math:`\sigma_0`. If the data's share of that precision stays the same at other scales, the variance
grows by :math:`k = 1 / (1 - w + w \sigma_0^2 / \sigma^2)`, and so does the mean. So in

.. math:: x = \mu + k m + \sqrt{k} \, (z - \mu - m)

z hardly depends on the scale. That is the non-centred form where the data say little, and the
centred one where they say much (Kleppe, arXiv:1806.02068). Any m and w give the same posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from ..supports import layers
from .density import Density
from .replay import Replay
from .runner import count_of
from .sites import Site, Tensors

__all__ = ["original_draws", "rescaled"]


# Priors under which the unconstrained value has a location and a scale.
_KINDS = (
    dist.Normal,
    dist.StudentT,
    dist.Laplace,
    dist.Cauchy,
    dist.Logistic,
    dist.LogNormal,
    dist.MultivariateNormal,
)
_LEAST_SHARE = 0.1  # w at some entry: with less, the data hold every entry in place
_LEAST_VARIATION = 0.01  # the sd of a log scale that is more than rounding


class _Residual(NamedTuple):
    mean: Tensor  # m
    share: Tensor  # w
    typical: Tensor  # σ₀


@dataclass(frozen=True)
class _RescaledSite(Site):
    residual: Any = None

    def unconstrained(self, draw: Tensor, msg: dict) -> tuple[Tensor, Tensor]:
        """x, and the log of its derivative."""
        (loc, scale), (mean, share, typical) = _location_and_scale(msg), self.residual
        growth = 1 / (1 - share + share * (typical / scale).square())
        return loc + growth * mean + growth.sqrt() * (draw - loc - mean), 0.5 * growth.log()

    def constrain(self, draw: Tensor, msg: dict | None = None) -> tuple[Tensor, Tensor | None]:
        assert msg is not None
        x, slope = self.unconstrained(draw, msg)
        value, change = super().constrain(x, msg)
        slope = sum_rightmost(slope, len(self.event_shape))
        return value, slope if change is None else slope + change


def rescaled(target: Density, draws: Tensors) -> tuple[Density, list[str]]:
    """The same posterior in the coordinates z, and the sites that have them, if any do.

    The draws are from an approximation to it. The result holds the model's parameters fixed.
    """
    names = [name for name in target.sites if _can_be_rescaled(target, name)]
    if not names:
        return target, []

    def priors(run: Replay) -> Tensors:
        pairs = {name: _location_and_scale(run.messages[name]) for name in names}
        shapes = {name: target.sites[name].start.shape for name in names}
        return {n: torch.stack([x.expand(shapes[n]) for x in pair]) for n, pair in pairs.items()}

    sites = {}
    for name, prior in _read(target, draws, priors).items():
        site, (loc, scale) = target.sites[name], prior.unbind(1)
        variance, mean = torch.var_mean(draws[name] - loc, 0)
        typical = scale.pow(-2).mean(0).rsqrt()
        share = (variance / typical**2).clamp(max=1)
        if ((share > _LEAST_SHARE) & (scale.log().std(0) > _LEAST_VARIATION)).any():
            own = {field.name: getattr(site, field.name) for field in fields(site)}
            own |= {"moving": True, "dependent": True}
            sites[name] = _RescaledSite(**own, residual=_Residual(mean, share, typical))
    other = target.restructured(replace(target.structure, sites={**target.sites, **sites}))
    other.leaves = {}
    return other, list(sites)


def original_draws(target: Density, draws: Tensors) -> Tensors:
    """Draws for a rescaled density, as draws for the one that it was made from."""
    sites = {name: site for name, site in target.sites.items() if isinstance(site, _RescaledSite)}

    def unconstrained(run: Replay) -> Tensors:
        return {
            n: site.unconstrained(run.draws[n], run.messages[n])[0] for n, site in sites.items()
        }

    return draws | _read(target, draws, unconstrained) if sites else draws


def _read(target: Density, draws: Tensors, extract: Callable[[Replay], Tensors]) -> Tensors:
    """No rescaled site depends on one that is summed out, so any labels serve."""
    summed = target.structure.summed.items()
    labels = {n: site.start.expand(count_of(draws), *site.start.shape) for n, site in summed}
    return target.read(draws | labels, extract, lambda *_: None, score=False)


def _can_be_rescaled(target: Density, name: str) -> bool:
    site, structure = target.sites[name], target.structure
    batched = any(plate.name in structure.subsampled for plate in site.plates)
    odd = site.masked or site.idle or site.direct or site.placeholder
    first = name == next(iter(target.sites))
    return isinstance(site.prior, _KINDS) and not (
        odd or batched or first or name in structure.summation.parents
    )


def _location_and_scale(msg: dict) -> tuple[Tensor, Tensor]:
    *_, prior = layers(msg["fn"])
    return prior.loc, prior.stddev if isinstance(prior, dist.MultivariateNormal) else prior.scale
