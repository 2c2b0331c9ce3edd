"""Fits a Gaussian in unconstrained space to some of a model's sites."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...optim.gaussian import BlockGaussian, Quadratic
from .layout import Layout
from .replay import Tensors
from .target import Target, require_finite

__all__ = ["GaussianFactor"]

# Draws the remaining sites, from their own factors.
Rest = Callable[[int], Tensors]

_LENGTHS = (0.0, 1 / 256, 1 / 32, 1 / 8, 1 / 4, 1 / 2, 1.0, 2.0, 4.0, 8.0)
_MOMENTUM = 0.75


class GaussianFactor:
    """The part of an approximation that is a :class:`BlockGaussian`, held in float64."""

    def __init__(self, target: Target, layout: Layout) -> None:
        self.target, self.layout = target, layout
        sites = [target.sites[name] for name in layout.names]
        loc = layout.pack([site.start[None] for site in sites])[0]
        scale = layout.pack([site.spread[None] for site in sites])[0]
        self.q = BlockGaussian.diagonal(loc, scale, layout.dense, layout.batches)
        self._last_loc: Tensor | None = None

    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        """Independent draws, and ``log q`` at each."""
        noise = self.q.noise(count)
        return self.layout.unpack(self.q.transform(noise)), self.q.log_prob(noise)

    def search(self, rest: Rest) -> Tensor:
        """A full regression step, with a line search on the mean. Returns the ELBO before it."""
        count = max(self.q.least_draws() + 4, 8, min(self.target.affordable(0.25), 64))
        elbo, fit = self._regress(rest, count)
        before, self.q, self._last_loc = self.q, self.q.step(fit, 1.0), None
        if 0.5 * fit.slope.square().sum() > 1 or self.q.entropy() > before.entropy() + 0.5:
            self._line_search(before, rest)
        return elbo

    def refine(self, rest: Rest, rate: float) -> Tensor:
        """A damped regression step, with momentum on the mean. Returns the ELBO before it."""
        elbo, fit = self._regress(rest, self._refining_draws())
        before, self.q = self.q, self.q.step(fit, rate, rate * (2 - rate))
        if self._last_loc is not None:
            velocity = before.loc - self._last_loc
            self.q = self.q._replace(loc=self.q.loc + _MOMENTUM * (1 - rate) * velocity)
        self._last_loc = before.loc
        return elbo

    def top_rate(self) -> float:
        """A step may be only as long as the share of directions that its draws cover."""
        coverage = self._refining_draws() / self.q.least_draws()
        return 1.0 if coverage >= 1 or not self.target.differentiable else min(1.5 * coverage, 0.7)

    def displacement(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
        """See :meth:`BlockGaussian.displacement`."""
        old, new = BlockGaussian.from_tensors(before), BlockGaussian.from_tensors(after)
        head, *tails = old.displacement(new)
        if not tails:
            return head
        # However many blocks there are, the dense part keeps a hundredth of the say.
        weight = math.sqrt(1 + self.layout.size / (100 * max(self.layout.dense, 1)))
        return torch.cat([weight * head, *(tail.flatten() for tail in tails)])

    def fixed_draws(self, rest: Rest) -> tuple[Tensor, Tensors]:
        """Draws for :func:`polish`: flat ones for this factor, and those of the other sites."""
        count = max(8, min(self.target.affordable(), 256), self.q.least_draws())
        noise = self.q.design(-(-count // 4) * 4)
        return self.q.transform(noise), rest(len(noise))

    def gradient_misleads(self, rest: Rest) -> bool:
        """Tests Stein's identities ``E[ε f] = E[∇f]`` and ``E[(ε² - 1) f] = E[ε ∇f]``.

        They fail when the density jumps, or when autograd does not see a part of it.
        """
        count = max(256, min(self.target.affordable(4), 1024))
        noise = self.q.noise(count)
        draws = self.layout.unpack(self.q.transform(noise)) | rest(count)
        values, gradients, _ = self.target.gradient(draws, self.layout.names)
        residual = values - self.q.log_prob(noise)
        residual = (residual - residual.mean())[:, None]
        slope = self.q.whiten(self.layout.pack(gradients)) + noise
        gaps = torch.cat([noise * residual - slope, (noise**2 - 1) * residual - noise * slope], 1)
        return bool((gaps.mean(0).abs() > 0.2 + 6 * gaps.std(0) / math.sqrt(count)).any())

    def _refining_draws(self) -> int:
        count = max(24, min(self.target.affordable(), 1024))
        if self.q.blocks or self.layout.dense <= 32:
            count = max(count, self.q.least_draws() + 4)
        return count

    def _regress(self, rest: Rest, count: int) -> tuple[Tensor, Quadratic]:
        if not self.target.differentiable:
            count = max(count, 2 * (self.layout.size + 1) * (self.layout.size + 2), 64)
        count = -(-count // 4) * 4
        noise = self.q.design(count)
        draws = self.layout.unpack(self.q.transform(noise))
        # Opposite draws share the other sites' values, whose noise then cancels in the curvature.
        copies = 4 if self.q.blocks and self.layout.dense else 2
        draws |= {name: torch.cat([x] * copies) for name, x in rest(count // copies).items()}
        if self.target.differentiable:
            values, gradients, _ = self.target.gradient(draws, self.layout.names)
            gradient = self.layout.pack(gradients)
            require_finite(draws, values + gradient.sum(1))
            fit = self.q.regress(noise, gradient)
        else:
            values = self.target.log_density(draws)
            require_finite(draws, values)
            fit = self.q.regress_values(noise, values)
        return values.mean() + self.q.entropy(), fit

    def _line_search(self, before: BlockGaussian, rest: Rest) -> None:
        """Moves the mean to the best of several lengths of its step, all in one evaluation."""
        lengths = before.loc.new_tensor(_LENGTHS)
        means = torch.lerp(before.loc, self.q.loc, lengths[:, None])
        spread = self.q.colour(self.q.noise(1))
        draws = self.layout.unpack(torch.cat([means + spread, means - spread]))
        draws |= {name: x.expand(2 * len(means), *x.shape[1:]) for name, x in rest(1).items()}
        values = self.target.log_density(draws).view(2, -1).sum(0)
        values = values.nan_to_num(-math.inf, -math.inf, -math.inf)
        # Of lengths that rounding cannot tell apart, take the one nearest the full step.
        best = (values - 1e-9 * (lengths - 1).abs() * values.abs().clamp(max=1e300)).argmax()
        self.q = self.q._replace(loc=means[best])
