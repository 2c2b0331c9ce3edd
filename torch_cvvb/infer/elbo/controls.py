"""Chooses each site's estimator, and asks it for its part of the gradient."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ...estimators.surrogate import (
    Memory,
    Path,
    Push,
    State,
    baselined,
    pathwise_controls,
    score_gradient,
)
from .sites import Site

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

    Attributes:
        drafts: The states after this step, to be committed if it went well.
        choices: What each site got.
        wants_slopes: Whether the gradient of the cost at discrete draws is of use.
        practises: Whether a first step with few particles is to learn from some more.
        by_score: Whether the score is to be used even where there is a reparameterised sampler.
        regresses: Whether the particles of every site are compared with each other.
    """

    wants_slopes = practises = True
    by_score = regresses = False

    def __init__(self, memory: Memory, prefix: str, period: int = 1) -> None:
        self.memory, self.prefix, self.period = memory, prefix, period
        self.drafts: dict[str, State] = {}
        self.choices: dict[str, Choice] = {}

    def pushes(self, sites: Sequence[Site], gradients: Mapping[int, Tensor]) -> list[Push]:
        """The sites' part of the gradient, summed over the particles.

        Arguments:
            sites: The sites.
            gradients: By position of the site, the gradient of the other terms at its draws.
        """
        pushes: list[Push] = []
        spanned = []
        for i, site in enumerate(sites):
            if site.cost is not None:
                pushes.append(self._score(site, site.cost, gradients.get(i)))
                continue
            path = path_of(site)
            if path.joins and site.fixed and not site.subsampled:
                spanned.append((site, path, gradients[i]))
            else:
                pushes += self._pathwise([(site, path, gradients[i])], quadratic=False)
        return pushes + (self._pathwise(spanned, quadratic=True) if spanned else [])

    def _pathwise(self, group: list[tuple[Site, Path, Tensor]], quadratic: bool) -> list[Push]:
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

    def _score(self, site: Site, cost: Tensor, gradients: Tensor | None) -> Push:
        assert site.log_prob is not None
        cost = cost.reshape(len(cost), -1)
        entries = cost.shape[1]
        key = f"{self.prefix}/{_label(site)}({site.value[0].numel() // entries})"
        if site.recipe is None or site.recipe.statistics is None:
            shared, local = self._states(key, entries, cost)
            self.choices[site.name] = Choice("Covariance", key)
            return Push(site.log_prob, baselined(cost, shared, local).view(site.log_prob.shape))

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

    def _states(self, key: str, entries: int, like: Tensor) -> tuple[State, State]:
        """The state that a site's entries share, and that of each entry."""
        draft = self.memory.draft
        return draft(key, like, self.drafts), draft(f"{key}[{entries}]", like, self.drafts)


def path_of(site: Site) -> Path:
    """A reparameterised site's draws, as the pathwise surrogate takes them."""
    assert site.recipe is not None and site.recipe.path is not None
    return site.recipe.path(site.value, site.parameters, site.recipe.family)


def _label(site: Site) -> str:
    return f"{site.name}~{site.recipe.family.__name__}" if site.recipe else site.name
