"""Applies the estimator that the user chose to every site that it can serve."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent

from ..distributions import NoFisherError
from ..estimators import Draws, Estimator, Pathwise, Simple
from ..estimators.plain import ScoreFunction
from ..estimators.surrogate import Memory, Push
from .controls import Choice, Controls, path_of
from .sites import ControlledSite

__all__ = ["ChosenControls"]


class ChosenControls(Controls):
    """One of :mod:`torch_cvvb.estimators`, for one step.

    A regression needs all the particles to be draws from one distribution. A site whose
    distribution depends on other draws gets the default estimator instead, with a warning.
    """

    def __init__(self, memory: Memory, prefix: str, estimator: Estimator) -> None:
        super().__init__(memory, prefix)
        self.estimator = estimator
        self.wants_slopes = self.warms_up = False
        self.by_score = not estimator.pathwise
        self.regresses = not isinstance(estimator, Simple | Pathwise)

    def pushes(
        self, sites: Sequence[ControlledSite], gradients: Mapping[int, Tensor]
    ) -> list[Push]:
        pushes: list[Push] = []
        passed_over = []
        for i, site in enumerate(sites):
            try:
                served = self._serve(site, gradients.get(i))
            except NoFisherError:
                served = None
            except ValueError as error:
                raise ValueError(f"At site '{site.name}': {error}") from error
            if served is None:
                passed_over.append(i)
            else:
                pushes += served
                self.choices[site.name] = Choice(type(self.estimator).__name__, key="")

        if passed_over:
            warnings.warn(
                f"{self.estimator} cannot serve the sites {[sites[i].name for i in passed_over]}, "
                "which have no Fisher matrix or differ between particles. They get the default.",
                stacklevel=1,
            )
        rest = {new: gradients[old] for new, old in enumerate(passed_over) if old in gradients}
        return pushes + super().pushes([sites[i] for i in passed_over], rest)

    def _serve(self, site: ControlledSite, gradient: Tensor | None) -> list[Push] | None:
        estimator, count = self.estimator, len(site.value)
        if estimator.pathwise and site.cost is not None:
            raise ValueError(
                f"{estimator} is pathwise, but the site is discrete or has no rsample. Leave the "
                "estimator to the default, or use a score-based one such as RegressionCV()."
            )
        if count < estimator.min_draws or (site.cost is None and not estimator.pathwise):
            return None

        if site.cost is not None:
            if isinstance(estimator, ScoreFunction):  # these ask nothing of the distribution
                assert site.log_prob is not None
                weights = estimator.weights(site.cost.movedim(0, -1)).movedim(-1, 0)
                return [Push(site.log_prob, weights * count)]
            q = _common_distribution(site, site.cost.dim() - 1)
            return q and [self._estimate(site, Draws(q, site.value, site.cost))]

        assert gradient is not None
        path = path_of(site)
        of_log_q = -site.factor * path.from_field(path.own_field())
        if isinstance(estimator, Pathwise):
            return [Push(site.value, of_log_q)]
        q = _common_distribution(site, 0)
        if q is None:
            return None
        draws = Draws(q, site.value, gradient.new_zeros(count), gradient + of_log_q)
        # The estimate stands in for the plain gradient, which has been sent back already.
        return [self._estimate(site, draws), Push(site.value, -gradient)]

    def _estimate(self, site: ControlledSite, draws: Draws) -> Push:
        """Runs a copy of the estimator that has this site's state, if it keeps one."""
        estimator = self.estimator
        if not estimator.state_dict():
            zeros = estimator(draws)
        else:
            key = f"{self.prefix}/{site.name}~{type(estimator).__name__}{list(draws.x.shape[1:])}"
            state = self.memory.draft(key, None, self.drafts)
            estimator = copy.deepcopy(estimator)
            if state:
                estimator.load_state_dict({k.replace(":", "."): v for k, v in state.items()})
            zeros = estimator(draws)
            state.update({k.replace(".", ":"): v for k, v in estimator.state_dict().items()})
        return Push(zeros, torch.full_like(zeros, len(draws.x)))


def _common_distribution(site: ControlledSite, batch_dims: int) -> Any:
    """The distribution that all the particles drew from, if there is one."""
    if not site.fixed:
        return None
    q = site.distribution
    if site.recipe is not None:
        # Particles that ran in a loop can differ in ways that no draw explains, as with dropout.
        if not all((value == value[:1]).all() for value in site.parameters.values()):
            return None
        parameters = {name: value[0] for name, value in site.parameters.items()}
        q = site.recipe.family(**parameters, validate_args=False)
    return q and Independent(q, len(q.batch_shape) - batch_dims, validate_args=False)
