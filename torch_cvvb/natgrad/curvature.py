"""The regression of a loss's gradient on Gaussian draws, and the steps that it gives.

Opposite draws m ± s have gradients whose half difference y is H s, up to the third order. The
metric M for the means solves ``M (Σ s sᵀ) M = Σ y yᵀ``. That is H itself for a convex quadratic and
|H| at a saddle, and noise can only make it stiffer. So a mean-field q gets Newton's step, where its
own diagonal would give Jacobi's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .charts import Chart
from .covariance_factors import CovarianceFactor, GaussianChart
from .gaussian import matched_noise
from .lbfgs import without_outliers
from .pullback import flatten

__all__ = [
    "Curvature",
    "Design",
    "Gaussians",
    "MeansChart",
    "metric_root",
    "rescaled_root",
    "safe_mean",
]

_SOFTEST = 0.1  # the least curvature that a coordinate is taken to have, as a share of q's
_FLATTEST = 1e-12  # as a share of the stiffest direction: less than that is rounding
_MEMORY = 4  # pairs kept for each dense coordinate: their noise adds a third to that of a step
_MOST_PAIRS = 4096
# The weight of the latest step in running means that need only a few steps' draws.
_FORGETTING = 0.25
_REFIT = 32  # a fit waits one step for so many dense coordinates, since it costs their cube


class Design(NamedTuple):
    """Noise for one pass, ``(draws, d)``. Its second half negates the dense part of its first.

    If there are other coordinates too, those are the same in both halves and change sign within
    each. Neither kind is then noise in the other's regression.
    """

    noise: Tensor
    crossed: bool


class Gaussians:
    """Independent Gaussians laid end to end. Methods take rows of shape ``(rows, n)``.

    Arguments:
        members: The Gaussians.
        dense: How many leading members are linked to each other by the regression.
    """

    def __init__(self, members: Sequence[GaussianChart], dense: int) -> None:
        self.members, self._linked = members, dense
        self.sizes = [member.loc.numel() for member in members]
        self.size, self.dense = sum(self.sizes), sum(self.sizes[:dense])
        self.loc = torch.cat([member.loc.flatten() for member in members])
        self.covariances = [member.covariance for member in members]

    def each(
        self, method: Callable[[CovarianceFactor], Callable[[Tensor], Tensor]], rows: Tensor
    ) -> Tensor:
        """Applies a method of the covariances, to all the coordinates or to the dense ones."""
        parts = [method(m.covariance)(part).flatten(1) for m, part in self.parts(rows)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, 1)

    def parts(self, rows: Tensor) -> list[tuple[GaussianChart, Tensor]]:
        """The members that the rows cover, each with its columns in its own shape."""
        parts, start = [], 0
        for member, size in zip(self.members, self.sizes, strict=True):
            if start < rows.size(1):
                parts.append((member, rows[:, start : start + size].unflatten(1, member.loc.shape)))
            start += size
        return parts

    def unwhiten(self, noise: Tensor) -> Tensor:
        """See `CovarianceFactor.unwhiten`."""
        return self.each(lambda covariance: covariance.unwhiten, noise)

    def whiten(self, gradient: Tensor) -> Tensor:
        """See `CovarianceFactor.whiten`."""
        return self.each(lambda covariance: covariance.whiten, gradient)

    def precision_times(self, shift: Tensor) -> Tensor:
        """See `CovarianceFactor.precision_times`."""
        return self.each(lambda covariance: covariance.precision_times, shift)

    @cached_property
    def scale(self) -> Tensor:
        """The scale of each coordinate."""
        return flatten([member.covariance.scale for member in self.members])

    def design(self, count: int) -> Design:
        """Noise for at least ``count`` draws, each of which is exactly a draw from q."""
        crossed = 0 < self.dense < self.size
        pairs = 2 * math.ceil(count / 4) if crossed else math.ceil(count / 2)
        like = self.loc.new_empty(0, dtype=torch.float64)
        others = torch.randn(pairs // (1 + crossed), self.size - self.dense, device=like.device)
        others = torch.cat([others, -others] * (1 + crossed)).to(like)
        linked = _orthogonal_draws(pairs, self.dense, like)
        noise = torch.cat([torch.cat([linked, -linked]), others], 1)
        return Design(noise, crossed)

    def draws(self, noise: Tensor) -> Tensor:
        """The draws that the noise stands for."""
        return self.loc.detach() + self.unwhiten(noise)

    def with_covariances(self, changes: Sequence[Tensor]) -> "Gaussians":
        """The same means, with a change to the coordinates of each of `covariances`."""
        pairs = zip(self.members, changes, strict=True)
        members = [GaussianChart(m.loc, m.covariance.moved(change)) for m, change in pairs]
        return Gaussians(members, self._linked)

    def log_prob(self, noise: Tensor) -> Tensor:
        """``log q`` at each draw."""
        log_det = sum(covariance.log_det().sum() for covariance in self.covariances)
        return -(noise.square().sum(1) + self.size * math.log(math.tau)) / 2 - log_det


@dataclass(frozen=True)
class Curvature:
    """What has been learned of the Hessian, in units of the weight of log q in the loss.

    Attributes:
        shifts: The latest s in the dense coordinates, a row for each pair.
        changes: The y that went with them.
        hessian: The least-squares H, once there are rows enough.
        root: R with M⁻¹ = R Rᵀ, likewise.
        stiffness: The diagonal M of each coordinate alone, in units of q's precision.
        agreement: Means of the product of what H predicted beyond q's own precision with what
            was found, and of its square. Their ratio is H's weight as a control variate.
        moments: Under minibatches, the means of each coordinate's curvature and of its square.
        waited: The steps since the last fit.
    """

    shifts: Tensor | None = None
    changes: Tensor | None = None
    hessian: Tensor | None = None
    root: Tensor | None = None
    stiffness: Tensor | None = None
    agreement: tuple[float, float] = (0.0, 0.0)
    moments: Tensor | None = None
    waited: int = 0

    @staticmethod
    def least_pairs(dense: int) -> int:
        """The pairs that determine the dense regression, with some to spare."""
        return dense + dense // 4 + 1

    def search(self, q: Gaussians, design: Design, gradients: Tensor) -> tuple["Curvature", list]:
        """Keeps the fewest earlier draws, and takes M for the Hessian: biased, but robust.

        Returns:
            The new state, and the gradient in each covariance's coordinates.
        """
        noise, changes = _contrasts(q, design, gradients)
        stiffness = _stiffness(noise, q.whiten(changes))
        learned = self._with_rows(q, noise, changes, self.least_pairs(q.dense))
        learned = replace(learned._fitted(q.dense), stiffness=stiffness, moments=None)
        pulls = [m.covariance.diagonal_gradient(r[0]) for m, r in q.parts(stiffness[None] - 1)]
        if learned.root is not None:
            inverse = torch.linalg.inv_ex(learned.root).inverse
            linked = _dense_gradients(q, inverse.mT @ inverse)
            pulls[: len(linked)] = linked
        return learned, pulls

    def refine(
        self, q: Gaussians, design: Design, gradients: Tensor, steps: int = 0, rate: float = 1.0
    ) -> tuple["Curvature", list]:
        """As `search`, but the gradients are unbiased: the earlier H is their control variate.

        Under minibatches it remembers so many ``steps``, and needs their ``rate``.
        """
        noise, changes = _contrasts(q, design, gradients)
        white = q.whiten(changes)
        missed, agreement = white - noise, self.agreement
        weight = min(max(agreement[0] / agreement[1], 0.0), 1.0) if agreement[1] > 0 else 1.0
        if self.hessian is not None:
            linked, rest = noise[:, : q.dense], missed[:, : q.dense]
            predicted = q.whiten(q.unwhiten(linked) @ self.hessian.mT) - linked
            along, square = float((rest * predicted).sum()), float(predicted.square().sum())
            unit = square + float(rest.square().sum()) or 1.0  # so that each step counts alike
            agreement = (_follow(agreement[0], along / unit), _follow(agreement[1], square / unit))
            rest.sub_(predicted, alpha=weight)
        pairs = zip(q.parts(missed / len(noise)), q.parts(noise), strict=True)
        pulls = [member.covariance.gradient(left, right) for (member, left), (_, right) in pairs]
        if self.hessian is not None:
            for i, known in enumerate(_dense_gradients(q, self.hessian)):
                pulls[i] = pulls[i].add(known, alpha=weight)

        least = self.least_pairs(q.dense)
        rows = min(len(noise), least) if steps else len(noise)  # those of one batch are all alike
        kept = min(max(_MEMORY * least, max(steps, _MEMORY) * rows), _MOST_PAIRS)
        learned = self._with_rows(q, noise[:rows], changes[:rows], kept)
        if learned.waited * _REFIT >= q.dense or self.root is None:
            learned = learned._fitted(q.dense)
        stiffness, moments = _stiffness(noise, white), None
        if steps:
            found = stiffness / q.scale.square()
            moments = torch.stack([found, found.square()])
            moments = moments if self.moments is None else self.moments.lerp(moments, 1 / steps)
            stiffness = safe_mean(moments, rate) * q.scale.square()
        elif self.stiffness is not None:
            stiffness = self.stiffness.lerp(stiffness, _FORGETTING)
        return replace(learned, stiffness=stiffness, agreement=agreement, moments=moments), pulls

    def _with_rows(self, q: Gaussians, noise: Tensor, changes: Tensor, kept: int) -> "Curvature":
        if not q.dense:
            return self
        shifts, changes = q.unwhiten(noise[:, : q.dense]), changes[:, : q.dense]
        if self.shifts is not None and self.changes is not None and len(shifts) < kept:
            shifts = torch.cat([shifts, self.shifts[: kept - len(shifts)]])
            changes = torch.cat([changes, self.changes[: kept - len(changes)]])
        return replace(self, shifts=shifts, changes=changes, waited=self.waited + 1)

    def _fitted(self, dense: int) -> "Curvature":
        shifts, changes = self.shifts, self.changes
        if shifts is None or changes is None or len(shifts) < self.least_pairs(dense):
            return self
        basis, triangle = torch.linalg.qr(shifts)
        hessian = torch.linalg.solve_triangular(triangle, basis.mT @ changes, upper=True).mT
        root = metric_root(triangle, changes) if hessian.isfinite().all() else None
        if root is None:
            return replace(self, hessian=None, root=None)
        return replace(self, hessian=hessian, root=root, waited=0)


def safe_mean(moments: Tensor, rate: float) -> Tensor:
    """A metric for steps at this rate, from the means of a curvature h and h² over minibatches.

    It is E h, unless h is so uneven that a step would overshoot the batches in which it is large.
    """
    mean, square = moments
    return torch.where(mean > 0, mean.maximum(rate * square / mean), 0.0)


def rescaled_root(root: Tensor, moments: Tensor, wanted: Tensor) -> Tensor:
    """A `metric_root`, whose M averages as √(E h²), with the size of another mean of each h."""
    return root * (moments[1].sqrt() / wanted).nan_to_num(1.0, 1.0).sqrt()[:, None]


def metric_root(triangle: Tensor, changes: Tensor) -> Tensor | None:
    """R with M⁻¹ = R Rᵀ, from the y and the triangle of the QR factorisation of the s."""
    white = changes @ triangle.mT
    if not 0 < white.abs().max() < math.inf:
        return None
    _, values, vectors = torch.linalg.svd(white, full_matrices=False)
    return triangle.mT @ vectors.mT * values.clamp(min=_FLATTEST * values[0]).rsqrt()


class MeansChart(Chart):
    """The means of some `Gaussians`, with the learned M in place of their Fisher matrix.

    Attributes:
        linked: How many leading coordinates M links. It takes the rest for independent.
    """

    def __init__(self, q: Gaussians, curvature: Curvature) -> None:
        self.coordinates, self._q, self._root = q.loc, q, curvature.root
        self._stiffness = 1.0 if curvature.stiffness is None else curvature.stiffness
        if curvature.root is not None and curvature.moments is not None:
            wanted = (self._stiffness / q.scale.square())[: q.dense]
            self._root = rescaled_root(curvature.root, curvature.moments[:, : q.dense], wanted)
        self.linked = 0 if curvature.root is None else q.dense

    @cached_property
    def _metric(self) -> Tensor | None:
        if self._root is None:
            return None
        inverse = torch.linalg.inv_ex(self._root).inverse
        return inverse.mT @ inverse

    def diagonal(self) -> Tensor:
        diagonal = self._stiffness / self._q.scale.square()
        if self._metric is not None:
            diagonal[: self._q.dense] = self._metric.diagonal()
        return diagonal

    def times(self, tangent: Tensor) -> Tensor:
        q = self._q
        white = q.whiten(q.precision_times(tangent[None])) * self._stiffness
        product = q.precision_times(q.unwhiten(white))[0]
        if self._metric is not None:
            product[: q.dense] = self._metric @ tangent[: q.dense]
        return product

    def solve(self, gradient: Tensor) -> Tensor:
        q, root = self._q, self._root
        if root is not None and q.dense == q.size:
            return root @ (gradient @ root)
        shift = q.unwhiten(q.whiten(gradient[None]) / self._stiffness)[0]
        if root is not None:
            shift[: q.dense] = root @ (gradient[: q.dense] @ root)
        return shift

    def retract(self, tangent: Tensor) -> Tensor:
        """Cuts short the outliers among the entries that are not linked. It takes rows too."""
        if self.linked == self._q.size:
            return tangent
        rest = without_outliers(tangent[..., self.linked :], self._q.scale[self.linked :])
        return torch.cat([tangent[..., : self.linked], rest], -1)

    def damped(self, shift: Tensor, radii: Tensor) -> Tensor:
        """Levenberg's steps ``(M + λ I)⁻¹ M shift``, a row for each radius that λ keeps it in."""
        dense, diagonal = self._q.dense, self.diagonal()
        damping = self.times(shift).norm() / radii[:, None]
        shifts = shift * diagonal / (diagonal + damping)
        if self._root is not None:
            vectors, values, _ = torch.linalg.svd(self._root)
            shifts[:, :dense] = (shift[:dense] @ vectors / (1 + damping * values**2)) @ vectors.mT
        return shifts


