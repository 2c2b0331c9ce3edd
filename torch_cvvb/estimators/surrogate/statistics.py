"""What the score surrogate needs to know of each family: its score and Fisher matrix."""

import torch
from torch import Tensor
from torch.distributions import Categorical

from ...distributions import fisher, wrap

__all__ = ["BinaryStatistics", "CategoryStatistics", "FamilyStatistics", "Statistics"]


class Statistics:
    """Draws of an exponential family, laid out as ``(draws, entries, units, k)``.

    *Entries* have costs of their own, as the members of a plate do. The *units* of an entry are
    independent and share its cost. Each has k sufficient statistics T.

    Arguments:
        value: The draws, of shape ``(num_draws, ...)``.
        parameters: The tensors that rebuild the distribution, with a first dimension of 1 or
            ``num_draws``.
        family: The distribution's class.
        entries: How many entries the leading dimensions of a draw make.

    Attributes:
        coordinates: The natural parameters, as a function of the tensors they came from.
        score: T(x) - E[T].
        mean: E[T], where T are indicators. Only those are bounded enough to multiply together.
    """

    coordinates: Tensor
    score: Tensor
    mean: Tensor | None = None

    def __init__(
        self, value: Tensor, parameters: dict[str, Tensor], family: type, entries: int
    ) -> None:
        raise NotImplementedError

    def fisher_times(self, slope: Tensor) -> Tensor:
        """F a, the gradient of E[a·T]."""
        raise NotImplementedError

    def precondition(self, score: Tensor) -> Tensor:
        """Rescales a score so that its statistics are learned at similar rates."""
        return score

    def within_units(self, slope: Tensor) -> Tensor:
        """Removes the part of a slope that is constant over the states of a unit."""
        return slope


class BinaryStatistics(Statistics):
    """T = x, and the natural parameters are the logits."""

    mean: Tensor

    def __init__(
        self, value: Tensor, parameters: dict[str, Tensor], family: type, entries: int
    ) -> None:
        logits = parameters["logits"]
        self.coordinates = logits.reshape(len(logits), entries, -1, 1)
        self.mean = self.coordinates.detach().sigmoid()
        self.score = value.reshape(len(value), entries, -1, 1) - self.mean

    def fisher_times(self, slope: Tensor) -> Tensor:
        return fisher.bernoulli_product(self.mean, slope)


class CategoryStatistics(Statistics):
    """T is the one-hot vector. Keeping every category makes F = diag(p) - p pᵀ cheap to apply."""

    mean: Tensor

    def __init__(
        self, value: Tensor, parameters: dict[str, Tensor], family: type, entries: int
    ) -> None:
        logits = parameters["logits"]
        size = logits.shape[-1]
        if family is Categorical:
            value = (value[..., None] == torch.arange(size, device=value.device)).to(logits.dtype)
        self.coordinates = logits.reshape(len(logits), entries, -1, size)
        self.mean = self.coordinates.detach().exp()  # torch keeps the logits normalised
        self.score = value.reshape(len(value), entries, -1, size) - self.mean

    def fisher_times(self, slope: Tensor) -> Tensor:
        return fisher.one_hot_product(self.mean, slope)

    def within_units(self, slope: Tensor) -> Tensor:
        return slope - slope.mean(-1, keepdim=True)


class FamilyStatistics(Statistics):
    """Any exponential family that :func:`~torch_cvvb.wrap` knows, in float64."""

    def __init__(
        self, value: Tensor, parameters: dict[str, Tensor], family: type, entries: int
    ) -> None:
        q = wrap(family(**parameters, validate_args=False))
        geometry = q.family()
        coordinates = geometry.coordinates()
        size = coordinates.shape[-1]
        self.coordinates = coordinates.reshape(len(coordinates), entries, -1, size)
        self.score = (
            geometry.score(q.to_base(value)).detach().reshape(len(value), entries, -1, size)
        )
        self._fisher = geometry.fisher().detach().reshape(*self.coordinates.shape, size)

    def fisher_times(self, slope: Tensor) -> Tensor:
        return fisher.dense_product(self._fisher, slope)

    def precondition(self, score: Tensor) -> Tensor:
        return fisher.dense_solve(self._fisher, score)
