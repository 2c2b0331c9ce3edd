"""Coordinates in which q is about standard normal, for the starts and the chains."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...mcmc.hmc import State
from ...natgrad.banded import BandedGaussian
from ...natgrad.gaussian import BlockGaussian
from ...program.model.density import Density, finite_or_impossible
from ...program.model.model import concatenate
from ...program.model.runner import OVERHEAD
from ...program.model.sites import Tensors
from .layout import Layout

__all__ = ["Coordinates", "Gaussian", "Part", "Whitening"]

Gaussian = BlockGaussian | BandedGaussian

# The most dense coordinates for which HMC takes plain leapfrog steps in place of rotations.
_FEW = 16


class Part(NamedTuple):
    """A Gaussian over some of the sites."""

    layout: Layout
    gaussian: Gaussian


class Coordinates(ABC):
    """A bijection from *points* ``(S, size)`` to the continuous sites in unconstrained space.

    This is all that HMC sees of a model.

    Attributes:
        names: Those sites.
        globals: How many coordinates, at the start, are the few that may have heavy tails.
    """

    target: Density
    size: int
    names: list[str]
    globals: int
    _direct: dict[str, Any] = {}

    @property
    def funnel(self) -> str | None:
        """A scale on which other sites' conditional sds depend strongly, if there is one."""
        return None

    @abstractmethod
    def draws(self, points: Tensor) -> Tensors:
        """The unconstrained draws that the points stand for."""

    @abstractmethod
    def state(self, points: Tensor, discrete: Tensors) -> State:
        """The points' log density and its gradient, and their unconstrained draws.

        They are -inf and zero where either is not finite.
        """

    def evaluate(self, points: Tensor, discrete: Tensors | None = None) -> tuple[Tensor, Tensor]:
        """The log density and its gradient alone."""
        return self.state(points, discrete or {})[1:3]

    @abstractmethod
    def cost(self, count: int) -> int:
        """The work that the map adds to a gradient at that many points."""

    @abstractmethod
    def start(self, q: Any, count: int) -> tuple[Tensor, Tensors]:
        """Points to start chains from, and values of the discrete sites."""

    def unconstrained(self, draws: Tensors) -> Tensors:
        """Draws of q, some of whose sites may be constrained, with none that is."""
        return draws | {name: t.inv(draws[name]) for name, t in self._direct.items()}

    def as_drawn(self, draws: Tensors) -> Tensors:
        """The inverse of :meth:`unconstrained`."""
        return draws | {name: t(draws[name]) for name, t in self._direct.items()}


class Whitening(Coordinates):
    """An affine map from *points* ``(S, size)`` to the continuous sites in unconstrained space.

    Arguments:
        target: The density of the q that the whitening is for.
        parts: Independent Gaussians that cover the continuous sites.
    """

    def __init__(self, target: Density, parts: Sequence[Part]) -> None:
        self.parts, self.sizes = parts, [part.layout.size for part in parts]
        self.size = sum(self.sizes)
        dense = parts[0].layout.dense if parts else 0
        self.globals = dense if dense <= _FEW else 0
        self.names = [name for part in parts for name in part.layout.names]
        self._direct = {
            name: site.transform
            for name, site in target.sites.items()
            if site.direct and site.transform
        }
        changes = {name: {"direct": False} for name in self._direct}
        self.target = target.variant(changes) if changes else target

    def draws(self, points: Tensor) -> Tensors:
        """The unconstrained draws that the points stand for."""
        draws: Tensors = {}
        for (layout, gaussian), part in self._split(points):
            draws |= layout.unpack(gaussian.transform(part))
        return draws

    def points(self, draws: Tensors) -> Tensor:
        """The inverse of :meth:`draws`."""
        parts = [
            gaussian.standardise(layout.pack([draws[n] for n in layout.names]) - gaussian.loc)
            for layout, gaussian in self.parts
        ]
        return _join(parts, like=next(iter(draws.values())))

    def cost(self, count: int) -> int:
        numbers = sum(x.numel() for part in self.parts for x in part.gaussian.tensors())
        return OVERHEAD // 4 + count * (self.size + numbers // 20)

    def start(self, q: Any, count: int) -> tuple[Tensor, Tensors]:
        draws = self.unconstrained(q.sample(count)[0])
        return self.points(draws), {n: x for n, x in draws.items() if n not in self.names}

    def state(self, points: Tensor, discrete: Tensors) -> State:
        draws = self.draws(points) | discrete
        if not (self.target.differentiable and self.names):  # the leapfrog steps use q's gradient
            return State(
                points, finite_or_impossible(self.target.log_density(draws)), -points, draws
            )
        values, gradients, _ = self.target.gradient(draws, self.names)
        by_name = dict(zip(self.names, gradients, strict=True))
        white = [g.whiten(lay.pack([by_name[n] for n in lay.names])) for lay, g in self.parts]
        gradient = _join(white, points)
        values = finite_or_impossible(values + 0 * gradient.sum(1))
        return State(points, values, gradient.nan_to_num(0, 0, 0), draws)

    def standard_scores(self, points: Tensor) -> Tensor:
        """How many of q's marginal sds each coordinate of the draws is from q's mean."""
        scores = [part.gaussian.unwhiten(x) for part, x in self._split(points)]
        return _join(scores, points) / self._spread

    @cached_property
    def _spread(self) -> Tensor:
        spreads = [part.gaussian.stddev() for part in self.parts]
        return concatenate(spreads) if spreads else torch.ones(0, device=self.target.device)

    def _split(self, points: Tensor) -> zip:
        parts = [points] if len(self.parts) == 1 else points.split(self.sizes or [0], 1)
        return zip(self.parts, parts, strict=False)


def _join(parts: Sequence[Tensor], like: Tensor) -> Tensor:
    if not parts:
        return like.new_zeros(len(like), 0, dtype=torch.float64)
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), 1)
