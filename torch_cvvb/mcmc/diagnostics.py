"""Means and log sds with their Monte Carlo standard errors (MCSE), their gaps, ESS and R-hat."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

__all__ = [
    "Gap",
    "Moments",
    "between_share",
    "chain_moments",
    "gap",
    "largest_kurtosis",
    "largest_of",
    "r_hat",
    "weighted_gap",
    "weighted_moments",
]

# A quantity that mostly takes one value counts as having this share of its squared range as
# variance on top: no run could tell the sd of a rare event to within a quarter.
_ATOM_FLOOR = 0.03
_ATOM_ROWS = 64  # draws, which are enough to show such a value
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


def chain_moments(x: Tensor) -> Moments:
    """The moments of ``x``, of shape ``(draws, chains, columns)``, from independent chains.

    Their MCSE comes from the spread of the chains' own averages.
    """
    return Moments(
        *(torch.cat(parts, -1) for parts in zip(*map(_moments, _blocks(x)), strict=True))
    )


def largest_kurtosis(x: Tensor, moments: Moments) -> float:
    """That of the column of ``(S, columns)`` with the heaviest tails. A Gaussian's is 3."""
    blocks = list(_blocks(x))
    sizes = [block.size(1) for block in blocks]
    parts = zip(blocks, moments.mean.split(sizes), moments.sd.split(sizes), strict=True)
    found = [(block - mean).div_(sd).square_().square_().mean(0) for block, mean, sd in parts]
    return float(torch.cat(found).nan_to_num(0).max())


def weighted_moments(x: Tensor, weights: Tensor) -> Moments:
    """The self-normalised importance sampling estimates from ``(S, columns)``, with their MCSE."""
    parts = (_weighted_moments(block, weights) for block in _blocks(x))
    return Moments(*(torch.cat(each, -1) for each in zip(*parts, strict=True)))


def _weighted_moments(x: Tensor, weights: Tensor) -> Moments:
    mean, floor = weights @ x, _floor(x)
    squares = (x - mean).square_()
    variance = weights @ squares + floor
    squares.div_(variance)
    of_mean = weights**2 @ squares
    of_sd = weights**2 @ squares.add_(floor / variance - 1).square_() / 4
    return Moments(mean, variance.sqrt(), torch.stack([of_mean, of_sd]).sqrt(), floor)


def _blocks(x: Tensor) -> Iterator[Tensor]:
    return iter(x.split(math.ceil(_BLOCK / x.shape[:-1].numel()), -1))


def _moments(x: Tensor) -> Moments:
    means, floor = x.mean(0), _floor(x.flatten(0, 1))
    mean = means.mean(0)
    squares = (x - mean).square_().mean(0)
    variance = squares.mean(0) + floor
    averages = torch.stack([means / variance.sqrt(), squares / (2 * variance)])
    return Moments(mean, variance.sqrt(), (_variance(averages, 1) / x.size(1)).sqrt(), floor)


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
    parts = [_weighted_gap(block, weights) for block in _blocks(x)]
    errors, noise = (torch.cat(each, 1) for each in zip(*parts, strict=True))
    return _worst(errors, noise, sizes)


def _weighted_gap(x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    floor, x = _floor(x), x - weights[1] @ x
    shift, squares = weights[0] @ x, x.square()
    own, variance = weights @ squares + floor
    own = own - shift**2
    errors = torch.stack([shift / variance.sqrt(), 0.5 * (own / variance).log()])
    # To first order in the gap, a draw's influence is its score times the difference in weight.
    squares, change = squares.div_(variance), (weights[0] - weights[1]).square()
    of_mean, of_sd = change @ squares, change @ squares.add_(floor / variance - 1).square_() / 4
    return errors, torch.stack([of_mean, of_sd]).sqrt()


def between_share(x: Tensor, sizes: Sequence[int]) -> Tensor:
    """For each site, the share of its variance that lies between the chains and not within them.

    That is one over the ESS of a chain, and R̂² - 1 while it is small, as in nested R-hat
    (Margossian et al., arXiv:2110.13017). It is taken of x and of its distance from the mean, at
    the site's worst column. x is ``(draws, chains, columns)``.
    """
    parts = torch.cat([_between(block) for block in _blocks(x)], 1).split(list(sizes), 1)
    return torch.stack([_largest_variance(part, x.size(1)).max() for part in parts])


def r_hat(share: float, draws: int) -> float:
    """Gelman and Rubin's statistic, from :func:`between_share` and the draws in each chain."""
    return math.sqrt(max((draws - 1) / draws / max(1 - share, 1e-12), 1))


def _between(x: Tensor) -> Tensor:
    means = x.mean(0)
    distance = (x - means.mean(0)).abs_()
    distances = distance.mean(0)
    variance = distance.square_().mean((0, 1))
    total = torch.stack([variance, variance - distances.mean(0) ** 2]) + _floor(x.flatten(0, 1))
    return (_variance(torch.stack([means, distances]), 1) / total).nan_to_num(1.0).double()


def _variance(x: Tensor, dim: int) -> Tensor:
    """As ``x.var(dim)``, which is several times slower on any dimension but the last."""
    return (x - x.mean(dim, keepdim=True)).square().sum(dim) / (x.size(dim) - 1)


def _largest_variance(estimates: Tensor, freedom: int) -> Tensor:
    """The largest of some variances, less what taking the largest of their estimates adds."""
    multiplicity = (1 + largest_of(estimates.size(1)) / math.sqrt(2 * freedom)) ** 2
    return torch.maximum(estimates.mean(1), estimates.amax(1) / multiplicity)


def _worst(errors: Tensor, noise: Tensor, sizes: Sequence[int]) -> Gap:
    """Each site's largest errors, less what noise adds to the largest of many."""
    errors, noise = (t.nan_to_num(math.inf, math.inf, math.inf) for t in (errors, noise))
    worst, typical = [], []
    for own, spread in zip(errors.split(list(sizes), 1), noise.split(list(sizes), 1), strict=True):
        # A standard error is an estimate too, so none is believed to be under the site's usual.
        usual = spread.square().mean(1, keepdim=True)
        multiplicity = largest_of(own.size(1)) ** 2 * torch.maximum(spread.square(), usual)
        worst.append((own.square() - multiplicity).nan_to_num(math.inf, math.inf, 0).amax(1))
        typical.append(torch.maximum(usual[:, 0], spread.amax(1).square() / 4))
    return Gap(torch.stack(worst).clamp(min=0).sqrt(), torch.stack(typical).sqrt())


def _floor(x: Tensor) -> Tensor:
    """What to add to the variance of each column of ``(S, columns)``. It is never zero."""
    sample = x[torch.linspace(0, len(x) - 1, min(len(x), _ATOM_ROWS), device=x.device).long()]
    is_atom = (sample == sample[:2, None]).sum(1).amax(0) > 0.3 * len(sample)
    if not is_atom.any():
        return torch.full_like(x[0], torch.finfo(x.dtype).tiny ** 0.5)
    low, high = x.amin(0), x.amax(0)
    rounding = (torch.finfo(torch.float32).eps * high * (low == high)).square()
    return (
        is_atom * _ATOM_FLOOR * (high - low).square() + rounding + torch.finfo(x.dtype).tiny ** 0.5
    )
