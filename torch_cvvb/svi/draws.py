"""The draws of one step: how many, what they give, and the same noise at other parameters."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from ..natgrad.curvature import Curvature
from ..natgrad.pullback import Atlas, flatten
from ..program.guide.prototype import Prototype, trace_guide
from ..program.guide.substitution import Substitutes
from ..program.guide.tracing import Program
from ..vmap.random_state import RandomState
from .grouping import Group, Grouping
from .moves import atlas_of
from .objective import INVALID, Gradient, ProgramObjective
from .rare_rows import has_rare_rows
from .regression import RegressedSites
from .sample_average import SampleAverageLoss, matched_sites
from .state import RunState

__all__ = ["StepDraws"]

# Python's overhead on an operation is worth about this many numbers, so draws up to it are free.
_FREE = 4000
_SEARCH_EFFORT = 20  # how many times that a search may spend, to regress afresh at every step
_MOST_DRAWS, _MOST_SEARCH_DRAWS = 8, 32  # in units of num_particles
_FIXED_DRAWS = 4  # the fewest for a curvature: with one pair, all scales would move as one
_MATCHED = 32  # draws, at which matching their variance leaves a kurtosis of 2.7
_FEW = 16  # draws, over which a loop costs no more than a rehearsal would save


class StepDraws:
    """Runs the program for one step. It changes no parameter.

    Arguments:
        objective: Gives losses and gradients.
        program: The model, the guide and this step's arguments.
        grouping: The grouping for the guide.
        prototype: A run of the guide with these arguments.
        state: A draft of the run's state, which is updated.
        num_particles: The fewest draws.

    Attributes:
        minibatch: Whether the data may differ from those of other steps.
        sites: The regressed sites, if there are any.
        design: Their noise.
        metric: The curvature that their means step by.
        count: The number of draws.
        weight: What multiplies a typical log density in the loss, which makes a nat worth that.
    """

    def __init__(
        self,
        objective: ProgramObjective,
        program: Program,
        grouping: Grouping,
        prototype: Prototype,
        state: RunState,
        num_particles: int,
    ) -> None:
        self.objective, self.program, self.state = objective, program, state
        self.grouping, self.prototype, self._least = grouping, prototype, num_particles
        state.arguments = state.arguments.after(program)
        self.minibatch = grouping.whole.partial or not state.arguments.same_data
        if state.rare_rows is None and objective.uses_svrg(program):
            state.rare_rows = has_rare_rows(objective, program, grouping.whole)
        if state.rare_rows:
            objective.stop_svrg(program)
        state.mapped &= grouping.maps
        if state.plated is None and not (state.mapped or grouping.groups) and prototype.noise:
            values = Substitutes({}, _matched(_FIXED_DRAWS, prototype.noise), prototype.subsamples)
            state.plated = objective.try_plate(program, values, _FIXED_DRAWS)
        objective.use_plate(bool(state.plated) and not grouping.groups)

        self.sites = self.sites_of(prototype)
        self.count, self.weight = self._count(), prototype.weight or 1.0
        if self.sites is not None:
            if state.layout != self.sites.layout:
                state.layout, state.curvature = self.sites.layout, Curvature()
            self.design = self.sites.q.design(self.count)
            self.count, self.weight = len(self.design.noise), self.sites.weight
        self.metric, self._noise = state.curvature, self._free_noise()
        self._random = RandomState(foreign=False)

    @property
    def free(self) -> tuple[Group, ...]:
        """The free parameters, unless the loss has noise that no random state fixes."""
        return () if self.state.repeats is False else self.grouping.free

    def gradient(self) -> Gradient:
        """Runs the particles. The loss in the result is the whole of it."""
        self._values, log_q = self._substitutes(self.sites)
        if self.count > _FEW:
            self.objective.rehearse(self.program, self._values)
        gradient = self.objective.gradient(self.program, self._values, self.count)
        return gradient._replace(loss=gradient.loss + log_q)

    def non_finite_sites(self) -> list[str]:
        """The sites at which that gradient failed."""
        with self._same_noise():
            return self.objective.non_finite_sites(self.program, self._values, self.count)

    def sound_here(self) -> bool:
        """Whether the gradient is finite where the parameters are now, with the same noise."""
        try:
            values, _ = self._substitutes(self.sites_of(self.retrace()))
            with self._same_noise(), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return self.objective.gradient(self.program, values, self.count).finite
        except INVALID:
            return False

    def retrace(self) -> Prototype:
        """Runs the guide where the parameters are now, on the same minibatch."""
        with self._same_noise():
            return trace_guide(self.program, self.prototype.subsamples)

    def losses(self, prototype: Prototype) -> Tensor:
        """Each particle's loss in nats, where the parameters are now and with the same noise."""
        values, log_q = self._substitutes(self.sites_of(prototype))
        with self._same_noise():
            return (self.objective.losses(self.program, values, self.count) + log_q) / self.weight

    def losses_at(self, draws: Tensor) -> Tensor:
        """The same less their log density, for any flat draws of the regressed sites."""
        assert self.sites is not None
        values = Substitutes(self.sites.by_site(draws), subsamples=self.prototype.subsamples)
        with self._same_noise():
            return self.objective.losses(self.program, values, len(draws)) / self.weight

    def sample_average(
        self, sites: RegressedSites | None, groups: Sequence[Group], doublings: int = 0
    ) -> SampleAverageLoss:
        """The loss on fresh noise, as a function of these sites and the groups' parameters."""
        count = 1
        if self.prototype.random:
            least = max(min(self._affordable(), _MOST_DRAWS * self._least), _FIXED_DRAWS)
            count = min(least << doublings, max(_MOST_SEARCH_DRAWS * self._least, least)) // 2 * 2
        leaves = self.grouping.leaves(*groups)
        return SampleAverageLoss(
            self.objective, self.program, self.prototype, sites, leaves, count, self.weight
        )

    def sites_of(self, prototype: Prototype) -> RegressedSites | None:
        """The regressed sites of a run."""
        return RegressedSites(self.grouping, prototype) if self.grouping.regressed else None

    def atlas(self, group: Group, prototype: Prototype) -> Atlas:
        """The charts of a group's sites in a run."""
        regressed = Atlas([], [])
        if group.regresses:
            sites = self.sites if prototype is self.prototype else self.sites_of(prototype)
            assert sites is not None
            regressed = sites.atlas(self.metric, None if self.state.searching else self.count // 2)
        return atlas_of(group, self.grouping, prototype, regressed)

    def values_of(self, *groups: Group) -> Tensor:
        """A flat copy of some groups' parameters, in float64."""
        leaves = self.grouping.leaves(*groups)
        return flatten([leaf.detach().to(torch.float64, copy=True) for leaf in leaves])

    def _affordable(self) -> int:
        """How many draws cost little more than one."""
        if self.state.plated:  # most of such a program's work is the same for all
            return _MOST_DRAWS * self._least
        return int(_FREE / max(self.grouping.whole.work, 1.0)) if self.state.mapped else 1

    def _count(self) -> int:
        least, free = self._least, self._affordable()
        if not self.prototype.random:
            return 1
        if not self.grouping.natural or self.state.failed:
            return least
        count = min(free, _MOST_DRAWS * least)
        if self.state.searching and self.sites is not None:
            wanted = 2 * Curvature.least_pairs(self.sites.q.dense)
            count = max(count, min(wanted, _SEARCH_EFFORT * free, _MOST_SEARCH_DRAWS * least))
        return max(count, least)

    def _free_noise(self) -> dict[str, Tensor]:
        """Matched noise for the Gaussian sites that only free parameters shape.

        That is slightly biased, so it needs many draws.
        """
        grouped = {site for group in self.grouping.groups for site in group.sites}
        sites = {name: x for name, x in self.prototype.noise.items() if name not in grouped}
        suits = self.free and sites and self.count >= _MATCHED and not self.count % 2
        return _matched(self.count, sites) if suits else {}

    def _substitutes(self, sites: RegressedSites | None) -> tuple[Substitutes, float]:
        """What replaces the guide's draws, and the mean of their log density."""
        values = Substitutes({}, self._noise, self.prototype.subsamples)
        if sites is None:
            return values, 0.0
        q, noise = sites.q, self.design.noise
        log_q = self.weight * float(q.log_prob(noise).mean())
        return values._replace(draws=sites.by_site(q.draws(noise))), log_q

    @contextmanager
    def _same_noise(self) -> Iterator[None]:
        now = RandomState(foreign=False)
        self._random.restore()
        try:
            yield
        finally:
            now.restore()


def _matched(count: int, sites: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return matched_sites(count, next(iter(sites.values())).new_empty(0), sites)[1]
