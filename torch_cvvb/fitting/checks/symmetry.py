"""Finds a rotation or a change of sign that leaves the density as it is, and moves q's draws.

Such a posterior has a mean of zero at the sites that the symmetry acts on, so draws with another
mean cover only a part of it. The loadings of a factor model are the usual case.
"""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Tensors

__all__ = ["Symmetry", "broken_symmetry"]

_MOST_SITES, _PROBES = 6, 4  # the sites furthest from zero are tried, at a few draws
_OFF_CENTRE = 0.5  # sds from zero, at which a mean of the draws is clearly not zero
_LONGEST_AXIS = 32  # of the factors that a rotation mixes
_UNCHANGED = 0.01  # nats, beyond rounding


class Symmetry(NamedTuple):
    """``kind`` is "rotation" or "change of sign"."""

    kind: str
    sites: list[str]


def broken_symmetry(target: Density, draws: Tensors) -> Symmetry | None:
    """Tries each real site that is off centre, and each pair of them, in one pass."""
    distances = {
        name: float((x.mean(0) / x.std(0)).abs().nan_to_num(0).max())
        for name, x in draws.items()
        if target.sites[name].transform is None and not target.sites[name].discrete
    }
    names = sorted(distances, key=distances.__getitem__, reverse=True)[:_MOST_SITES]
    names = [name for name in target.sites if name in names and distances[name] > _OFF_CENTRE]
    if not names:
        return None
    probes = {name: x[:_PROBES] for name, x in draws.items()}
    turns = [
        (name, size, _rotated(probes[name], dim))
        for name in names
        for dim, size in enumerate(probes[name].shape)
        if dim and 2 <= size <= _LONGEST_AXIS
    ]
    trials = [("rotation", {name: x}) for name, _, x in turns]
    trials += [
        ("rotation", {one[0]: one[2], other[0]: other[2]})
        for one, other in itertools.combinations(turns, 2)
        if one[0] != other[0] and one[1] == other[1]
    ]
    groups = [*itertools.combinations(names, 1), *itertools.combinations(names, 2), names]
    trials += [("change of sign", {name: -probes[name] for name in group}) for group in groups]
    rows = [probes, *(probes | changes for _, changes in trials)]
    values = target.log_density({name: torch.cat([row[name] for row in rows]) for name in probes})
    first, others = values[:_PROBES], values[_PROBES:].view(len(trials), -1)
    same = ((others - first).abs() < _UNCHANGED + 8 * target.precision * first.abs()).all(1)
    found = (
        Symmetry(kind, list(x)) for (kind, x), s in zip(trials, same.tolist(), strict=True) if s
    )
    return next(found, None)


def _rotated(x: Tensor, dim: int) -> Tensor:
    """Turns the first two entries along a dimension by 53 degrees, and moves them to the end."""
    first, second, rest = x.tensor_split([1, 2], dim)
    return torch.cat([rest, 0.6 * first - 0.8 * second, 0.8 * first + 0.6 * second], dim)
