"""The discrete exponential families."""

from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Distribution,
    Geometric,
    OneHotCategorical,
    Poisson,
)
from torch.nn.functional import logsigmoid, pad

from .family import ExponentialFamily
from .linalg import precise, reciprocal_or_zero
from .registry import register_family

__all__ = [
    "BernoulliFamily",
    "BinomialFamily",
    "CategoricalFamily",
    "GeometricFamily",
    "OneHotCategoricalFamily",
    "PoissonFamily",
]


class CountFamily(ExponentialFamily):
    """A family with the one statistic T = x."""

    size = 1

    def admits(self, coordinates: Tensor) -> Tensor:
        return coordinates[..., 0].isfinite()

    def statistics(self, x: Tensor) -> Tensor:
        return x.unsqueeze(-1)


@register_family(Bernoulli)
class BernoulliFamily(CountFamily):
    """η = logits."""

    def coordinates(self) -> Tensor:
        return precise(self.distribution.logits).unsqueeze(-1)

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(logits=coordinates[..., 0])

    def mean_statistics(self) -> Tensor:
        return self.coordinates().sigmoid()

    def fisher(self) -> Tensor:
        return (self.mean_statistics() * (-self.coordinates()).sigmoid()).unsqueeze(-1)


@register_family(Binomial)
class BinomialFamily(BernoulliFamily):
    """η = logits. The total count is a constant."""

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(self.distribution.total_count, logits=coordinates[..., 0])

    def mean_statistics(self) -> Tensor:
        return self.distribution.total_count.unsqueeze(-1) * super().mean_statistics()


@register_family(Poisson)
class PoissonFamily(CountFamily):
    """η = log rate."""

    def coordinates(self) -> Tensor:
        rate = self.mean_statistics()
        return rate.clamp(min=torch.finfo(rate.dtype).tiny).log()

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(coordinates[..., 0].exp())

    def mean_statistics(self) -> Tensor:
        return precise(self.distribution.rate).unsqueeze(-1)

    def fisher(self) -> Tensor:
        return self.mean_statistics().unsqueeze(-1)


@register_family(Geometric)
class GeometricFamily(CountFamily):
    """η = log(1 - probs)."""

    def coordinates(self) -> Tensor:
        return logsigmoid(-self._logits())

    def at(self, coordinates: Tensor) -> Distribution:
        log_failure = coordinates[..., 0]
        return type(self.distribution)(logits=(-log_failure.expm1()).log() - log_failure)

    def admits(self, coordinates: Tensor) -> Tensor:
        return coordinates[..., 0] < 0

    def mean_statistics(self) -> Tensor:
        return (-self._logits()).exp()

    def fisher(self) -> Tensor:
        mean = self.mean_statistics()
        return (mean * (1 + mean)).unsqueeze(-1)

    def _logits(self) -> Tensor:
        geometric = self.distribution
        if next(name for name in vars(geometric) if name in ("probs", "logits")) == "probs":
            # Geometric.logits clamps a small probability, which the sampler does not.
            return precise(geometric.probs).clamp(max=1 - 1e-16).logit().unsqueeze(-1)
        return precise(geometric.logits).unsqueeze(-1)


@register_family(Categorical)
class CategoricalFamily(ExponentialFamily):
    """T_j = [x = j] and η_j = log(p_j / p_last), for every category but the last.

    Whitening is by stick-breaking, which is linear in the number of categories and allows some of
    them to be impossible. With t_j = P(x ≥ j) and c_j = p_j / t_j,

        u_j = ([x = j] - c_j [x ≥ j]) / √(p_j (1 - c_j)).
    """

    def __init__(self, distribution: Categorical | OneHotCategorical) -> None:
        super().__init__(distribution)
        self.logits = precise(distribution.logits)

    def coordinates(self) -> Tensor:
        return self.logits[..., :-1] - self.logits[..., -1:]

    def at(self, coordinates: Tensor) -> Distribution:
        return type(self.distribution)(logits=pad(coordinates, (0, 1)))

    def admits(self, coordinates: Tensor) -> Tensor:
        return coordinates.isfinite().all(-1)

    def statistics(self, x: Tensor) -> Tensor:
        return self._one_hot(x)[..., :-1]

    def mean_statistics(self) -> Tensor:
        return self.logits.softmax(-1)[..., :-1]

    def fisher(self) -> Tensor:
        probs = self.logits.softmax(-1)
        # 1 - p_j, summed from the other categories so that it survives p_j ≈ 1.
        others = _beyond(probs) + pad(probs.cumsum(-1), (1, 0))[..., :-2]
        p = probs[..., :-1]
        outer = p.unsqueeze(-1) * p.unsqueeze(-2)
        return (-outer).diagonal_scatter(p * others, dim1=-2, dim2=-1)

    def factor(self) -> Tensor:
        probs, beyond, deviation = self._sticks
        p = probs[..., :-1]
        below = -p.unsqueeze(-1) * (deviation * reciprocal_or_zero(beyond)).unsqueeze(-2)
        return below.tril(-1) + torch.diag_embed(deviation)

    def whitened_score(self, x: Tensor) -> Tensor:
        return self._contrasts(self._one_hot(x))

    def whitened_coordinates(self) -> Tensor:
        # dξ = E[u d log p], which is the same linear map applied to p · d(logits).
        return self._contrasts(self._sticks[0] * self.logits)

    def _contrasts(self, weights: Tensor) -> Tensor:
        """Σ_x weights[x] u(x)."""
        probs, beyond, deviation = self._sticks
        here = weights[..., :-1] * reciprocal_or_zero(probs[..., :-1])
        return deviation * (here - _beyond(weights) * reciprocal_or_zero(beyond))

    @cached_property
    def _sticks(self) -> tuple[Tensor, Tensor, Tensor]:
        """p_j, t_(j+1) and √(p_j (1 - c_j)), as constants."""
        probs = self.logits.detach().softmax(-1)
        probs = torch.where(probs < torch.finfo(probs.dtype).tiny, 0.0, probs)
        p, beyond = probs[..., :-1], _beyond(probs)
        return probs, beyond, (p * (beyond * reciprocal_or_zero(p + beyond))).sqrt()

    def _one_hot(self, x: Tensor) -> Tensor:
        categories = torch.arange(self.logits.shape[-1], device=x.device)
        return (x.unsqueeze(-1) == categories).to(self.logits.dtype)


@register_family(OneHotCategorical)
class OneHotCategoricalFamily(CategoricalFamily):
    """The categorical family, with values that are indicators already."""

    def _one_hot(self, x: Tensor) -> Tensor:
        return x


def _beyond(weights: Tensor) -> Tensor:
    """The sum over the later categories, for every category but the last."""
    return weights[..., 1:].flip(-1).cumsum(-1).flip(-1)
