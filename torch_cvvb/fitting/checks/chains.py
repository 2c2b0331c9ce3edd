"""Runs HMC from q: adapts it, then keeps draws, and measures them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ...mcmc.adaptation import DIVERGENT, with_length, with_step_size
from ...mcmc.diagnostics import Moments, between_share, chain_moments, gap, largest_kurtosis, r_hat
from ...mcmc.hmc import Settings, Transition, transition
from ...mcmc.mass_matrix import MassMatrix
from ...program.model.runner import OVERHEAD
from ...program.model.sites import Tensors
from ..families.approximation import Approximation
from ..families.whitening import Coordinates, Whitening
from .columns import Columns
from .measurement import Measurement, own_errors
from .tail_mass import unseen, wide_log_prob, wide_points

__all__ = ["Chains", "most_draws"]

_FEWEST_CHAINS, _MOST_CHAINS = 16, 256  # enough for an MCSE; enough for 0.03 sd
_OVERHEADS = 4  # there are as many chains as make a pass this many times as dear as its Python
_MOST_DRAWS, _MOST_NUMBERS = 8192, 60_000_000  # that are kept
_FEWEST_KEPT = 8  # of each chain: fewer could not show that it has forgotten its start
_FOR_THE_MASS = 4_000_000  # numbers of the points, and of their gradients, that adaptation sees
_FIRST_TUNING = 3  # trajectories, which give the first mass matrix
_FEW_STEPS = 8  # in a trajectory, which no better mass matrix could shorten by what it costs
_BOOKKEEPING = 4  # the work of a leapfrog step for each coordinate
# Chains that are still making their way into a tail move about as far again as they did since the
# last run. In the first there is only their start to go by, which is further back.
_STILL_TO_COME = 1 / 3
_CHANCE = 2.0  # standard errors of such a move that are put down to chance


def most_draws(q: Approximation) -> int:
    """How many draws may be held at once."""
    return max(min(_MOST_DRAWS, _MOST_NUMBERS // q.size), _FEWEST_CHAINS * _FEWEST_KEPT)


class Chains:
    """Parallel chains, in coordinates in which the posterior is about standard normal.

    Each trajectory is followed by an independence proposal: one that q makes, or a wide one if
    there is ``tail_mass``: the variances that far mass is known to add, which the chains must find.

    Attributes:
        length: How many trajectories each chain has taken since it last adapted.
    """

    def __init__(
        self, q: Approximation, coordinates: Coordinates, tail_mass: Tensor | None
    ) -> None:
        self.q, self.coordinates, self.tail_mass, self.columns = (
            q,
            coordinates,
            tail_mass,
            Columns(q),
        )
        fixed, each = self._pass_cost(0), self._pass_cost(1) - self._pass_cost(0)
        wanted = min(max(_OVERHEADS * fixed // each, _FEWEST_CHAINS), _MOST_CHAINS)
        self.count = 2 ** int(math.log2(wanted))
        points, discrete = coordinates.start(q, self.count)
        self.state, self._discrete = coordinates.state(points, discrete), list(discrete)
        self.settings = Settings(MassMatrix.identity(points), coordinates.globals)
        self._start = coordinates.as_drawn(self.state.draws)
        self._before: Moments | None = None  # of the run before the last adaptation
        self._latest: Moments | None = None
        self._of_q: Moments | None = None
        self._kept: list[Tensors] = []
        self._seen: list[tuple[Tensor, Tensor]] = []  # the latest points and gradients
        self._transitions: list[Transition] = []
        self._memory = max(2, _FOR_THE_MASS // max(points.numel(), 1))
        self.length, self._every = 0, 1
        self.adapt(_FIRST_TUNING)

    def work(self, trajectories: int) -> float:
        """What this many more trajectories would cost."""
        steps = self.settings.steps if self.coordinates.size else 0
        passes = steps + self.q.jumps + (self.tail_mass is not None)
        return trajectories * passes * self._pass_cost(self.count)

    def adapt(self, trajectories: int) -> None:
        """Learns from the run so far and discards it. Then tunes the step size for a while."""
        if self._seen and self.coordinates.size:
            points, gradients = map(torch.stack, zip(*self._seen, strict=True))
            mass = MassMatrix.estimate(points, gradients, self._wants_correlations())
            if self.length:
                variance = self.settings.mass.standardise(points.flatten(0, 1)).var(0)
                self.settings = with_length(self.settings, self._transitions, variance)
            self.settings = self.settings._replace(mass=mass)
        self._before = self._latest
        self.length, self._every = 0, 1
        self._kept, self._seen, self._transitions = [], [], []
        for count in range(1, trajectories + 1):
            if (last := self._advance()) is not None:
                self.settings = with_step_size(self.settings, last, count)

    def run(self, trajectories: int, tick: Callable[[], None]) -> None:
        """Goes on with fixed settings. It keeps every draw, or every second one, and so on."""
        for _ in range(trajectories):
            self._advance()
            self.length += 1
            tick()
            if self.length % self._every == 0:
                self._kept.append(self.coordinates.as_drawn(self.state.draws))
            if len(self._kept) * self.count > most_draws(self.q):
                self._kept, self._every = self._kept[1::2], 2 * self._every

    def measure(self) -> Measurement:
        """The kept draws, with their errors. Those of q are left to :meth:`against_q`."""
        columns, count = self.columns, len(self._kept)
        draws = {name: torch.cat([x[name] for x in self._kept]) for name in self._kept[0]}
        if columns.log_heavy_tails(table := columns(draws)):
            table, self._before, self._of_q = columns(draws), None, None
        self._latest = moments = chain_moments(table.view(count, self.count, -1))
        moved = gap(
            self._before or chain_moments(columns(self._start)[None]), moments, columns.sizes
        )
        drift = (moved.errors - _CHANCE * moved.noise).nan_to_num(0).clamp(min=0)
        drift *= 1 if self._before else _STILL_TO_COME
        missing = 0.0 if self.tail_mass is None else unseen(self.q, self.tail_mass, draws)
        drift[:, 1].clamp_(min=missing)
        of_draws, precision = own_errors(moments, columns.sizes, drift, self.count)
        convergence = {}
        for name, x in self.coordinates.unconstrained(draws).items():
            x = x.reshape(count, self.count, -1)
            share = float(between_share(x if x.is_floating_point() else x.double(), [x.size(2)]))
            convergence[name] = self.count / max(share, 1 / count), r_hat(share, count)
        return Measurement(
            columns.names,
            list(columns.logged),
            draws,
            of_q=None,
            of_draws=of_draws,
            precision=max(precision, missing),
            effective=min(ess for ess, _ in convergence.values()),
            chains=self.count,
            convergence=convergence,
            drift=float(drift.max()),
            kurtosis=largest_kurtosis(table, moments),
            trajectories=self.length * self.count,
            divergences=sum(
                int((x.energy_error > DIVERGENT).sum()) for x in self._transitions[-self.length :]
            ),
            funnel=self.coordinates.funnel,
        )

    def against_q(self, latest: Measurement) -> Measurement:
        """The last measurement, with the errors of q."""
        assert self._latest is not None
        if self._of_q is None:
            count = min(2 * math.ceil(max(latest.effective, self.count)), most_draws(self.q))
            self._of_q = chain_moments(self.columns(self.q.sample(count)[0])[None])
        return replace(latest, of_q=gap(self._of_q, self._latest, self.columns.sizes))

    def _wants_correlations(self) -> bool:
        return self.settings.steps > _FEW_STEPS or self.coordinates.size**2 < OVERHEAD // 8

    def _pass_cost(self, count: int) -> int:
        own = self.coordinates.cost(count) + _BOOKKEEPING * self.coordinates.size * count
        return self.coordinates.target.pass_cost(count) + own

    def _advance(self) -> Transition | None:
        last, discrete = None, {name: self.state.draws[name] for name in self._discrete}
        if self.coordinates.size:
            density = partial(self.coordinates.state, discrete=discrete)
            self.state, last = transition(density, self.state, self.settings)
            self._transitions.append(last)
            self._seen = [*self._seen, (self.state.points, self.state.gradient)][-self._memory :]
        if self.q.jumps:
            assert isinstance(self.coordinates, Whitening)
            draws, log_ratio = self.q.jump(self.state.draws)
            points = self.state.points if discrete else self.coordinates.points(draws)
            self._propose(points, {name: draws[name] for name in discrete}, log_ratio)
        if self.tail_mass is not None:
            old, new = self.state.points, wide_points(self.state.points)
            self._propose(new, {}, wide_log_prob(old) - wide_log_prob(new))
        return last

    def _propose(self, points: Tensor, discrete: Tensors, log_ratio: Tensor) -> None:
        proposal = self.coordinates.state(points, discrete)
        log_odds = proposal.values - self.state.values + log_ratio
        self.state = self.state.moved(torch.rand_like(log_odds).log() < log_odds, proposal)
