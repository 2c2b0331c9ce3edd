"""Coordinates for each family in which its Fisher matrix is cheap, and steps that stay inside it.

They are the coordinates that programs usually learn: logits, and logarithms of what is positive.
A *tangent* is a change of them to first order, and `Chart.retract` turns one into a finite change.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from ..distributions import wrap
from ..distributions.linalg import matvec
from .steps import natural_gradient, shorten

__all__ = [
    "BernoulliChart",
    "CategoricalChart",
    "Chart",
    "DirichletChart",
    "FamilyChart",
    "GammaChart",
    "stretch",
]

_LEAST_STRETCH = 0.1  # a regression says little of what lies beyond three times q's covariance
_LOGIT_STEP = 3.0  # so that a category is not ruled out by one noisy step
# No outcome is made rarer than this: float32 would clamp it, and then it could never come back.
_RARE = 1e-6
_CONCENTRATION_STEP = (0.5, 4.0)  # the least and greatest factor of a step
_BLOCK_STEP = 3.0  # in standard deviations, where natural parameters are logarithms


class Chart(ABC):
    """One distribution's coordinates, with the Fisher matrix F in them.

    Vectors have the shape of the coordinates, and are float64.

    Attributes:
        coordinates: ``(*blocks, k)``, differentiable in the distribution's tensors.
        correlations: How many of them are correlations. If there are any, an error of second
            order in a step can be large in KL.
    """

    coordinates: Tensor
    correlations = 0

    @abstractmethod
    def diagonal(self) -> Tensor:
        """The diagonal of F, or something of its size."""

    def times(self, tangent: Tensor) -> Tensor:
        """``F tangent``."""
        return self.diagonal() * tangent

    def solve(self, gradient: Tensor) -> Tensor:
        """``F⁻¹ gradient``."""
        return gradient / self.diagonal()

    def retract(self, tangent: Tensor) -> Tensor:
        """The change from a straight step in the natural parameters, limited to valid values."""
        return tangent

    def phases(self) -> Tensor:
        """An angle for each coordinate. Their sines and cosines are tangents that probe a map."""
        return _angles(self.coordinates.shape, self.coordinates.device)

    def _spaced_phases(self, gap: float) -> Tensor:
        shape, device = self.coordinates.shape, self.coordinates.device
        return _angles((*shape[:-1], 1), device) + gap * torch.arange(shape[-1], device=device)


def stretch(change: Tensor) -> Tensor:
    """``1 + change`` as a factor on a positive number, with a smooth positive tail below 1/2."""
    return torch.where(change > -0.5, 1 + change, -0.25 / change).clamp_(min=_LEAST_STRETCH)


class GammaChart(Chart):
    """The logarithms of the concentration a and of the rate: F = a [[a ψ'(a), -1], [-1, 1]]."""

    def __init__(self, q: Any) -> None:
        self.coordinates = torch.stack([q.concentration, q.rate], -1).log()
        self._shape = shape = q.concentration.detach().double()
        self._excess = shape * _trigamma(shape) - 1

    def diagonal(self) -> Tensor:
        return torch.stack([self._shape * (1 + self._excess), self._shape], -1)

    def times(self, tangent: Tensor) -> Tensor:
        first, second = tangent.unbind(-1)
        mean = first - second
        return torch.stack([self._excess * first + mean, -mean], -1) * self._shape[..., None]

    def solve(self, gradient: Tensor) -> Tensor:
        first, second = (gradient / self._shape[..., None]).unbind(-1)
        shared = (first + second) / self._excess
        return torch.stack([shared, shared + second], -1)

    def retract(self, tangent: Tensor) -> Tensor:
        least, most = _CONCENTRATION_STEP
        excess = torch.maximum(tangent / (most - 1), tangent / (least - 1)).amax(-1, keepdim=True)
        return (tangent / excess.clamp_(min=1)).log1p_()

    def phases(self) -> Tensor:
        return self._spaced_phases(math.pi / 2)  # exact for a parameter that both depend on


class DirichletChart(Chart):
    """The logarithms of the concentrations a: F = diag(a² ψ'(a)) - ψ'(Σa) a aᵀ."""

    def __init__(self, concentration: Tensor) -> None:
        self.coordinates = concentration.log()
        self._shape = shape = concentration.detach().double()
        self._own = shape.square() * _trigamma(shape)
        self._shared = _trigamma(shape.sum(-1, keepdim=True))

    def diagonal(self) -> Tensor:
        return self._own - self._shared * self._shape.square()

    def times(self, tangent: Tensor) -> Tensor:
        total = (self._shape * tangent).sum(-1, keepdim=True)
        return self._own * tangent - self._shared * total * self._shape

    def solve(self, gradient: Tensor) -> Tensor:
        ratio = self._shape / self._own
        slack = 1 / self._shared - (ratio * self._shape).sum(-1, keepdim=True)
        return gradient / self._own + ratio * (ratio * gradient).sum(-1, keepdim=True) / slack

    def retract(self, tangent: Tensor) -> Tensor:
        least, most = _CONCENTRATION_STEP
        return (1 + tangent).clamp_(least, most).log_()


class BernoulliChart(Chart):
    """The logits: F = p (1 - p)."""

    def __init__(self, q: Any) -> None:
        self.coordinates = q.logits[..., None]
        self._logits = logits = self.coordinates.detach().double()
        self._variance = logits.sigmoid() * (-logits).sigmoid() + _RARE

    def diagonal(self) -> Tensor:
        return self._variance

    def retract(self, tangent: Tensor) -> Tensor:
        room = -math.log(_RARE)
        change = tangent.clamp(-_LOGIT_STEP, _LOGIT_STEP)
        return change.clamp_(
            (-room - self._logits).clamp(max=0), (room - self._logits).clamp(min=0)
        )


class CategoricalChart(Chart):
    """The logits less their mean: F = diag(p) - p pᵀ."""

    def __init__(self, q: Any) -> None:
        clamped = math.log(
            torch.finfo(q.logits.dtype).eps
        )  # what torch makes of a probability of 0
        possible = q.logits.isfinite() & ((q.logits - clamped).abs() > 1e-4)
        self._share = possible / possible.sum(-1, keepdim=True).to(q.logits)
        self._possible = possible
        self.coordinates = self._centred(q.logits)
        self._logits = q.logits.detach().double()
        probs = self._logits.exp() + _RARE
        self._probs = probs / probs.sum(-1, keepdim=True)

    def diagonal(self) -> Tensor:
        return self._probs

    def times(self, tangent: Tensor) -> Tensor:
        return self._probs * self._about_expectation(tangent)

    def solve(self, gradient: Tensor) -> Tensor:
        return self._centred(gradient / self._probs)

    def retract(self, tangent: Tensor) -> Tensor:
        change = self._about_expectation(tangent).clamp_(-_LOGIT_STEP, _LOGIT_STEP)
        moved = (self._logits + change).log_softmax(-1)
        return self._centred(moved.maximum(self._logits.clamp(max=math.log(_RARE))) - self._logits)

    def phases(self) -> Tensor:
        return self._spaced_phases(math.tau / self.coordinates.size(-1))  # which add up to zero

    def _about_expectation(self, tangent: Tensor) -> Tensor:
        return tangent - (self._probs * tangent).sum(-1, keepdim=True)

    def _centred(self, logits: Tensor) -> Tensor:
        logits = torch.where(self._possible, logits, 0.0)
        return (logits - (self._share * logits).sum(-1, keepdim=True)) * self._possible


class FamilyChart(Chart):
    """Any distribution that `wrap` takes, in its `Family`'s coordinates."""

    def __init__(self, q: Any) -> None:
        self._q = wrap(q)
        self._family = self._q.family()
        self.coordinates = self._family.coordinates()

    def diagonal(self) -> Tensor:
        return self._family.factor().detach().square().sum(-1)

    def times(self, tangent: Tensor) -> Tensor:
        root = self._family.factor().detach()
        return matvec(root, matvec(root.mT, tangent))

    @torch.no_grad()
    def solve(self, gradient: Tensor) -> Tensor:
        return natural_gradient(self._family, gradient)

    @torch.no_grad()
    def retract(self, tangent: Tensor) -> Tensor:
        if self._q.is_exponential:
            length = (tangent * self.times(tangent)).sum(-1, keepdim=True).sqrt()
            tangent = tangent / (length / _BLOCK_STEP).clamp(min=1)
        return shorten(self._q, self.coordinates.detach(), tangent, margin=1 + _LEAST_STRETCH)


def _trigamma(x: Tensor) -> Tensor:
    # Nine digits are too few for x ψ'(x) - 1 at a large x, and the zeta function is slow.
    series = (1 + (0.5 + 1 / (6 * x)) / x) / x
    return torch.where(x > 300, series, torch.polygamma(1, x))


@lru_cache(maxsize=64)
def _angles(shape: tuple[int, ...], device: torch.device) -> Tensor:
    generator = torch.Generator().manual_seed(math.prod(shape))
    angles = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
    return (math.tau * angles).to(device)
