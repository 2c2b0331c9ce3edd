"""All that a run has learned, as plain data, and the estimate of what it has left to gain."""

import copy
import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from torch import Tensor

from ..natgrad.annealing import AnnealedControl
from ..natgrad.curvature import Curvature
from ..natgrad.lbfgs import LBFGS
from ..natgrad.momentum import Momentum
from ..natgrad.probed_curvature import ProbedCurvature
from .arguments import ArgumentHistory
from .epochs import Epochs
from .newton import NewtonState

__all__ = ["RunState", "tolerance"]

_PATIENCE = 2  # steps without a gain that end the search
_SURPRISES = 3  # steps in a row outside the trust region that start it again

_EACH = 0.001  # nats that may be left for each parameter: an error of 0.045 sd
_IN_ALL, _RAMP = 0.5, 250  # the further nats that may be left, and after how many steps
_CONFIRMED = 4.0  # how many times that may have been left, at the estimate before the last
_CHANCE = 5.0  # the drift that a random walk in flat directions shows, in units of the noise's cost
_RELAPSE = 2.0  # and how many times it may show later, before a converged run no longer is


def tolerance(size: int, steps: int = _RAMP) -> float:
    """The nats that may be left. A short run is held to less, since more steps cost it little."""
    return _EACH * size + _IN_ALL * min(steps / _RAMP, 1.0) ** 2


@dataclass
class RunState:
    """The state of a run. A step works on a `draft`, which is dropped if the step fails.

    A run *searches* at first: it checks each step by the loss at its end, and forgets quickly. Once
    that gains nothing it *refines*, with unbiased gradients and falling rates.

    Attributes:
        searching: Which of the two it is doing.
        stalls: While searching, the steps in a row that gained nothing. While refining, those that
            gained although the trust region cut them short.
        best: The least loss of this search.
        reach: What the checks have shortened every step of this search by.
        error: The standard error of the loss at the last check.
        mapped: Whether the particles run in one pass, so that more of them may be cheap.
        plated: If they do not, whether they can go along a plate instead, once that is known.
        repeats: Whether the loss is the same twice over on the same random numbers, once known.
        rare_rows: Whether the data have any, once that matters. See `has_rare_rows`.
        failed: Whether the last step met a loss or gradient that was not finite.
        converged: Whether the nats left were within the `tolerance` at the last step.
        steps: How many there have been.
        refined: How many of those have been since the last search.
        size: The number of parameters that the last one was for.
        arguments: What their arguments were.
        epochs: Where the guide's minibatches have got to.
        controls: The rate of each group of parameters, by their joined names.
        layout: The names and shapes of the regressed sites.
        curvature: What the regression has learned of those.
        momentum: Where refining has been taking all the groups.
        newton: The window of Newton's step, which needs the same data at every step.
        probed: Otherwise, the curvature in the parameters that have no Fisher matrix.
        previous: The parameters before the last step, by group.
    """

    searching: bool = True
    stalls: int = 0
    best: float = math.inf
    reach: float = 1.0
    error: float = 0.0
    mapped: bool = True
    plated: bool | None = None
    repeats: bool | None = None
    rare_rows: bool | None = None
    failed: bool = False
    converged: bool = False
    steps: int = 0
    refined: int = 0
    size: int = 0
    arguments: ArgumentHistory = field(default_factory=ArgumentHistory)
    epochs: Epochs = field(default_factory=Epochs)
    controls: dict[str, AnnealedControl] = field(default_factory=dict)
    layout: list = field(default_factory=list)
    curvature: Curvature = field(default_factory=Curvature)
    momentum: Momentum = field(default_factory=Momentum)
    newton: NewtonState = field(default_factory=NewtonState)
    probed: dict[str, ProbedCurvature] = field(default_factory=dict)
    previous: dict[str, Tensor] = field(default_factory=dict)

    def draft(self) -> "RunState":
        """A copy to change. Tensors are shared, since they are replaced and never written to."""
        return replace(self, controls={k: copy.copy(v) for k, v in self.controls.items()})

    def control(self, key: str, size: int) -> AnnealedControl:
        """The control of a group, which is new if the group is."""
        if key not in self.controls or self.controls[key].size != size:
            self.controls[key], self.momentum = AnnealedControl(size), Momentum()
        return self.controls[key]

    @property
    def tolerance(self) -> float:
        """The nats that this run may have left."""
        return tolerance(self.size, self.steps)

    def check_convergence(self, groups: list[str], newton: bool, covered: bool) -> None:
        """Sets `converged`, after a step.

        The nats left are what slow directions promise, and what noise costs. The latter shows both
        in the groups' steps and in the Newton decrement, and counts once. The window before the
        last must confirm what the last showed.

        Arguments:
            groups: The groups that took natural steps.
            newton: Whether Newton's step has a window.
            covered: Whether it moves all that those groups do. It then sees their slow directions,
                and of a drift only what noise cannot explain counts.
        """
        noise = sum(self.controls[key].excess for key in groups)
        chance = _CHANCE * noise if covered and noise < math.inf else 0.0
        drifts = [max(x - chance, 0.0) if groups else 0.0 for x in self.momentum.left]
        gains = self.newton.gains if newton else (0.0, 0.0)
        latest, earlier = drifts[0] + max(noise, gains[0]), drifts[1] + gains[1]
        limit = self.tolerance * (_RELAPSE if self.converged else 1)
        steady = not (self.searching or self.stalls or self.arguments.ramping)
        self.converged = steady and latest <= limit and earlier <= _CONFIRMED * limit

    def note_step(self, loss: float, gain: float, surprised: bool) -> None:
        """Decides between searching and refining. Gains of under a nat do not count."""
        self.steps, self.refined = self.steps + 1, 0 if self.searching else self.refined + 1
        if self.searching:
            gained = gain > 1 and loss < self.best - 1
            self.stalls, self.best = 0 if gained else self.stalls + 1, min(self.best, loss)
        else:
            self.stalls = self.stalls + 1 if surprised else 0
        if self.stalls >= (_PATIENCE if self.searching else _SURPRISES):
            self.searching, self.stalls, self.best = not self.searching, 0, math.inf
            self.momentum, self.newton, self.reach = Momentum(), self.newton.restarted(), 1.0

    def as_data(self) -> dict[str, Any]:
        """A deep copy in lists, dictionaries, numbers and tensors."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: dict[str, Any]) -> "RunState":
        """The inverse of `as_data`."""
        data = copy.deepcopy(data)
        data["newton"]["memory"] = LBFGS(**data["newton"]["memory"])
        data["newton"]["curvature"] = ProbedCurvature(**data["newton"]["curvature"])
        for name, kind in {"controls": AnnealedControl, "probed": ProbedCurvature}.items():
            data[name] = {key: kind(**entries) for key, entries in data[name].items()}
        parts = {"arguments": ArgumentHistory, "curvature": Curvature, "epochs": Epochs}
        for name, part in (parts | {"momentum": Momentum, "newton": NewtonState}).items():
            data[name] = part(**data[name])
        return cls(**data)

    @classmethod
    def from_first_format(cls, data: dict[str, Any]) -> "RunState":
        """Reads what version 0.1 saved. Whether the run has converged is found out afresh."""

        def known(kind: type, entries: dict[str, Any]) -> dict[str, Any]:
            return {f.name: entries[f.name] for f in fields(kind) if f.name in entries}

        controls = {key: known(AnnealedControl, x) for key, x in data["controls"].items()}
        renamed = {"controls": controls, "momentum": known(Momentum, data["drift"])}
        return cls.from_data(cls().as_data() | known(cls, data) | renamed)
