"""Finds the posterior's modes: from a few starts if they agree, and from many if they do not."""

import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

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
from .loop import Loop, climb
from .starts import fresh_starts, from_data, mutations

__all__ = ["Landscape", "Mode", "ModeSearch"]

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
_NEAR = 4.0  # sds in every coordinate, within which a point is at a mode


class Mode(NamedTuple):
    """A local optimum of the ELBO.

    Attributes:
        elbo: Its ELBO, which is about the log of its mass.
        state: The state of q there.
        centre: Its unconstrained mean, as a draw of each continuous site.
        spread: Its marginal sds, likewise.
    """

    elbo: float
    state: State
    centre: Tensors
    spread: Tensors


@dataclass
class Landscape:
    """What a search has found.

    Attributes:
        modes: Those that may hold mass, best first.
        moved: Whether the best is another than the one that the search began at.
        concave: Whether the log density is so concave that no search was needed.
        rising: Whether better ones were still turning up when it ended.
    """

    modes: list[Mode] = field(default_factory=list)
    moved: bool = False
    concave: bool = False
    rising: bool = False

    def shares(self) -> list[float]:
        """How much of the mass each mode holds."""
        elbos = torch.tensor([mode.elbo for mode in self.modes], dtype=torch.float64)
        return elbos.softmax(0).tolist()


