"""Finds the posterior's modes: from a few starts if they agree, and from many if they do not."""

import math
import statistics
from collections.abc import Iterable

import torch
from torch import Tensor

from ...natgrad.multistart import Ascents, optimize_starts
from ...program.model.density import finite_or_impossible
from ...program.model.runner import count_of
from ...program.model.sites import Tensors
from ..families.approximation import State, blend
from ..families.mixture import MOST_COMPONENTS
from ..families.product import Product
from ..families.whitening import Whitening
from .concavity import slopes_agree
from .loop import Loop
from .optima import NEAR, Mode, Optima, is_at, is_relabelling, mode_of
from .starts import fresh_starts, from_data, perturbed_starts

__all__ = ["ModeSearch"]

_FEWEST, _MOST = 4, 32  # fresh starts in a round: at first as many as are cheap, then doubling
# The search ends if at most this share of the starts end at lower optima. The larger share applies
# from _ENOUGH starts on, which find a mode that attracts one start in four 29 times in 30.
_ELSEWHERE, _ELSEWHERE_OF_ENOUGH, _ENOUGH = 0.25, 0.5, 12
_SCREENING = 8  # candidates for each start, since a density costs far less than an optimisation
_PERTURBATIONS = 24  # the same for perturbed starts, few of which change the entry that needs it
# Initial sds, as shares of q's, of a fresh start and of a perturbed one. A parameter that the data
# do not inform at this mode is as wide as its prior, and must start far narrower to find a peak.
_FRESH_SCALE, _PERTURBED_SCALE = 0.1, 0.005
_WIDENED = 0.05  # a start that is near q's mean and still narrower than this may be at another mode
_ITERATIONS = 80  # of L-BFGS, for each start
# It ends after this many full rounds without a better mode. That is doubled until this many fresh
# starts have reached the best mode, since a better one may be as hard to find.
_PATIENCE, _CONFIRMATIONS = 2, 3
# Limits on its work, in the units of `OVERHEAD`: while one optimum is known, and once several are.
_BUDGET, _MULTIMODAL_BUDGET = 1_000_000_000, 6_000_000_000
_FITS, _STEPS = 3, 25  # optima of a round at which q itself is fitted, and the steps of each fit
_CONFIRMING_STEPS = 100  # of a longer fit at each other mode, once the search has ended
_NEGLIGIBLE = 8.0  # nats below the best ELBO, at which a mode holds no mass even if that is rough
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
        self._smooth = self.target.differentiable and not q.factors.size
        self._spent, self._fitted = 0.0, False
        self._seen = [self._first]  # every optimum so far, however little mass it has
        self._multimodal = False  # whether a fit of q has ended at another optimum
        self._arrivals = 0
        self._elbo_noise = 2 * math.sqrt(q.size)  # of a start's, which has two draws
        self._elsewhere: list[bool] = []  # of each start since the best was found

    def run(self, thorough: bool = False, given: Iterable[State] = ()) -> Optima:
        """Stops as soon as the starts agree on the best mode, unless it is to be thorough.

        The ``given`` states of q are tried first.
        """
        for state in given:
            if not any(self._is_at(self._load(state).centre, mode) for mode in self._seen):
                self._fit_on()
        if self._fitted:
            self.q.load(self.optima.modes[0].state)
        if not (thorough or self._multimodal) and self._seems_unimodal():
            self.optima.concave, self.optima.moved = True, self._fitted
            return self.optima
        count, idle = min(max(self.target.affordable(), _FEWEST), _MOST), 0
        agreed, improved = self._round(count, 0)
        while (thorough or not agreed) and idle < self._patience():
            if self._spent > (_MULTIMODAL_BUDGET if self._multimodal else _BUDGET):
                self.optima.unfinished = self._multimodal and idle < _MOST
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
        """Whether one pass through the model shows that no search is needed.

        With few rows, a second mode may break concavity too little for that pass to detect. So
        where draws are cheap, the log weights must also show that the posterior is near Gaussian.
        """
        if not self._smooth:
            return False
        if self.target.affordable() >= _FEWEST:
            draws, log_q = self.q.sample(_SCREENING * _FEWEST)
            if not (self.target.log_density(draws) - log_q).var() < _MISFIT:
                return False
        return slopes_agree(self.q.whitening())

    def _round(self, fresh: int, perturbed: int) -> tuple[bool, bool]:
        """Whether the starts agreed on the best mode, and whether they found a better one."""
        best = self.optima.modes[0]
        if self._fitted:
            self.q.load(best.state)
        whitening = self.q.whitening()
        starts = self._farthest(whitening, fresh_starts(self.target, _SCREENING * fresh), fresh)
        if perturbed:
            candidates = perturbed_starts(
                best.centre, from_data(self.target, _PERTURBATIONS * perturbed)
            )
            rows = self._log_densities(candidates).topk(perturbed).indices
            starts = torch.cat([starts, whitening.points(candidates)[rows]])
        if self._smooth:
            elsewhere = self._fit_optima(whitening, self._optimize(whitening, starts, fresh), fresh)
        else:
            chosen = starts[[*range(_FITS), *range(fresh, fresh + min(perturbed, _FITS))]]
            elsewhere = [self._fit(whitening, start, None) for start in chosen]
        improved = self.optima.modes[0].elbo > best.elbo + 1 + 0.01 * self.q.size
        self._elsewhere = [] if improved else self._elsewhere + elsewhere
        self._arrivals *= not improved
        allowed = _ELSEWHERE if len(self._elsewhere) < _ENOUGH else _ELSEWHERE_OF_ENOUGH
        return not improved and statistics.fmean(self._elsewhere) <= allowed, improved

    def _confirm(self) -> None:
        """Fits the other modes for longer, in case they were only on their way to the best."""
        best, *others = self.optima.modes
        self.optima.modes = [best]
        for mode in others[: MOST_COMPONENTS - 1]:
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

    def _log_densities(self, candidates: Tensors) -> Tensor:
        count = count_of(candidates)
        self._spent += self.target.draw_cost() * count / 2
        draws = candidates | self.q.factors.draw(count)
        return finite_or_impossible(self.target.log_density(draws))

    def _farthest(self, whitening: Whitening, candidates: Tensors, count: int) -> Tensor:
        """Of the candidates that q does not explain, those that would widen it most, as points."""
        values = self._log_densities(candidates)
        points = whitening.points(candidates)
        merit = values + (whitening.size + 2) * points.norm(dim=1).log()
        entropy = whitening.parts[0].gaussian.entropy()
        log_q = (whitening.size - points.square().sum(1)) / 2 - entropy
        near = whitening.standard_scores(points).abs().amax(1) < NEAR
        near &= values - log_q < self.optima.modes[0].elbo + _NEGLIGIBLE
        return points[finite_or_impossible(merit.where(~near, -_LAST)).topk(count).indices]

    def _optimize(self, whitening: Whitening, starts: Tensor, fresh: int) -> Ascents:
        record = self.optima.modes[0].elbo - float(whitening.parts[0].gaussian.entropy())

        def known(points: Tensor, log_scales: Tensor, elbos: Tensor) -> Tensor:
            near = whitening.standard_scores(points).abs().amax(1) < NEAR
            widened = log_scales.amin(1) > math.log(_WIDENED)
            return near & widened & (elbos < record + self._elbo_noise)

        scales = starts.new_full((len(starts),), _PERTURBED_SCALE)
        scales[:fresh] = _FRESH_SCALE
        found = optimize_starts(whitening.evaluate, starts, scales, _ITERATIONS, known, record)
        overhead = self.target.affordable() * found.passes
        self._spent += self.target.draw_cost() * (found.draws + overhead)
        return found

    def _fit_optima(self, whitening: Whitening, found: Ascents, fresh: int) -> list[bool]:
        """Fits q at the new optima of highest ELBO. Says which fresh starts missed the best."""
        elbos = found.elbos + whitening.parts[0].gaussian.entropy()
        returned, ended, fits = found.arrived.tolist(), found.ended.tolist(), 0
        # If most starts end elsewhere, a fit of q must show whether their two draws misled them.
        doubt = sum(returned[:fresh]) < _ELSEWHERE_OF_ENOUGH * fresh
        for i in elbos.argsort(descending=True).tolist():
            if returned[i] or elbos[i] == -math.inf:
                continue
            best, centre = self.optima.modes[0], whitening.draws(found.points[i, None])
            # A narrow peak may stand within the width of a mode that is known.
            peers = [mode for mode in self._seen if elbos[i] < mode.elbo + self._elbo_noise]
            light = float(elbos[i]) < best.elbo - _NEGLIGIBLE - self._elbo_noise
            light = light and not (doubt and ended[i] and not self._multimodal)
            if any(mode is best for mode in peers) and self._is_at(centre, best):
                returned[i] = True
            elif not (light or fits >= _FITS or any(self._is_at(centre, mode) for mode in peers)):
                returned[i] = not self._fit(whitening, found.points[i], found.scales[i])
                fits += _FITS - 1 if returned[i] else 1  # two that return to the best end the round
        self._arrivals += sum(returned[:fresh])
        return [
            not returned[i] and (self._multimodal or (ended[i] and not fits)) for i in range(fresh)
        ]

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
            return False  # it has not converged, so it is no evidence of another optimum
        return loop.elbo > -math.inf and self._record(mode_of(self.q, loop.elbo))

    def _record(self, new: Mode) -> bool:
        """Adds a mode, or improves a known one. Says whether it is away from the best so far."""
        modes = self.optima.modes
        self._seen.append(new)
        same = [mode for mode in modes if self._is_at(new.centre, mode)]
        # With no dip in the ELBO between them, the lower is an unconverged fit of the same mode.
        if not same and new.elbo > modes[0].elbo - _NEGLIGIBLE:
            same = [] if self._barrier(modes[0], new) else modes[:1]
        elsewhere = not same or same[0] is not modes[0]
        self._multimodal |= elsewhere
        if all(new.elbo > mode.elbo + 1 for mode in same):
            modes = [mode for mode in modes if not any(mode is other for other in same)] + [new]
            modes.sort(key=lambda mode: -mode.elbo)
            self.optima.modes = [m for m in modes if m.elbo > modes[0].elbo - _NEGLIGIBLE]
        return elsewhere

    def _is_at(self, point: Tensors, mode: Mode) -> bool:
        if is_at(point, mode):
            return True
        return not self.relabellings and is_relabelling(self.target, point, mode)
