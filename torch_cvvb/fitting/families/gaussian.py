"""Fits a Gaussian in unconstrained space to some of a model's sites."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...natgrad.banded import BandedGaussian, BandFit
from ...natgrad.gaussian import BlockGaussian, Quadratic
from ...program.model.density import Density, mostly_finite
from ...program.model.sites import Tensors
from .layout import Layout
from .whitening import Gaussian

__all__ = ["GaussianFactor"]

# Draws the remaining sites, from their own factors.
Rest = Callable[[int], Tensors]

# Step lengths of the line search. Where log p is exponential in a coordinate, Newton's step is far
# too long on the flat side and too short on the steep side.
_LENGTHS = (0.0, 1 / 256, 1 / 32, 1 / 4, 1 / 2, 1.0, 2.0, 8.0)
_SHORT = 0.5  # a best length under this shows that the regression describes the density badly
_TRUSTED = 1.0  # nats: a step that promises no more is taken without a line search
# The largest factor on an sd in a second candidate step, for curvature that varies across q.
_CAUTIOUS = 1.5
# Nats of entropy by which that candidate must differ from the first to be evaluated.
_DISTINCT = 0.1
# Factors on the lengths, tried in turn while even the shortest step lowers the ELBO.
_UNITS = (1.0, 2.0**-11, 2.0**-22)
# Factors on the old q's sds, as further candidates of the line search. Only the first step tries
# them all, since the initial sds may be too large by any order of magnitude.
_WIDTHS = (8.0**-1, 8.0**-3, 8.0**-5, 8.0**-7)
_NARROWING_MARGIN = 3.0  # nats for each coordinate, by which such a candidate must beat the steps
# A draw with no density gets this many times q's own gradient, which keeps q clear of a hard limit.
# For a half-normal density, q then has about the right mean and sd.
_BARRIER = 3.0
_NUDGE = 0.1  # sds: zero is a saddle of any product of sites, which antithetic draws never leave
_MOMENTUM = 0.85  # a steady direction then moves 1 / (1 - 0.85), or seven, times as fast

# A step's draws may cost this many runs of the model in Python. On a small model that is many.
# In the first phase, which needs little precision; and the most draws.
_SEARCHING, _MOST_SEARCHING = 0.25, 64
# In the first damped steps, which suffice on a near-Gaussian posterior, and in later ones.
_FIRST, _LATER = 0.5, 2.0
_FIRST_STEPS, _FEWEST_DRAWS = 2, 16
_NARROW = 32  # dense coordinates, up to which a step covers every direction whatever that costs
_MOST_DRAWS = 512  # of a step: their noise is then under the tolerance of the average
_SUSPICIOUS = 0.15  # the variance of log p - log q under which a discontinuity cannot matter much
_STRETCH = 3.0  # takes a few draws in a hundred past six sds, where a heavy tail shows
# One of Stein's identities fails if it is off by the first plus this many standard errors.
_MISFIT, _STANDARD_ERRORS = 0.2, 6
_RESOLVED = 8  # an sd of fewer epsilons of its value is lost to rounding


class GaussianFactor:
    """The part of an approximation that is a Gaussian, held in float64.

    Attributes:
        fell_short: Whether the last searching step had to be cut to a small part of its length.
    """

    def __init__(self, target: Density, layout: Layout) -> None:
        self.target, self.layout = target, layout
        sites = [target.sites[name] for name in layout.names]
        loc = layout.pack([site.start[None] for site in sites])[0]
        scale = layout.pack([site.spread[None] for site in sites])[0]
        start = BlockGaussian.diagonal(loc, scale, layout.dense, layout.batches)
        self.q: Any = BandedGaussian.unlinked(start) if layout.chained else start
        self._last: Gaussian | None = None  # after the last step, before its momentum
        self._first, self._refinements, self.fell_short = True, 0, False
        self._residuals: tuple[Tensor, Tensor, Gaussian] | None = None  # of the last step

    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        """Draws, and ``log q`` at each."""
        noise = self.q.noise(count)
        return self.layout.unpack(self.q.transform(noise)), self.q.log_prob(noise)

    def sample_broadly(self, count: int) -> tuple[Tensors, Tensor, Tensor]:
        """See :meth:`Approximation.sample_broadly`. r stretches one coordinate of the noise."""
        width, device = self.layout.dense or self.layout.size, self.q.loc.device
        tails = self.q.noise(count)
        rows = torch.arange(count, device=device)
        tails[rows, torch.randint(width, (count,), device=device)] *= _STRETCH
        noise = torch.cat([self.q.noise(count), tails])
        log_ratio = (0.5 * (1 - _STRETCH**-2) * noise[:, :width].square()).logsumexp(1)
        draws = self.layout.unpack(self.q.transform(noise))
        return draws, self.q.log_prob(noise), log_ratio - math.log(_STRETCH * width)

    def search(self, rest: Rest) -> Tensor:
        """A full regression step, with a line search on the mean. Returns the ELBO before it."""
        count = min(self.target.affordable(_SEARCHING), _MOST_SEARCHING)
        elbo, fit = self._regress(rest, max(count, self.q.least_draws(), _FEWEST_DRAWS // 2))
        before, self.q, self._last = self.q, self.q.step(fit, 1.0), None
        self.fell_short = False
        if self._first or 0.5 * fit.slope.square().sum() > _TRUSTED:
            ends = [self.q]
            if self.target.affordable():
                cautious = before.step(fit, 1.0, widening=_CAUTIOUS)
                ends += [cautious] * bool(cautious.entropy() < self.q.entropy() - _DISTINCT)
            self._line_search(before, ends, rest)
        if self._first:
            self.q = self.q._replace(loc=self.q.transform(_NUDGE * self.q.noise(1))[0])
            self._first = False
        return elbo

    def refine(self, rest: Rest, rate: float) -> Tensor:
        """A damped regression step, with Nesterov's momentum. Returns the ELBO before it."""
        elbo, fit = self._regress(rest, self._refining_draws())
        self._refinements += 1
        moved = self.q.step(fit, rate)
        # Global sites and the local blocks' sds converge as slowly as in EM, at any rate, so they
        # get full momentum. Elsewhere momentum only makes up for the damping.
        momentum = _MOMENTUM * (1 if self.q.blocks and self.layout.dense else 1 - rate)
        self.q, self._last = moved.extrapolate(self._last or self.q, momentum), moved
        return elbo

    def load(self, tensors: Sequence[Tensor]) -> None:
        """Goes to other parameters, and forgets the momentum."""
        self.q, self._last = self.q.from_tensors(tensors), None

    def top_rate(self) -> float:
        """A step may be only as long as the share of directions that its draws cover."""
        coverage = self._refining_draws() / self.q.least_draws()
        return min(coverage, 1.0) if self.target.differentiable else 1.0

    def displacement(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
        """See :meth:`BlockGaussian.displacement`."""
        old, new = self.q.from_tensors(before), self.q.from_tensors(after)
        return torch.cat([part.flatten() for part in old.displacement(new)])

    def fixed_draws(self, rest: Rest) -> tuple[Tensor, Tensors]:
        """Draws for a `SampleAverage`: noise for this factor, and those of the other sites."""
        count = min(self.target.affordable(), _MOST_DRAWS // 2)
        count = max(count, self.q.least_draws(), _FEWEST_DRAWS)
        noise = self.q.design(-(-count // 4) * 4)
        return noise, rest(len(noise))

    def gradient_misleads(self, rest: Rest) -> bool:
        """Tests Stein's identities ``E[ε f] = E[∇f]`` and ``E[(ε² - 1) f] = E[ε ∇f]``.

        They fail when the density jumps, or when autograd does not see a part of it.
        """
        if self._residuals is not None:
            values, noise, q = self._residuals
            rounding = self.target.precision * values.abs().max()
            if (values - q.log_prob(noise)).var() < _SUSPICIOUS or rounding > 2:
                return False
        count = max(64, min(self.target.affordable(4), 1024))
        noise = self.q.noise(count)
        draws = self.layout.unpack(self.q.transform(noise)) | rest(count)
        values, gradients, _ = self.target.gradient(draws, self.layout.names)
        residual = values - self.q.log_prob(noise)
        residual = (residual - residual.mean())[:, None]
        slope = self.q.whiten(self.layout.pack(gradients)) + noise
        gaps = torch.cat([noise * residual - slope, (noise**2 - 1) * residual - noise * slope], 1)
        limits = _MISFIT + _STANDARD_ERRORS * gaps.std(0) / math.sqrt(count)
        return bool((gaps.mean(0).abs() > limits).any())

    def unresolved_site(self) -> str | None:
        """See :meth:`Approximation.unresolved_site`."""
        identity = torch.eye(self.layout.dense).to(self.q.scale)
        inverse = torch.linalg.solve_triangular(self.q.scale, identity, upper=False)
        blocks = (block.diagonal(0, 1, 2).flatten() for block in self.q.blocks)
        spread = torch.cat([1 / inverse.norm(dim=0), *blocks])
        ratios = self.layout.unpack(spread / (self.q.loc.abs() + self.q.stddev()))
        lost = (n for n, x in ratios.items() if x.min() < _RESOLVED * torch.finfo(x.dtype).eps)
        return next(lost, None)

    def _refining_draws(self) -> int:
        effort = _FIRST if self._refinements < _FIRST_STEPS else _LATER
        count = max(_FEWEST_DRAWS, min(self.target.affordable(effort), _MOST_DRAWS))
        if self.q.blocks or self.layout.dense <= _NARROW:
            count = max(count, self.q.least_draws() + 4)  # one more row of the design than unknowns
        return count

    def _regress(self, rest: Rest, count: int) -> tuple[Tensor, Quadratic | BandFit]:
        if not self.target.differentiable:  # four draws for each coefficient of a quadratic
            count = max(count, 2 * (self.layout.size + 1) * (self.layout.size + 2), _MOST_SEARCHING)
        count = -(-count // 4) * 4
        noise = self.q.design(count)
        draws = self.layout.unpack(self.q.transform(noise))
        # Opposite draws share the other sites' values, whose noise then cancels in the curvature.
        copies = 4 if self.q.blocks and self.layout.dense else 2
        draws |= {name: torch.cat([x] * copies) for name, x in rest(count // copies).items()}
        if self.target.differentiable:
            values, gradients, _ = self.target.gradient(draws, self.layout.names)
            gradient = self.layout.pack(gradients)
            if (kept := mostly_finite(draws, values, gradient.sum(1))) is not None:
                gradient = gradient.where(kept[:, None], _BARRIER * self._own_gradient(noise))
            fit = self.q.regress(noise, gradient)
            noise, values = (noise, values) if kept is None else (noise[kept], values[kept])
        else:
            values = self.target.log_density(draws)
            if (kept := mostly_finite(draws, values)) is not None:
                noise, values = noise[kept], values[kept]
            fit = self.q.regress_values(noise, values)
        self._residuals = values, noise, self.q
        return values.mean() + self.q.entropy(), fit

    def _own_gradient(self, noise: Tensor) -> Tensor:
        """That of ``log q``, at the draws that the noise stands for."""
        with torch.enable_grad():
            deviation = self.q.unwhiten(noise).requires_grad_()
            return torch.autograd.grad(self.q.standardise(deviation), deviation, -noise)[0]

    def _line_search(self, before: Gaussian, ends: list[Gaussian], rest: Rest) -> None:
        """Chooses among the ``ends``' covariances and the lengths of their steps, by the ELBO.

        The old q is a candidate too, at a fraction of its width. It wins where the density is far
        from quadratic across q, as under a log link with raw covariates, so that no step is good.
        """
        rows = len(ends) * len(_LENGTHS)
        pairs = max(1, min(self.target.affordable(_FIRST) // (2 * rows), _FEWEST_DRAWS))
        noise, others = before.noise(pairs), rest(pairs)
        if self.target.affordable():  # on a large model, one draw tells the lengths apart
            noise = torch.cat([noise, -noise])
        shapes = ends + [before.scaled(w) for w in (_WIDTHS if self._first else _WIDTHS[:1])]
        spreads = torch.stack([shape.unwhiten(noise) for shape in shapes])
        entropies = torch.stack([shape.entropy() for shape in shapes])
        places = [i for i in range(len(ends)) for _ in _LENGTHS] + [*range(len(ends), len(shapes))]
        for unit in _UNITS:
            lengths = unit * before.loc.new_tensor(_LENGTHS)
            means = [torch.lerp(before.loc, end.loc, lengths[:, None]) for end in ends]
            centres = torch.cat([*means, before.loc.expand(len(shapes) - len(ends), -1)])
            draws = self.layout.unpack((centres[:, None] + spreads[places]).flatten(0, 1))
            copies = len(places) * len(noise) // pairs
            draws |= {name: torch.cat([x] * copies) for name, x in others.items()}
            values = self.target.log_density(draws).view(len(places), -1).mean(1)
            values = (values + entropies[places]).nan_to_num(-1e300, -1e300, -1e300)
            steps = values[:rows].view(len(ends), -1)
            if not (steps[:, 1:].amax(1) < steps[:, 0] - _TRUSTED).all():
                break
        # Of lengths that rounding cannot tell apart, take the one nearest the full step.
        steps -= 1e-14 * (lengths - 1).abs() * steps.abs()
        # A narrow q shrinks a hierarchical scale too, so it must win by more than noise could.
        values[rows:] -= _NARROWING_MARGIN * (1 + self.layout.size)
        best = int(values.argmax())
        self.q = shapes[places[best]]._replace(loc=centres[best])
        self.fell_short = best >= rows or float(lengths[best % len(lengths)]) < _SHORT
