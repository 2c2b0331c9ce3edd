"""Bernoulli and one-hot categorical units, whose score in the logits is z - E[z].

Beside a small network, each operation here costs about a third of a per cent of a training step,
whatever its size. So there are as few of them as will do.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, OneHotCategorical
from torch.nn.functional import pad, softplus

from ..distributions import fisher
from .surrogate import Layers, recipe_for

__all__ = ["UNITS", "BernoulliUnits", "Units", "kind_of", "units_of"]

CERTAIN = 30.0  # Stands in for an infinite logit. The other state's chance is then under 1e-13.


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
    def differentiable(self, z: Tensor, straight_through: float) -> Tensor:
        """The draws, with the derivative of `Trapezoid(straight_through)`, in plain operations."""

    @abstractmethod
    def local_gradient(self, function: Callable, value: Tensor, z: Tensor, slope: Tensor) -> Tensor:
        """∇ E[function(m) | the other units], for the linear m with this value at z and slope."""

    @abstractmethod
    def noise(self, *count: int) -> Tensor:
        """Logistic or Gumbel noise ε, from which `hardened` makes draws."""

    @abstractmethod
    def hardened(self, noise: Tensor) -> Tensor:
        """The state that the logits plus the noise favour."""

    @abstractmethod
    def noise_rate(self, z: Tensor, noise: Tensor) -> Tensor:
        """How each ε moves with its own logit, when it is reparameterised given the state z."""

    @staticmethod
    @abstractmethod
    def relaxed(logits: Tensor) -> Tensor:
        """The sigmoid or the softmax."""

    @staticmethod
    @abstractmethod
    def relaxed_log_probs(z: Tensor, logits: Tensor) -> Tensor:
        """`log_probs` for these logits, extended linearly between the states, and finite."""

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

    def uniform(self, *count: int) -> Tensor:
        """A number in [0, 1) for each logit and draw."""
        return self._uniform(*count, *self.mean.shape)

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
        return (self.uniform(count) < self.mean).to(self.mean.dtype)

    def log_probs(self, z: Tensor) -> Tensor:
        return (z - 1).add_(self.mean).abs_().log_()

    def covariance_times(self, slope: Tensor) -> Tensor:
        return fisher.bernoulli_product(self.mean, slope)

    def trapezoid(self, score: Tensor, slope: Tensor) -> Tensor:
        return score.abs().mul_(slope)

    def differentiable(self, z: Tensor, straight_through: float) -> Tensor:
        rate = (z - self.mean).abs()
        if straight_through:
            rate = rate.lerp(2 * self.mean * (1 - self.mean), straight_through)
        return z.addcmul(rate.to(z), self._change(), value=0.5)

    def local_gradient(self, function: Callable, value: Tensor, z: Tensor, slope: Tensor) -> Tensor:
        sign = 1 - 2 * z
        return self.covariance_times(sign * (function(value + sign * slope) - function(value)))

    def noise(self, *count: int) -> Tensor:
        return self.uniform(*count).logit(torch.finfo(self.mean.dtype).eps / 2)

    def hardened(self, noise: Tensor) -> Tensor:
        return (self.logits.detach() + noise > 0).to(noise.dtype)

    def noise_rate(self, z: Tensor, noise: Tensor) -> Tensor:
        # Given z, sigmoid(ε) is uniform above or below 1 - p.
        sign = 2 * z - 1
        return -(-sign * self.logits.detach()).sigmoid() / (sign * noise).sigmoid()

    @staticmethod
    def relaxed(logits: Tensor) -> Tensor:
        return logits.sigmoid()

    @staticmethod
    def relaxed_log_probs(z: Tensor, logits: Tensor) -> Tensor:
        logits = logits.nan_to_num(torch.nan, CERTAIN, -CERTAIN)
        return z * logits - softplus(logits)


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
        points = self._uniform(*ends.shape[:-1], count) * ends[..., -1:]
        passed = (ends[..., :-1] <= points[..., None].movedim(-2, 0)).to(ends.dtype)
        return pad(passed, (1, 0), value=1.0) - pad(passed, (0, 1))

    def log_probs(self, z: Tensor) -> Tensor:
        return z * self.slope_of_log_q

    def covariance_times(self, slope: Tensor) -> Tensor:
        return fisher.one_hot_product(self.mean, slope)

    def trapezoid(self, score: Tensor, slope: Tensor) -> Tensor:
        return self.covariance_times(slope).addcmul(score, (score * slope).sum(-1, keepdim=True))

    def differentiable(self, z: Tensor, straight_through: float) -> Tensor:
        # The logits are normalised, so for a change d in them, Cov[z] d is the mean times d.
        score, change = z - self.mean, self._change()
        step = (self.mean * change).addcmul(score, (score * change).sum(-1, keepdim=True))
        if straight_through:
            step = step.lerp(2 * self.mean * change, straight_through)
        return z.add(step.to(z), alpha=0.5)

    def local_gradient(self, function: Callable, value: Tensor, z: Tensor, slope: Tensor) -> Tensor:
        return self.covariance_times(function(value + slope - (slope * z).sum(-1, keepdim=True)))

    def noise(self, *count: int) -> Tensor:
        return -(-self.uniform(*count).clamp(min=torch.finfo(self.mean.dtype).tiny).log()).log()

    def hardened(self, noise: Tensor) -> Tensor:
        states = (self.logits.detach() + noise).argmax(-1, keepdim=True)
        return torch.zeros_like(noise).scatter(-1, states, 1)

    def noise_rate(self, z: Tensor, noise: Tensor) -> Tensor:
        # exp(-ε_j) = p_j t + v_j, where t and the losers' v_j are standard exponentials given z.
        perturbed = self.logits.detach() + noise
        return -(perturbed - perturbed.amax(-1, keepdim=True)).exp()

    @staticmethod
    def relaxed(logits: Tensor) -> Tensor:
        return logits.softmax(-1)

    @staticmethod
    def relaxed_log_probs(z: Tensor, logits: Tensor) -> Tensor:
        return z * logits.nan_to_num(torch.nan, 0.0, 0.0)


UNITS: dict[type, type[Units]] = {Bernoulli: BernoulliUnits, OneHotCategorical: OneHotUnits}


def kind_of(q: Distribution) -> tuple[type[Units], Tensor] | None:
    """The kind of q's units and their logits, if it has such units and no transforms."""
    layers = Layers(q)
    recipe = recipe_for(layers.base)
    if recipe is None or recipe.family not in UNITS or layers.transforms:
        return None
    return UNITS[recipe.family], layers.base.logits


def units_of(q: Distribution) -> Units | None:
    """The units of q, if it has a kind of them."""
    found = kind_of(q)
    return found and found[0](found[1], len(q.event_shape))
