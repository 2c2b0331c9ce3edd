"""Decides when the surrogates are worth their cost, from counts and variances and not the clock.

A surrogate needs the gradient at the draws, and so a second backward pass through the guide. While
the surrogates are dormant there is one pass, as in ``Trace_ELBO``, and nothing is learned. A
discrete site keeps its baseline, and a reparameterised one the path derivative if that was the
quieter. The decision comes from earlier steps alone, so it cannot bias the gradient.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..estimators.surrogate import State, variance_ratio
from ..graphs import leaves_of
from .sites import Site

__all__ = ["Schedule", "schedule_key"]

# The surrogates must cut the variance by 1 + this / particles, about what they add to a step.
_COST = 0.4
# A site is amortised if this many times more numbers lie behind its parameters than in them. Only
# about half of the noise is then in its draws: the rest is the minibatch's and the decoder's. The
# second pass goes through a network, which takes an autoencoder about four particles to repay.
_AMORTISED, _CONTROLLABLE, _NETWORK_COST = 4, 0.5, 2.0
# Steps to a decision. An amortised site's weights are known after one batch of draws. A quadratic
# that has lain idle needs several batches, and a new one far more.
_GLANCE, _TRIAL, _TERM = 6, 24, 240
_FIRST_REST, _LONGEST_REST = 200, 1600  # each rest is twice the last, so the trials cost ever less


class Schedule(NamedTuple):
    """Where a program is in its cycle of rests and trials.

    Attributes:
        dormant: Whether the surrogates are at rest.
        left: How many more steps that lasts, counting this one, or zero if nobody is counting.
        last_rest: The length of the last rest, or zero if the surrogates have paid since.
        trial: The length of the next trial, or zero before the first decision.
        by_path: Codes for the sites that get the path derivative during a rest.
    """

    dormant: bool = False
    left: int = _GLANCE
    last_rest: int = 0
    trial: int = 0
    by_path: tuple[int, ...] = ()

    @classmethod
    def of(cls, state: State) -> "Schedule":
        """The schedule in a state, or that of a new program."""
        if "schedule" not in state:
            return cls()
        dormant, left, last_rest, trial, *by_path = map(int, state["schedule"].tolist())
        return cls(bool(dormant), left, last_rest, trial, tuple(by_path))

    def state(self) -> State:
        """The inverse of :meth:`of`."""
        return {
            "schedule": torch.tensor([*self[:-1], *self.by_path], dtype=torch.int64, device="cpu")
        }

    @property
    def is_due(self) -> bool:
        """Whether this step ends with a :meth:`decision`. Otherwise the next is :meth:`ticked`."""
        return self.left == 1 and not self.dormant

    @property
    def may_track(self) -> bool:
        """Whether to look for dependencies, which doubles a step: not if amortised sites rested."""
        return not (self.last_rest and self.trial == _GLANCE)

    def takes_path(self, site: Site) -> bool:
        """Whether a reparameterised site gets the path derivative, or else Pyro's estimator."""
        return _code(site) in self.by_path

    def uncounted(self) -> "Schedule":
        """All that a step needs if it is not to count, which is the same for many in a row."""
        by_path = self.by_path if self.dormant else ()
        return Schedule(self.dormant, 0, by_path=by_path)

    def ticked(self) -> "Schedule":
        """The schedule a step later."""
        if self.left > 1:
            return self._replace(left=self.left - 1)
        return self._replace(dormant=False, left=self.trial)

    def decision(
        self, sites: Sequence[Site], moments: Callable[[Site], Tensor | None]
    ) -> "Schedule":
        """The schedule after a trial, given the moments of each site's controls if it has any."""
        judged = [(s, m, _is_amortised(s)) for s in sites if (m := moments(s)) is not None]
        if any(amortised for *_, amortised in judged):  # then so are the layers above
            judged = [(s, m, amortised or not s.fixed) for s, m, amortised in judged]
        trial = _GLANCE if judged and all(amortised for *_, amortised in judged) else _TRIAL
        is_new = not self.trial and trial == _TRIAL
        if is_new or any(_pays(*entry) for entry in judged):
            return Schedule(left=_TERM, trial=trial)
        rest = min(max(2 * self.last_rest, _FIRST_REST), _LONGEST_REST)
        by_path = tuple(_code(site) for site, found, _ in judged if _dormant_noise(site, found) < 1)
        return Schedule(True, rest, rest, trial, by_path)


def schedule_key(prefix: str) -> str:
    """Where in the memory a program's schedule is."""
    return f"{prefix}/dormancy"


def _code(site: Site) -> int:
    return zlib.crc32(site.name.encode())


def _is_amortised(site: Site) -> bool:
    learned = [value for value in site.parameters.values() if value.requires_grad]
    behind = sum(leaf.numel() for leaf in leaves_of(learned))
    return behind > _AMORTISED * sum(value[0].numel() for value in learned)


def _dormant_noise(site: Site, moments: Tensor) -> float:
    """The variance that a dormant site has, over that without any control."""
    if site.cost is not None:
        return 1.0
    by_path = float((moments[0, 0] - 2 * moments[0, -1] + moments[-1, -1]) / moments[0, 0])
    return max(by_path, 0.0) if by_path < 1 else 1.0


def _pays(site: Site, moments: Tensor, is_amortised: bool) -> bool:
    gain = max(float(variance_ratio(moments)) * _dormant_noise(site, moments), 1.0)
    if is_amortised:
        gain = 1 / (_CONTROLLABLE / gain + 1 - _CONTROLLABLE)
    return gain > 1 + (_NETWORK_COST if is_amortised else _COST) / len(site.value)
