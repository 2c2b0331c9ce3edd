"""Finds the posterior's modes: from a few starts if they agree, and from many if they do not."""

import math
import statistics
from collections.abc import Iterable

import torch
from torch import Tensor

from ...natgrad.multistart import Summits, climb_together
from ...program.model.density import finite_or_impossible
from ...program.model.runner import count_of
from ...program.model.sites import Tensors
from ..families.approximation import State, blend
from ..families.product import Product
from ..families.whitening import Whitening
from .concavity import slopes_agree
from .loop import Loop
from .optima import NEAR, Mode, Optima, is_at, is_relabelling, mode_of
from .starts import fresh_starts, from_data, mutations

__all__ = ["ModeSearch"]

_FEWEST, _MOST = 4, 32  # fresh starts in a round: at first by what a pass carries, then doubling
# They agree if no more than this share end at lower optima: of a few starts, and of enough to have
# found, 29 times in 30, a better mode that attracts one start in four.
_DISSENT, _DISSENT_OF_ENOUGH, _ENOUGH = 0.25, 0.5, 12
_SCREENING = 8  # candidates for each start: a density costs a small part of a climb
_MUTANTS = 24  # the same for changes of one entry, few of which are the change that is needed
# Scales in q's sds: of a fresh start, of a changed one, and of one that may be at q's own mode. An
# unused component is as wide as its prior, and must start far narrower to notice a cluster.
_FRESH_SCALE, _MUTANT_SCALE, _WIDENED = 0.1, 0.005, 0.05
_ITERATIONS = 80  # of a climb
# Full rounds' worth of starts that may find nothing better. It is twice that until this many fresh
# starts have come to the best mode, since a better one may be as hard to find.
_PATIENCE, _CONFIRMATIONS = 2, 3
# In the work of the chains' budget: while only one optimum is known, and once there are several.
_BUDGET, _RUGGED_BUDGET = 1_000_000_000, 6_000_000_000
_FITS, _STEPS = 3, 25  # summits of a round that get a short fit, and its length
_MOST_MODES, _CONFIRMING_STEPS = 11, 100  # besides the best: one for each of a mixture's components
_NEGLIGIBLE = 8.0  # nats below the best: even a rough ELBO that low is of a mode that holds no mass
_MISFIT = 1.0  # the variance of the log weights, about twice q's KL divergence, of a poor Gaussian
_LAST = 1e300  # ranks a candidate after all that have a density


