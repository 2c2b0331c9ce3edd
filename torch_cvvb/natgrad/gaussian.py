"""Stochastic linear regression for a Gaussian q, in q's own whitened coordinates."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .steps import centred_covariances, solve

__all__ = [
    "BlockGaussian",
    "Quadratic",
    "matched_noise",
    "off_saddle",
    "positive_inverse_root",
    "towards",
]


_SADDLE = 0.05  # a whitened curvature that is clearly of the wrong sign


class Quadratic(NamedTuple):
    """A regression of log p on the noise: ``slope·ε - ½ εᵀ P ε``, with P in q's pattern."""

    slope: Tensor  # (d,)
    dense: Tensor  # (g, g)
    couplings: list[Tensor]  # each (n, b, g)
    blocks: list[Tensor]  # each (n, b, b)


class BlockGaussian(NamedTuple):
    """A Gaussian with one dense block, and batches of small ones that are independent given it.

    With standard normal noise ε, the g dense coordinates are ``loc + scale ε_g`` and block i is
    ``loc_i + coupling_i ε_g + block_i ε_i``. Without blocks it is a full-rank Gaussian, and with
    g = 0 a factorised one. Time and memory are linear in the number of blocks.

    Example:
        >>> q = BlockGaussian.diagonal(torch.zeros(2).double(), torch.ones(2).double(), 2, [])
        >>> noise = q.design(8)
        >>> gradient = -4 * (q.transform(noise) - 3)  # of a Gaussian with mean 3 and scale 0.5
        >>> q = q.step(q.regress(noise, gradient), 1.0)
        >>> q.loc.float(), q.scale.diagonal().float()
        (tensor([3., 3.]), tensor([0.5000, 0.5000]))
    """

    loc: Tensor  # (d,): the dense coordinates, then each batch of blocks
    scale: Tensor  # (g, g), lower triangular
    couplings: list[Tensor]  # each (n, b, g)
    blocks: list[Tensor]  # each (n, b, b), lower triangular

    @classmethod
    def diagonal(
        cls, loc: Tensor, scale: Tensor, dense: int, batches: Sequence[tuple[int, int]]
    ) -> "BlockGaussian":
        """Independent coordinates, laid out as ``dense`` ones and ``(n, b)`` batches of blocks."""
        head, *tails = scale.split([dense, *(n * b for n, b in batches)])
        return cls(
            loc,
            head.diag_embed(),
            [loc.new_zeros(n, b, dense) for n, b in batches],
            [tail.view(shape).diag_embed() for tail, shape in zip(tails, batches, strict=True)],
        )

    @classmethod
    def from_tensors(cls, tensors: Sequence[Tensor]) -> "BlockGaussian":
        """The inverse of :meth:`tensors`."""
        loc, scale, *rest = tensors
        return cls(loc, scale, rest[: len(rest) // 2], rest[len(rest) // 2 :])

    def tensors(self) -> list[Tensor]:
        """All parameters. An average of such lists is a valid one."""
        return [self.loc, self.scale, *self.couplings, *self.blocks]

    def split(self, x: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Splits ``(..., d)`` into ``(..., g)`` and a ``(..., n, b)`` for each batch."""
        if not self.blocks:
            return x, []
        shapes = [block.shape[:2] for block in self.blocks]
        head, *tails = x.split([len(self.scale), *(shape.numel() for shape in shapes)], -1)
        return head, [tail.unflatten(-1, shape) for tail, shape in zip(tails, shapes, strict=True)]

    def noise(self, draws: int) -> Tensor:
        """Standard normal noise ``(draws, d)``, with the dense coordinates in a Latin hypercube.

        Each row is an exact draw. Together they give more accurate moments than independent ones.
        """
        dense, like = len(self.scale), self.loc
        order, within = torch.rand(2, dense, draws, dtype=like.dtype, device=like.device)
        head = torch.special.ndtri(((order.argsort() + within) / draws).clamp(1e-16, 1 - 1e-16)).mT
        return torch.cat([head, _randn((draws, len(like) - dense), like)], 1)

    def transform(self, noise: Tensor) -> Tensor:
        """The draws ``(S, d)`` that the noise stands for."""
        return self.loc + self.unwhiten(noise)

    def unwhiten(self, noise: Tensor) -> Tensor:
        """``A ε``, where ``A Aᵀ`` is the covariance."""
        head, tails = self.split(noise)
        parts = [head @ self.scale.mT]
        for tail, coupling, block in zip(tails, self.couplings, self.blocks, strict=True):
            own = torch.einsum("nij,snj->sni", block, tail).flatten(1)
            parts.append(torch.addmm(own, head, coupling.flatten(0, 1).mT))
        return _join(parts)

    def standardise(self, deviation: Tensor) -> Tensor:
        """The inverse of :meth:`unwhiten`."""
        head, tails = self.split(deviation)
        head = torch.linalg.solve_triangular(self.scale.mT, head, upper=True, left=False)
        parts = [head]
        for tail, coupling, block in zip(tails, self.couplings, self.blocks, strict=True):
            own = tail - (head @ coupling.flatten(0, 1).mT).view_as(tail)
            parts.append(_solve(block, own.permute(1, 2, 0)).permute(2, 0, 1).flatten(1))
        return _join(parts)

    def whiten(self, gradient: Tensor) -> Tensor:
        """``Aᵀ g``: gradients ``(S, d)`` with respect to the draws, as ones to the noise."""
        head, tails = self.split(gradient)
        head, parts = head @ self.scale, []
        for tail, coupling, block in zip(tails, self.couplings, self.blocks, strict=True):
            head = torch.addmm(head, tail.flatten(1), coupling.flatten(0, 1))
            parts.append(torch.einsum("nij,sni->snj", block, tail).flatten(1))
        return _join([head, *parts])

    def entropy(self) -> Tensor:
        """``-E log q``."""
        roots = (self.scale, *self.blocks)
        constant = 0.5 * len(self.loc) * math.log(2 * math.pi * math.e)
        return _join([root.diagonal(0, -2, -1).flatten() for root in roots]).log().sum() + constant

    def log_prob(self, noise: Tensor) -> Tensor:
        """``log q`` at the draws that the noise stands for."""
        return 0.5 * (len(self.loc) - noise.square().sum(-1)) - self.entropy()

    def least_draws(self) -> int:
        """The fewest draws that determine the regression."""
        width = max((block.size(-1) for block in self.blocks), default=0)
        return max(2 * len(self.scale), (4 if len(self.scale) else 2) * width)

    def design(self, draws: int) -> Tensor:
        """Noise ``(draws, d)`` whose moments are exact up to the third, within q's pattern.

        ``draws`` is a multiple of four. Fewer than :meth:`least_draws` cover only a random subspace
        of the dense coordinates, which leaves the regression unbiased but noisy. These coordinates
        change sign between rows that share their block noise. That keeps the blocks' own
        non-linearity out of the couplings, whose errors would add up over all blocks.
        """
        dense = len(self.scale)
        repeats = 2 if dense else 1
        parts = []
        if dense:
            head = matched_noise(draws // 2, 1, dense, self.loc)[:, 0]
            parts.append(torch.cat([head, -head]))
        for block in self.blocks:
            tail = matched_noise(draws // (2 * repeats), len(block), block.size(1), self.loc)
            parts.append(torch.cat([tail, -tail] * repeats).flatten(1))
        return _join(parts)

    def regress(self, noise: Tensor, gradient: Tensor) -> Quadratic:
        """Regresses the gradient of log p on a :meth:`design`, whose Gram matrix is I."""
        white = (self.whiten(gradient) + noise) / -len(noise)  # zero if q is the posterior
        (head, tails), (white_head, white_tails) = self.split(noise), self.split(white)
        return Quadratic(
            -white.sum(0),
            _identity(self.scale) + _symmetric(white_head.mT @ head),
            [(w.flatten(1).mT @ head).view(*w.shape[1:], len(self.scale)) for w in white_tails],
            [
                _identity(tail) + _symmetric(_outer_sum(w, tail))
                for w, tail in zip(white_tails, tails, strict=True)
            ],
        )

    def regress_values(self, noise: Tensor, values: Tensor) -> Quadratic:
        """Regresses log p itself on a :meth:`design`. It costs d⁴ a draw, and needs no blocks."""
        size = len(self.loc)
        rows, columns = torch.tril_indices(size, size, device=noise.device)
        features = torch.cat([noise, noise[:, rows] * noise[:, columns]], 1)
        slope, weights = solve(*centred_covariances(features, values[:, None]))[:, 0].tensor_split(
            [size]
        )
        lower = noise.new_zeros(size, size).index_put((rows, columns), weights)
        return Quadratic(slope, -(lower + lower.mT), [], [])

    def step(self, fit: Quadratic, rate: float, widening: float = 4.0) -> "BlockGaussian":
        """Moves the natural parameters the fraction ``rate`` of the way to those of ``fit``.

        With R the change in whitened precision, a full step takes ``I + R``, its eigenvalues made
        positive. A shorter one takes ``I + R + R²/2``, which no noise can make indefinite. No
        direction widens by more than ``widening``.
        """
        slope, slopes = self.split(fit.slope)
        dense, roots, gains = fit.dense, [], []
        for coupling, block, tail in zip(fit.couplings, fit.blocks, slopes, strict=True):
            root = positive_inverse_root(towards(block, rate), widening**-2)
            gain = -rate * _product(root, _product(root.mT, coupling))  # (n, b, g)
            dense = dense + _symmetric(coupling.flatten(0, 1).mT @ gain.flatten(0, 1))  # Schur
            slope = slope + tail.flatten() @ gain.flatten(0, 1)
            roots.append(root)
            gains.append(gain)
        if rate == 1:
            slope = off_saddle(dense, slope)
        head = positive_inverse_root(towards(dense, rate), widening**-2)
        moved = BlockGaussian(
            self.loc,
            self.scale @ head,
            [
                (coupling + _product(block, gain)) @ head
                for coupling, block, gain in zip(self.couplings, self.blocks, gains, strict=True)
            ],
            [_product(block, root) for block, root in zip(self.blocks, roots, strict=True)],
        )
        tails = [_product(r.mT, t[..., None]).flatten() for r, t in zip(roots, slopes, strict=True)]
        shift = moved.unwhiten(_join([slope @ head, *tails])[None])[0]
        return moved._replace(loc=self.loc + rate * shift)

    def stddev(self) -> Tensor:
        """The marginal standard deviations, ``(d,)``."""
        pairs = zip(self.couplings, self.blocks, strict=True)
        tails = [(c.square().sum(-1) + b.square().sum(-1)).flatten() for c, b in pairs]
        return _join([self.scale.square().sum(-1), *tails]).sqrt()

    def scaled(self, factor: float) -> "BlockGaussian":
        """The same mean, with every standard deviation multiplied by ``factor``."""
        return self.from_tensors([self.loc, *(factor * root for root in self.tensors()[1:])])

    def shifted(self, shift: Tensor, stretch: Tensor) -> "BlockGaussian":
        """The distribution of the draws when the noise is ``shift + stretch ε``."""
        head, tails = self.split(stretch)
        return BlockGaussian(
            self.transform(shift[None])[0],
            self.scale * head,
            [coupling * head for coupling in self.couplings],
            [block * tail[:, None] for block, tail in zip(self.blocks, tails, strict=True)],
        )

    def extrapolate(self, last: "BlockGaussian", momentum: float) -> "BlockGaussian":
        """Extrapolates by this fraction of the step from ``last``, in the means and the scales.

        The slow directions of a hierarchical model move those together. The correlations are left
        alone: they are many, and would bring more noise than progress.
        """

        def stretch(root: Tensor, old: Tensor) -> Tensor:
            return root * (root.norm(dim=-1) / old.norm(dim=-1)).pow(momentum)[..., None]

        return self._replace(
            loc=last.loc.lerp(self.loc, 1 + momentum),
            scale=self.scale if self.blocks else stretch(self.scale, last.scale),
            blocks=list(map(stretch, self.blocks, last.blocks)),
        )

    def displacement(self, other: "BlockGaussian") -> list[Tensor]:
        """Where ``other`` lies from here. Half the squared length is the KL, to second order.

        Returns a vector for the dense part, and a matrix with a row per block for each batch.
        """
        shift, shifts = self.split(other.loc - self.loc)
        # Columns: the mean's change, then the scale's.
        head = _solve(self.scale, torch.cat([shift[:, None], other.scale - self.scale], -1))
        parts = [_with_diagonal_weight(head.clone()).flatten()]
        for i, (coupling, block) in enumerate(zip(self.couplings, self.blocks, strict=True)):
            shared = torch.cat([shifts[i][..., None], other.couplings[i] - coupling], -1)
            change = torch.cat([shared - coupling @ head, other.blocks[i] - block], -1)
            parts.append(_with_diagonal_weight(_solve(block, change)).flatten(1))
        return parts


def matched_noise(rows: int, count: int, size: int, like: Tensor) -> Tensor:
    """Noise ``(rows, count, size)`` whose second moments are I: exactly, if ``rows >= size``."""
    if count == 1 and rows >= max(64, 8 * size):
        # A randomly shifted Sobol sequence also evens out the higher moments.
        shift = torch.rand(size, dtype=like.dtype, device=like.device)
        uniform = (_sobol(rows, size).to(like) + shift).frac().clamp(min=1e-12)
        noise = torch.special.ndtri(uniform)[:, None]
    else:
        noise = _randn((rows, count, size), like)
    if count == 1:
        basis, triangle = torch.linalg.qr(noise[:, 0] if rows >= size else noise[:, 0].mT)
        basis = basis * (triangle.diagonal().sign() * math.sqrt(len(basis)))
        return (basis if rows >= size else basis.mT)[:, None]
    root = positive_inverse_root(_outer_sum(noise, noise) / rows, 1e-12)
    return torch.einsum("sni,nij->snj", noise, root)


@lru_cache(maxsize=8)
def _sobol(rows: int, size: int) -> Tensor:
    return torch.quasirandom.SobolEngine(size).draw(rows, dtype=torch.float64)


def _randn(shape: tuple[int, ...], like: Tensor) -> Tensor:
    # Single precision is random enough, and several times faster to draw.
    return torch.randn(shape, dtype=torch.float32, device=like.device).to(like.dtype)


def _join(parts: list[Tensor]) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, -1)


def _symmetric(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def _outer_sum(left: Tensor, right: Tensor) -> Tensor:
    if left.size(-1) == 1:
        return (left * right).sum(0)[..., None]
    return torch.einsum("sni,snj->nij", left, right)


# Batched LAPACK calls on 1×1 matrices are far slower than the arithmetic that they stand for.
def _product(left: Tensor, right: Tensor) -> Tensor:
    return left * right if left.size(-1) == 1 else left @ right


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    if lower.size(-1) == 1:
        return right / lower
    return torch.linalg.solve_triangular(lower, right, upper=False)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.size(-1), dtype=like.dtype, device=like.device)


def towards(precision: Tensor, rate: float) -> Tensor:
    """A whitened precision the fraction ``rate`` of the way from I, positive unless that is 1."""
    if rate == 1:
        return precision
    identity = _identity(precision)
    change = rate * (precision - identity)
    return identity + change + 0.5 * _product(change, change)


def off_saddle(precision: Tensor, slope: Tensor) -> Tensor:
    """Gives a slope to each direction in which log p curves upwards and is level.

    Once its eigenvalue is made positive, such a direction would pass for an optimum.
    """
    if not torch.linalg.cholesky_ex(precision + _SADDLE * _identity(precision)).info:
        return slope
    if not precision.isfinite().all():
        return slope
    values, vectors = torch.linalg.eigh(precision)
    along, wanted = slope @ vectors, values.abs().sqrt()
    level = (values < -_SADDLE) & (along.abs() < wanted)
    return slope + vectors @ torch.where(level, wanted.copysign(along) - along, 0.0)


def _with_diagonal_weight(change: Tensor) -> Tensor:
    """A relative change of a standard deviation counts twice in the KL."""
    change.diagonal(change.size(-1) - change.size(-2), -2, -1).mul_(math.sqrt(2))
    return change


def positive_inverse_root(precision: Tensor, least: float) -> Tensor:
    """Lower triangular L with ``(L Lᵀ)⁻¹ = precision``, its eigenvalues made at least ``least``."""
    if precision.size(-1) <= 1:
        return precision.abs().clamp(min=least).rsqrt()
    identity = _identity(precision)
    # Factorising in reverse order makes the inverse's root lower triangular too.
    flipped = precision.flip(-2, -1)
    weak = torch.linalg.cholesky_ex(flipped - least * identity).info > 0
    if weak.any():
        values, vectors = torch.linalg.eigh(flipped[weak])
        values = values.abs()
        values = torch.maximum(values, (1e-13 * values.amax(-1, keepdim=True)).clamp(min=least))
        flipped[weak] = (vectors * values[..., None, :]) @ vectors.mT
    return _solve(torch.linalg.cholesky_ex(flipped).L, identity).flip(-2, -1).mT
