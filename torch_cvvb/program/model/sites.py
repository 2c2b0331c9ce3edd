"""The description of a model's sites and plates."""

import math
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor
from torch.distributions import Transform, constraints

from ...distributions.structure import map_tensors
from ..masks import element_mask, without_last
from ..supports import bijection, bounds, support_of
from .validity import Bound

__all__ = ["Plate", "Site", "Structure", "Summation", "Tensors"]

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
    options: Tensor  # the values that one entry can take, along dimension 0; empty if not a list
    moving: bool = False  # the support is built from tensors, so each run has its own bijection
    dependent: bool = False  # its bounds may depend on latent sites, parameters or the batch
    masked: bool = False
    idle: bool = False  # some entries are masked out and unused, as by obs_mask
    direct: bool = False  # q draws constrained values
    marked: bool = False  # the model asks for it to be enumerated
    placeholder: bool = False  # a dummy site, added when all the model's own are summed out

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
    def unbounded_count(self) -> bool:
        """Whether it takes whole numbers with no upper bound, as a Poisson does."""
        return self.discrete and hasattr(self.support, "lower_bound") and not self.bounded

    @property
    def has_own_family(self) -> bool:
        """Whether an exponential family other than the Gaussian has this very support."""
        if self.discrete:
            return True
        known = (constraints.positive, constraints.nonnegative, constraints.unit_interval)
        return not self.idle and any(self.support is c for c in (*known, constraints.simplex))

    def place_of(self, value: Tensor) -> Tensor:
        """Where in ``options`` each entry of a value is."""
        return value.argmax(-1) if self.options.dim() > 1 else (value - self.options[0]).long()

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
                x = x.index_select(plate.dim - event_dim, indices[plate.name].to(x.device))
        return x

    def constrain(self, draw: Tensor, msg: dict | None = None) -> tuple[Tensor, Tensor | None]:
        """The value that a draw stands for, and what that adds to the log density.

        That is the log Jacobian. An idle entry would have a flat, improper posterior, so it gets
        a normalised density instead, which changes neither the evidence nor any other site.
        """
        transform = None if self.direct else self.transform
        if self.moving and msg is not None:
            transform = bijection(support_of(msg["fn"]), self.support)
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
        if len(self.options):
            return sum_rightmost(0 * draw, self.support.event_dim) - math.log(len(self.options))
        return -1 - (draw + 1).lgamma()  # Poisson(1)


@dataclass(frozen=True)
class Summation:
    """How the summed sites tie the terms together.

    Attributes:
        parents: For each term that depends on summed sites, those sites, in order.
        neighbours: For each summed site, the earlier ones that share a term with it.
        plate_dims: How many dimensions on the right are left to plates.
        limit: The most numbers that a table of one draw may hold.
        absorbed: For each sum, by the name of its term, the sites whose terms are in it.
    """

    parents: Mapping[str, Sequence[str]] = field(default_factory=dict)
    neighbours: Mapping[str, Sequence[str]] = field(default_factory=dict)
    plate_dims: int = 0
    limit: int = 0
    absorbed: Mapping[str, Sequence[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Structure:
    """What stays the same from one run of a model to the next.

    Attributes:
        sites: The latent sites that are not summed out.
        term_plates: The plates around every sample site.
        term_shapes: The shape of each term of the log density, for one batch.
        subsampled: The plates that are run in batches.
        taken_over: Those among them whose indices the model would draw itself.
        casts: The dtype for each observation that must be cast.
        guarded: The observed sites whose support may exclude the data at some latent values.
        bounds: For each site that has any, the bounds that some latent values might break.
        event_dims: How many event dimensions every sample site declares.
        order: The names of the latent and deterministic sites, as the model has them.
        data: The observed sites whose values are data.
        factors: Those that are ``pyro.factor`` statements.
        unnormalised: Whether some site has a flat prior, or is a factor.
        takes_gradients: Whether the model calls ``torch.autograd`` itself.
        summed: The latent sites that are summed out.
        unsummed: The discrete sites that could not be, with the reason.
    """

    sites: Mapping[str, Site]
    term_plates: Mapping[str, tuple[Plate, ...]] = field(default_factory=dict)
    term_shapes: Mapping[str, torch.Size] = field(default_factory=dict)
    subsampled: Mapping[str, Plate] = field(default_factory=dict)
    taken_over: Set[str] = frozenset()
    casts: Mapping[str, torch.dtype] = field(default_factory=dict)
    guarded: Set[str] = frozenset()
    bounds: Mapping[str, Sequence[Bound]] = field(default_factory=dict)
    event_dims: Mapping[str, int] = field(default_factory=dict)
    order: Sequence[str] = ()
    data: Sequence[str] = ()
    factors: Sequence[str] = ()
    unnormalised: bool = False
    takes_gradients: bool = False
    summed: Mapping[str, Site] = field(default_factory=dict)
    unsummed: Mapping[str, str] = field(default_factory=dict)
    summation: Summation = Summation()

    @cached_property
    def latent(self) -> dict[str, Site]:
        """All the model's latent sites, summed out or not, in order."""
        sites = {**self.sites, **self.summed}
        return {name: sites[name] for name in self.order if name in sites}
