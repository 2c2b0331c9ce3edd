"""Means and log standard deviations with their standard errors, and the gap between two sets."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = ["Gap", "Moments", "chain_moments", "gap", "largest_of", "slowness", "weighted_gap"]

# A quantity that mostly takes one value counts as having this share of its squared range as
# variance on top: no run could tell the sd of a rare event to within a quarter.
_ATOM_FLOOR = 0.03
_BLOCK = 100_000  # numbers of a table at a time, so that the temporaries stay in the cache


class Moments(NamedTuple):
    """Each column's mean and sd, and ``(2, columns)`` standard errors: in sds, and of log sd.

    ``floor`` is the part of each variance that was added for a rare event.
    """

    mean: Tensor
    sd: Tensor
    noise: Tensor
    floor: Tensor


class Gap(NamedTuple):
    """For each site ``(sites, 2)``: its worst errors, and the standard errors of measuring them."""

    errors: Tensor
    noise: Tensor


def largest_of(count: int) -> float:
    """About how many standard errors the largest of this many errors has."""
    return math.sqrt(2 * math.log(count))


def chain_moments(x: Tensor, controls: Tensor | None = None) -> Moments:
    """The moments of ``x``, of shape ``(draws, chains, columns)``, from independent chains.

    The standard errors come from the spread of the chains' own averages. ``controls`` has two
    quantities of mean zero for each entry of x, on dimension 0, which are regressed out.
    """
    blocks = [_blocks(x, x)] + ([] if controls is None else [_blocks(controls, x)])
    return Moments(*(torch.cat(parts, -1) for parts in zip(*map(_moments, *blocks), strict=True)))


def _blocks(x: Tensor, table: Tensor) -> Iterator[Tensor]:
    width = math.ceil(_BLOCK / table.shape[:-1].numel())
    return (block.contiguous() for block in x.split(width, -1))


def _moments(x: Tensor, controls: Tensor | None = None) -> Moments:
    mean = x.mean((0, 1))
    deviation = x - mean
    floor = _floor(x.flatten(0, 1))
    sd = (deviation.square().mean((0, 1)) + floor).sqrt()
    scores = deviation / sd
    powers = torch.stack([scores, scores.square() + floor / sd**2])
    if controls is not None:
        powers = _regressed(powers, controls)
    averages = powers.mean(1)
    shift, square = averages.mean(1)
    noise = (_variance(averages, 1) / x.size(1)).sqrt() * x.new_tensor([[1.0], [0.5]])
    return Moments(mean + shift * sd, sd * (square - shift**2).clamp(min=1e-2).sqrt(), noise, floor)


def gap(found: Moments, truth: Moments, sizes: Sequence[int]) -> Gap:
    """How far ``found`` is from ``truth``, for sites of these many columns."""
    floor = found.floor.maximum(truth.floor)  # one of them may never have seen the rare event
    sd, true_sd = ((each.sd.square() + (floor - each.floor)).sqrt() for each in (found, truth))
    ratio = sd / true_sd
    errors = torch.stack([(found.mean - truth.mean) / true_sd, ratio.log()])
    own = found.noise * torch.stack([ratio, torch.ones_like(ratio)])
    return _worst(errors, torch.hypot(own, truth.noise), sizes)


def weighted_gap(x: Tensor, weights: Tensor, sizes: Sequence[int]) -> Gap:
    """The gap between the moments of draws ``(S, columns)`` under two ``(2, S)`` sets of weights.

    The second set is the truth. They share the draws, so most of the noise cancels.
    """
    means, floor = weights @ x, _floor(x)
    deviations = x - means[:, None]
    variances = (weights[..., None] * deviations.square()).sum(1, keepdim=True) + floor
    sd = variances[1, 0].sqrt()
    errors = torch.stack([(means[0] - means[1]) / sd, 0.5 * (variances[0] / variances[1])[0].log()])
    influence = torch.stack([deviations / sd, 0.5 * ((deviations**2 + floor) / variances - 1)])
    noise = (influence * weights[..., None]).diff(dim=1)[:, 0].norm(dim=1)
    return _worst(errors, noise, sizes)


def slowness(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """For each site, the share of its variance that lies between the chains and not within them.

    That is one over the effective number of draws in a chain, as in nested R-hat (Margossian et
    al., arXiv:2110.13017). It is taken of x and of its distance from the mean, at the worst column.
    """
    parts = torch.cat([_between(block) for block in _blocks(x, x)], 1).split(list(sizes), 1)
    return torch.stack([_largest_variance(part, x.size(1)).max() for part in parts])


def _between(x: Tensor) -> Tensor:
    deviation = x - x.mean((0, 1))
    both = torch.stack([deviation, deviation.abs()])
    total = _variance(both.flatten(1, 2), 1) + _floor(x.flatten(0, 1))
    return (_variance(both.mean(1), 1) / total).nan_to_num(1.0)


def _variance(x: Tensor, dim: int) -> Tensor:
    """As ``x.var(dim)``, which is several times slower on any dimension but the last."""
    return (x - x.mean(dim, keepdim=True)).square().sum(dim) / (x.size(dim) - 1)


def _largest_variance(estimates: Tensor, freedom: int) -> Tensor:
    """The largest of some variances, less what taking the largest of their estimates adds."""
    luck = (1 + largest_of(estimates.size(1)) / math.sqrt(2 * freedom)) ** 2
    return torch.maximum(estimates.mean(1), estimates.amax(1) / luck)


def _worst(errors: Tensor, noise: Tensor, sizes: Sequence[int]) -> Gap:
    """Each site's largest errors, less what noise adds to the largest of many."""
    errors, noise = (t.nan_to_num(math.inf, math.inf, math.inf) for t in (errors, noise))
    worst, typical = [], []
    for own, spread in zip(errors.split(list(sizes), 1), noise.split(list(sizes), 1), strict=True):
        # A standard error is an estimate too, so none is believed to be under the site's usual.
        usual = spread.square().mean(1, keepdim=True)
        luck = largest_of(own.size(1)) ** 2 * torch.maximum(spread.square(), usual)
        worst.append((own.square() - luck).nan_to_num(math.inf, math.inf, 0).amax(1))
        typical.append(torch.maximum(usual[:, 0], spread.amax(1).square() / 4))
    return Gap(torch.stack(worst).clamp(min=0).sqrt(), torch.stack(typical).sqrt())


def _floor(x: Tensor) -> Tensor:
    """What to add to the variance of each column of ``(S, columns)``. It is never zero."""
    low, high = x.amin(0), x.amax(0)
    is_atom = (x == x[:2, None]).sum(1).amax(0) > 0.3 * len(x)
    rounding = (torch.finfo(torch.float32).eps * high * (low == high)).square() + 1e-200
    return is_atom * _ATOM_FLOOR * (high - low).square() + rounding


def _regressed(targets: Tensor, controls: Tensor) -> Tensor:
    """Each target less its regression on the two controls, column by column."""
    first, second = controls - controls.mean((1, 2), keepdim=True)

    def slope(y: Tensor, x: Tensor) -> Tensor:
        products = (y * x).mean((-3, -2), keepdim=True)
        return (products / x.square().mean((0, 1))).nan_to_num(0, 0, 0)

    shared = slope(second, first)  # Gram and Schmidt
    targets = targets - slope(targets, first) * controls[0]
    return targets - slope(targets, second - shared * first) * (controls[1] - shared * controls[0])
