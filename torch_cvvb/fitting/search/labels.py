"""Looks for mass at values of the summed-out sites that q does not reach.

An inclusion indicator is the usual case. Given 1, its coefficient has a narrow posterior, and given
0 it keeps its prior, so neither draws nor gradients lead from one to the other. But a fit with the
site held at a value has an ELBO of about ``log p(data, value)``, which gives that value's posterior
probability.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.labels import probabilities
from ...program.model.sites import Site, Tensors
from ..families.approximation import State
from ..families.mixture import MOST_MODES
from ..families.product import Product
from .loop import pilot_run
from .optima import NEAR, Mode, Optima, is_at, is_relabelling, mode_of

__all__ = ["LabelSearch"]

_FEW_VALUES = 8  # of a site that chooses between models. One with more is a count or a position.
_FEW_ENTRIES = 8  # of a plate, beyond which they label rows of data, none of which decides much
_FEW_SITES = 16  # that depend on each other, beyond which they are the states of a series
_FIRST_TRIES, _MOST_FITS = 16, 128  # until a value is found that q misses, and in all
_BUDGET = 2_000_000_000  # of work, in the units of `OVERHEAD`
_STEPS, _DRAWS = 25, 256  # of a fit, and to find its probabilities
# A value is missed if its probability is this many times q's estimate, and at least this share.
_RATIO, _SHARE = 1.5, 0.01
_REACHED = 0.05  # a value that q gives this much is visited by the chains, which then measure it
_CERTAIN = 0.99  # a probability that gains a hundredth of a nat from summing over the other values
# Nats below a set's ELBO: such a value is not tried again in subsets with less mass.
_HOPELESS = 10.0


class _Event(NamedTuple):
    """That one entry of a site has one value."""

    site: str
    value: int
    entry: int


@dataclass
class _Cell:
    """A set of values of the sites, with the fit that is confined to it.

    Attributes:
        allowed: For each site ``(values, entries)``: whether that value is in the set.
        mode: The fit.
        probabilities: Those of each value under the fit, likewise.
        untried: The events that may yet split the set.
        hopeless: Those that have been found to hold no mass, here or in a heavier set.
    """

    allowed: Tensors
    mode: Mode
    probabilities: Tensors
    untried: list[_Event]
    hopeless: set[_Event] = field(default_factory=set)


class LabelSearch:
    """Holds summed-out sites at their other values, one entry at a time, and fits the rest.

    Arguments:
        q: A Gaussian at a first optimum.
    """

    def __init__(self, q: Product) -> None:
        self.q, summed = q, q.target.structure.summed
        self.sites = {name: site for name, site in summed.items() if _may_decide(q.target, site)}
        self._fits, self._work, self._all_reached = 0, 0, True

    def starts(self, best: Mode) -> Iterator[State]:
        """Fits at evenly spaced values of each site that has many, such as a change point."""
        for name, site in self.sites.items():
            if (count := len(site.options)) > _FEW_VALUES and site.batch_shape.numel() == 1:
                for i in range(_FEW_VALUES):
                    event = _Event(name, (2 * i + 1) * count // (2 * _FEW_VALUES), 0)
                    allowed = _with(self._all(), event)
                    if self._affordable() and (mode := self._fit(best, allowed, narrow=True)):
                        yield mode.state

    def split(self, optima: Optima, load: Callable[[State], None]) -> None:
        """Splits the best mode's mass between values that it reaches and those that it misses.

        The heaviest set of values is always split next, as in Occam's window (Madigan and Raftery,
        1994). If any value was missed, each set becomes a mode, and q is loaded with the heaviest.
        """
        best, names = optima.modes[0], list(self.sites)
        if all(len(site.options) > _FEW_VALUES for site in self.sites.values()):
            return
        cells = [self._cell(best, self._all())]
        first = cells[0].untried
        stride = math.ceil(len(first) / _FIRST_TRIES) or 1
        first[:] = [event for offset in range(stride) for event in first[offset::stride]]
        limit = self._fits + _FIRST_TRIES
        while (cell := _next(cells)) and len(cells) < MOST_MODES and self._affordable():
            if len(cells) == 1 and self._fits >= limit:
                break
            event = cell.untried.pop(0)
            if event not in cell.hopeless and (new := self._try(cell, event, _log_mass(cells))):
                cells.append(new)
        unfinished = _next(cells) is not None
        if len(cells) == 1 or (unfinished and self._all_reached):
            return
        optima.unfinished |= unfinished
        cells.sort(key=lambda cell: -cell.mode.elbo)
        shares = [math.exp(cell.mode.elbo - _log_mass(cells)) for cell in cells]
        optima.probabilities = {
            name: torch.stack(
                [s * c.probabilities[name] for s, c in zip(shares, cells, strict=True)]
            ).sum(0)
            for name in names
        }
        modes = [cell.mode for cell in (cells[:1] if optima.unfinished else cells)]
        others = [old for old in optima.modes[1:] if not any(is_at(old.centre, m) for m in modes)]
        optima.modes = sorted(modes + others, key=lambda mode: -mode.elbo)
        optima.moved, optima.concave = True, False
        load(optima.modes[0].state)

    def _try(self, cell: _Cell, event: _Event, log_mass: float) -> _Cell | None:
        """If the cell's fit misses the event, takes that out of the cell, as a new one."""
        allowed = _with(cell.allowed, event)
        # With every other entry held at its likeliest value too, the density has no further modes.
        likeliest = {name: x == x.amax(0) for name, x in cell.probabilities.items()}
        mode = self._fit(cell.mode, _with(likeliest, event), narrow=True)
        if mode and any(x.amax(0).min() < _CERTAIN for x in cell.probabilities.values()):
            mode = max(mode, self._fit(mode, allowed) or mode, key=lambda mode: mode.elbo)
        if mode is None or mode.elbo < cell.mode.elbo - _HOPELESS:
            cell.hopeless.add(event)
            return None
        if mode.elbo < log_mass + math.log(_SHARE):
            return None
        given = float(cell.probabilities[event.site][event.value, event.entry])
        if given and mode.elbo - cell.mode.elbo < math.log(_RATIO * given):
            return None
        if abs(mode.elbo - cell.mode.elbo) < 1 and self._relabels(mode, cell.mode):
            return None
        self._all_reached &= given > _REACHED or _overlap(mode, cell.mode)
        lighter = mode.elbo < cell.mode.elbo + 1
        rest = cell.allowed[event.site].clone()
        rest[event.value, event.entry] = False
        cell.allowed = cell.allowed | {event.site: rest}
        without = cell.mode._replace(elbo=cell.mode.elbo + math.log1p(-given))
        cell.mode = self._fit(cell.mode, cell.allowed) or without
        cell.probabilities = self._cell(cell.mode, cell.allowed).probabilities
        new = self._cell(mode, allowed)
        new.hopeless = set(cell.hopeless if lighter else ())
        return new

    def _relabels(self, one: Mode, other: Mode) -> bool:
        pairs = (one.centre, other), (other.centre, one)
        return all(not is_at(*pair) and is_relabelling(self.q.target, *pair) for pair in pairs)

    def _cell(self, mode: Mode, allowed: Tensors) -> _Cell:
        held = self._held(mode, allowed)
        count = min(max(held.target.affordable(2), _FIRST_TRIES), _DRAWS)
        draws = held.sample(count)[0]
        found = probabilities(held.target, list(self.sites), held.target.with_allowed(draws))
        means = {name: x.nanmean(0) for name, x in found.items()}
        untried = [
            _Event(name, value, entry)
            for name, x in means.items()
            if len(x) <= _FEW_VALUES
            for value, entry in ((x <= 0.5) & allowed[name]).nonzero().tolist()
        ]
        return _Cell(allowed, mode, means, untried)

    def _fit(self, start: Mode, allowed: Tensors, narrow: bool = False) -> Mode | None:
        """A ``narrow`` start is no wider than a fit's first, as an unused site's prior may be."""
        held, sites = self._held(start, allowed), self.q.target.sites
        assert held.gaussian is not None
        layout, gaussian = held.gaussian.layout, held.gaussian.q
        if narrow:
            widest = layout.pack([sites[name].spread[None] for name in layout.names])[0]
            stretch = (widest / gaussian.stddev()).clamp(max=1)
            held.gaussian.load(gaussian.shifted(0 * stretch, stretch).tensors())
        elbo = pilot_run(held, _STEPS)
        self._fits += narrow
        self._work += _STEPS * held.target.pass_cost(gaussian.least_draws()) // 2
        mode = mode_of(held, elbo)
        parameters = start.state[len(mode.state) :]
        return mode._replace(state=mode.state + parameters) if elbo > -math.inf else None

    def _held(self, mode: Mode, allowed: Tensors) -> Product:
        held = self.q.for_target(self.q.target.holding(allowed))
        held.set_tensors(mode.state[: len(held.tensors())])
        return held

    def _all(self) -> Tensors:
        return {
            name: site.start.new_ones(len(site.options), site.batch_shape.numel(), dtype=torch.bool)
            for name, site in self.sites.items()
        }

    def _affordable(self) -> bool:
        return self._fits < 2 or (self._fits < _MOST_FITS and self._work < _BUDGET)


