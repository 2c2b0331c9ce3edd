"""The delta method: a Taylor series of the cost as the control variate."""

from functools import partial

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal

from ..distributions import wrap
from ..distributions.linalg import matvec, precise
from ..distributions.structure import dtype_of
from ..distributions.support import is_discrete
from ..private import new_leaf, under_func
from .base import Draws
from .blocks import Blocks
from .componentwise import LinearControls
from .composition import all_entries
from .holdout import ControlVariate, Holdout
from .surrogate import all_finite
from .weights import coefficient

__all__ = ["DeltaCV"]


class DeltaCV(ControlVariate):
    """The control variate of Paisley, Blei and Jordan (2012).

    With m the second-order Taylor series of f at the mean of q, the estimate is

        mean of s (f - a m) + a ∇E_q[m],

    for one number a, fitted on other draws. In `kl` the entropy's gradient is exact, and only log p
    is expanded. The function is called once more, at the mean, and its full Hessian is formed. A
    transformed q is expanded before its transforms. q must be continuous, with a finite variance.

    Arguments:
        holdout: `"split"`, `"cross_fit"`, `"leave_one_out"` or `"running"`.

    Example:
        >>> import torch_cvvb as cvvb
        >>> loc = torch.tensor(3.0, requires_grad=True)
        >>> q = torch.distributions.Normal(loc, 1.0)
        >>> cvvb.expectation(q, torch.square, DeltaCV(), num_samples=10).backward()
        >>> loc.grad.round(decimals=3)
        tensor(6.)
    """

    def __init__(self, holdout: Holdout = "split") -> None:
        super().__init__(holdout)

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        base = wrap(q).family().distribution
        try:
            has_moments = bool(all_entries(base.mean.isfinite() & base.variance.isfinite()).all())
        except NotImplementedError:
            has_moments = False
        if is_discrete(q) or not has_moments or not base.has_rsample:
            raise ValueError(
                "DeltaCV expands the cost about the mean, so it needs a continuous q with rsample "
                f"and a known, finite variance, which {q} is not. Use RegressionCV()."
            )

    def estimate(self, draws: Draws) -> Tensor:
        blocks = Blocks(draws)
        with torch.enable_grad():
            coordinates = new_leaf(precise(blocks.family.coordinates()))
            member = blocks.family.at(coordinates)
            entropy = _entropy(member) if draws.includes_log_q else None
            series = TaylorSeries(blocks, member, without_log_q=entropy is not None)
            (exact,) = torch.autograd.grad(series.mean().sum(), coordinates, retain_graph=True)
            known = torch.zeros_like(exact)
            if entropy is not None:
                (known,) = torch.autograd.grad(entropy.sum(), coordinates)

        with torch.no_grad():
            cost = blocks.cost
            if entropy is not None:
                cost = cost - _per_entry(member.log_prob(blocks.base), blocks).sum(-1, True)
            score, deviation = blocks.score().flatten(-2), blocks.score_deviation().flatten(-2)
            control = score * series(blocks.base) - exact.reshape(deviation.shape)
            # Standardised, so that a does not depend on the units of the parameters.
            data = torch.stack([control, score * cost], -1) / deviation.unsqueeze(-1)
            gradient = self.correct(SharedCoefficient(), data, blocks.batch_ndims) * deviation
        return blocks.attach(gradient.reshape(known.shape) - known, whitened=False)