def _orthogonal_draws(count: int, size: int, like: Tensor) -> Tensor:
    """Standard normal rows, each group of ``size`` at right angles, so none is wasted."""
    if not size:
        return like.new_empty(count, 0)
    groups = [matched_noise(min(size, count - i), 1, size, like) for i in range(0, count, size)]
    radii = torch.randn(count, size, device=like.device).to(like).norm(dim=1, keepdim=True)
    return torch.cat(groups)[:, 0] * (radii / math.sqrt(size))


def _contrasts(q: Gaussians, design: Design, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """The noise of each pair, and its y."""
    noise, (plus, minus) = design.noise.chunk(2)[0], gradients.chunk(2)
    changes = (plus - minus) / 2
    if design.crossed:
        sums = (plus + minus)[:, q.dense :]
        changes[:, q.dense :] = (sums - sums.roll(len(sums) // 2, 0)) / 4
    return noise, changes


def _follow(mean: float, value: float) -> float:
    return mean + _FORGETTING * (value - mean)


def _stiffness(noise: Tensor, white: Tensor) -> Tensor:
    return (white.square().sum(0) / noise.square().sum(0)).sqrt_().clamp_(min=_SOFTEST)


def _dense_gradients(q: Gaussians, hessian: Tensor) -> list[Tensor]:
    """The gradients in the dense members' covariances, if this is the expected Hessian."""
    identity = torch.eye(q.dense, dtype=hessian.dtype, device=hessian.device)
    residual = q.whiten(q.whiten(hessian).mT) - identity
    pairs = zip(q.parts(residual), q.parts(identity), strict=True)
    return [member.covariance.gradient(left, right) for (member, left), (_, right) in pairs]
