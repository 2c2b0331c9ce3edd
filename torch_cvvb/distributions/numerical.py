"""Any univariate distribution, through autograd scores and quadrature."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises, biject_to, constraints

from .arguments import Arguments
from .family import Family, NoFisherError
from .linalg import matvec, precise
from .quadrature import Panels, refine
from .registry import register_family
from .structure import bounds_of, dtype_of

__all__ = ["CircularFamily", "NumericalFamily"]

PILOT_DRAWS = 128
TAIL_EDGES = (1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0, 14.0, 20.0, 30.0, 45.0, 70.0)
MAX_TERMS = 2**22  # In the sums over a discrete support, all batch entries together.
MAX_DEFECT = 1e-5  # In the total mass and in the mean of the standardised score.


@register_family(Distribution)
class NumericalFamily(Family):
    """The family of a univariate distribution that has no closed forms registered.

    The coordinates are the constructor's continuous arguments. The Fisher matrix is the integral
    of s sᵀ q, accepted only if the same rule finds ∫ q = 1 and ∫ s q = 0. It is not differentiable.
    """

    def __init__(self, distribution: Distribution) -> None:
        super().__init__(distribution)
        self.name = type(distribution).__name__
        if distribution.event_shape:
            raise NoFisherError(
                f"{self.name} is multivariate and has no registered family, and quadrature serves "
                "univariate distributions only. Use register_family."
            )
        self.arguments = Arguments(distribution)
        self._check_rebuilt()

    def coordinates(self) -> Tensor:
        return self.arguments.free

    def at(self, coordinates: Tensor) -> Distribution:
        return self.arguments.build(coordinates, self.arguments.fixed, validate=None)

    def admits(self, coordinates: Tensor) -> Tensor:
        return self.arguments.admits(coordinates)

    def score(self, x: Tensor) -> Tensor:
        return self.evaluate(x, self.arguments.free, self.arguments.fixed)[1]

    def fisher(self) -> Tensor:
        return self._for_batch(self._rule.fisher)

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        rows = self._rule.rows
        columns = x.reshape(-1, rows.numel()).T
        velocity = self._rule.velocity(columns, rows.flatten()).transpose(0, 1)
        return velocity.reshape(*x.shape, -1) * gradient.unsqueeze(-1)

    def mean_path_jacobian(self) -> Tensor:
        # Not the identity where the score jumps, as Laplace's does.
        whitening = self._roots[1]
        return whitening @ self._for_batch(self._rule.mean_path_jacobian()) @ whitening.mT

    def support(self, member: Distribution) -> Any:
        """The set over which a member's density integrates to one."""
        try:
            support = member.support
        except NotImplementedError:
            raise NoFisherError(f"{self.name} does not declare its support.") from None
        return getattr(support, "base_constraint", support)

    def evaluate(self, x: Tensor, free: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
        """log q(x) and s(x) for some rows of arguments; s is differentiable in x."""
        keep_graph = x.requires_grad and torch.is_grad_enabled()
        with torch.enable_grad():
            shape = torch.broadcast_shapes(x.shape, free.shape[:-1])
            copies = free.detach().expand(*shape, -1).requires_grad_()
            log_prob = self.arguments.build(copies, fixed).log_prob(x)
            (score,) = torch.autograd.grad(log_prob.sum(), copies, create_graph=keep_graph)
        return log_prob.detach(), score

    @cached_property
    def _rule(self) -> "Rule":
        with torch.no_grad():
            return Rule(self)

    def _for_batch(self, per_row: Tensor) -> Tensor:
        return per_row[self._rule.rows]

    def _check_rebuilt(self) -> None:
        """Refuses a support that moves, and a density that the arguments do not determine."""
        free, fixed = self.arguments.free.detach(), self.arguments.fixed
        with torch.enable_grad():
            try:
                member = self.arguments.build(free.clone().requires_grad_(), fixed)
            except (TypeError, ValueError) as error:
                raise NoFisherError(f"{self.name} cannot be rebuilt: {error}") from error
            if any(isinstance(end, Tensor) and end.requires_grad for end in bounds_of(member)):
                raise NoFisherError(
                    f"The support of {self.name} moves with its parameters, so its score does not "
                    "have mean zero and it has no Fisher matrix. Use the Pathwise estimator."
                )
            support = self.support(member)
            x = free.new_zeros(free.shape[:-1])
            if support.is_discrete:
                x = x + getattr(support, "lower_bound", 0)
            else:
                x = biject_to(support)(x + 0.25)
            dtype = dtype_of(self.distribution)
            rebuilt = self.arguments.build(free.to(dtype), fixed).log_prob(x.to(dtype))
        original = self.distribution.log_prob(x.to(dtype)).to(rebuilt)
        if rebuilt.requires_grad or not rebuilt.allclose(original, 1e-3, 1e-3, equal_nan=True):
            raise NoFisherError(
                f"The density of {self.name} depends on more than the attributes named after its "
                "constructor's arguments. Use register_family."
            )


@register_family(VonMises)
class CircularFamily(NumericalFamily):
    """A periodic density, which declares the real line but lives on one turn."""

    def support(self, member: Distribution) -> Any:
        return constraints.interval(-math.pi, math.pi)


class Rule:
    """Nodes and probabilities for expectations under each distinct member in a batch.

    A continuous x is reached from t on the real line, through the unconstrained value
    centre + width · sinh(t). That makes polynomial tails decay exponentially in t.

    Attributes:
        rows: For each batch entry, which of the E distinct members it is.
        x, mass, score: The nodes `(E, N)`, their probabilities, and the scores `(E, N, k)`.
        fisher: Of shape `(E, k, k)`.
    """

    def __init__(self, family: NumericalFamily) -> None:
        self.family = family
        arguments = family.arguments
        table, self.rows = _distinct_rows(torch.cat([arguments.free, arguments.fixed], -1))
        self.free, self.fixed = table.unsqueeze(1).tensor_split([family.size], -1)
        member = arguments.build(self.free, self.fixed)
        self.support = family.support(member)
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
        member = self.family.arguments.build(self.free[rows], self.fixed[rows])
        unconstrained = biject_to(self.family.support(member)).inv(x)
        t = ((unconstrained - self.centre[rows]) / self.width[rows]).asinh()
        integrand = (self.density.unsqueeze(-1) * self.score).unflatten(1, (-1, self.order))
        flux = self.panels.primitive(integrand, rows, t)
        return -flux * (-member.log_prob(x)).exp().unsqueeze(-1)

    def mean_path_jacobian(self) -> Tensor:
        """E[∂x/∂θ (∂s/∂x)ᵀ], of shape `(E, k, k)`."""
        with torch.enable_grad():
            copies = self.x.expand(self.family.size, -1, -1).clone().requires_grad_()
            own = self.family.evaluate(copies, self.free, self.fixed)[1].diagonal(dim1=0, dim2=-1)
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
                raise NoFisherError(f"{self.family.name} is spread too widely to be summed over.")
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
        if self.panels.nodes[0].numel() != self.x.shape[1]:
            self._integrands(self.panels)

    def _integrands(self, panels: Panels) -> Tensor:
        """Moves the nodes to these panels, and gives q, s q and s² q in units of their size."""
        self.order = panels.nodes.shape[-1]
        t = panels.nodes.flatten(1)
        unconstrained = self.centre + self.width * t.sinh()
        x = self.bijection(unconstrained)
        log_jacobian = self.bijection.log_abs_det_jacobian(unconstrained, x)
        self._place(x, log_jacobian + (self.width * t.cosh()).log())
        self.mass = self.density * panels.weights.flatten(1)
        deviation = matvec(self.score.square().mT, self.mass).sqrt().unsqueeze(1)
        score = (self.score / deviation).nan_to_num(0.0, 0.0, 0.0)
        moments = torch.cat([torch.ones_like(score[..., :1]), score, score.square()], -1)
        return (self.density.unsqueeze(-1) * moments).unflatten(1, (-1, self.order))

    def _place(self, x: Tensor, log_jacobian: Tensor | float) -> None:
        inside = x.isfinite() & self.support.check(x)
        self.x = torch.where(inside, x, self.median)
        log_prob, score = self.family.evaluate(self.x, self.free, self.fixed)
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
                f"Quadrature cannot give the Fisher matrix of {self.family.name}: its total mass "
                f"or its mean score is off by {defect:.1e}. Check that log_prob is normalised "
                "over a fixed support, or use register_family."
            )


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Like `torch.unique(dim=0)`, which is slow for the many equal rows of an expanded batch."""
    flat = table.reshape(-1, table.shape[-1])
    rows = flat.new_zeros(len(flat), dtype=torch.long)
    for column in flat.unbind(-1):
        rows = (rows * len(flat) + column.unique(return_inverse=True)[1]).unique(True, True)[1]
    distinct = flat.new_empty(int(rows.max()) + 1, flat.shape[-1]).index_put_((rows,), flat)
    return distinct, rows.reshape(table.shape[:-1])


def _pilot_draws(member: Distribution, device: torch.device) -> Tensor:
    """Draws that show where the mass is, the same every time, leaving the random state alone."""
    devices = [] if device.type == "cpu" else [device]
    with torch.random.fork_rng(devices, device_type=device.type if devices else None):
        torch.default_generator.manual_seed(0)
        return precise(member.sample((PILOT_DRAWS,)))
