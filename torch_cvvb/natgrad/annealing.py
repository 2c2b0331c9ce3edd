"""The rate of a run whose answer is its last iterate, so that the rate must fall to zero."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .step_control import DECAY, GROWTH, TRUST

__all__ = ["AnnealedControl"]

_OUTLIER = 10.0  # how many times the usual KL divergence a step may have: three times as far
# Nats over all coordinates, so that a long step in a few is not hidden by many that stay still.
_LONG = 2.0
# Nats of noise for each coordinate under which the rate is not lowered, and the epochs after which
# that threshold has halved.
_QUIET, _QUIET_EPOCHS = 1e-4, 30
_VISITS = 8  # steps that must have moved an entry before it counts as trained
_STRAGGLING = 40  # epochs, after which an entry with fewer is taken to be out of use
_FLOOR = 1e-4  # keeps a long run able to follow a change in its data


@dataclass
class AnnealedControl:
    """Adapts a rate by the agreement of each gradient with the path of the last 2 / rate steps.

    While the steps make progress they agree with that path, and the rate grows. Pure noise gives an
    agreement of -1/3, and then the rate falls as 3 / steps. A step is given in any coordinates, as
    the gradient g and the direction -M⁻¹ g. Entries that a minibatch leaves out keep their path.
    Its fields are all its state.

    Attributes:
        size: The number of coordinates.
        rate: The length of the next step, on a scale on which 1 is a Newton step.
        path: The recent directions, each of unit length in M.
        usual: The mean KL divergence of a recent step at rate 1, for each coordinate.
        visits: How many steps have moved each entry.
        share: The share of an epoch that the last step was.
        epochs: The sum of those shares.

    Example:
        >>> control, x = AnnealedControl(size=100), torch.full((100,), 10.0)
        >>> for _ in range(200):
        ...     gradient = x + 0.2 * torch.randn(100)
        ...     x = x - control.rate * gradient
        ...     control.anneal(gradient, -gradient, touched=gradient != 0)
        >>> control.excess < 0.05, bool(x @ x / 2 < 0.05)
        (True, True)
    """

    size: int
    rate: float = 1.0
    path: Tensor | None = None
    usual: float = math.inf
    visits: Tensor | None = None
    share: float = 1.0
    epochs: float = 0.0

    @property
    def excess(self) -> float:
        """The nats that noise costs at this rate r: ``r tr(M⁻¹ Var g) / 4``, whatever the Hessian.

        It is infinite while minibatches have all but missed some entries.
        """
        return math.inf if self.has_newcomers() else self.size * self.usual * self.rate / 2

    def allowed(self, length: float) -> float:
        """The share to take of a step with this KL divergence for each coordinate.

        The trust region grows to hold what noise makes usual, so only outliers are cut short.
        """
        limit = max(min(TRUST, _LONG / self.size), _OUTLIER * self.usual * self.rate**2)
        return math.sqrt(limit / length) if length > limit else 1.0

    def halve(self) -> None:
        """Lowers the rate, after a step that was rejected for raising the loss."""
        self.rate = max(self.rate / 2, _FLOOR)

    def has_newcomers(self, touched: Tensor | None = None) -> bool:
        """Whether minibatches have all but missed some entries: of these, or of any so far."""
        if self.visits is None or self.share == 1 or self.epochs > _STRAGGLING:
            return False
        among = self.visits > 0 if touched is None else touched
        return bool((among & (self.visits < _VISITS)).any())

    def anneal(self, gradient: Tensor, direction: Tensor, touched: Tensor) -> None:
        """Sets the rate from a step that moved the ``touched`` entries."""
        square, count = -float(gradient @ direction), max(int(touched.sum()), 1)
        path = torch.zeros_like(direction) if self.path is None else self.path.to(direction)
        share = self.share = count / max(int((touched | (path != 0)).sum()), 1)
        self.visits = touched.int() if self.visits is None else self.visits + touched
        forgetting, agreement = self.rate / 2, 0.0
        length = abs(square) / 2 / count
        # Lengths fall by orders of magnitude as the run converges, so early ones must fade fast.
        mean = self.usual + share * forgetting * (length - self.usual)
        first = self.usual == math.inf
        self.usual = length if first else min(mean, max(self.usual / 2, _OUTLIER * length))

        if square > 0:
            unit = math.sqrt(2 * self.usual * count)
            agreement = -float(gradient @ path) / unit
            agreement = min(max(agreement, -1 / forgetting), 1 / forgetting)
            path = path.addcmul(path, touched, value=-forgetting)
            self.path = path.add_(direction, alpha=1 / unit)

        factor = min(max(math.exp(self.rate * agreement), DECAY), GROWTH)
        self.epochs += share
        if self.usual * forgetting * (_QUIET_EPOCHS + self.epochs) < _QUIET_EPOCHS * _QUIET:
            factor = max(factor, 1.0)  # a lower rate would only hold back the entries that lag
        self.rate = min(max(self.rate * factor**share, _FLOOR), 1.0)