class TaylorSeries:
    """m(y) = f + g·(y - μ) + (y - μ)ᵀ H (y - μ) / 2, in the values y before any transforms.

    Arguments:
        blocks: The draws.
        member: The distribution of y, through which `mean` is differentiable.
        without_log_q: Whether the log density of y is left out of f.
    """

    def __init__(self, blocks: Blocks, member: Distribution, without_log_q: bool) -> None:
        self.blocks, self.member = blocks, member
        point = new_leaf(member.mean.unsqueeze(0))
        self.centre = _per_entry(point.detach(), blocks)
        value = self._cost(point, without_log_q)
        self.value = precise(value.detach()).unsqueeze(-1)
        self.gradient, self.hessian = self._derivatives(value, point)
        if member.event_shape and not isinstance(member, MultivariateNormal):
            # Only the variances within a block are known, so m has no other products of a block.
            index = torch.arange(self.centre.shape[-1], device=point.device)
            block = index // member.event_shape.numel()
            self.hessian *= (block != block.unsqueeze(-1)) | (index == index.unsqueeze(-1))
        if not all_finite([self.value, self.gradient, self.hessian]):
            raise ValueError(
                "DeltaCV needs a cost with two finite derivatives at the mean of q. "
                "Use RegressionCV(), which needs none."
            )

    def __call__(self, y: Tensor) -> Tensor:
        """m(y), `(S, *batch_shape, 1)`."""
        step = _per_entry(y, self.blocks) - self.centre
        slope = self.gradient + matvec(self.hessian, step) / 2
        return self.value + (slope * step).sum(-1, keepdim=True)

    def mean(self) -> Tensor:
        """E[m], for each batch entry."""
        if isinstance(self.member, MultivariateNormal):
            sizes = (self.blocks.shape[-1], self.member.event_shape[0])
            within = self.hessian.unflatten(-1, sizes).unflatten(-3, sizes).diagonal(0, -4, -2)
            curvature, spread = within.movedim(-1, -3), self.member.covariance_matrix
        else:
            curvature, spread = self.hessian.diagonal(0, -2, -1), self.member.variance
        trace = _per_entry((curvature * spread.reshape(curvature.shape))[None], self.blocks)
        return self(self.member.mean[None]) + trace.sum(-1, keepdim=True) / 2

    def _cost(self, y: Tensor, without_log_q: bool) -> Tensor:
        q, draws = self.blocks.q, self.blocks.draws
        if draws.function is None:
            raise ValueError("DeltaCV needs the cost as a function. Use RegressionCV().")
        x = q.from_base(y).to(dtype_of(q))
        cost = draws.function(x)
        if not cost.requires_grad or (
            torch.autograd.grad(cost.sum(), y, retain_graph=True, allow_unused=True)[0] is None
        ):
            raise ValueError(
                "The cost has no gradient with respect to x, and DeltaCV expands it in a Taylor "
                "series. Write it in torch operations, or use RegressionCV()."
            )
        if draws.includes_log_q:
            cost = cost + q.log_prob(x)
        if without_log_q:
            cost = cost - _per_entry(self.member.log_prob(y), self.blocks).sum(-1)
        return cost

    def _derivatives(self, value: Tensor, point: Tensor) -> tuple[Tensor, Tensor]:
        (gradient,) = torch.autograd.grad(value.sum(), point, create_graph=True)
        gradient = _per_entry(gradient, self.blocks)[0]
        size = gradient.shape[-1]
        basis = torch.diag_embed(torch.ones_like(gradient)).movedim(-1, 0)
        rows = None
        if gradient.requires_grad and under_func():  # which is_grads_batched does not support
            pull = partial(
                torch.autograd.grad, gradient, point, retain_graph=True, materialize_grads=True
            )
            (rows,) = torch.vmap(pull)(basis)
        elif gradient.requires_grad:
            (rows,) = torch.autograd.grad(
                gradient, point, basis, retain_graph=True, allow_unused=True, is_grads_batched=True
            )
        rows = torch.zeros_like(basis) if rows is None else rows.reshape(size, *gradient.shape)
        return gradient.detach(), rows.movedim(0, -1).clone()


class SharedCoefficient(LinearControls):
    """One control for each component, and a = Σ Cov̂[h, y] / Σ Var̂[h] for them all."""

    def fit(self, data: Tensor) -> Tensor:
        total = _products(data).sum(0)
        return _ratio(total, total)

    def fit_without_each(self, data: Tensor) -> Tensor:
        products = _products(data)
        total = products.sum(0)
        return _ratio(total - products * len(data) / (len(data) - 1), total)


def _products(data: Tensor) -> Tensor:
    """(h², h y) for each centred draw, summed over the components."""
    centred = data - data.mean(0)
    return (centred[..., :1] * centred).sum(-2, keepdim=True)


def _ratio(sums: Tensor, total: Tensor) -> Tensor:
    """The coefficient, or one if the control's variance is rounding error."""
    variance, covariance = sums.split(1, -1)
    return coefficient(covariance, variance * (variance > 1e-12 * total[..., :1]), default=1.0)


def _per_entry(tensor: Tensor, blocks: Blocks) -> Tensor:
    """`(n, *batch_shape, ...)` as `(n, *batch_shape, size)`."""
    return tensor.reshape(len(tensor), *blocks.q.batch_shape, -1)


def _entropy(member: Distribution) -> Tensor | None:
    try:
        return member.entropy()
    except NotImplementedError:
        return None
