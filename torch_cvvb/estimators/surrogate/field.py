"""The gradient of a quadratic surrogate, b + H d, fitted by stochastic regression."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..composition import on_constants
from ..weights import control_weight
from .memory import State

__all__ = ["AffineField", "dense_sites"]

_DENSE = 512  # up to this many coordinates, every pair is linked
_BORDER = 32  # past it, this many are linked to all the others
_STALE = 100  # a coordinate restarts once its predictions' mean square is this times the truth's


def dense_sites(sizes: list[int], couples: list[bool]) -> list[bool]:
    """Chooses the sites that are linked to every coordinate: all, or else the smallest."""
    room = _DENSE if sum(sizes) <= _DENSE else _BORDER
    dense = [False] * len(sizes)
    for i in sorted(range(len(sizes)), key=sizes.__getitem__):
        if couples[i] and sizes[i] <= room:
            dense[i], room = True, room - sizes[i]
    return dense


class AffineField:
    """Predicts the gradient of the cost at each draw from its deviation d.

    H is a diagonal plus an arrowhead: the first ``border`` coordinates are linked to all, and the
    rest only to those. In a hierarchical model that is most of the Hessian, at a cost linear in the
    number of groups. The links of the first coordinates to the rest are not regressed, which would
    take more draws than there are coordinates, but follow from symmetry.

    The regression is normalised least mean squares. The covariance of d is known, so there is no
    matrix to estimate or solve, and old steps are forgotten at a steady rate.

    Arguments:
        state: What earlier steps learned; empty at first. :meth:`learn` updates it.
        centre: The mean of the unconstrained coordinates, of shape ``(problems, n)``.
        deviation: The deviations of the draws, of shape ``(num_draws, problems, n)``.
        border: The number of leading coordinates that are linked to all.

    Attributes:
        slope: H d for each draw.
        level: b at the present centre, shrunk towards zero where it has predicted badly.
        diagonal: The diagonal of H.
        links: The first ``border`` columns of H, apart from a diagonal that is learned faster.
    """

    @on_constants()
    def __init__(self, state: State, centre: Tensor, deviation: Tensor, border: int) -> None:
        if "level" not in state:
            names = "level", "agreement", "square", "trust", "fast", "diagonal"
            state.update(dict.fromkeys(names, torch.zeros_like(centre)), centre=centre.clone())
            state.update(links=centre.new_zeros(*centre.shape, border), draws=centre.new_zeros(()))
        self.state, self.border = state, border
        self.links, self.diagonal = state["links"], state["diagonal"]

        self._deviation, self._shift = deviation, centre - state["centre"]
        vectors = torch.cat([deviation, self._shift[None]])
        rows = vectors.transpose(0, 1)
        if border == rows.shape[-1]:
            products = torch.bmm(rows, self.links.mT)
        else:
            products = torch.bmm(rows[..., :border], self.links.mT)
            products[..., :border] += torch.bmm(rows[..., border:], self.links[:, border:])
        products = products.transpose(0, 1).addcmul_(state["fast"], vectors)
        self.slope, self._level = products[:-1], products[-1] + state["level"]
        self.level = state["trust"] * self._level

    def observe(self, target: Tensor) -> list[Tensor]:
        """The positions of the draws, the gradients met there, and those that were predicted."""
        return [self._deviation + self._shift, target, self._level + self.slope]

    @on_constants()
    def learn(
        self,
        observed: Tensor,
        variance: Tensor,
        whiten: Callable[[Tensor], Tensor] | None,
    ) -> None:
        """Moves b and H towards the gradients that were met.

        Arguments:
            observed: What :meth:`observe` gave for the draws since the last update, at least two,
                of shape ``(draws, problems, 3, n)``.
            variance: The variance of each deviation, of shape ``(problems, n)``.
            whiten: Solves the covariance of the deviations against its argument. Without it they
                are taken to be uncorrelated.
        """
        state, border, count = self.state, self.border, len(observed)
        means = observed.mean(0)
        centred = observed - means  # centring makes the fit of H independent of an error in b
        regressor, targets, predictions = centred.unbind(-2)
        _, mean_target, mean_prediction = means.unbind(-2)
        _, spread, predicted_spread = centred.square().mean(0).unbind(-2)
        level, fast, links = self._level, state["fast"], self.links

        # A coordinate whose predictions dwarf its gradients is better learned afresh.
        sound = (predicted_spread <= _STALE * spread) & (
            mean_prediction.square() <= _STALE * spread.addcmul(mean_target, mean_target)
        )
        sound = sound.to(level.dtype)
        level, fast, links = level * sound, fast * sound, links * sound[..., None]
        predictions, mean_prediction = predictions * sound, mean_prediction * sound
        miss = mean_target - mean_prediction

        seen = state["draws"]  # a tensor, so that a recording holds at every step
        # Rates for each draw: a running mean at first, and then a floor.
        fast_rate = (0.5 / (seen + (2 + count))).clamp_(min=0.3 / (8 + count))
        link_rate = (
            (seen + (border + 2 * count)).reciprocal_().clamp_(min=0.25 / (border + 2 * count))
        )

        scaled = regressor / variance
        jointly = (whiten(regressor) if whiten else scaled)[..., :border] * link_rate
        scaled = scaled * fast_rate
        leverage = (regressor[..., :border] * jointly).sum(-1, keepdim=True)
        leverage = leverage.addcmul(regressor, scaled)
        if count > len(self._deviation):  # draws from several steps may line up along q's drift
            leverage *= leverage.mean(0).mul_(count).clamp_(1, count)
        errors = (targets - predictions).div_(leverage.add_(1))  # so that it cannot overshoot

        state["fast"] = fast + (errors * scaled).sum(0)
        state["links"] = links.baddbmm_(errors.permute(1, 2, 0), jointly.transpose(0, 1))
        state["diagonal"] = state["fast"].clone()
        state["diagonal"][:, :border].add_(state["links"].diagonal(dim1=1, dim2=2))

        state["agreement"] = state["agreement"].lerp(level * (level + miss), 0.1)
        state["square"] = state["square"].lerp(level.square(), 0.1)
        state["trust"] = control_weight(state["agreement"], state["square"])
        state["level"] = level.addcmul(miss, 1 - seen.sign() / 2)  # all of the first miss
        state["centre"] = state["centre"] + self._shift
        state["draws"] = seen + count