class ModeSearch:
    """Rounds of starts around a Gaussian q that is at a first optimum. q ends at the best one.

    Arguments:
        q: The approximation.
        elbo: Its ELBO.
        relabellings: Whether modes that differ only by an exchange of values count as different.
    """

    def __init__(self, q: Product, elbo: float, relabellings: bool = False) -> None:
        self.q, self.target, self.relabellings = q, q.target, relabellings
        self._first = self._mode(elbo)
        self.landscape = Landscape([self._first])
        self._climbs = self.target.differentiable and not q.factors.size
        self._spent, self._fitted = 0.0, False
        self._seen = [self._first]  # every optimum so far, however light
        self._rugged = False  # a fit has ended at another optimum, so unfinished climbs may too
        self._arrivals = 0
        self._roughness = 2 * math.sqrt(q.size)  # of a summit's ELBO, from two draws and a diagonal
        self._votes: list[bool] = []  # whether each start since the best was found ended elsewhere

    def run(self, thorough: bool = False) -> Landscape:
        """Stops as soon as the starts agree on the best mode, unless it is to be thorough."""
        if not thorough and self._seems_unimodal():
            self.landscape.concave = True
            return self.landscape
        count, idle = min(max(self.target.affordable(), _FEWEST), _MOST), 0
        agreed, improved = self._round(count, 0)
        while (thorough or not agreed) and idle < self._patience():
            if self._spent > (_RUGGED_BUDGET if self._rugged else _BUDGET):
                self.landscape.rising = self._rugged and idle < _MOST
                break
            count = min(2 * count, _MOST)
            agreed, improved = self._round(count, count)
            idle = 0 if improved else idle + count
        self._confirm()
        self.landscape.moved = self.landscape.modes[0] is not self._first
        if self._fitted:  # loading loses the momentum
            self.q.load(self.landscape.modes[0].state)
        return self.landscape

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
        best = self.landscape.modes[0]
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
        improved = self.landscape.modes[0].elbo > best.elbo + 1 + 0.01 * self.q.size
        self._votes = [] if improved else self._votes + strays
        self._arrivals *= not improved
        allowed = _DISSENT if len(self._votes) < _ENOUGH else _DISSENT_OF_ENOUGH
        return not improved and statistics.fmean(self._votes) <= allowed, improved

    def _confirm(self) -> None:
        """Fits the other modes for longer, in case they were only on their way to the best."""
        best, *others = self.landscape.modes
        self.landscape.modes = [best]
        for mode in others[:_MOST_MODES]:
            self.q.load(mode.state)
            loop = Loop(self.q)
            loop.run(_CONFIRMING_STEPS)
            if loop.elbo > -math.inf:
                self._record(self._mode(loop.elbo))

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
        near = whitening.standard_scores(points).abs().amax(1) < _NEAR
        near &= values - log_q < self.landscape.modes[0].elbo + _NEGLIGIBLE
        return points[finite_or_impossible(merit.where(~near, -_LAST)).topk(count).indices]

    def _climb(self, whitening: Whitening, starts: Tensor, fresh: int) -> Summits:
        record = self.landscape.modes[0].elbo - float(whitening.parts[0].gaussian.entropy())

        def known(points: Tensor, log_scales: Tensor, elbos: Tensor) -> Tensor:
            near = whitening.standard_scores(points).abs().amax(1) < _NEAR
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
            best, centre = self.landscape.modes[0], whitening.draws(found.points[i, None])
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
        q, modes = self.q, self.landscape.modes
        assert q.gaussian is not None
        self._fitted = True
        q.load(modes[0].state)
        scales = torch.full_like(point, _FRESH_SCALE) if scales is None else scales
        q.gaussian.load(whitening.parts[0].gaussian.shifted(point, scales).tensors())
        elbo = climb(q, _STEPS)
        self._spent += _STEPS * self.target.draw_cost() * (self.target.affordable(2) + q.size)
        if q.gaussian.layout.chained and elbo < modes[0].elbo - _NEGLIGIBLE:
            return False  # a series' scale is still creeping, so this is no sign of another optimum
        return elbo > -math.inf and self._record(self._mode(elbo))

    def _record(self, new: Mode) -> bool:
        """Adds a mode, or improves a known one. Says whether it is away from the best so far."""
        modes = self.landscape.modes
        self._seen.append(new)
        same = [mode for mode in modes if self._is_at(new.centre, mode)]
        if not same and abs(new.elbo - modes[0].elbo) < _NEGLIGIBLE:
            same = [] if self._barrier(modes[0], new) else modes[:1]
        elsewhere = not same or same[0] is not modes[0]
        self._rugged |= elsewhere
        if all(new.elbo > mode.elbo + 1 for mode in same):
            modes = [mode for mode in modes if not any(mode is other for other in same)] + [new]
            modes.sort(key=lambda mode: -mode.elbo)
            self.landscape.modes = [m for m in modes if m.elbo > modes[0].elbo - _NEGLIGIBLE]
        return elsewhere

    def _mode(self, elbo: float) -> Mode:
        assert self.q.gaussian is not None
        layout, gaussian = self.q.gaussian.layout, self.q.gaussian.q
        centre, spread = (layout.unpack(x[None]) for x in (gaussian.loc, gaussian.stddev()))
        return Mode(elbo, self.q.state, centre, spread)

    def _is_at(self, point: Tensors, mode: Mode) -> bool:
        far = ((point[n] - x).abs() > _NEAR * mode.spread[n] for n, x in mode.centre.items())
        moved = sum(int(mask.sum()) for mask in far)
        exchanged = moved >= 2 and not self.relabellings
        return not moved or (exchanged and self._is_relabelling(point, mode))

    def _is_relabelling(self, point: Tensors, mode: Mode) -> bool:
        """Whether the point has the mode's constrained values, in some other order."""
        rows = {
            name: torch.cat([point[name], x, x + mode.spread[name] * _signs(x)])
            for name, x in mode.centre.items()
        }
        parts = []
        for name, x in rows.items():
            site = self.target.sites[name]
            value = (x if site.transform is None else site.transform(x)).reshape(len(x), -1)
            # Relabelling two classes turns the share of one into that of the other.
            is_share = site.bounded and bool(((value >= 0) & (value <= 1)).all())
            parts += [value, 1 - value] if is_share else [value]
        table = torch.cat(parts, 1).double()
        ours, order = table[1].sort()
        room = _NEAR * (table[2:] - table[1]).square().mean(0).sqrt()[order]
        theirs = table[0].sort().values
        # Sorting can pair a value with a neighbour that is known more finely than it is.
        low, high = (ours - room).sort().values, (ours + room).sort().values
        return bool(((low <= theirs) & (theirs <= high)).all())


def _signs(like: Tensor) -> Tensor:
    return torch.randn(_SCREENING, *like.shape[1:], dtype=like.dtype, device=like.device).sign()
