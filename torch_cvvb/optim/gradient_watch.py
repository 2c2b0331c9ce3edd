"""Noticing what a training loop does to ``.grad`` between an optimizer's calls."""

import math
import warnings
import weakref
from collections.abc import Iterable

from torch import Tensor

from ..private import version

__all__ = ["ClippingMonitor", "GradientSnapshot"]

_BLOCK = 200  # steps that are judged together, so that clipping the first few gives no warning
_SAME_NORM = 1e-4  # relative: the rounding error of a float32 norm over many entries


class GradientSnapshot:
    """The identity and version of some parameters' gradients, without keeping them alive."""

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self._marks = [
            None if (g := p.grad) is None else (weakref.ref(g), version(g)) for p in parameters
        ]

    def is_empty(self) -> bool:
        """Whether there was no gradient."""
        return not any(self._marks)

    def differs_from(self, earlier: "GradientSnapshot") -> bool:
        """Whether a gradient has been set or written to since an earlier snapshot."""
        return any(
            old is None or old[0]() is not new[0]() or old[1] != new[1]
            for new, old in zip(self._marks, earlier._marks, strict=False)
            if new is not None
        )


class ClippingMonitor:
    """Warns once if most gradients are clipped, which shrinks the likelihood against the prior.

    Clipping cannot be undone, since a loss scaler rescales ``.grad`` in the same way. It shows as a
    gradient that was rescaled after ``backward``, to the norm that the last one had.
    """

    def __init__(self) -> None:
        self._snapshot = GradientSnapshot([])
        self._norm, self._steps, self._clipped, self._warned = math.nan, 0, 0, False

    def after_backward(self, snapshot: GradientSnapshot) -> None:
        """Notes the gradients as ``backward`` left them."""
        self._snapshot = snapshot

    def before_step(self, parameters: Iterable[Tensor], norm: float) -> None:
        """Takes the norm of the gradient that the step will use."""
        if abs(norm - self._norm) < _SAME_NORM * norm:
            self._clipped += GradientSnapshot(parameters).differs_from(self._snapshot)
        self._norm, self._steps = norm, self._steps + 1
        if self._steps < _BLOCK:
            return
        mostly, self._steps, self._clipped = 2 * self._clipped > _BLOCK, 0, 0
        if mostly and not self._warned:
            self._warned = True
            warnings.warn(
                f"Most of the last {_BLOCK} gradients were clipped. That weakens the likelihood, "
                "so q is too wide and too near the prior. Raise max_norm until clipping is rare.",
                stacklevel=5,
            )
