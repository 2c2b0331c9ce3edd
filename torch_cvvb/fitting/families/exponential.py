"""One site's exponential family, and the regressions that move its blocks."""

from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, OneHotCategorical

from ...distributions import Wrapped, wrap
from ...distributions.linalg import matvec
from ...natgrad.steps import covariances, shorten, solve, unwhiten
from ...program.model.sites import Site
from .members import first_member

__all__ = ["Factor"]

_RAREST = 60.0  # the largest difference between two logits: no sample could resolve a larger one
_IMPOSSIBLE = 1e3  # the cost of an impossible category, which outweighs the other draws in a mean
_JACOBIAN_NUMBERS = 20_000_000  # the memory that the sampled Fisher matrices may take
_HEADROOM = 1e8  # between a draw and the dtype's limits, so that its gradient stays finite
_LONGEST_LOG_STEP = 3.0  # of a Poisson's log rate, which is unconstrained but can overflow
# A step that ends this near the boundary of the parameter space counts as crossing it.
_MARGIN = 1.001
_VANISHED = 1e-24  # a rate or precision that no proper posterior has


class Factor:
    """A product of blocks, each with its own natural parameters.

    Attributes:
        q: The distribution, in float64, with a batch entry for each block.
        theta: Its natural parameters.
    """

    def __init__(self, site: Site) -> None:
        self.site = site
        self.q: Wrapped = wrap(first_member(site))
        self.theta = self.q.coordinates
        self.size = self.q.block_shape.numel() * max(1, self.theta.size(-1) - 1)

    def move_to(self, theta: Tensor) -> None:
        """Sets the natural parameters."""
        self.q, self.theta = self.q.at(theta), theta

    def sample(self, count: int) -> Tensor:
        """Draws in the site's dtype, kept off the edges of the support where rounding puts them."""
        x = self.q.sample((count,)).to(self.site.start.dtype)
        if self.site.discrete or not self.site.direct:
            return x
        limits = torch.finfo(x.dtype)
        top = 1 - limits.eps if self.site.bounded else limits.max / _HEADROOM
        return x.clamp(_HEADROOM * limits.tiny, top)

    def log_prob(self, x: Tensor) -> Tensor:
        """``log q`` of each block."""
        return self.q.log_prob(x.double() if x.is_floating_point() else x)

    @cached_property
    def categories(self) -> Tensor | None:
        """Every value that a block can take, if each has a free probability in the family."""
        if not isinstance(self.q.unwrapped, Bernoulli | Categorical | OneHotCategorical):
            return None
        return self.q.enumerate_support(expand=False).to(self.site.start.dtype)

    def regress_categories(self, residual: Tensor) -> Tensor:
        """The step from the residual ``(categories, S, *block_shape)`` at every category."""
        best = residual.amax(0, keepdim=True)
        # Where every category is impossible, the fault lies with another block.
        means = (residual - best).nan_to_num(0.0, 0.0, -_IMPOSSIBLE).mean(1).movedim(0, -1)
        logits = self._logits(self.theta) + means
        return self._theta(logits) - self.theta

    def flatten(self, share: float) -> None:
        """Spreads this share of the probability evenly over the categories."""
        probs = self._logits(self.theta).softmax(-1)
        self.move_to(self._theta(((1 - share) * probs + share / probs.size(-1)).log()))

    def propose(self, x: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Changes a share of each draw's blocks, and gives the log ratio of that proposal.

        A label is drawn afresh. A count takes a random walk, since its tail may be fuller than q's.
        """
        shape = (len(x), *self.q.block_shape)
        chosen = torch.rand(shape, device=x.device) < share.view(-1, *[1] * (len(shape) - 1))
        if self.categories is not None:
            new = self.sample(len(x))
            ratio = self.log_prob(x) - self.log_prob(new)
        else:
            new = x + (torch.randn_like(x) * (1 + 2 * self.q.stddev.to(x))).round()
            chosen, ratio = chosen & self.q.support.check(new), torch.zeros_like(x).double()
        new = new.where(chosen[(..., *[None] * len(self.q.event_shape))], x)
        return new, ratio.where(chosen, 0.0).reshape(len(x), -1).sum(1)

    def regress_pairs(self, pairs: Tensor, residual: Tensor) -> Tensor:
        """The step from the residual at two draws of each block, ``(2, S, *block_shape)``."""
        family = self.q.family()
        first, second = family.whitened_score(self.q.to_base(pairs))
        gram, moments = covariances(first - second, (residual[0] - residual[1])[..., None])
        return unwhiten(family, solve(gram, moments)[..., 0])

    def regress_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        """The step from the gradient of ``log p``, with pathwise estimates of both covariances."""
        family = self.q.family()
        with torch.enable_grad():
            base = self.q.to_base(x).requires_grad_()
            value = self.q.from_base(base)
            residual = (gradient * value).sum() - self.q.log_prob(value).sum()
            (slope,) = torch.autograd.grad(residual, base)
        base = base.detach()
        step = family.whitened_path_gradient(base, slope).mean(0)
        if len(x) * self.theta.numel() * family.size <= _JACOBIAN_NUMBERS:
            # Otherwise the exact Fisher matrix replaces the sampled one, with the same fixed point.
            step = solve(family.path_jacobian(base).mean(0), step[..., None])[..., 0]
        return unwhiten(family, step)

    def step(self, change: Tensor) -> None:
        """Takes a step, shortened to stay inside the family's parameter space."""
        if isinstance(self.q.unwrapped, torch.distributions.Poisson):
            change = change.clamp(-_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)
        self.move_to(self.theta + shorten(self.q, self.theta, change, margin=_MARGIN))

    def displacement(self, before: Tensor, after: Tensor) -> Tensor:
        """A vector whose half squared length is about the KL divergence between two members."""
        if self.categories is not None:
            old, new = self._logits(before).log_softmax(-1), self._logits(after).log_softmax(-1)
            return (
                (new - old).sign() * ((new.exp() - old.exp()) * (new - old)).abs().sqrt()
            ).flatten()
        middle = self.q.at((before + after) / 2).family()
        return matvec(middle.factor().mT, after - before).flatten()

    def shrink(self, factor: float) -> None:
        """Narrows a continuous q around its mean."""
        if not self.site.discrete:
            # The coefficient of a logarithm is the concentration less one.
            offset = torch.ones_like(self.theta) * self.site.direct
            if not self._is_proportion:
                offset[..., 1] = 0
            self.move_to((self.theta + offset) / factor**2 - offset)

    def diverged(self) -> bool:
        """Whether a rate or a precision has all but vanished."""
        unbounded = not (self.site.discrete or self._is_proportion)
        return unbounded and bool((self.theta[..., 1] > -_VANISHED).any())

    @property
    def _is_proportion(self) -> bool:
        return self.site.direct and (self.site.support.event_dim > 0 or self.site.bounded)

    def _theta(self, logits: Tensor) -> Tensor:
        logits = (logits - logits.amax(-1, keepdim=True)).clamp(min=-_RAREST)
        if isinstance(self.q.unwrapped, Bernoulli):
            logits = logits.flip(-1)
        return logits[..., :-1] - logits[..., -1:]

    def _logits(self, theta: Tensor) -> Tensor:
        first = isinstance(self.q.unwrapped, Bernoulli)  # whose reference category is 0
        return torch.nn.functional.pad(theta, (1, 0) if first else (0, 1))
