"""Bernoulli and one-hot categorical units, whose score in the logits is z - E[z].

Beside a small network, each operation here costs about a third of a per cent of a training step,
whatever its size. So there are as few of them as will do.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, OneHotCategorical

from ..distributions import fisher
from .surrogate import Layers, recipe_for

__all__ = ["UNITS", "Units", "kind_of"]


class Units(ABC):
    """Independent discrete units, with the arithmetic that their estimators need.

    All of it is on constants, in float32 at least. A number for each batch entry keeps the event
    dimensions, with size one.

    Arguments:
        logits: Of shape `(*batch_shape, *event_shape)`, with their graph.
        event_ndims: How many of their dimensions belong to one batch entry.

    Attributes:
        mean: E[z].
        slope_of_log_q: ∂ log q / ∂z, which is the logits, but finite.
    """

    def __init__(self, logits: Tensor, event_ndims: int) -> None:
        self.logits, self.event_dims = logits, tuple(range(-event_ndims, 0))
        values = logits.detach().float() if logits.element_size() < 4 else logits.detach()
        self.mean = self.mean_at(values)
        self.slope_of_log_q = values.nan_to_num(torch.nan, 0.0, 0.0)

    @staticmethod
    @abstractmethod
    def num_parameters(event_shape: torch.Size) -> int:
        """How many free parameters a batch entry has."""

    @staticmethod
    @abstractmethod
    def mean_at(logits: Tensor) -> Tensor:
        """E[z] for these logits."""

    @abstractmethod
    def sample(self, count: int) -> Tensor:
        """Draws, as `q.sample` makes them but in a fraction of its time."""

    @abstractmethod
    def log_probs(self, z: Tensor) -> Tensor:
        """Terms, shaped like z, whose sum within a batch entry is log q(z)."""

    @abstractmethod
    def covariance_times(self, slope: Tensor) -> Tensor:
        """Cov[z] a: the gradient of E[a·z] with respect to the logits."""

    @abstractmethod
    def trapezoid(self, score: Tensor, slope: Tensor) -> Tensor:
        """Cov[z] a + s sᵀ a within each unit, for the score s = z - E[z]."""

    @abstractmethod
    def differentiable(self, z: Tensor) -> Tensor:
        """The draws, with half of `trapezoid` for their derivative, in plain operations."""

    def path_log_probs(self, z: Tensor) -> Tensor:
        """Like `log_probs`, with the gradient of log q with respect to z."""
        return self.log_probs(z.detach()).addcmul(z - z.detach(), self.slope_of_log_q)

    def _change(self) -> Tensor:
        """Zeros whose gradient goes to the logits."""
        logits = self.logits.nan_to_num(torch.nan, 0.0, 0.0)
        return logits - logits.detach()

    def total(self, values: Tensor, keepdim: bool = True) -> Tensor:
        """The sum within each batch entry."""
        return values.sum(self.event_dims, keepdim) if self.event_dims else values

    def length(self, values: Tensor) -> Tensor:
        """The Euclidean norm within each batch entry."""
        if not self.event_dims:
            return values.abs()
        return torch.linalg.vector_norm(values, dim=self.event_dims, keepdim=True)

    def spread(self, values: Tensor) -> Tensor:
        """One value for each batch entry, given the event dimensions."""
        return values[(..., *[None] * len(self.event_dims))]

    def centred(self, cost: Tensor) -> Tensor:
        """The draws' costs less their mean, from a tensor of shape `(S, *batch_shape)`."""
        cost = cost - cost.mean(0)
        return self.spread(cost if cost.dtype is self.mean.dtype else cost.to(self.mean.dtype))

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=self.mean.dtype, device=self.mean.device)


class BernoulliUnits(Units):
    """Bernoulli units."""

    @staticmethod
    def num_parameters(event_shape: torch.Size) -> int:
        return event_shape.numel()

    @staticmethod
    def mean_at(logits: Tensor) -> Tensor:
        return logits.sigmoid()

    def sample(self, count: int) -> Tensor:
        return self._uniform(count, *self.mean.shape).lt_(self.mean)

    def log_probs(self, z: Tensor) -> Tensor:
        return (z - 1).add_(self.mean).abs_().log_()

    def covariance_times(self, slope: Tensor) -> Tensor:
        return fisher.bernoulli_product(self.mean, slope)

    def trapezoid(self, score: Tensor, slope: Tensor) -> Tensor:
        return score.abs().mul_(slope)

    def differentiable(self, z: Tensor) -> Tensor:
        return z.addcmul((z - self.mean).abs().to(z), self._change(), value=0.5)


class OneHotUnits(Units):
    """One-hot categorical units. torch keeps their logits normalised."""

    @staticmethod
    def num_parameters(event_shape: torch.Size) -> int:
        return event_shape[:-1].numel() * (event_shape[-1] - 1)

    @staticmethod
    def mean_at(logits: Tensor) -> Tensor:
        return logits.exp()

    def sample(self, count: int) -> Tensor:
        ends = self.mean.cumsum(-1)
        points = self._uniform(*ends.shape[:-1], count).mul_(ends[..., -1:])
        states = torch.searchsorted(ends, points, right=True).clamp_(max=ends.shape[-1] - 1)
        return ends.new_zeros(count, *ends.shape).scatter_(-1, states[..., None].movedim(-2, 0), 1)

    def log_probs(self, z: Tensor) -> Tensor:
        return z * self.slope_of_log_q

    def covariance_times(self, slope: Tensor) -> Tensor:
        return fisher.one_hot_product(self.mean, slope)

    def trapezoid(self, score: Tensor, slope: Tensor) -> Tensor:
        return self.covariance_times(slope).addcmul_(score, (score * slope).sum(-1, keepdim=True))

    def differentiable(self, z: Tensor) -> Tensor:
        # The logits are normalised, so a change in them times the mean is Cov[z] times its cause.
        score, change = z - self.mean, self._change()
        step = (self.mean * change).addcmul(score, (score * change).sum(-1, keepdim=True))
        return z.add(step.to(z), alpha=0.5)


UNITS: dict[type, type[Units]] = {Bernoulli: BernoulliUnits, OneHotCategorical: OneHotUnits}


def kind_of(q: Distribution) -> tuple[type[Units], Tensor] | None:
    """The kind of q's units and their logits, if it has such units and no transforms."""
    layers = Layers(q)
    recipe = recipe_for(layers.base)
    if recipe is None or recipe.family not in UNITS or layers.transforms:
        return None
    return UNITS[recipe.family], layers.base.logits
