"""Quadrature rules fitted to the members of a univariate family."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to

from ..private import new_leaf
from .arguments import Arguments
from .family import NoFisherError
from .linalg import matvec, precise
from .quadrature import ORDER, Panels, refine

__all__ = ["Rule"]

PILOT_DRAWS = 128
TAIL_EDGES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 14.0, 20.0, 30.0, 45.0, 70.0)
MAX_TERMS = 2**22  # In the sums over a discrete support, all the members together.
MAX_DEFECT = 1e-5  # In the total mass and in the mean of the standardised score.


class Rule:
    """Nodes and probabilities for expectations under E members of a univariate family.

    A continuous x is reached from t on the real line, through the unconstrained value
    centre + width · sinh(t). That makes polynomial tails decay exponentially in t.

    Arguments:
        arguments: How to build a member.
        table: The free and then the fixed arguments of each member, in E rows.
        support_of: Gives the set that a member lives on.

    Attributes:
        x, mass, score: The nodes `(E, N)`, their probabilities, and the scores `(E, N, k)`.
        fisher: Of shape `(E, k, k)`.
    """

    @torch.no_grad()
    def __init__(
        self, arguments: Arguments, table: Tensor, support_of: Callable[[Distribution], Any]
    ) -> None:
        self.arguments, self.support_of = arguments, support_of
        self.free, self.fixed = table.unsqueeze(1).tensor_split([arguments.free.shape[-1]], -1)
        member = arguments.build(self.free, self.fixed)
        self.name, self.support = type(member).__name__, support_of(member)
        if member.batch_shape != self.free.shape[:-1]:
            raise NoFisherError(f"{self.name} does not take a batch of parameters.")
        self.pilot = _pilot_draws(member, table.device).squeeze(-1).T.sort().values
        self.median = self.pilot[:, PILOT_DRAWS // 2, None]
        if self.support.is_discrete:
            self._enumerate()
        else:
            self._integrate()
        self.fisher = (self.mass.unsqueeze(-1) * self.score).mT @ self.score
        self.fisher = (self.fisher + self.fisher.mT) / 2
        self._check()

    def velocity(self, x: Tensor, rows: Tensor) -> Tensor:
        """∂x/∂θ = -∫ s q / q(x), integrated up to x, at `(N, S)` values for N members `rows`."""
        member = self.arguments.build(self.free[rows], self.fixed[rows])
        unconstrained = biject_to(self.support_of(member)).inv(x)
        t = ((unconstrained - self.centre[rows]) / self.width[rows]).asinh()
        integrand = (self.density.unsqueeze(-1) * self.score).unflatten(1, (-1, ORDER))
        flux = self.panels.primitive(integrand, rows, t)
        return -flux * (-member.log_prob(x)).exp().unsqueeze(-1)

    def mean_path_jacobian(self) -> Tensor:
        """E[∂x/∂θ (∂s/∂x)ᵀ], of shape `(E, k, k)`."""
        with torch.enable_grad():
            copies = new_leaf(self.x.expand(self.free.shape[-1], -1, -1).clone())
            own = self.arguments.evaluate(copies, self.free, self.fixed)[1].diagonal(
                dim1=0, dim2=-1
            )
            (slopes,) = torch.autograd.grad(own.sum(), copies)
        velocity = self.velocity(self.x, torch.arange(len(self.x), device=self.x.device))
        # Far out, the flux is rounding error and the slope may be huge. No draw lands there.
        matters = (self.mass > 1e-14).unsqueeze(-1)
        weighted = torch.where(matters, self.mass.unsqueeze(-1) * velocity, 0.0)
        return weighted.mT @ torch.where(matters, slopes.movedim(0, -1), 0.0)

    def _enumerate(self) -> None:
        low, high = self.pilot[:, :1], self.pilot[:, -1:]
        margin = int((high - low).max()) + 8
        while True:
            start = (low - margin).clamp(min=getattr(self.support, "lower_bound", -math.inf))
            count = int((high - start).max()) + margin
            if count * len(low) > MAX_TERMS:
                raise NoFisherError(f"{self.name} is spread too widely to be summed over.")
            self._place(start + torch.arange(count).to(start), 0.0)
            self.mass = self.density
            if self.mass[:, -4:].amax() < 1e-16 or (self.mass.sum(1) - 1).abs().amax() < 1e-13:
                return
            margin *= 3

    def _integrate(self) -> None:
        self.bijection = biject_to(self.support)
        pilot = self.bijection.inv(self.pilot)
        lower, self.centre, upper = pilot[:, PILOT_DRAWS // 4 :: PILOT_DRAWS // 4, None].unbind(1)
        self.width = (upper - lower) / 2
        # A kink in a density, such as Laplace's, usually sits at one of the parameters.
        kinks = self.free.squeeze(1)
        kinks = self.bijection.inv(torch.where(self.support.check(kinks), kinks, self.median))
        inner = torch.cat([pilot[:, 4::8], self.centre, kinks], 1)
        tails = pilot.new_tensor(TAIL_EDGES).expand(len(pilot), -1)
        inner = ((inner - self.centre) / self.width).asinh().nan_to_num()
        edges = torch.cat([-tails, inner.clamp(-TAIL_EDGES[-1], TAIL_EDGES[-1]), tails], 1)
        self.panels = refine(edges.sort().values, self._integrands)

    def _integrands(self, panels: Panels) -> Tensor:
        """Moves the nodes to these panels, and gives q, s q and s² q in units of their size."""
        t = panels.nodes.flatten(1)
        unconstrained = self.centre + self.width * t.sinh()
        x = self.bijection(unconstrained)
        log_jacobian = self.bijection.log_abs_det_jacobian(unconstrained, x)
        self._place(x, log_jacobian + (self.width * t.cosh()).log())
        self.mass = self.density * panels.weights.flatten(1)
        deviation = matvec(self.score.square().mT, self.mass).sqrt().unsqueeze(1)
        score = (self.score / deviation).nan_to_num(0.0, 0.0, 0.0)
        moments = torch.cat([torch.ones_like(score[..., :1]), score, score.square()], -1)
        return (self.density.unsqueeze(-1) * moments).unflatten(1, (-1, ORDER))

    def _place(self, x: Tensor, log_jacobian: Tensor | float) -> None:
        inside = x.isfinite() & self.support.check(x)
        self.x = torch.where(inside, x, self.median)
        log_prob, score = self.arguments.evaluate(self.x, self.free, self.fixed)
        density = (log_prob + log_jacobian).exp()
        # Where the density's own formula overflows it is negligible, or `_check` will object.
        usable = inside & density.isfinite() & (density > 0) & score.square().isfinite().all(-1)
        self.density = torch.where(usable, density, 0.0)
        self.score = torch.where(usable.unsqueeze(-1), score, 0.0)

    def _check(self) -> None:
        total = self.mass.sum(1, keepdim=True)
        deviation = self.fisher.diagonal(dim1=-2, dim2=-1).sqrt()
        drift = (matvec(self.score.mT, self.mass) / deviation).nan_to_num()
        defect = torch.cat([total - 1, drift], 1).abs().amax()
        if not defect < MAX_DEFECT:
            raise NoFisherError(
                f"Quadrature cannot give the Fisher matrix of {self.name}: its total mass "
                f"or its mean score is off by {defect:.1e}. Check that log_prob is normalised "
                "over a fixed support, or use register_family."
            )


def _pilot_draws(member: Distribution, device: torch.device) -> Tensor:
    """Draws that show where the mass is, the same every time, leaving the random state alone."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else None):
        torch.default_generator.manual_seed(0)
        try:
            return precise(member.sample(torch.Size([PILOT_DRAWS])))
        except NotImplementedError:
            raise NoFisherError(f"{type(member).__name__} has no sampler.") from None
