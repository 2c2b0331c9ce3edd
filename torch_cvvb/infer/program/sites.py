"""The description of a model's sites and plates."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Transform, constraints

from ...distributions.structure import map_tensors
from .masks import element_mask, without_last
from .supports import bijection, bounds, support_of

__all__ = ["Plate", "Site", "Structure", "Tensors"]

Tensors = dict[str, Tensor]


@dataclass(frozen=True)
class Plate:
    """A vectorised plate. ``batch`` is less than ``size`` if it is subsampled.

    Both are -1 if the model does not say how large the plate is.
    """

    name: str
    dim: int
    size: int
    batch: int


@dataclass(frozen=True)
class Site:
    """A latent site. Shapes are those of the full data, whatever the subsampling."""

    name: str
    prior: Any  # without its to_event and mask
    support: Any  # likewise
    transform: Transform | None
    plates: tuple[Plate, ...]
    batch_shape: torch.Size
    event_shape: torch.Size
    start: Tensor  # unconstrained
    spread: Tensor  # the scale to start with
    reach: Tensor  # the prior's scale, within which to look for modes
    moving: bool  # the support is built from tensors, so each run has its own bijection
    dependent: bool  # those tensors are known to depend on latent sites or parameters
    idle: bool  # some entries are masked out and unused, as by obs_mask
    direct: bool = False  # q draws constrained values

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the autograd graph of the run that found the site, which cannot be copied."""
        state, _ = map_tensors((vars(self), bounds(self.support)), Tensor.detach)
        return state

    @property
    def discrete(self) -> bool:
        return self.support.is_discrete

    @property
    def bounded(self) -> bool:
        """Whether the support is an interval."""
        return hasattr(self.support, "lower_bound") and hasattr(self.support, "upper_bound")

    @property
    def has_own_family(self) -> bool:
        """Whether an exponential family other than the Gaussian has this very support."""
        if self.discrete:
            return True
        known = (constraints.positive, constraints.nonnegative, constraints.unit_interval)
        return not self.idle and any(self.support is c for c in (*known, constraints.simplex))

    def select(self, x: Tensor, indices: Mapping[str, Tensor], single: bool = False) -> Tensor:
        """The part of a draw that the plates' indices pick.

        With ``single``, x is any tensor whose shape begins with the site's batch shape.
        """
        if single:
            event_dim = x.dim() - len(self.batch_shape)
        elif self.direct:
            event_dim = len(self.event_shape)
        else:
            event_dim = self.start.dim() - len(self.batch_shape)
        for plate in self.plates:
            if plate.name in indices:
                x = x.index_select(plate.dim - event_dim, indices[plate.name])
        return x

    def constrain(self, draw: Tensor, msg: dict | None = None) -> tuple[Tensor, Tensor | None]:
        """The value that a draw stands for, and what that adds to the log density.

        That is the log Jacobian. An idle entry would have a flat, improper posterior, so it gets
        a normalised density instead, which changes neither the evidence nor any other site.
        """
        transform = None if self.direct else self.transform
        if self.moving and msg is not None:
            transform = bijection(support_of(msg["fn"]))
        value, change = draw, None
        if transform is not None:
            value = transform(draw)
            change = transform.log_abs_det_jacobian(draw, value)
        if self.idle and msg is not None and isinstance(mask := element_mask(msg), Tensor):
            mask = without_last(mask, self.support.event_dim)
            change = torch.where(mask, 0.0 if change is None else change, self._filler(draw))
        if change is not None:
            change = sum_rightmost(change, len(self.event_shape) - self.support.event_dim)
        return value, change

    def _filler(self, draw: Tensor) -> Tensor:
        if not self.discrete:
            density = -0.5 * (draw.square() + math.log(2 * math.pi))
            return sum_rightmost(density, self.transform.domain.event_dim if self.transform else 0)
        if self.prior.has_enumerate_support:
            count = len(self.prior.enumerate_support(expand=False))
            return sum_rightmost(0 * draw, self.support.event_dim) - math.log(count)
        return -1 - (draw + 1).lgamma()  # Poisson(1)


@dataclass
class Structure:
    """What stays the same from one run of a model to the next."""

    sites: dict[str, Site] = field(default_factory=dict)
    term_plates: dict[str, tuple[Plate, ...]] = field(default_factory=dict)
    term_shapes: dict[str, torch.Size] = field(default_factory=dict)
    subsampled: dict[str, Plate] = field(default_factory=dict)
    # Observed sites whose data must be cast, and those whose support may leave the data behind.
    casts: dict[str, torch.dtype] = field(default_factory=dict)
    guarded: set[str] = field(default_factory=set)
    unnormalised: bool = False  # some site has a flat prior, or is a factor
    assigns_by_mask: bool = False  # some density does x[mask] = 0, which vmap needs help with
