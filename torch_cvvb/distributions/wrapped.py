"""A torch distribution that also knows its score and Fisher matrix."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints, kl_divergence, register_kl

from .family import ExponentialFamily, Family, NoFisherError
from .linalg import precise
from .registry import family_of
from .structure import dtype_of, peel, rsample, tensors_in, unwrap, with_base

__all__ = ["Wrapped", "wrap"]


def wrap(distribution: Distribution) -> "Wrapped":
    """The same distribution, with `score` and `fisher`.

    Exponential families use closed forms, and other univariate distributions autograd and
    quadrature. `Independent`, `expand` and fixed bijections may be applied to either.

    Arguments:
        distribution: A torch or Pyro distribution. One that is wrapped already is returned.

    Raises:
        NoFisherError: With the reason, if there is no Fisher matrix to be had.

    Example:
        >>> q = wrap(torch.distributions.Normal(1.0, 2.0))
        >>> q.natural_parameters
        tensor([ 0.2500, -0.1250])
        >>> q.score(torch.tensor(3.0))
        tensor([2., 4.])
        >>> q.fisher()
        tensor([[ 4.,  8.],
                [ 8., 48.]])
    """
    return distribution if isinstance(distribution, Wrapped) else Wrapped(distribution)


class Wrapped(Distribution):
    """A distribution with a score s(x) = ∂ log q(x) / ∂θ and a Fisher matrix F = Cov[s, s].

    Made by `wrap`. It is a product of independent blocks with k coordinates θ each, and F is kept
    as one k × k matrix a block. Other attributes (`loc`, `concentration`) are those of the plain
    distribution. Nothing is cached, so it follows in-place updates as the plain one does.

    Attributes:
        unwrapped: The plain distribution.
        block_shape: `batch_shape`, followed by the dimensions that `Independent` reinterprets.
        is_exponential: Whether θ are the natural parameters of an exponential family.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}

    def __init__(self, distribution: Distribution) -> None:
        if not isinstance(distribution, Distribution):
            raise ValueError(
                "Expected a torch.distributions.Distribution, but got "
                f"{type(distribution).__name__}. If it is a Learnable, call it: q()."
            )
        self.unwrapped = distribution
        self._base, self._transforms = peel(distribution)
        batch_shape = torch.Size(distribution.batch_shape)  # Some of Pyro's are plain tuples.
        self.block_shape = torch.Size(self._base.batch_shape)
        if self.block_shape[: len(batch_shape)] != batch_shape:
            raise NoFisherError("The transforms of this distribution rearrange its batch entries.")
        self.is_exponential = isinstance(self.family(), ExponentialFamily)
        self.has_rsample = distribution.has_rsample
        self.has_enumerate_support = distribution.has_enumerate_support
        super().__init__(batch_shape, torch.Size(distribution.event_shape), validate_args=False)

    @property
    def coordinates(self) -> Tensor:
        """θ, of shape `block_shape + (k,)`, differentiable in the tensors q was built from."""
        return self._round(self.family().coordinates())

    def score(self, value: Tensor) -> Tensor:
        """s(value), of shape `sample_shape + block_shape + (k,)`."""
        return self._round(self.family().score(self.to_base(value)))

    def fisher(self) -> Tensor:
        """F, of shape `block_shape + (k, k)`."""
        return self._round(self.family().fisher())

    @property
    def natural_parameters(self) -> Tensor:
        """η in log q(x) = η·T(x) - A(η) + log h(x), of shape `block_shape + (k,)`."""
        return self._round(self._exponential_family().coordinates())

    def sufficient_statistics(self, value: Tensor) -> Tensor:
        """T(value), of shape `sample_shape + block_shape + (k,)`."""
        statistics = self._round(self._exponential_family().statistics(self.to_base(value)))
        return statistics.expand(torch.broadcast_shapes(statistics.shape, self.block_shape + (1,)))

    def at(self, coordinates: Tensor) -> "Wrapped":
        """The distribution of the same family and structure at other coordinates.

        Arguments:
            coordinates: Of shape `block_shape + (k,)`. Dimensions before those become batch
                dimensions. The result is differentiable in them, and has their dtype.
        """
        family = self.family()
        batch_shape = self._leading_shape(coordinates, family) + self.batch_shape
        return self._like(with_base(self.unwrapped, family.at(coordinates), batch_shape))

    def admits(self, coordinates: Tensor) -> Tensor:
        """Whether the coordinates of each block are finite and name a member of the family."""
        family = self.family()
        self._leading_shape(coordinates, family)
        return coordinates.isfinite().all(-1) & family.admits(coordinates)

    def family(self) -> Family:
        """The geometry of the blocks at the current parameters, in float64."""
        return family_of(self._base)

    def to_base(self, value: Tensor) -> Tensor:
        """A value with the transforms undone, in float64: the form that `family()` takes."""
        base = precise(value)
        for transform in reversed(self._transforms):
            base = transform.inv(base.view_as(base))  # A new object, which no cache can answer.
        if base.requires_grad and not value.requires_grad:
            raise NoFisherError("A transform of this distribution uses learnable parameters.")
        return base

    def from_base(self, value: Tensor) -> Tensor:
        """The inverse of `to_base`."""
        for transform in self._transforms:
            value = transform(value)
        return value

    def expand(self, batch_shape: Any, _instance: None = None) -> "Wrapped":
        batch_shape = torch.Size(batch_shape)
        try:
            return self._like(self.unwrapped.expand(batch_shape))
        except NotImplementedError:
            coordinates = self.coordinates
            within = coordinates.shape[len(self.batch_shape) :]
            base = self.family().at(coordinates.expand(batch_shape + within))
            return self._like(with_base(self.unwrapped, base, batch_shape))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        return self.unwrapped.sample(torch.Size(sample_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return rsample(self.unwrapped, torch.Size(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        return self.unwrapped.log_prob(value)

    def cdf(self, value: Tensor) -> Tensor:
        return self.unwrapped.cdf(value)

    def icdf(self, value: Tensor) -> Tensor:
        return self.unwrapped.icdf(value)

    def entropy(self) -> Tensor:
        return self.unwrapped.entropy()

    def enumerate_support(self, expand: bool = True) -> Tensor:
        return self.unwrapped.enumerate_support(expand)

    @property
    def support(self) -> Any:
        return self.unwrapped.support

    @property
    def mean(self) -> Tensor:
        return self.unwrapped.mean

    @property
    def mode(self) -> Tensor:
        return self.unwrapped.mode

    @property
    def variance(self) -> Tensor:
        return self.unwrapped.variance

    @property
    def stddev(self) -> Tensor:
        return self.unwrapped.stddev

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "unwrapped":
            raise AttributeError(name)
        if name == "natural_parameters":
            self._exponential_family()  # The property failed: say why.
        return getattr(self.unwrapped, name)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Wrapped":
        # torch copies leaves only. A tensor computed from others is copied as a new leaf.
        for tensor in tensors_in(self):
            if not tensor.is_leaf and id(tensor) not in memo:
                memo[id(tensor)] = tensor.detach().clone().requires_grad_()
        new = memo[id(self)] = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new

    def __repr__(self) -> str:
        return f"Wrapped({self.unwrapped!r})"

    def _like(self, distribution: Distribution) -> "Wrapped":
        new = Wrapped(distribution)
        new.has_rsample = self.has_rsample
        return new

    def _round(self, result: Tensor) -> Tensor:
        return result.to(dtype_of(self._base))

    def _exponential_family(self) -> ExponentialFamily:
        family = self.family()
        if not isinstance(family, ExponentialFamily):
            raise NotExponentialError(
                f"{type(self._base).__name__} is not registered as an exponential family, so it "
                "has no natural parameters or sufficient statistics. Use coordinates and score."
            )
        return family

    def _leading_shape(self, coordinates: Tensor, family: Family) -> torch.Size:
        expected = self.block_shape + (family.size,)
        if coordinates.shape[-len(expected) :] != expected:
            raise ValueError(
                f"coordinates must end in the shape {tuple(expected)}, which is block_shape + "
                f"(k,), but have shape {tuple(coordinates.shape)}."
            )
        return coordinates.shape[: -len(expected)]


class NotExponentialError(ValueError, AttributeError):
    """Also an `AttributeError`, so that `hasattr(q, "natural_parameters")` has an answer."""


@register_kl(Wrapped, Wrapped)
@register_kl(Wrapped, Distribution)
@register_kl(Distribution, Wrapped)
def _kl_unwrapped(p: Distribution, q: Distribution) -> Tensor:
    return kl_divergence(unwrap(p), unwrap(q))
