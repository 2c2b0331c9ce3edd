"""All that a run has learned, as plain data."""

import copy
import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from torch import Tensor

from ..natgrad.curvature import Curvature
from ..natgrad.lbfgs import Secants
from ..natgrad.momentum import Momentum
from ..natgrad.step_control import AnnealedControl

__all__ = ["RunState"]

_PATIENCE = 2  # steps without a gain that end the search
_SURPRISES = 3  # steps in a row outside the trust region that start it again


@dataclass
class RunState:
    """The state of a run. A step works on a `draft`, which is dropped if the step fails.

    A run *searches* at first: it checks each step by the loss at its end, and forgets quickly. Once
    that gains nothing it *refines*, with unbiased gradients and falling rates.

    Attributes:
        searching: Which of the two it is doing.
        stalls: While searching, the steps in a row that gained nothing. While refining, those that
            the trust region cut short.
        best: The least loss of this search.
        reach: What the checks have shortened every step by.
        error: The standard error of the loss at the last check.
        mapped: Whether the particles run in one pass, so that more of them may be cheap.
        failed: Whether the last step met a loss or gradient that was not finite.
        controls: The rate of each group of parameters, by their joined names.
        layout: The names and shapes of the regressed sites and points.
        curvature: What the regression has learned of those.
        secants: What the search has learned of them, if they are too many for that.
        drift: Where refining has been taking all the groups.
        scales: The scale on which each point is probed.
        previous: The parameters before the last step, by group.
    """

    searching: bool = True
    stalls: int = 0
    best: float = math.inf
    reach: float = 1.0
    error: float = 0.0
    mapped: bool = True
    failed: bool = False
    controls: dict[str, AnnealedControl] = field(default_factory=dict)
    layout: list = field(default_factory=list)
    curvature: Curvature = field(default_factory=Curvature)
    secants: Secants = field(default_factory=Secants)
    drift: Momentum = field(default_factory=Momentum)
    scales: dict[str, Tensor] = field(default_factory=dict)
    previous: dict[str, Tensor] = field(default_factory=dict)

    def draft(self) -> "RunState":
        """A copy to change. Tensors are shared, since they are replaced and never written to."""
        return replace(self, controls={k: copy.copy(v) for k, v in self.controls.items()})

    def control(self, key: str, size: int) -> AnnealedControl:
        """The control of a group, which is new if the group is."""
        if key not in self.controls or self.controls[key].size != size:
            self.controls[key], self.drift = AnnealedControl(size), Momentum()
        return self.controls[key]

    @property
    def settled(self) -> bool:
        """Whether the groups of the last step are at rest."""
        resting = all(self.controls[key].settled for key in self.previous)
        return resting and self.drift.still and not self.searching

    def note_step(self, loss: float, after: float | None, clipped: bool) -> None:
        """Decides between searching and refining. Gains of under a nat do not count."""
        if self.searching:
            gained = after is not None and after < loss - 1 < self.best - 2
            gained |= self.secants.fall > 1  # which the noise in a large loss would hide
            self.stalls, self.best = 0 if gained else self.stalls + 1, min(self.best, loss)
        else:
            self.stalls = self.stalls + 1 if clipped else 0
        if self.stalls >= (_PATIENCE if self.searching else _SURPRISES):
            self.searching, self.stalls, self.best = not self.searching, 0, math.inf
            self.secants = Secants() if self.searching else self.secants.paused()
            self.drift = Momentum()

    def as_data(self) -> dict[str, Any]:
        """A deep copy in lists, dictionaries, numbers and tensors."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "RunState":
        """The inverse of `as_data`."""
        data = copy.deepcopy(data)
        controls = {key: AnnealedControl(**fields) for key, fields in data["controls"].items()}
        kinds = {"curvature": Curvature, "secants": Secants, "drift": Momentum}
        parts = {name: kind(**data[name]) for name, kind in kinds.items()}
        data.update(parts, controls=controls)
        return cls(**data)
