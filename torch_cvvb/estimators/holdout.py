"""Ways to keep the coefficients of a control variate independent of the draws they correct."""

from abc import ABC, abstractmethod
from typing import Any, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..distributions import wrap
from .base import Estimator
from .composition import first_entry
from .surrogate import all_finite
from .weights import control_weight

__all__ = ["ControlTerms", "ControlVariate", "Holdout", "check_flag"]

Holdout = Literal["split", "cross_fit", "leave_one_out", "running"]

MIN_DRAWS = {"split": 4, "cross_fit": 4, "leave_one_out": 2, "running": 1}
WINDOW = 64  # The most draws that the running holdout keeps, unless one call makes more.
RECENT = 4  # Draws that its baseline comes from when the control variate is switched off.
FORGETTING = (0.9, 0.4)  # Of the long and the short memory for the running weight, at each call.


class ControlTerms(ABC):
    """The mathematics of one control variate, apart from the choice of which draws fit it.

    `data` has shape `(S, *batch_shape, groups, ...)`. Each group has coefficients of its own.
    """

    @abstractmethod
    def fit(self, data: Tensor) -> Tensor:
        """Coefficients from all these draws."""

    @abstractmethod
    def fit_without_each(self, data: Tensor) -> Tensor:
        """For each draw, coefficients from the others, stacked along the first dimension."""

    @abstractmethod
    def switched_off(self, data: Tensor) -> Tensor:
        """The coefficients of no control variate, with any baseline from these draws, if any."""

    @abstractmethod
    def terms(self, data: Tensor, coefficients: Tensor) -> Tensor:
        """One term for each draw, with the gradient for its mean; affine in the coefficients."""


class ControlVariate(Estimator):
    """An estimator with fitted coefficients.

    Arguments:
        holdout: Which draws the coefficients come from. `"split"` fits on the first half and
            estimates on the second, as the paper does. `"cross_fit"` does that both ways round.
            `"leave_one_out"` corrects each draw with a fit to all the others. `"running"` fits to
            the latest draws of earlier calls, and scales the correction by a learned weight.
    """

    def __init__(self, holdout: Holdout) -> None:
        super().__init__()
        if not isinstance(holdout, str) or holdout not in MIN_DRAWS:
            raise ValueError(f"holdout must be one of {list(MIN_DRAWS)}, but got {holdout!r}.")
        self.holdout = holdout
        self.min_draws = MIN_DRAWS[holdout]
        self.running = Running() if holdout == "running" else None

    def check(self, q: Distribution, num_samples: int) -> None:
        super().check(q, num_samples)
        wrap(q)

    def extra_repr(self) -> str:
        return "pathwise=True, " * self.pathwise + f"holdout={self.holdout!r}"

    def fitting_draws(self, num_samples: int) -> int:
        """How many draws each fit sees."""
        if self.holdout == "running":
            return max(WINDOW, num_samples)
        return num_samples - 1 if self.holdout == "leave_one_out" else num_samples // 2

    def correct(self, correction: ControlTerms, data: Tensor, batch_ndims: int) -> Tensor:
        """The unbiased estimate of the gradient."""
        if self.running is not None:
            return self.running(correction, data, batch_ndims)
        if self.holdout == "leave_one_out":
            return correction.terms(data, correction.fit_without_each(data)).mean(0)
        first, second = data.tensor_split([len(data) // 2])
        estimate = correction.terms(second, correction.fit(first)).mean(0)
        if self.holdout == "split":
            return estimate
        reverse = correction.terms(first, correction.fit(second)).mean(0)
        return estimate.lerp(reverse, len(first) / len(data))


class Running(torch.nn.Module):
    """The draws of earlier calls, and how much a fit to them has helped.

    With y a term without the control variate and y - c the term with it, the estimate is y - w c.
    The weight w is Cov[y, c] / Var[c] over earlier calls, clamped to [0, 1], for each batch entry.
    It is the lower of those from a long memory and a short one, so it rises slowly and falls at
    once: w is near one while q and the cost hold still, and falls to zero when they do not.
    """

    window: Tensor
    evidence: Tensor  # Decayed sums for Cov[y, c] and Var[c], `(*batch_shape, 2, memories)`.
    previous: Tensor  # The last estimate, which stands in for the mean of y.

    def __init__(self) -> None:
        super().__init__()
        for name in ("window", "evidence", "previous"):
            self.register_buffer(name, torch.empty(0))
        self.register_load_state_dict_pre_hook(_take_saved_shapes)

    @property
    def weight(self) -> Tensor:
        """w for the next call, of shape `batch_shape`."""
        return _weight(self.evidence) if self.evidence.numel() else self.evidence

    def forward(self, correction: ControlTerms, data: Tensor, batch_ndims: int) -> Tensor:
        batch_shape = data.shape[1 : 1 + batch_ndims]
        is_warm = (
            self.window.shape[1:] == data.shape[1:] and self.evidence.shape[:-2] == batch_shape
        )
        window = self.window.to(data) if is_warm else data[:0]
        plain = correction.terms(data, correction.switched_off(window[-RECENT:]))
        estimate = plain.mean(0)
        evidence, previous = (
            data.new_zeros(*batch_shape, 2, len(FORGETTING)),
            torch.zeros_like(estimate),
        )
        if is_warm:
            evidence = self.evidence.to(data)
            control = plain - correction.terms(data, correction.fit(window))
            weight = _weight(evidence).reshape(batch_shape + (1,) * (estimate.dim() - batch_ndims))
            previous = (plain - control).mean(0)
            centre = previous if len(data) > 1 else self.previous.to(data)
            products = torch.stack([(plain - centre) * control, control.square()]).mean(1)
            products = products.flatten(1 + batch_ndims).sum(-1).movedim(0, -1).unsqueeze(-1)
            evidence = evidence * evidence.new_tensor(FORGETTING) + products
            estimate = estimate - weight * control.mean(0)
        if all_finite([data, estimate, evidence]):
            # Old draws are stale, so keep ten calls' worth, or ten for each column if that is more.
            length = min(WINDOW, 10 * max(len(data), data.shape[-1]))
            window = torch.cat([window, data])[-max(length, len(data)) :].clone()
            self.window, self.evidence, self.previous = map(
                first_entry, (window, evidence, previous)
            )
        return estimate


def check_flag(name: str, value: object) -> bool:
    """Catches a holdout passed where `pathwise` goes, which would be taken as true."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, but got {value!r}. Use keywords.")
    return value


def _weight(evidence: Tensor) -> Tensor:
    return control_weight(*evidence.unbind(-2)).amin(-1)


def _take_saved_shapes(module: Running, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    for name, _buffer in list(module.named_buffers()):
        if prefix + name in state:
            setattr(module, name, torch.empty_like(state[prefix + name]))
