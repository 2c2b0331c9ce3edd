"""Chooses each site's estimator, and asks it for its part of the gradient."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ..estimators import DisARM
from ..estimators.surrogate import (
    Memory,
    Path,
    Push,
    State,
    baselined,
    pathwise_controls,
    score_gradient,
)
from ..estimators.unit_estimator import UnitEstimator
from ..estimators.units import UNITS
from .gating import Schedule, schedule_key
from .sites import ControlledSite
from .units import disarm_push, rebar_push

__all__ = ["Choice", "Controls", "path_of"]


class Choice(NamedTuple):
    """The estimator that a site got, and where in the memory its moments are, if it has any."""

    estimator: str
    key: str | None = None
    position: int | None = None


class Controls:
    """The default estimators, for one step.

    Arguments:
        memory: What earlier steps learned. It is only read.
        prefix: Keeps this program's states apart from those of others.
        period: How many steps the pathwise surrogates learn from at once.
        schedule: When the surrogates are switched off. Without one they never are.
        units: The estimator that was chosen for the Bernoulli and one-hot sites.

    Attributes:
        drafts: The states after this step, to be committed if it went well.
        choices: What each site got.
        wants_gradients: Whether :meth:`pushes` has to wait for the gradients at the draws.
        wants_slopes: Whether the gradient of the cost at discrete draws is of use.
        warms_up: Whether a first step with few particles is to learn from some more.
        by_score: Whether the score is to be used even where there is a reparameterised sampler.
        regresses: Whether the particles of every site are compared with each other.
    """

    warms_up = True
    by_score = regresses = False

    def __init__(
        self,
        memory: Memory,
        prefix: str,
        period: int = 1,
        schedule: Schedule | None = None,
        units: UnitEstimator | None = None,
    ) -> None:
        self.memory, self.prefix, self.period = memory, prefix, period
        self.drafts: dict[str, State] = {}
        self.choices: dict[str, Choice] = {}
        self.schedule, self.units = schedule, units
        self.wants_gradients = schedule is None or not schedule.is_off
        self.wants_slopes = self.wants_gradients and units is None

    def pushes(
        self, sites: Sequence[ControlledSite], gradients: Mapping[int, Tensor]
    ) -> list[Push]:
        """The sites' part of the gradient, summed over the particles.

        Arguments:
            sites: The sites.
            gradients: By position of the site, the gradient of the other terms at its draws.
        """
        others = [site.name for site in sites if site.cost is not None and not site.is_served]
        if self.units is not None and others:
            pairs = ", or whose distribution may differ between particles"
            warnings.warn(
                f"{self.units} cannot serve the sites {others}, which are not Bernoulli or "
                f"OneHotCategorical{pairs * isinstance(self.units, DisARM)}. They get the default.",
                stacklevel=1,
            )
        schedule = self.schedule
        if schedule is not None and schedule.is_off:
            pushes = [
                self._served(site) if site.is_served else self._without_surrogate(site, schedule)
                for site in sites
            ]
        else:
            pushes = self._with_surrogates(sites, gradients)
        if schedule is not None and schedule.left:
            later = (
                schedule.decision(sites, self._moments) if schedule.is_due else schedule.ticked()
            )
            self.drafts[schedule_key(self.prefix)] = later.state()
        return pushes

    def _served(self, site: ControlledSite) -> Push:
        self.choices[site.name] = Choice(type(self.units).__name__, "")
        if isinstance(self.units, DisARM):
            return disarm_push(site)
        key = f"{self.prefix}/{_label(site)}~Rebar"
        return rebar_push(site, key, lambda name, like: self.memory.draft(name, like, self.drafts))

    def _moments(self, site: ControlledSite) -> Tensor | None:
        """The moments of a site's controls after this step, if it has any."""
        _, key, position = self.choices[site.name]
        moments = self.drafts.get(key or "", {}).get("moments")
        return moments if moments is None or position is None else moments[0, position]

    def _without_surrogate(self, site: ControlledSite, schedule: Schedule) -> Push:
        if site.cost is not None:
            return self._baselined(site, site.cost, remembers=len(site.cost) == 1)
        path, by_path = path_of(site), schedule.takes_path(site)
        self.choices[site.name] = Choice("Pathwise", "" if by_path else None)
        if by_path:
            return Push(site.value, path.from_field(path.own_field()) * -site.factor)
        shape = site.value.shape[:1] + (1,) * (site.value.dim() - 1)
        return path.entropy(site.value.new_full(shape, -1) * site.factor)

    def _with_surrogates(
        self, sites: Sequence[ControlledSite], gradients: Mapping[int, Tensor]
    ) -> list[Push]:
        pushes: list[Push] = []
        spanned = []
        for i, site in enumerate(sites):
            if site.is_served:
                pushes.append(self._served(site))
                continue
            if site.cost is not None:
                pushes.append(self._score(site, site.cost, gradients.get(i)))
                continue
            path = path_of(site)
            if path.joins and site.fixed and not site.subsampled:
                spanned.append((site, path, gradients[i]))
            else:
                pushes += self._pathwise([(site, path, gradients[i])], quadratic=False)
        return pushes + (self._pathwise(spanned, quadratic=True) if spanned else [])

    def _pathwise(
        self, group: list[tuple[ControlledSite, Path, Tensor]], quadratic: bool
    ) -> list[Push]:
        sites, paths, gradients = zip(*group, strict=True)
        labels = [_label(site) + f"[{site.value[0].numel()}]" * quadratic for site in sites]
        key = f"{self.prefix}/{'+'.join(labels)}"
        state = self.memory.draft(key, max(gradients, key=Tensor.element_size), self.drafts)
        for position, site in enumerate(sites):
            name = "QuadraticCV" if quadratic else "Pathwise"
            self.choices[site.name] = Choice(name, key, position)
        factors = [site.factor for site in sites]
        return pathwise_controls(
            paths, gradients, factors, state, quadratic=quadratic, period=self.period
        )

    def _score(self, site: ControlledSite, cost: Tensor, gradients: Tensor | None) -> Push:
        if site.recipe is None or site.recipe.statistics is None:
            return self._baselined(site, cost, remembers=True)

        cost = cost.reshape(len(cost), -1)
        entries, key = cost.shape[1], self._key(site, cost.shape[1])
        statistics = site.recipe.statistics(
            site.value, site.parameters, site.recipe.family, entries
        )
        key += "x".join(map(str, statistics.score.shape[2:]))
        shared, local = self._states(key, entries, statistics.score)
        factor = site.factor
        if isinstance(factor, Tensor):
            factor = factor.expand(site.value.shape).reshape(*statistics.score.shape[:3], -1)[
                ..., :1
            ]
        aligned = not site.subsampled
        push = score_gradient(statistics, cost, factor, gradients, shared, local, aligned=aligned)
        self.choices[site.name] = Choice(
            "QuadraticCV" if "hessian" in shared else "RegressionCV", key
        )
        return push

    def _baselined(self, site: ControlledSite, cost: Tensor, remembers: bool) -> Push:
        """The score function with a baseline, which needs a memory only for a lone particle."""
        assert site.log_prob is not None
        if not remembers:
            self.choices[site.name] = Choice("Covariance", "")
            weights = (cost - cost.mean(0)) * (len(cost) / (len(cost) - 1))
            if site.fixed and site.recipe is not None and site.recipe.family in UNITS:
                # The weights add up to zero, so the draws can stand in for their scores.
                weights = weights[(..., *[None] * (site.value.dim() - cost.dim()))]
                return Push(site.parameters["logits"], weights * site.value)
            return Push(site.log_prob, weights)
        cost = cost.reshape(len(cost), -1)
        key = self._key(site, cost.shape[1])
        shared, local = self._states(key, cost.shape[1], cost)
        self.choices[site.name] = Choice("Covariance", key)
        return Push(site.log_prob, baselined(cost, shared, local).view(site.log_prob.shape))

    def _key(self, site: ControlledSite, entries: int) -> str:
        return f"{self.prefix}/{_label(site)}({site.value[0].numel() // entries})"

    def _states(self, key: str, entries: int, like: Tensor) -> tuple[State, State]:
        """The state that a site's entries share, and that of each entry."""
        draft = self.memory.draft
        return draft(key, like, self.drafts), draft(f"{key}[{entries}]", like, self.drafts)


def path_of(site: ControlledSite) -> Path:
    """A reparameterised site's draws, as the pathwise surrogate takes them."""
    assert site.recipe is not None and site.recipe.path is not None
    return site.recipe.path(site.value, site.parameters, site.recipe.family)


def _label(site: ControlledSite) -> str:
    return f"{site.name}~{site.recipe.family.__name__}" if site.recipe else site.name
