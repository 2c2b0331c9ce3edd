"""Runs chains from q in stages, and measures q against each."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...mcmc.diagnostics import Gap, Moments, chain_moments, gap, largest_of, slowness
from ...mcmc.hmc import HMC
from ...program.model.rescaling import original_draws
from ...program.model.sites import Tensors
from ..families.approximation import Approximation
from ..families.whitening import Whitening
from .columns import Columns
from .funnels import Pilot
from .tail_mass import unseen, wide_log_prob, wide_points

__all__ = ["Sampler", "Stage"]

_FEWEST_CHAINS, _MOST_CHAINS = 8, 256  # enough for a standard error; enough for 0.03 sd
_MOST_DRAWS = 8192  # that a stage keeps
_MOST_NUMBERS = 8_000_000  # likewise, for a large model
_FEWEST_KEPT = 8  # of each chain: fewer could not show that it has forgotten its start
_FEWEST_DRAWS = _FEWEST_CHAINS * _FEWEST_KEPT
_NUMBERS_OF_GAUSSIAN = 500_000  # in the draws that measure a Gaussian q
# Chains that are still making their way into a tail move about as far again as they did since the
# last stage. In the first there is only their start to go by, which is further back.
_STILL_TO_COME = 1 / 3
_SURE = 2.5  # standard errors, the least that a bound allows for


@dataclass(frozen=True)
class Stage:
    """What one stage of the chains has shown.

    Attributes:
        names: The sites, in the order of the tensors' rows.
        logged: Those whose errors are of their logarithms.
        draws: What it kept, in the form that q draws.
        of_q: The errors of q.
        of_draws: Those of ``draws``.
        precision: A bound on all of those.
        slowness: One over the effective number of draws in a chain, for each latent site.
        drift: How far the moments may still move, going by how far they have.
        effective: The effective number of ``draws``, at the slowest site.
        funnel: A site at which the posterior is a funnel, if there is one.
    """

    names: list[str]
    logged: list[str]
    draws: Tensors
    of_q: Gap
    of_draws: Gap
    precision: float
    slowness: dict[str, float]
    drift: float
    effective: float
    funnel: str | None


class Sampler:
    """Chains in a pilot's whitening.

    Each trajectory is followed by a jump: one that q proposes, or a wide one if there are
    ``outskirts``: the variances that far mass is known to add, which the chains must then find.
    """

    def __init__(self, q: Approximation, pilot: Pilot, outskirts: Tensor | None) -> None:
        self.outskirts = outskirts
        self.whitening = pilot.whitening()
        self.q, self.pilot, self.columns = q, pilot, Columns(q)
        wanted = min(max(q.target.affordable(4), _FEWEST_CHAINS), _MOST_CHAINS)
        self.count = 2 ** int(math.log2(wanted))
        draws = self.whitening.unconstrained(pilot.q.sample(self.count)[0])
        self.discrete = {n: x for n, x in draws.items() if n not in self.whitening.names}
        self.chains = HMC(
            lambda points: self.whitening.evaluate(points, self.discrete),
            self.whitening.points(draws),
        )
        self._last: Moments | None = None
        self._of_q: Moments | None = None

    def work(self, trajectories: int) -> float:
        """What this many more trajectories would cost."""
        passes = (
            (self.chains.leaps if self.whitening.size else 0)
            + self.q.jumps
            + (self.outskirts is not None)
        )
        return trajectories * passes * self.q.target.pass_cost(self.count)

    def advance(self) -> None:
        """Moves every chain once."""
        if self.whitening.size:
            self.chains.advance()
        if self.q.jumps:
            self._jump()
        if self.outskirts is not None:
            old, new = self.chains.points, wide_points(self.chains.points)
            self._propose(new, {}, wide_log_prob(old) - wide_log_prob(new))

    def run(self, trajectories: int, tick: Callable[[], None]) -> Stage:
        """Runs a stage, and learns from it for the next."""
        room = min(_MOST_DRAWS, _MOST_NUMBERS // self.q.size) // self.count
        every = math.ceil(trajectories / max(room, _FEWEST_KEPT))
        chains, kept = self.chains, []
        for done in range(1, trajectories + 1):
            self.advance()
            tick()
            if done % every == 0:
                kept.append((chains.points, chains.gradient, self.discrete))
        points, gradient = torch.cat([x[0] for x in kept]), torch.cat([x[1] for x in kept])
        discrete = {name: torch.cat([state[2][name] for state in kept]) for name in self.discrete}
        stage = self._measure(points, gradient, discrete)
        if self.whitening.size:
            chains.adapt(points, max(stage.effective, self.count))
        return stage

    def _jump(self) -> None:
        chains, whitening = self.chains, self.whitening
        draws, log_ratio = self.q.jump(whitening.draws(chains.points) | self.discrete)
        discrete = {name: draws[name] for name in self.discrete}
        points = chains.points if discrete else whitening.points(draws)
        self._propose(points, discrete, log_ratio)

    def _propose(self, points: Tensor, discrete: Tensors, log_ratio: Tensor) -> None:
        chains = self.chains
        values, gradient = self.whitening.evaluate(points, discrete)
        accepted = torch.rand_like(values).log() < values - chains.values + log_ratio
        chains.move(accepted[:, None], points, values, gradient)
        self.discrete = {
            name: torch.where(accepted.view(-1, *[1] * (x.dim() - 1)), x, self.discrete[name])
            for name, x in discrete.items()
        }

    def _moments_of_q(self) -> Moments:
        """A Gaussian knows the moments of its own scores, so a few of its draws will do."""
        if self._of_q is None:
            q, controls = self.q, None
            room = _NUMBERS_OF_GAUSSIAN if q.is_gaussian else _MOST_NUMBERS
            draws, _ = q.sample(min(max(room // q.size, _FEWEST_DRAWS), _MOST_DRAWS // 2))
            table = self.columns(draws)
            if q.is_gaussian:
                whitening = q.whitening()
                scores = whitening.standard_scores(whitening.points(draws))
                controls = self._aligned(whitening, scores, scores.square() - 1)[:, None]
            self._of_q = chain_moments(table[None], controls)
        return self._of_q

    def _moments_at_start(self) -> Moments:
        pilot = self.pilot.q
        draws = original_draws(pilot.target, pilot.sample(max(self.count, _FEWEST_DRAWS))[0])
        return chain_moments(self.columns(draws)[None])

    def _aligned(self, whitening: Whitening, *controls: Tensor) -> Tensor:
        return torch.stack([self.columns.aligned(whitening.by_site(c)) for c in controls])

    def _measure(self, points: Tensor, gradient: Tensor, discrete: Tensors) -> Stage:
        whitening, columns = self.whitening, self.columns
        draws = (
            original_draws(self.pilot.q.target, whitening.as_drawn(whitening.draws(points)))
            | discrete
        )
        scores = whitening.standard_scores(points)
        if columns.log_heavy_tails(table := columns(draws)):
            table, self._last, self._of_q = columns(draws), None, None
        x = self._by_chain(table)
        plain = truth = chain_moments(x)
        if whitening.size and self.q.target.differentiable:
            # Stein's identities, E[∇ log p] = 0 and E[u ∇ log p] = -1, along each coordinate.
            slopes = whitening.standard_scores(gradient)
            truth = chain_moments(
                x, self._by_chain(self._aligned(whitening, slopes, scores * slopes + 1))
            )

        free = {n: x.reshape(len(x), -1) for n, x in (whitening.by_site(scores) | discrete).items()}
        flat = torch.cat([part.double() for part in free.values()], 1)
        slow = slowness(self._by_chain(flat), [part.size(1) for part in free.values()])
        moved = gap(self._last or self._moments_at_start(), plain, columns.sizes)
        drift = (moved.errors - moved.noise).nan_to_num(0).clamp(min=0)
        drift, self._last = drift * (1 if self._last else _STILL_TO_COME), plain
        missing = 0.0 if self.outskirts is None else unseen(self.q, self.outskirts, draws)
        drift[:, 1].clamp_(min=missing)
        exact = truth._replace(noise=torch.zeros_like(truth.noise))
        seen, noise = gap(plain, exact, columns.sizes)
        luck = noise.new_tensor([[max(largest_of(size), 1)] for size in columns.sizes])
        return Stage(
            names=columns.names,
            logged=list(columns.logged),
            draws=draws,
            of_q=gap(self._moments_of_q(), truth, columns.sizes),
            of_draws=Gap(torch.maximum(seen, luck * noise) + drift, noise),
            precision=max(
                float(noise.max()) * max(largest_of(2 * sum(columns.sizes)), _SURE), missing
            ),
            slowness=dict(zip(free, slow.tolist(), strict=True)),
            drift=float(drift.max()),
            effective=min(self.count / max(float(slow.max()), 1e-9), len(points)),
            funnel=_funnel(free, gradient) or next(iter(self.pilot.sites), None),
        )

    def _by_chain(self, x: Tensor) -> Tensor:
        return x.unflatten(-2, (-1, self.count))


def _funnel(scores: Tensors, gradient: Tensor) -> str | None:
    """The site with a coordinate that explains over a quarter of the gradient's log size."""
    if not gradient.numel():
        return None
    size = gradient.square().mean(1).clamp(min=1e-30).log()
    size = (size - size.mean()) / size.std()
    fits = {
        name: float((size.to(x) @ x / (len(x) * x.std(0))).nan_to_num(0, 0, 0).abs().max())
        for name, x in scores.items()
        if x.is_floating_point()
    }
    name = max(fits, key=fits.__getitem__)
    return name if fits[name] > 0.5 else None