def _may_decide(target: Density, site: Site) -> bool:
    """Whether one entry's value may switch a continuous site on or off."""
    structure, plates = target.structure, set(site.plates)
    if len(site.options) < 2 or plates.intersection(structure.subsampled.values()):
        return False
    if len(structure.summed) > _FEW_SITES and structure.summation.neighbours[site.name]:
        return False
    beside = any(
        plates <= set(other.plates) and not other.discrete for other in target.sites.values()
    )
    return beside or site.batch_shape.numel() <= _FEW_ENTRIES


def _with(allowed: Tensors, event: _Event) -> Tensors:
    """The part of a set in which the event holds."""
    own: Tensor = allowed[event.site].clone()
    own[:, event.entry] = torch.arange(len(own), device=own.device) == event.value
    return allowed | {event.site: own}


def _overlap(one: Mode, other: Mode) -> bool:
    """Whether two modes are so alike in place and width that a chain goes from one to the other."""
    ratios = (one.spread[name] / x for name, x in other.spread.items())
    alike = all(((ratio < NEAR) & (ratio > 1 / NEAR)).all() for ratio in ratios)
    return alike and (is_at(one.centre, other) or is_at(other.centre, one))


def _log_mass(cells: list[_Cell]) -> float:
    return float(torch.tensor([cell.mode.elbo for cell in cells], dtype=torch.float64).logsumexp(0))


def _next(cells: list[_Cell]) -> _Cell | None:
    """The set with the most mass that may still be split, if that mass is material."""
    least = _log_mass(cells) + math.log(_SHARE)
    open_cells = [cell for cell in cells if cell.untried and cell.mode.elbo > least]
    return max(open_cells, key=lambda cell: cell.mode.elbo, default=None)
