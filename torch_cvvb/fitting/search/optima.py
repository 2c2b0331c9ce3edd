"""Local optima of the ELBO, and whether two of them are the same."""

from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ...program.model.density import Density
from ...program.model.sites import Tensors
from ..families.approximation import State
from ..families.product import Product

__all__ = ["NEAR", "Mode", "Optima", "is_at", "is_relabelling", "mode_of"]

NEAR = 4.0  # sds in every coordinate, within which a point is at a mode
_DRAWS = 8  # to carry a mode's sds over to the constrained values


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
class Optima:
    """What a search has found.

    Attributes:
        modes: Those that may hold mass, best first.
        moved: Whether q has been moved from where the search began.
        concave: Whether the log density is so concave that no search was needed.
        unfinished: Whether new ones that hold mass were still turning up when it ended.
        probabilities: If the modes differ in the values of summed-out sites, what they together
            give each value: ``(values, entries)`` for each site.
    """

    modes: list[Mode] = field(default_factory=list)
    moved: bool = False
    concave: bool = False
    unfinished: bool = False
    probabilities: Tensors = field(default_factory=dict)

    def shares(self) -> list[float]:
        """How much of the mass each mode holds."""
        elbos = torch.tensor([mode.elbo for mode in self.modes], dtype=torch.float64)
        return elbos.softmax(0).tolist()


def mode_of(q: Product, elbo: float) -> Mode:
    """The optimum that a Gaussian is at."""
    assert q.gaussian is not None
    layout, gaussian = q.gaussian.layout, q.gaussian.q
    centre, spread = (layout.unpack(x[None]) for x in (gaussian.loc, gaussian.stddev()))
    return Mode(elbo, q.state, centre, spread)


def is_at(point: Tensors, mode: Mode) -> bool:
    """Whether the point is within a few of the mode's sds of it, in every coordinate."""
    return not _far_coordinates(point, mode)


def is_relabelling(target: Density, point: Tensors, mode: Mode) -> bool:
    """Whether the point has the mode's constrained values, in some other order."""
    if _far_coordinates(point, mode) < 2:
        return False
    parts = []
    for name, centre in mode.centre.items():
        site = target.sites[name]
        x = torch.cat([point[name], centre, centre + mode.spread[name] * _signs(centre)])
        value = (x if site.transform is None else site.transform(x)).reshape(len(x), -1)
        # Relabelling two classes turns the share of one into that of the other.
        is_share = site.bounded and bool(((value >= 0) & (value <= 1)).all())
        parts += [value, 1 - value] if is_share else [value]
    table = torch.cat(parts, 1).double()
    ours, order = table[1].sort()
    room = NEAR * (table[2:] - table[1]).square().mean(0).sqrt()[order]
    theirs = table[0].sort().values
    # Sorting can pair a value with a neighbour that is known more finely than it is.
    low, high = (ours - room).sort().values, (ours + room).sort().values
    return bool(((low <= theirs) & (theirs <= high)).all())


def _far_coordinates(point: Tensors, mode: Mode) -> int:
    far = ((point[n] - x).abs() > NEAR * mode.spread[n] for n, x in mode.centre.items())
    return sum(int(mask.sum()) for mask in far)


def _signs(like: Tensor) -> Tensor:
    return torch.randn(_DRAWS, *like.shape[1:], dtype=like.dtype, device=like.device).sign()
