"""Carries natural steps through the code that maps parameters to distributions."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .charts import Chart

__all__ = ["Atlas", "Pullback", "flatten"]

_ITERATIONS = 25  # a solve that is cut short still points downhill
_TOLERANCE = 1e-4  # on a solve's relative residual, well above float32's rounding

Linear = Callable[[Tensor], Tensor]


class Atlas:
    """Charts laid end to end, each with the weight that its log density has in the loss.

    Vectors are flat, and the metric M is block diagonal: each chart's Fisher matrix times its
    weight.
    """

    def __init__(self, charts: Sequence[Chart], weights: Sequence[Tensor | float]) -> None:
        self.charts, self.weights = charts, weights
        self._sizes = [chart.coordinates.numel() for chart in charts]

    @cached_property
    def coordinates(self) -> Tensor:
        """All the coordinates, differentiable in the parameters."""
        return flatten([chart.coordinates for chart in self.charts])

    def diagonal(self) -> Tensor:
        """The diagonal of M."""
        return flatten([c.diagonal() * w for c, w in zip(self.charts, self.weights, strict=True)])

    def times(self, tangent: Tensor) -> Tensor:
        """``M tangent``."""
        return self._each(lambda chart, weight, part: chart.times(part) * weight, tangent)

    def solve(self, gradient: Tensor) -> Tensor:
        """``M⁻¹ gradient``."""
        return self._each(lambda chart, weight, part: chart.solve(part) / weight, gradient)

    def weight(self) -> float:
        """The weight of the first chart, which sets what a nat is worth."""
        first = self.weights[0]
        return float(first.mean()) if isinstance(first, Tensor) else first

    def length(self, tangent: Tensor) -> float:
        """The KL divergence that a tangent stands for."""
        return float(tangent @ self.times(tangent)) / 2 / self.weight()

    def block_lengths(self, tangent: Tensor) -> Tensor:
        """For each coordinate, the KL divergence of its block, over the size of that block."""
        return self._each(
            lambda chart, _, x: (x * chart.times(x) / 2).mean(-1, keepdim=True).expand_as(x),
            tangent,
        )

    def retract(self, tangent: Tensor) -> Tensor:
        """See `Chart.retract`."""
        return self._each(lambda chart, _, part: chart.retract(part), tangent)

    def phases(self) -> Tensor:
        """See `Chart.phases`."""
        return flatten([chart.phases() for chart in self.charts])

    def parts(self, vector: Tensor) -> list[Tensor]:
        """Each chart's part of a vector, in the shape of its coordinates."""
        pairs = zip(self.charts, vector.split(self._sizes), strict=True)
        return [part.view(chart.coordinates.shape) for chart, part in pairs]

    def _each(
        self, function: Callable[[Chart, Tensor | float, Tensor], Tensor], vector: Tensor
    ) -> Tensor:
        parts = zip(self.charts, self.weights, self.parts(vector), strict=True)
        return flatten([function(*each) for each in parts])


