"""Stochastic linear regression for a Gaussian q whose precision is a dense block and a band."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .cyclic_reduction import InnovationMap, innovations, relink, second_moments
from .gaussian import BlockGaussian

__all__ = ["BandFit", "BandedGaussian"]

_SPARE_ROWS = 5  # in a block's regression: with fewer, some block of thousands is ill conditioned
_RIDGE = 1e-13  # relative: what float64 cannot resolve


class BandFit(NamedTuple):
    """A regression of the gradient of log p on a design."""

    slope: Tensor  # (d,): the mean gradient to the noise
    band: Tensor  # (n, b, 2b): minus the Hessian, left of the diagonal and on it
    noise: Tensor
    gradient: Tensor


class BandedGaussian:
    """A Gaussian with one dense block, and n blocks of width b that are a Markov chain given it.

    It has the methods of :class:`BlockGaussian`, in time and memory linear in n.

    Arguments:
        base: The mean, the dense block's scale, the chain's coupling to the dense noise, and as its
            one batch of blocks the roots of the chain's innovations.
        links: Each block's regression on its parents: see :mod:`.cyclic_reduction`.

    Example:
        >>> zeros = torch.zeros(5).double()
        >>> q = BandedGaussian.unlinked(BlockGaussian.diagonal(zeros, zeros + 1, 0, [(5, 1)]))
        >>> noise = q.design(q.least_draws())
        >>> steps = q.transform(noise).diff(prepend=0 * noise[:, :1])  # of a random walk from zero
        >>> q = q.step(q.regress(noise, steps.diff(append=0 * noise[:, :1])), 1.0)
        >>> q.stddev().square().float()
        tensor([1., 2., 3., 4., 5.])
    """

    def __init__(self, base: BlockGaussian, links: Tensor) -> None:
        self.base, self.links = base, links
        self.loc, self.scale, self.couplings, self.blocks = base
        self.noise, self.design = base.noise, base.design
        self.entropy, self.log_prob = base.entropy, base.log_prob

    @classmethod
    def unlinked(cls, base: BlockGaussian) -> "BandedGaussian":
        """The same distribution as ``base``."""
        return cls(base, torch.zeros_like(base.blocks[0]).repeat(1, 1, 2))

    @classmethod
    def from_tensors(cls, tensors: Sequence[Tensor]) -> "BandedGaussian":
        """The inverse of :meth:`tensors`."""
        return cls(BlockGaussian.from_tensors(tensors[:-1]), tensors[-1])

    def tensors(self) -> list[Tensor]:
        """All parameters. An average of such lists is a valid one."""
        return [*self.base.tensors(), self.links]

    def _replace(self, *, loc: Tensor) -> "BandedGaussian":
        return BandedGaussian(self.base._replace(loc=loc), self.links)

    def transform(self, noise: Tensor) -> Tensor:
        """The draws ``(S, d)`` that the noise stands for."""
        return self.loc + self.unwhiten(noise)

    def unwhiten(self, noise: Tensor) -> Tensor:
        """``A ε``, where ``A Aᵀ`` is the covariance."""
        return self._along(self._sweep.propagate, self._inner.unwhiten(noise))

    def standardise(self, deviation: Tensor) -> Tensor:
        """The inverse of :meth:`unwhiten`."""
        return self._inner.standardise(self._along(self._innovations, deviation))

    def whiten(self, gradient: Tensor) -> Tensor:
        """``Aᵀ g``: gradients ``(S, d)`` with respect to the draws, as ones to the noise."""
        return self._inner.whiten(self._along(self._sweep.accumulate, gradient))

    def least_draws(self) -> int:
        """The fewest draws that determine the regression."""
        return max(2 * len(self.scale), self._copies * (3 * self.links.size(1) + _SPARE_ROWS))

    def regress(self, noise: Tensor, gradient: Tensor) -> BandFit:
        """Regresses each block's gradient on that block and its neighbours, for a :meth:`design`.

        By Stein's lemma that is its row of the mean Hessian, and on a Gaussian target it is exact.
        """
        dense, width, rows = len(self.scale), self.links.size(1), len(noise) // self._copies
        own = pad(noise[:rows, dense:], (dense, 0))
        x = pad(self._chain(self.unwhiten(own)), (0, 0, 0, 0, 1, 1))
        x = torch.cat([x[:-2], x[1:-1], x[2:]], 1)
        # The rows that share the chain's noise differ in the sign of the dense block's.
        plus, minus = gradient.view(-1, 2, rows, gradient.size(1)).mean(0)
        units = x.norm(dim=-1, keepdim=True)
        units = units.where(units > 0, 1.0)  # the ends have no outer neighbour
        x = x / units
        gram = x @ x.mT
        gram.diagonal(0, 1, 2).add_(_RIDGE)
        weights = torch.linalg.solve_ex(gram, x @ self._chain((minus - plus) / 2).mT).result
        left, middle, right = (weights / units).mT.split(width, -1)
        band = torch.cat([left + right.mT.roll(1, 0), middle + middle.mT], -1) / 2
        return BandFit(self.whiten(gradient.mean(0, keepdim=True))[0], band, noise, gradient)

    def step(self, fit: BandFit, rate: float, widening: float = 4.0) -> "BandedGaussian":
        """As :meth:`BlockGaussian.step`, which does the rest once the links have moved."""
        links, curvatures = relink(self.links, self.blocks[0], fit.band, rate, widening)
        linked = BandedGaussian(self.base, links)
        inner = linked._inner
        quadratic = inner.regress(fit.noise, linked._along(linked._sweep.accumulate, fit.gradient))
        inner = inner.step(quadratic._replace(blocks=[curvatures]), rate, widening)
        loc = self.loc + linked._along(linked._sweep.propagate, inner.loc[None])[0]
        couplings = [linked._sweep.propagate(inner.couplings[0])]
        return BandedGaussian(inner._replace(loc=loc, couplings=couplings), links)

    def stddev(self) -> Tensor:
        """The marginal standard deviations, ``(d,)``."""
        chain = self._moments[0].diagonal(0, 1, 2) + self.couplings[0].square().sum(-1)
        return torch.cat([self.scale.square().sum(-1), chain.flatten()]).sqrt()

    def scaled(self, factor: float) -> "BandedGaussian":
        """The same mean, with every standard deviation multiplied by ``factor``."""
        return BandedGaussian(self.base.scaled(factor), self.links)

    def shifted(self, shift: Tensor, stretch: Tensor) -> "BandedGaussian":
        """The distribution of the draws when the noise is ``shift + stretch ε``."""
        base = self.base.shifted(shift, stretch)._replace(loc=self.transform(shift[None])[0])
        return BandedGaussian(base, self.links)

    def extrapolate(self, last: "BandedGaussian", momentum: float) -> "BandedGaussian":
        """As :meth:`BlockGaussian.extrapolate`, and in the links, which change with the scales."""
        links = last.links.lerp(self.links, 1 + momentum)
        return BandedGaussian(self.base.extrapolate(last.base, momentum), links)

    def displacement(self, other: "BandedGaussian") -> list[Tensor]:
        """As :meth:`BlockGaussian.displacement`, with one more matrix for the links."""
        shift = self._along(self._innovations, (other.loc - self.loc)[None])[0]
        couplings = [self._innovations(other.couplings[0])]
        parts = self._inner.displacement(other.base._replace(loc=shift, couplings=couplings))
        parents = self._moments[1].clone()
        parents.diagonal(0, 1, 2).mul_(1 + _RIDGE)
        change = (other.links - self.links) @ torch.linalg.cholesky_ex(parents).L
        change = torch.linalg.solve_triangular(self.blocks[0], change, upper=False)
        return [*parts, change.flatten(1)]

    @cached_property
    def _inner(self) -> BlockGaussian:
        """The distribution of the dense block's deviation and the chain's innovations."""
        couplings = [self._innovations(self.couplings[0])]
        return self.base._replace(loc=torch.zeros_like(self.loc), couplings=couplings)

    @cached_property
    def _sweep(self) -> InnovationMap:
        return InnovationMap(self.links)

    def _innovations(self, x: Tensor) -> Tensor:
        return innovations(self.links, x)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return second_moments(self.links, self.blocks[0])

    @property
    def _copies(self) -> int:
        """How many rows of a design share the chain's noise, up to its sign."""
        return 4 if len(self.scale) else 2

    def _chain(self, rows: Tensor) -> Tensor:
        return rows[:, len(self.scale) :].mT.unflatten(0, self.links.shape[:2])

    def _along(self, linear: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
        """Applies a map of the links to the chain's part of ``(S, d)``."""
        chain = linear(self._chain(rows)).flatten(0, 1).mT
        return torch.cat([rows[:, : len(self.scale)], chain], 1)
