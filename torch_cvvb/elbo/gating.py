"""Switches the surrogates off while they do not repay their cost, decided without the clock.

A surrogate needs the gradient at the draws, and so a second backward pass through the guide. While
the surrogates are off there is one pass, as in ``Trace_ELBO``, and nothing is learned. A discrete
site keeps its baseline, and a reparameterised one the path derivative if that had the lower
variance. The decision comes from earlier steps alone, so it cannot bias the gradient.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.surrogate import State
from ..estimators.weights import variance_ratio
from ..graphs import leaves_of
from .sites import ControlledSite

__all__ = ["Schedule", "schedule_key"]

# The surrogates must cut the variance by 1 + this / particles, about what they add to a step.
_COST = 0.4
# A site is amortised if this many times more numbers lie behind its parameters than in them. Only
# about half of the noise is then in its draws: the rest is the minibatch's and the decoder's. The
# second pass goes through a network, which takes an autoencoder about four particles to repay.
_AMORTISED, _CONTROLLABLE, _NETWORK_COST = 4, 0.5, 2.0
# Steps to a decision. An amortised site's weights are known after one batch of draws. A quadratic
# needs several batches after a pause, and far more when it is new.
_SHORT_TRIAL, _TRIAL, _LONG_TRIAL = 6, 24, 240
_FIRST_PAUSE, _LONGEST_PAUSE = 200, 1600  # pauses double, so the trials cost ever less


class Schedule(NamedTuple):
    """Where a program is in its cycle of pauses and trials.

    Attributes:
        is_off: Whether the surrogates are switched off, which is a *pause*.
        left: How many more steps that lasts, counting this one, or zero inside a recording.
        last_pause: The length of the last pause, or zero if the surrogates have paid since.
        trial: The length of the next trial, or zero before the first decision.
        by_path: Codes for the sites that get the path derivative during a pause.
    """

    is_off: bool = False
    left: int = _SHORT_TRIAL
    last_pause: int = 0
    trial: int = 0
    by_path: tuple[int, ...] = ()

    @classmethod
    def of(cls, state: State) -> "Schedule":
        """The schedule in a state, or that of a new program."""
        if "schedule" not in state:
            return cls()
        is_off, left, last_pause, trial, *by_path = map(int, state["schedule"].tolist())
        return cls(bool(is_off), left, last_pause, trial, tuple(by_path))

    def state(self) -> State:
        """The inverse of :meth:`of`."""
        return {
            "schedule": torch.tensor([*self[:-1], *self.by_path], dtype=torch.int64, device="cpu")
        }

    @property
    def is_due(self) -> bool:
        """Whether this step ends with a :meth:`decision`. Otherwise the next is :meth:`ticked`."""
        return self.left == 1 and not self.is_off

    @property
    def may_track(self) -> bool:
        """Whether to track dependencies, which doubles a step: not once amortised sites paused."""
        return not (self.last_pause and self.trial == _SHORT_TRIAL)

    def takes_path(self, site: ControlledSite) -> bool:
        """Whether a reparameterised site gets the path derivative, or else Pyro's estimator."""
        return _code(site) in self.by_path

    def uncounted(self) -> "Schedule":
        """The schedule without its counters, so that one recording serves many steps."""
        by_path = self.by_path if self.is_off else ()
        return Schedule(self.is_off, 0, by_path=by_path)

    def ticked(self) -> "Schedule":
        """The schedule a step later."""
        if self.left > 1:
            return self._replace(left=self.left - 1)
        return self._replace(is_off=False, left=self.trial)

    def decision(
        self, sites: Sequence[ControlledSite], moments: Callable[[ControlledSite], Tensor | None]
    ) -> "Schedule":
        """The schedule after a trial, given the moments of each site's controls if it has any."""
        known = [(s, m, _is_amortised(s)) for s in sites if (m := moments(s)) is not None]
        if any(amortised for *_, amortised in known):  # then so are the layers above
            known = [(s, m, amortised or not s.fixed) for s, m, amortised in known]
        trial = _SHORT_TRIAL if known and all(amortised for *_, amortised in known) else _TRIAL
        is_new = not self.trial and trial == _TRIAL
        if is_new or any(_pays(*entry) for entry in known):
            return Schedule(left=_LONG_TRIAL, trial=trial)
        pause = min(max(2 * self.last_pause, _FIRST_PAUSE), _LONGEST_PAUSE)
        by_path = tuple(
            _code(site) for site, found, _ in known if _variance_when_off(site, found) < 1
        )
        return Schedule(True, pause, pause, trial, by_path)


def schedule_key(prefix: str) -> str:
    """Where in the memory a program's schedule is. Saved states fix the name."""
    return f"{prefix}/dormancy"


def _code(site: ControlledSite) -> int:
    return zlib.crc32(site.name.encode())


def _is_amortised(site: ControlledSite) -> bool:
    learned = [value for value in site.parameters.values() if value.requires_grad]
    behind = sum(leaf.numel() for leaf in leaves_of(learned))
    return behind > _AMORTISED * sum(value[0].numel() for value in learned)


def _variance_when_off(site: ControlledSite, moments: Tensor) -> float:
    """A site's variance while the surrogates are off, over that without any control."""
    if site.cost is not None:
        return 1.0
    by_path = float((moments[0, 0] - 2 * moments[0, -1] + moments[-1, -1]) / moments[0, 0])
    return max(by_path, 0.0) if by_path < 1 else 1.0


def _pays(site: ControlledSite, moments: Tensor, is_amortised: bool) -> bool:
    gain = max(float(variance_ratio(moments)) * _variance_when_off(site, moments), 1.0)
    if is_amortised:
        gain = 1 / (_CONTROLLABLE / gain + 1 - _CONTROLLABLE)
    return gain > 1 + (_NETWORK_COST if is_amortised else _COST) / len(site.value)
