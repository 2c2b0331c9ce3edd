"""Any univariate distribution, through autograd scores and quadrature."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, VonMises, biject_to, constraints

from ..private import new_leaf, under_vmap
from .arguments import Arguments
from .family import Family, NoFisherError
from .registry import register_family
from .rule import Rule
from .structure import bounds_of, dtype_of

__all__ = ["CircularFamily", "NumericalFamily"]

CHUNK = 256  # Distinct members integrated at once, which bounds the memory for a large batch.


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
        self._unchecked = Arguments(distribution)
        self._check_support()

    @cached_property
    def arguments(self) -> Arguments:
        """The arguments, once they are seen to determine the density.

        That looks at values, so it is left out of `wrap`, which must work under `torch.vmap`.
        """
        if under_vmap():
            raise NoFisherError(
                f"The Fisher matrix of {self.name} needs quadrature, which vmap cannot map."
            )
        dtype = dtype_of(self.distribution)
        with torch.enable_grad():
            free = self._unchecked.free.detach().to(dtype)
            member = self._unchecked.build(free, self._unchecked.fixed)
            support, x = self.support(member), free.new_zeros(free.shape[:-1])
            if support.is_discrete:
                x = x + getattr(support, "lower_bound", 0)
            else:
                x = biject_to(support)(x + 0.25)
            rebuilt = member.log_prob(x)
        original = self.distribution.log_prob(x).to(rebuilt)
        if rebuilt.requires_grad or not rebuilt.allclose(original, 1e-3, 1e-3, equal_nan=True):
            raise NoFisherError(
                f"The density of {self.name} depends on more than the attributes named after its "
                "constructor's arguments. Use register_family."
            )
        return self._unchecked

    @property
    def size(self) -> int:
        return self._unchecked.free.shape[-1]

    def coordinates(self) -> Tensor:
        return self.arguments.free

    def at(self, coordinates: Tensor) -> Distribution:
        return self.arguments.build(coordinates, self.arguments.fixed, validate=None)

    def admits(self, coordinates: Tensor) -> Tensor:
        return self.arguments.admits(coordinates)

    def score(self, x: Tensor) -> Tensor:
        return self.arguments.evaluate(x, self.arguments.free, self.arguments.fixed)[1]

    def fisher(self) -> Tensor:
        return torch.cat([rule.fisher for rule in self._rules()])[self._members[1]]

    def path_gradient(self, x: Tensor, gradient: Tensor) -> Tensor:
        rows = self._members[1].flatten()
        columns = x.reshape(-1, len(rows)).T
        velocity = columns.new_empty(*columns.shape, self.size)
        for index, rule in enumerate(self._rules()):
            served = rows // CHUNK == index
            velocity[served] = rule.velocity(columns[served], rows[served] % CHUNK)
        return velocity.transpose(0, 1).reshape(*x.shape, -1) * gradient.unsqueeze(-1)

    def mean_path_jacobian(self) -> Tensor:
        # Not the identity where the score jumps, as Laplace's does.
        mean = torch.cat([rule.mean_path_jacobian() for rule in self._rules()])[self._members[1]]
        whitening = self._roots[1]
        return whitening @ mean @ whitening.mT

    def support(self, member: Distribution) -> Any:
        """The set over which a member's density integrates to one."""
        try:
            support: Any = member.support
        except NotImplementedError:
            raise NoFisherError(f"{self.name} does not declare its support.") from None
        if not hasattr(support, "base_constraint"):
            return support
        if any(isinstance(end, Tensor) for end in bounds_of(member)):
            raise NoFisherError(f"The components of {self.name} may have different supports.")
        return support.base_constraint

    @cached_property
    def _members(self) -> tuple[Tensor, Tensor]:
        """The distinct rows of arguments, and which of them each batch entry has."""
        return _distinct_rows(torch.cat([self.arguments.free.detach(), self.arguments.fixed], -1))

    @cached_property
    def _first_rule(self) -> Rule:
        return Rule(self.arguments, self._members[0][:CHUNK], self.support)

    def _rules(self) -> Iterator[Rule]:
        yield self._first_rule
        for chunk in self._members[0].split(CHUNK)[1:]:
            yield Rule(self.arguments, chunk, self.support)

    def _check_support(self) -> None:
        """Refuses a support whose ends are computed from the coordinates."""
        member = self._unchecked.build(self._unchecked.free, self._unchecked.fixed)
        if not any(isinstance(end, Tensor) for end in bounds_of(member)):
            return
        with torch.inference_mode(False), torch.enable_grad():
            free = new_leaf(self._unchecked.free.clone())
            ends = bounds_of(self._unchecked.build(free, self._unchecked.fixed))
        if any(isinstance(end, Tensor) and end.requires_grad for end in ends):
            raise NoFisherError(
                f"The support of {self.name} moves with its parameters, so its score does not "
                "have mean zero and it has no Fisher matrix. Use the Pathwise estimator."
            )


@register_family(VonMises)
class CircularFamily(NumericalFamily):
    """A periodic density, which declares the real line but lives on one turn."""

    def support(self, member: Distribution) -> Any:
        return constraints.interval(-math.pi, math.pi)


def _distinct_rows(table: Tensor) -> tuple[Tensor, Tensor]:
    """Like `torch.unique(dim=0)`, which is slow for the many equal rows of an expanded batch."""
    flat = table.reshape(-1, table.shape[-1])
    rows = flat.new_zeros(len(flat), dtype=torch.long)
    for column in flat.unbind(-1):
        rows = (rows * len(flat) + column.unique(return_inverse=True)[1]).unique(True, True)[1]
    distinct = flat.new_empty(int(rows.max()) + 1, flat.shape[-1]).index_put_((rows,), flat)
    return distinct, rows.reshape(table.shape[:-1])
