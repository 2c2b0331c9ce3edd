"""A mixture of Gaussians, fitted by regression with the label as an auxiliary variable."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ...natgrad.gaussian import BlockGaussian
from ...program.model.density import Density, mostly_finite, require_finite
from ...program.model.sites import Tensors
from .approximation import Iterative, State
from .layout import Layout
from .product import Product
from .sample_average import SampleAverage
from .whitening import Part, Whitening

__all__ = ["MOST_COMPONENTS", "MOST_MODES", "Mixture"]

MOST_COMPONENTS = 12  # to share among fewer modes
MOST_MODES = 32  # each with a component of its own: all the values of five indicators
_NEGLIGIBLE = 12.0  # nats below the heaviest mode or component
_KEPT = 0.9  # the least share of each component's draws that must have a density
# The ELBO is nearly flat as overlapping components move, so a mixture has a finer tolerance.
_FINENESS = 2.5


class Mixture(Iterative):
    """``q(x, k) = w_k q_k(x)``, fitted to ``p(x) q(k | x)``, which has the same ELBO as q(x).

    So component k regresses on ``log p(x) + log q(k | x)``, and ``log w_k`` moves by the mean of
    ``log p - log q`` under it. The components are the blocks of one :class:`BlockGaussian`.
    """

    jumps = True

    def __init__(self, target: Density, layout: Layout) -> None:
        super().__init__(target, layout.size)
        self.layout = layout
        start = Product(target, layout).tensors()
        self._assemble(start[0][None], start[1][None], start[0].new_zeros(1))
        self._sample_average = SampleAverage(target, None)
        self._reference: Tensor | None = None

    def _assemble(self, locs: Tensor, scales: Tensor, logits: Tensor) -> None:
        none = locs.new_zeros(*locs.shape, 0)
        self.q = BlockGaussian(locs.flatten(), locs.new_zeros(0, 0), [none], [scales])
        self.logits = logits.log_softmax(0)

    def tensors(self) -> State:
        return [self.q.loc.view(-1, self.size), self.q.blocks[0], self.logits]

    def set_tensors(self, tensors: Sequence[Tensor]) -> None:
        self._assemble(*tensors)

    def sample(self, count: int) -> tuple[Tensors, Tensor]:
        locs, scales, logits = self.tensors()
        labels = torch.multinomial(logits.exp(), count, replacement=True)
        noise = torch.randn(count, self.size, dtype=locs.dtype, device=locs.device)
        x = (locs[:, None] + noise @ scales.mT)[labels, torch.arange(count, device=locs.device)]
        return self.layout.unpack(x), _joint(self.tensors(), x).logsumexp(0)

    def cover(
        self, modes: Sequence[tuple[float, State]], components: int = MOST_COMPONENTS
    ) -> None:
        """Shares the components among some full-rank Gaussians, given with their ELBOs."""
        share = max(components // len(modes), 1)
        locs, scales, logits = [], [], []
        for elbo, state in modes[:MOST_MODES]:
            mode = BlockGaussian.from_tensors(state[:2])
            noise = mode.noise((share + 1) // 2)
            noise = torch.cat([noise, -noise])[:share] * (share > 1)
            locs.append(mode.transform(0.5 * noise))
            scales.append(0.9 * mode.scale.expand(share, -1, -1))
            logits.append(mode.loc.new_full((share,), elbo))
        self.set_tensors([torch.cat(locs), torch.cat(scales), torch.cat(logits)])

    def whitening(self) -> Whitening:
        """That of the mean covariance within a component."""
        locs, scales, logits = self.tensors()
        weights = logits.exp()
        root = torch.linalg.qr((weights.sqrt()[:, None, None] * scales.mT).flatten(0, 1)).R.mT
        gaussian = BlockGaussian(weights @ locs, root * root.diagonal().sign(), [], [])
        return Whitening(self.target, [Part(self.layout, gaussian)])

    def jump(self, draws: Tensors) -> tuple[Tensors, Tensor]:
        """An independence proposal from q, which moves the chains between modes."""
        x = self.layout.pack([draws[name] for name in self.layout.names])
        fresh, log_q = self.sample(len(x))
        return fresh, _joint(self.tensors(), x).logsumexp(0) - log_q

    def search(self) -> float:
        return self.refine(0.5)

    def refine(self, rate: float) -> float:
        components = len(self.logits)
        count = max(self.q.least_draws() + 4, 32, min(self.target.affordable(2) // components, 128))
        noise = self.q.design(-(-count // 4) * 4)
        x = self.q.transform(noise).view(-1, self.size)
        draws = self.layout.unpack(x)
        values, gradients, _ = self.target.gradient(draws, self.layout.names)
        gradient = self.layout.pack(gradients)
        kept = mostly_finite(draws, values, gradient.sum(1))
        if kept is not None and kept.view(components, -1).double().mean(1).min() < _KEPT:
            require_finite(draws, values)
        with torch.enable_grad():
            joint = _joint(self.tensors(), x.requires_grad_())
            log_q = joint.logsumexp(0)
            own = joint.view(components, -1, components).diagonal(0, 0, 2)
            (label_gradient,) = torch.autograd.grad(own.sum() - log_q.sum(), x)
        residuals, gradient = values - log_q.detach(), gradient + label_gradient
        if kept is not None:  # with no noise and no gradient, a draw adds nothing to the regression
            residuals, gradient = residuals.where(kept, math.nan), gradient.where(kept[:, None], 0)
            noise = (noise.view_as(x) * kept[:, None]).view_as(noise)
        residuals = residuals.view(-1, components).nanmean(0)
        elbo = self.logits.exp() @ residuals
        fit = self.q.regress(noise, gradient.view_as(noise))
        # The trust region bounds the whole step, in which a component of low weight hardly counts.
        slopes, (curvatures,) = fit.slope.view(components, -1), fit.blocks
        change = curvatures - torch.eye(self.size, dtype=x.dtype, device=x.device)
        length = rate * (slopes.square().sum(1) + 0.5 * change.square().sum((1, 2))).sqrt()
        excess = 1 - 1 / length.clamp(min=1)[:, None]
        fit = fit._replace(
            slope=(slopes - excess * slopes).flatten(),
            blocks=[curvatures - excess[..., None] * change],
        )
        self.q = self.q.step(fit, rate)
        logits = (self.logits + rate * (residuals - elbo).clamp(-2, 2)).log_softmax(0)
        self.logits = logits.clamp(min=-_NEGLIGIBLE).log_softmax(0)
        if self.target.leaves:
            self.parameter_gain = self._sample_average(self.sample(len(x))[0], None, rate).total
        return float(elbo)

    def top_rate(self) -> float:
        return 0.8

    def displacement(self, before: Sequence[Tensor], after: Sequence[Tensor]) -> Tensor:
        """The change in ``log q(x)`` at fixed points, which ignores a mere exchange of labels."""
        if self._reference is None:
            self._reference = self.q.noise(128).view(128, -1, self.size).transpose(0, 1)
        locs, scales, logits = before[:3]
        x = (locs[:, None] + self._reference @ scales.mT).flatten(0, 1)
        change = _joint(after[:3], x).logsumexp(0) - _joint(before[:3], x).logsumexp(0)
        weights = (logits.softmax(0)[:, None] / self._reference.size(1)).sqrt()
        return _FINENESS * (weights * change.view(len(locs), -1)).flatten()

    def shrink(self, factor: float) -> None:
        self.q = self.q.scaled(factor)


def _joint(tensors: Sequence[Tensor], x: Tensor) -> Tensor:
    """``log w_k + log q_k(x)``, of shape ``(components, draws)``."""
    locs, scales, logits = tensors
    white = torch.linalg.solve_triangular(scales, (x - locs[:, None]).mT, upper=False)
    constant = scales.diagonal(0, 1, 2).log().sum(1) + 0.5 * x.size(1) * math.log(2 * math.pi)
    return (logits.log_softmax(0) - constant)[:, None] - 0.5 * white.square().sum(1)