class ModeSearch:
    """Rounds of starts around a Gaussian q that is at a first optimum. q ends at the best one.

    Arguments:
        q: The approximation.
        elbo: Its ELBO.
        relabellings: Whether modes that differ only by an exchange of values count as different.
    """

    def __init__(self, q: Product, elbo: float, relabellings: bool = False) -> None:
        self.q, self.target, self.relabellings = q, q.target, relabellings
        self._first = mode_of(q, elbo)
        self.optima = Optima([self._first])
        self._climbs = self.target.differentiable and not q.factors.size
        self._spent, self._fitted = 0.0, False
        self._seen = [self._first]  # every optimum so far, however light
        self._rugged = False  # a fit has ended at another optimum, so unfinished climbs may too
        self._arrivals = 0
        self._roughness = 2 * math.sqrt(q.size)  # of a summit's ELBO, from two draws and a diagonal
        self._votes: list[bool] = []  # whether each start since the best was found ended elsewhere

    def run(self, thorough: bool = False, given: Iterable[State] = ()) -> Optima:
        """Stops as soon as the starts agree on the best mode, unless it is to be thorough.

        The ``given`` states of q are tried first.
        """
        for state in given:
            if not any(self._is_at(self._load(state).centre, mode) for mode in self._seen):
                self._fit_on()
        if self._fitted:
            self.q.load(self.optima.modes[0].state)
        if not (thorough or self._rugged) and self._seems_unimodal():
            self.optima.concave, self.optima.moved = True, self._fitted
            return self.optima
        count, idle = min(max(self.target.affordable(), _FEWEST), _MOST), 0
        agreed, improved = self._round(count, 0)
        while (thorough or not agreed) and idle < self._patience():
            if self._spent > (_RUGGED_BUDGET if self._rugged else _BUDGET):
                self.optima.unfinished = self._rugged and idle < _MOST
                break
            count = min(2 * count, _MOST)
            agreed, improved = self._round(count, count)
            idle = 0 if improved else idle + count
        self._confirm()
        self.optima.moved = self.optima.modes[0] is not self._first
        if self._fitted:  # loading loses the momentum
            self.q.load(self.optima.modes[0].state)
        return self.optima

    def _patience(self) -> int:
        return _PATIENCE * _MOST * (1 if self._arrivals >= _CONFIRMATIONS else 2)

    def _seems_unimodal(self) -> bool:
        """Whether one pass shows that climbing is needless.

        Merged clusters of a few rows bend the density too little for that pass to see. They do
        make it far from Gaussian, and on so few rows a climb is cheap.
        """
        if not self._climbs:
            return False
        if self.target.affordable() >= _FEWEST:
            draws, log_q = self.q.sample(_SCREENING * _FEWEST)
            if not (self.target.log_density(draws) - log_q).var() < _MISFIT:
                return False
        return slopes_agree(self.q.whitening())

    def _round(self, fresh: int, mutated: int) -> tuple[bool, bool]:
        """Whether the starts agreed on the best mode, and whether they found a better one."""
        best = self.optima.modes[0]
        if self._fitted:
            self.q.load(best.state)
        whitening = self.q.whitening()
        starts = self._farthest(whitening, fresh_starts(self.target, _SCREENING * fresh), fresh)
        if mutated:
            candidates = mutations(best.centre, from_data(self.target, _MUTANTS * mutated))
            rows = self._heights(candidates).topk(mutated).indices
            starts = torch.cat([starts, whitening.points(candidates)[rows]])
        if self._climbs:
            strays = self._fit_summits(whitening, self._climb(whitening, starts, fresh), fresh)
        else:
            chosen = starts[[*range(_FITS), *range(fresh, fresh + min(mutated, _FITS))]]
            strays = [self._fit(whitening, start, None) for start in chosen]
        improved = self.optima.modes[0].elbo > best.elbo + 1 + 0.01 * self.q.size
        self._votes = [] if improved else self._votes + strays
        self._arrivals *= not improved
        allowed = _DISSENT if len(self._votes) < _ENOUGH else _DISSENT_OF_ENOUGH
        return not improved and statistics.fmean(self._votes) <= allowed, improved

    def _confirm(self) -> None:
        """Fits the other modes for longer, in case they were only on their way to the best."""
        best, *others = self.optima.modes
        self.optima.modes = [best]
        for mode in others[:_MOST_MODES]:
            self.q.load(mode.state)
            loop = Loop(self.q)
            loop.run(_CONFIRMING_STEPS)
            if loop.elbo > -math.inf:
                self._record(mode_of(self.q, loop.elbo))

    def _barrier(self, one: Mode, other: Mode) -> bool:
        """Whether the ELBO is much lower somewhere between two modes than at either."""
        elbos = []
        for weight in (0.3, 0.5, 0.8):  # uneven, since evenly spaced modes are common
            self.q.load(blend(one.state, other.state, weight))
            draws, log_q = self.q.sample(_SCREENING)
            elbos.append(finite_or_impossible(self.target.log_density(draws) - log_q).mean())
        return bool(min(elbos) < min(one.elbo, other.elbo) - 2 - 0.05 * self.q.size)

    def _heights(self, candidates: Tensors) -> Tensor:
        count = count_of(candidates)
        self._spent += self.target.draw_cost() * count / 2
        draws = candidates | self.q.factors.draw(count)
        return finite_or_impossible(self.target.log_density(draws))

    def _farthest(self, whitening: Whitening, candidates: Tensors, count: int) -> Tensor:
        """Of the candidates that q does not explain, those that would widen it most, as points."""
        values = self._heights(candidates)
        points = whitening.points(candidates)
        merit = values + (whitening.size + 2) * points.norm(dim=1).log()
        log_q = (whitening.size - points.square().sum(1)) / 2 - whitening.parts[
            0
        ].gaussian.entropy()
        near = whitening.standard_scores(points).abs().amax(1) < NEAR
        near &= values - log_q < self.optima.modes[0].elbo + _NEGLIGIBLE
        return points[finite_or_impossible(merit.where(~near, -_LAST)).topk(count).indices]

    def _climb(self, whitening: Whitening, starts: Tensor, fresh: int) -> Summits:
        record = self.optima.modes[0].elbo - float(whitening.parts[0].gaussian.entropy())

        def known(points: Tensor, log_scales: Tensor, elbos: Tensor) -> Tensor:
            near = whitening.standard_scores(points).abs().amax(1) < NEAR
            widened = log_scales.amin(1) > math.log(_WIDENED)
            return near & widened & (elbos < record + self._roughness)

        scales = starts.new_full((len(starts),), _MUTANT_SCALE)
        scales[:fresh] = _FRESH_SCALE
        found = climb_together(whitening.evaluate, starts, scales, _ITERATIONS, known, record)
        overhead = self.target.affordable() * found.passes
        self._spent += self.target.draw_cost() * (found.draws + overhead)
        return found

    def _fit_summits(self, whitening: Whitening, found: Summits, fresh: int) -> list[bool]:
        """Fits q at the heaviest new summits. Says which fresh starts ended at another optimum."""
        elbos = found.elbos + whitening.parts[0].gaussian.entropy()
        home, ended, fits = found.arrived.tolist(), found.ended.tolist(), 0
        # If most starts end elsewhere, a fit must show whether that is more than their two draws.
        doubt = sum(home[:fresh]) < _DISSENT_OF_ENOUGH * fresh
        for i in elbos.argsort(descending=True).tolist():
            if home[i] or elbos[i] == -math.inf:
                continue
            best, centre = self.optima.modes[0], whitening.draws(found.points[i, None])
            # A narrow peak may stand within the width of a mode that is known.
            peers = [mode for mode in self._seen if elbos[i] < mode.elbo + self._roughness]
            light = float(elbos[i]) < best.elbo - _NEGLIGIBLE - self._roughness
            light = light and not (doubt and ended[i] and not self._rugged)
            if any(mode is best for mode in peers) and self._is_at(centre, best):
                home[i] = True
            elif not (light or fits >= _FITS or any(self._is_at(centre, mode) for mode in peers)):
                home[i] = not self._fit(whitening, found.points[i], found.scales[i])
                fits += _FITS - 1 if home[i] else 1  # if two come back, the next will too
        self._arrivals += sum(home[:fresh])
        return [not home[i] and (self._rugged or (ended[i] and not fits)) for i in range(fresh)]

    def _fit(self, whitening: Whitening, point: Tensor, scales: Tensor | None) -> bool:
        """A short fit from a start. Says whether it ended away from the best mode."""
        q, modes = self.q, self.optima.modes
        assert q.gaussian is not None
        self._fitted = True
        q.load(modes[0].state)
        scales = torch.full_like(point, _FRESH_SCALE) if scales is None else scales
        q.gaussian.load(whitening.parts[0].gaussian.shifted(point, scales).tensors())
        return self._fit_on()

    def _load(self, state: State) -> Mode:
        self._fitted = True
        self.q.load(state)
        return mode_of(self.q, -math.inf)

    def _fit_on(self) -> bool:
        """A short fit from where q is. Says whether it ended away from the best mode."""
        loop = Loop(self.q)
        loop.level_off(_STEPS)
        self._spent += _STEPS * self.target.draw_cost() * (self.target.affordable(2) + self.q.size)
        if not loop.level and loop.elbo < self.optima.modes[0].elbo - _NEGLIGIBLE:
            return False  # it is still on its way, so it is no sign of another optimum
        return loop.elbo > -math.inf and self._record(mode_of(self.q, loop.elbo))

    def _record(self, new: Mode) -> bool:
        """Adds a mode, or improves a known one. Says whether it is away from the best so far."""
        modes = self.optima.modes
        self._seen.append(new)
        same = [mode for mode in modes if self._is_at(new.centre, mode)]
        # With no barrier between them, the lower is only a fit that had stopped on its way.
        if not same and new.elbo > modes[0].elbo - _NEGLIGIBLE:
            same = [] if self._barrier(modes[0], new) else modes[:1]
        elsewhere = not same or same[0] is not modes[0]
        self._rugged |= elsewhere
        if all(new.elbo > mode.elbo + 1 for mode in same):
            modes = [mode for mode in modes if not any(mode is other for other in same)] + [new]
            modes.sort(key=lambda mode: -mode.elbo)
            self.optima.modes = [m for m in modes if m.elbo > modes[0].elbo - _NEGLIGIBLE]
        return elsewhere

    def _is_at(self, point: Tensors, mode: Mode) -> bool:
        if is_at(point, mode):
            return True
        return not self.relabellings and is_relabelling(self.target, point, mode)