class Pullback:
    """The Jacobian J of an atlas's coordinates in some parameters, known only through autograd.

    The natural step solves ``(Jᵀ M J) δ = g``. If the parameters can reach every member of the
    family, that is ``δ = J⁺ M⁻¹ J⁺ᵀ g``, and the ill-conditioned M is solved in closed form. Solves
    are by conjugate gradients, which need one iteration where each parameter has a coordinate to
    itself. So time and memory are linear in the number of parameters.

    Arguments:
        atlas: The charts.
        parameters: Leaves of their graph.
        onto: Whether J has full row rank. See `reaches`.
        damping: Added to ``Jᵀ M J`` in units of its diagonal, if that matrix is only an estimate.

    Example:
        >>> from torch.distributions import Gamma
        >>> from torch_cvvb.natgrad.charts import GammaChart
        >>> log_rate = torch.zeros(1, requires_grad=True)
        >>> atlas = Atlas([GammaChart(Gamma(4.0, log_rate.exp()))], [1.0])
        >>> Pullback(atlas, [log_rate], onto=False).natural(torch.ones(1).double()).float()
        tensor([0.0000, 0.2500])
    """

    def __init__(
        self, atlas: Atlas, parameters: Sequence[Tensor], onto: bool, damping: float = 0.0
    ) -> None:
        self.atlas, self.parameters, self.onto, self.damping = atlas, parameters, onto, damping
        self._dtype = atlas.coordinates.dtype
        phases = atlas.phases()
        root = 1.0 if onto else atlas.diagonal().sqrt()
        self._probe = (root * phases.cos()).to(self._dtype).requires_grad_()
        self._pulled = self._pull(self._probe, create_graph=True)
        # |Σ J e^(i phase)|² is exact for a parameter that has one coordinate, and else unbiased.
        self._diagonal = self._pulled.detach().double().square()
        self._diagonal += self.pull(root * phases.sin()).square()
        self.touched = self._diagonal > 0
        self._inverse = torch.where(self.touched, 1 / self._diagonal, 0.0)

    def pull(self, gradient: Tensor) -> Tensor:
        """``Jᵀ gradient``."""
        return self._pull(gradient.to(self._dtype)).double()

    def push(self, step: Tensor) -> Tensor:
        """``J step``."""
        step = step.to(self._pulled.dtype)
        return torch.autograd.grad(self._pulled, self._probe, step, retain_graph=True)[0].double()

    def natural(self, gradient: Tensor | None, direct: Tensor | None = None) -> Tensor:
        """The tangent ``J δ`` of the natural gradient, for ``g = gradient + Jᵀ direct``."""
        if not self.onto:
            parts = [gradient, None if direct is None else self.pull(direct)]
            return self._solve(torch.stack([p for p in parts if p is not None]).sum(0))[1]
        if gradient is not None:
            lifted = self._solve(gradient)[1]
            direct = lifted if direct is None else direct + lifted
        assert direct is not None
        return self.atlas.solve(direct)

    def step_for(self, change: Tensor) -> Tensor:
        """The step in the parameters that comes nearest, to first order, to a change."""
        return self._solve(self.pull(self._weigh(change)))[0]

    def reaches(self) -> tuple[bool, bool]:
        """Whether a typical tangent has a step, and whether one iteration finds it."""
        wanted = self.atlas.phases().add(1).cos()
        target = self.pull(wanted)
        misses = [(self._solve(target, n)[1] - wanted).abs().max() for n in (_ITERATIONS, 1)]
        return bool(misses[0] < 0.02), bool(misses[1] < 1e-3)

    def _weigh(self, tangent: Tensor) -> Tensor:
        return tangent if self.onto else self.atlas.times(tangent)

    def _pull(self, gradient: Tensor, create_graph: bool = False) -> Tensor:
        parts = torch.autograd.grad(
            self.atlas.coordinates,
            self.parameters,
            gradient,
            retain_graph=True,
            create_graph=create_graph,
            materialize_grads=True,
        )
        return flatten(parts)

    def _solve(self, target: Tensor, iterations: int = _ITERATIONS) -> tuple[Tensor, Tensor]:
        """δ and ``J δ``, where ``Jᵀ W J δ = target`` and W is I if J is onto, and otherwise M."""
        residual, direction = target, target * self._inverse
        first = size = float(residual @ direction)
        step, tangent = torch.zeros_like(target), target.new_zeros(len(self._probe))
        for _ in range(iterations):
            if not size > _TOLERANCE**2 * first:
                break
            pushed = self.push(direction)
            product = self.pull(self._weigh(pushed))
            if self.damping:
                product.addcmul_(self._diagonal, direction, value=self.damping)
            curvature = float(direction @ product)
            if not curvature > _TOLERANCE**2 * size:  # all that is left is rounding
                break
            step.add_(direction, alpha=size / curvature)
            tangent.add_(pushed, alpha=size / curvature)
            residual = residual.sub(product, alpha=size / curvature)
            scaled = residual * self._inverse
            last, size = size, float(residual @ scaled)
            direction = scaled.add_(direction, alpha=size / last)
        return step, tangent


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """The entries of some tensors, end to end."""
    if len(tensors) == 1:
        return tensors[0].reshape(-1)
    return torch.cat([tensor.reshape(-1) for tensor in tensors])
