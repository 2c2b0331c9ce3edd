"""The sparse factorisation H = L D Lᵀ of a batch of matrices that share a pattern."""

from typing import NamedTuple

import torch
from torch import Tensor

from .elimination import Elimination

__all__ = ["Cholesky", "add_at", "take"]


def take(x: Tensor, places: Tensor) -> Tensor:
    """``x[:, places]``, by the quickest route."""
    return x.gather(1, _along(places, x))


def add_at(x: Tensor, places: Tensor, values: Tensor) -> Tensor:
    """``x[:, places] += values``, where places may repeat."""
    return x.scatter_add_(1, _along(places, x), values)


def _along(places: Tensor, x: Tensor) -> Tensor:
    return places.view(-1, *[1] * (x.dim() - 2)).expand(len(x), -1, *x.shape[2:])


class Cholesky(NamedTuple):
    """The factors, in the order of an :class:`Elimination`. A failed one has a NaN ``log_det``."""

    pivots: Tensor  # (B, sparse): D
    links: Tensor  # (B, entries): L, between a level and the later coordinates
    border: Tensor  # (B, sparse, border): L, between a level and the border
    root: Tensor  # (B, corner, corner): the Cholesky factor of the corner's Schur complement

    @classmethod
    def of(cls, plan: Elimination, stored: Tensor) -> "Cholesky":
        """Factorises matrices ``(B, plan.stored)``, which it overwrites."""
        batch, sparse, inner = len(stored), plan.sparse, plan.corner - plan.border
        pivots, entries, corner, border = stored.split(plan.parts, 1)
        corner = corner.view(batch, plan.corner, plan.corner)
        border = border.view(batch, sparse, plan.border)
        border = torch.cat([border, border.new_zeros(batch, inner, plan.border)], 1)
        for level in plan.levels:
            rows, own = plan.rows[level.entries], entries[:, level.entries]
            links = own / take(pivots, rows)
            update = take(-links, level.first).mul_(take(own, level.second))
            add_at(stored, level.targets, update)
            add_at(border, plan.columns[level.entries], take(border, rows).mul_(-links[..., None]))
            own.copy_(links)
        scaled = border[:, :sparse] / pivots[..., None]
        corner[:, inner:, :inner] += border[:, sparse:].mT
        corner[:, inner:, inner:] -= scaled.mT @ border[:, :sparse]
        root, failed = torch.linalg.cholesky_ex(corner)
        root[failed != 0] = torch.nan
        return cls(pivots.clone(), entries.clone(), scaled, root)

    def log_scales(self) -> Tensor:
        """``(B, size)``: the log sd of each coordinate given the later ones, in N(0, H⁻¹)."""
        return -torch.cat([self.pivots.log() / 2, self.root.diagonal(0, 1, 2).log()], 1)

    def log_det(self) -> Tensor:
        """``log |H|``."""
        return -2 * self.log_scales().sum(1)

    def solve(self, plan: Elimination, right: Tensor) -> Tensor:
        """``H⁻¹ right``, for ``(B, size)`` in the original order. One matrix may serve them all."""
        x, sparse, start = take(right, plan.order), plan.sparse, plan.size - plan.border
        links = -self.links
        for _, entries, *_ in plan.levels:
            add_at(x, plan.columns[entries], take(x, plan.rows[entries]).mul_(links[:, entries]))
        x[:, start:] -= _times(x[:, :sparse], self.border)
        x[:, sparse:] = self._in_corner(self.root, x[:, sparse:], upper=False)
        x[:, :sparse] /= self.pivots
        return self._backward(plan, x)

    def unwhiten(self, plan: Elimination, noise: Tensor) -> Tensor:
        """Standard normal noise as draws from N(0, H⁻¹)."""
        own = noise[:, : plan.sparse] / self.pivots.sqrt()
        return self._backward(plan, torch.cat([own, noise[:, plan.sparse :]], 1))

    def _backward(self, plan: Elimination, x: Tensor) -> Tensor:
        sparse, links = plan.sparse, -self.links
        x[:, sparse:] = self._in_corner(self.root.mT, x[:, sparse:], upper=True)
        x[:, :sparse] -= _times(x[:, plan.size - plan.border :], self.border.mT)
        for _, entries, *_ in reversed(plan.levels):
            add_at(x, plan.rows[entries], take(x, plan.columns[entries]).mul_(links[:, entries]))
        return take(x, plan.position)

    @staticmethod
    def _in_corner(matrix: Tensor, x: Tensor, upper: bool) -> Tensor:
        right = x.view(len(matrix), len(x) // len(matrix), x.size(1)).mT
        return torch.linalg.solve_triangular(matrix, right, upper=upper).mT.flatten(0, 1)


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row by its own matrix, or all of them by the only one."""
    grouped = rows.view(len(matrices), len(rows) // len(matrices), rows.size(1))
    return (grouped @ matrices).flatten(0, 1)
