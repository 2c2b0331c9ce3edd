"""Draws in the form that the regressions take: block by block, in float64."""

import torch
from torch import Tensor

from ..distributions import wrap
from ..distributions.linalg import precise
from ..private import new_leaf
from .base import Draws, attach

__all__ = ["Blocks"]

MAX_ENTRIES = 2**24  # In the k × k matrices of one block.


class Blocks:
    """The B independent blocks in each batch entry of q, and the draws of each.

    Attributes:
        shape: `batch_shape + (B,)`. Results have one axis for the blocks, however q nests them.
        cost: `(S, *batch_shape, 1)`, since the blocks of an entry share it.
    """

    def __init__(self, draws: Draws) -> None:
        self.draws, self.q = draws, wrap(draws.q)
        self.family = self.q.family()
        self.batch_ndims = len(self.q.batch_shape)
        self.shape = self.q.batch_shape + (self.q.block_shape[self.batch_ndims :].numel(),)
        self.base = self.q.to_base(draws.x.detach())
        self.cost = precise(draws.cost).unsqueeze(-1)

    @torch.no_grad()
    def score(self) -> Tensor:
        """s, `(S, *shape, k)`."""
        return self._per_draw(precise(self.family.score(self.base)))

    @torch.no_grad()
    def whitened_score(self) -> Tensor:
        """u, `(S, *shape, k)`."""
        return self._per_draw(self.family.whitened_score(self.base))

    @torch.no_grad()
    def factor(self) -> Tensor:
        """R, with s = R u, `(*shape, k, k)`."""
        self.check_memory(1)
        return self._per_block(self.family.factor())

    def score_deviation(self) -> Tensor:
        """The standard deviation of each component of s, `(*shape, k)`."""
        return torch.linalg.vector_norm(self.factor(), dim=-1)

    @torch.no_grad()
    def path_gradient(self) -> Tensor:
        """The pathwise estimate of Cov[u, f] from each draw, `(S, *shape, k)`."""
        assert self.draws.cost_gradient is not None
        gradient = precise(self.draws.cost_gradient)
        with torch.enable_grad():
            base = new_leaf(self.base)
            x = self.q.from_base(base)
            if x is not base:
                (gradient,) = torch.autograd.grad(x, base, gradient)
        return self._per_draw(self.family.whitened_path_gradient(self.base, gradient))

    @torch.no_grad()
    def path_jacobian(self) -> tuple[Tensor, Tensor]:
        """The pathwise estimate of Cov[u, u] from each draw, `(S, *shape, k, k)`, and its mean."""
        self.check_memory(len(self.base))
        jacobian = self._per_draw(self.family.path_jacobian(self.base))
        return jacobian, self._per_block(self.family.mean_path_jacobian())

    def check_memory(self, count: int) -> None:
        """Refuses to run out of memory on `count` k × k matrices for each block."""
        if count * self.family.size**2 > MAX_ENTRIES:
            raise ValueError(
                f"q has {self.family.size} coordinates in a block, and this estimator forms "
                "square matrices of that size. Use RegressionCV(), Pathwise() or QuadraticCV()."
            )

    def attach(self, gradient: Tensor, whitened: bool) -> Tensor:
        """Zeros whose backward is this gradient, in the whitened or the plain coordinates."""
        handle = self.family.whitened_coordinates() if whitened else self.family.coordinates()
        return attach(handle, gradient.reshape(handle.shape), self.batch_ndims)

    def _per_block(self, tensor: Tensor) -> Tensor:
        return tensor.reshape(self.shape + tensor.shape[len(self.q.block_shape) :])

    def _per_draw(self, tensor: Tensor) -> Tensor:
        within = tensor.shape[1 + len(self.q.block_shape) :]
        return tensor.reshape(tensor.shape[:1] + self.shape + within)
