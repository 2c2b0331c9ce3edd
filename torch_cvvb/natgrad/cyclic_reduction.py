"""A chain of blocks in the order of cyclic reduction, so that no loop runs over its steps.

Every second block of a Markov chain is independent of the others, given its two neighbours, and the
blocks that remain are a chain again. So after log₂ n levels each block i has two *parents*, and

    x_i = links_i [x_left; x_right] + innovation_i.

``links`` is ``(n, b, 2b)``, with zeros where a block lacks a parent. Values are ``(n, b, S)``.
"""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from .gaussian import positive_inverse_root, towards

__all__ = ["InnovationMap", "innovations", "relink", "second_moments"]

_APART = 0.5  # the largest rate when each block's links are updated separately


class InnovationMap:
    """The linear map from innovations to values, whose determinant is one, and its transpose."""

    def __init__(self, links: Tensor) -> None:
        count, (left, right) = len(links), links.chunk(2, -1)
        self._moves: list[tuple[slice, Tensor, slice]] = []  # children, their links, and parents
        for level, _ in _levels(count):
            first, stride, step = level.start, level.step // 2, level.step
            for side, start, end, offset in (
                (left, first + step, count, -stride),
                (right, first, count - stride, stride),
            ):
                if start < end:
                    parents = slice(start + offset, end + offset, step)
                    self._moves.append((slice(start, end, step), side[start:end:step], parents))

    def propagate(self, own: Tensor) -> Tensor:
        """The values that have these innovations."""
        x = own.clone(memory_format=torch.contiguous_format)
        for children, links, parents in reversed(self._moves):
            _add_product(x[children], links, x[parents])
        return x

    def accumulate(self, gradient: Tensor) -> Tensor:
        """Gradients to the values, as ones to the innovations."""
        total = gradient.clone(memory_format=torch.contiguous_format)
        for children, links, parents in self._moves:
            _add_product(total[parents], links.mT, total[children])
        return total


def innovations(links: Tensor, x: Tensor) -> Tensor:
    """The inverse of :meth:`InnovationMap.propagate`."""
    places = torch.arange(len(x), device=x.device)
    stride = (places + 1) & -(places + 1)
    left, right = links.chunk(2, -1)
    before, after = (places - stride).clamp(min=0), (places + stride).clamp(max=len(x) - 1)
    return x - _times(left, x[before]) - _times(right, x[after])


def second_moments(links: Tensor, roots: Tensor) -> tuple[Tensor, Tensor]:
    """The covariance of each block, and that of its parents, which is I for a missing one.

    ``roots``, of shape ``(n, b, b)``, are those of the innovations' covariances.
    """
    count, width, _ = roots.shape
    own = roots @ roots.mT
    identity = torch.eye(2 * width, dtype=roots.dtype, device=roots.device)
    joint = identity.repeat(count, 1, 1)
    between = torch.zeros_like(own[:1])  # Cov[right, left] for each block of the level
    for level, above in reversed(list(_levels(count))):
        pairs, parents = joint[level], own[above]
        pairs[1:, :width, :width] = parents[: len(pairs) - 1]
        pairs[: len(parents), width:, width:] = parents
        pairs[:, width:, :width] = between[: len(pairs)]
        pairs[:, :width, width:] = between[: len(pairs)].mT
        shared = links[level] @ pairs
        own[level] += shared @ links[level].mT
        between = torch.stack([shared[..., :width], shared[..., width:].mT], 1).flatten(0, 1)
        between = pad(between, (0, 0, 0, 0, 0, 1))
    return own, joint


def relink(
    links: Tensor, roots: Tensor, band: Tensor, rate: float, widening: float
) -> tuple[Tensor, Tensor]:
    """Moves a chain's precision the fraction ``rate`` of the way to a block-tridiagonal matrix.

    If noise or a heavy tail leaves that indefinite, a repaired pivot would pass a huge error on to
    every coarser level. Each block then takes its own natural step, as if no other moved.

    Arguments:
        links: The chain's links.
        roots: Those of its innovations' covariances.
        band: The matrix, ``(n, b, 2b)``: the block to the left of the diagonal, and the one on it.
        rate: As for :meth:`BlockGaussian.step`.
        widening: Likewise.

    Returns:
        The new links, and for each innovation the whitened precision to move towards.
    """
    moved = _eliminate(links, roots, band, rate, widening, jointly=True)
    moved = moved or _eliminate(links, roots, band, min(rate, _APART), widening, jointly=False)
    assert moved is not None
    return moved


def _eliminate(
    links: Tensor, roots: Tensor, band: Tensor, rate: float, widening: float, jointly: bool
) -> tuple[Tensor, Tensor] | None:
    """Eliminates level by level. If jointly, it is Cholesky's method, and fails on a bad pivot."""
    width = roots.size(-1)
    moved, curvatures = torch.empty_like(links), torch.empty_like(roots)
    below, diagonal = band.chunk(2, -1)
    identity = torch.eye(width, dtype=roots.dtype, device=roots.device)
    for level, _ in _levels(len(links)):
        link, root, pivot = links[level], roots[level], diagonal[::2]
        curvatures[level] = curvature = root.mT @ pivot @ root
        if (
            jointly
            and torch.linalg.cholesky_ex(curvature + (1 - rate) / (2 * rate) * identity).info.any()
        ):
            return None
        below = pad(below, (0, 0, 0, 0, 0, 1))
        sides = torch.cat([below[:-1:2], below[1::2].mT], -1)
        pull = pivot @ link + sides
        coupling = root.mT @ pull
        change = positive_inverse_root(towards(curvature, rate), widening**-2)
        gain = -rate * change @ (change.mT @ coupling)
        moved[level] = link + root @ gain
        schur = link.mT @ pull + sides.mT @ link
        schur = schur + coupling.mT @ gain if jointly else schur
        schur, remaining = pad((schur + schur.mT) / 2, (0, 0, 0, 0, 0, 1)), len(diagonal) // 2
        before, after = schur[:remaining], schur[1 : remaining + 1]
        diagonal = diagonal[1::2] + before[:, width:, width:] + after[:, :width, :width]
        below = before[:, width:, :width]
    return moved, curvatures


def _levels(count: int) -> Iterator[tuple[slice, slice]]:
    """From the finest: the blocks of each level, and all those of the coarser ones."""
    for stride in (1 << power for power in range(count.bit_length())):
        yield slice(stride - 1, None, 2 * stride), slice(2 * stride - 1, None, 2 * stride)


def _times(matrices: Tensor, x: Tensor) -> Tensor:
    return matrices * x if matrices.size(-1) == 1 else matrices @ x


def _add_product(total: Tensor, matrices: Tensor, x: Tensor) -> None:
    if torch.is_grad_enabled():  # autograd would keep x, whose memory is written to
        total.add_(_times(matrices, x.clone()))
    elif matrices.size(-1) == 1:
        total.addcmul_(matrices, x)
    else:
        total.add_(matrices @ x)
