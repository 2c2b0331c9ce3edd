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
from .lbfgs import Secants
from .pullback import flatten

__all__ = ["Curvature", "Design", "Gaussians", "MeansChart"]

_SOFTEST = 0.1  # the least curvature that a coordinate is taken to have, as a share of q's
_FLATTEST = 1e-12  # as a share of the stiffest direction: less than that is rounding
_MEMORY = 4  # pairs kept for each dense coordinate: their noise adds a third to that of a step
_FORGETTING = 0.25  # for what needs only a few steps' draws
_REFIT = 32  # a fit waits one step for so many dense coordinates, since it costs their cube
_POINT_WIDTH = 0.01  # how far from a point its gradients are taken, in units of its scale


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
        members: The Gaussians. A *point* is one whose covariance has no graph, and sets the scale
            on which the loss is probed.
        points: Whether each is a point.
        dense: How many leading members are linked to each other by the regression.
    """

    def __init__(self, members: Sequence[GaussianChart], points: Sequence[bool], dense: int):
        self.members, self.points, self._linked = members, points, dense
        self.sizes = [member.loc.numel() for member in members]
        self.size, self.dense = sum(self.sizes), sum(self.sizes[:dense])
        self.loc = torch.cat([member.loc.flatten() for member in members])
        self.covariances = [
            m.covariance for m, point in zip(members, points, strict=True) if not point
        ]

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

    @property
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
        return Design(noise * self._widths if any(self.points) else noise, crossed)

    def draws(self, noise: Tensor) -> Tensor:
        """The draws that the noise stands for."""
        return self.loc.detach() + self.unwhiten(noise)

    def with_covariances(self, changes: Sequence[Tensor]) -> "Gaussians":
        """The same means, with a change to the coordinates of each of `covariances`."""
        remaining = iter(changes)
        members = [
            member if point else GaussianChart(member.loc, member.covariance.moved(next(remaining)))
            for member, point in zip(self.members, self.points, strict=True)
        ]
        return Gaussians(members, self.points, self._linked)

    def log_prob(self, noise: Tensor) -> Tensor:
        """``log q`` at each draw. Points add nothing."""
        total = noise.new_zeros(len(noise))
        for (member, part), point in zip(self.parts(noise), self.points, strict=True):
            if not point:
                constant = (
                    member.covariance.log_det().sum() + part[0].numel() * math.log(math.tau) / 2
                )
                total -= part.flatten(1).square().sum(1) / 2 + constant
        return total

    @cached_property
    def _widths(self) -> Tensor:
        widths = []
        for member, point in zip(self.members, self.points, strict=True):
            scale = member.covariance.scale
            if point:  # far enough for the mean's dtype to tell the two sides apart
                least = 30 * torch.finfo(member.loc.dtype).eps * member.loc.detach().abs() / scale
                widths.append(least.clamp(min=_POINT_WIDTH))
            else:
                widths.append(torch.ones_like(scale))
        return flatten(widths)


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
        waited: The steps since the last fit.
    """

    shifts: Tensor | None = None
    changes: Tensor | None = None
    hessian: Tensor | None = None
    root: Tensor | None = None
    stiffness: Tensor | None = None
    agreement: tuple[float, float] = (0.0, 0.0)
    waited: int = 0

    @staticmethod
    def least_pairs(dense: int) -> int:
        """The pairs that determine the dense regression, with some to spare."""
        return dense + dense // 4 + 1

    def search(self, q: Gaussians, design: Design, gradients: Tensor) -> tuple["Curvature", list]:
        """Forgets all that it can, and takes M for the Hessian: biased, but sound far away.

        Returns:
            The new state, and the gradient in each covariance's coordinates.
        """
        noise, changes = _contrasts(q, design, gradients)
        stiffness = _stiffness(noise, q.whiten(changes))
        learned = self._with_rows(q, noise, changes, self.least_pairs(q.dense))
        learned = replace(learned._fitted(q.dense), stiffness=stiffness)
        pulls = [m.covariance.diagonal_gradient(r[0]) for m, r in q.parts(stiffness[None] - 1)]
        if learned.root is not None:
            inverse = torch.linalg.inv_ex(learned.root).inverse
            linked = _dense_gradients(q, inverse.mT @ inverse)
            pulls[: len(linked)] = linked
        return learned, _of_covariances(q, pulls)

    def refine(self, q: Gaussians, design: Design, gradients: Tensor) -> tuple["Curvature", list]:
        """As `search`, but the gradients are unbiased: the earlier H is their control variate."""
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

        kept = max(_MEMORY * self.least_pairs(q.dense), _MEMORY * len(noise))
        learned = self._with_rows(q, noise, changes, kept)
        if learned.waited * _REFIT >= q.dense or self.root is None:
            learned = learned._fitted(q.dense)
        stiffness = _stiffness(noise, white)
        if self.stiffness is not None:
            stiffness = self.stiffness.lerp(stiffness, _FORGETTING)
        return replace(learned, stiffness=stiffness, agreement=agreement), _of_covariances(q, pulls)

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
        white = changes @ triangle.mT
        if not (hessian.isfinite().all() and 0 < white.abs().max() < math.inf):
            return replace(self, hessian=None, root=None)
        _, values, vectors = torch.linalg.svd(white, full_matrices=False)
        root = triangle.mT @ vectors.mT * values.clamp(min=_FLATTEST * values[0]).rsqrt()
        return replace(self, hessian=hessian, root=root, waited=0)


class MeansChart(Chart):
    """The means of some `Gaussians`, with the learned M in place of their Fisher matrix."""

    def __init__(self, q: Gaussians, curvature: Curvature, secants: Secants) -> None:
        self._secants = secants
        self.coordinates, self._q, self._root = q.loc, q, curvature.root
        self._stiffness = 1.0 if curvature.stiffness is None else curvature.stiffness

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
        return self._secants.solve(gradient, self.regressed_solve)

    def regressed_solve(self, gradient: Tensor) -> Tensor:
        """As `solve`, without the secants."""
        q, root = self._q, self._root
        if root is not None and q.dense == q.size:
            return root @ (gradient @ root)
        shift = q.unwhiten(q.whiten(gradient[None]) / self._stiffness)[0]
        if root is not None:
            shift[: q.dense] = root @ (gradient[: q.dense] @ root)
        return shift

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


def _of_covariances(q: Gaussians, pulls: list[Tensor]) -> list[Tensor]:
    return [pull for pull, point in zip(pulls, q.points, strict=True) if not point]
