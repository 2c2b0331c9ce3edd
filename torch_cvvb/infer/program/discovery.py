"""One careful run of a model, which finds its sites and checks its data."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Transform, constraints

from ...distributions.structure import base_support
from .masks import element_mask, without_last
from .replay import Replay
from .sites import Plate, Site, Structure, Tensors
from .supports import bijection, bounds, feasible, layers, support_of

__all__ = ["Survey"]

# A narrow start is safe from overflow. But many entries that start narrow drag their common scale
# down with them, and it climbs back very slowly.
_NARROW, _WIDE, _MANY = 0.1, 1.0, 30


class Survey(Replay):
    """Fills in a :class:`Structure` as the model runs, starting each site at its prior's centre.

    Arguments:
        structure: Empty, or filled in by a survey of other batches.
        batches: The indices of subsampled plates. Those left out get their first batch.
        track: Whether latent values require gradients.

    Attributes:
        leaves: The unconstrained tensor behind each of the model's parameters.
        given: Plates whose indices the model chooses itself.
        factors: Observed sites that are ``pyro.factor`` statements.
    """

    def __init__(self, structure: Structure, batches: Mapping[str, Tensor], track: bool) -> None:
        self.points: Tensors = {}
        self.chosen = dict(batches)
        super().__init__(structure, self.points, self.chosen)
        self.track = track
        self.leaves: Tensors = {}
        self.given: set[str] = set()
        self.factors: set[str] = set()
        self.masks: Tensors = {}

    def run(self, model: Callable[[], Any]) -> int:
        """Runs the model, and returns how many numbers one draw's gradient has to hold."""
        work = 0

        def count(tensor: Tensor) -> Tensor:
            nonlocal work
            work += tensor.numel() if tensor.grad_fn is not None else 0
            return tensor.detach()

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor), self:
            model()
        self._find_used_entries()
        self.structure.term_shapes = {name: term.shape for name, term in self.terms.items()}
        return work + 2 * sum(term.numel() for term in self.terms.values())

    def _pyro_post_param(self, msg: dict) -> None:
        value = msg["value"]
        leaf = getattr(value, "_pyro_unconstrained_param", None)
        if leaf is None:
            leaf = value.unconstrained() if hasattr(value, "unconstrained") else value
        if leaf.requires_grad and leaf.is_leaf:
            self.leaves[msg["name"]] = leaf

    def _plate(self, msg: dict) -> None:
        name, fn = msg["name"], msg["fn"]
        if name not in self.chosen:
            if msg["value"] is not None:
                self.given.add(name)
            elif fn.subsample_size is not None and fn.subsample_size < fn.size:
                self.chosen[name] = torch.arange(fn.subsample_size, device=fn.device)
                self.indices[name] = self.chosen[name]
        super()._plate(msg)

    def _record(self, msg: dict) -> tuple[Plate, ...]:
        """Notes what every kind of site has, and returns its plates."""
        if msg["name"] in self.terms:
            raise ValueError(f"Two sites are named '{msg['name']}'. Give each its own name.")
        plates = []
        for frame in msg["cond_indep_stack"]:
            if not frame.vectorized and frame.name in self.chosen:
                raise ValueError(
                    f"Site '{msg['name']}' is in the sequential plate '{frame.name}', which is "
                    "subsampled. Use the plate in a `with` statement, or drop subsample_size."
                )
            if frame.vectorized:
                plates.append(Plate(frame.name, frame.dim, frame.full_size, frame.size))
                if frame.name in self.chosen:
                    self.structure.subsampled[frame.name] = plates[-1]
        self.structure.term_plates[msg["name"]] = tuple(plates)
        *_, base = layers(msg["fn"])
        flat = msg["value"] is None and element_mask(msg) is not True
        self.structure.unnormalised |= flat or isinstance(base, dist.Unit | dist.ImproperUniform)
        self.structure.assigns_by_mask |= isinstance(base, torch.distributions.Multinomial)
        return tuple(plates)

    def _latent(self, msg: dict) -> None:
        name, plates = msg["name"], self._record(msg)
        if name not in self.structure.sites:
            self.structure.sites[name] = self._describe(msg, plates)
        site = self.structure.sites[name]
        self.points[name] = site.start.clone().requires_grad_(self.track and not site.discrete)
        if site.idle and not self.chosen:
            self.masks[name] = torch.as_tensor(element_mask(msg))
        super()._latent(msg)

    def _describe(self, msg: dict, plates: tuple[Plate, ...]) -> Site:
        name, fn = msg["name"], msg["fn"]
        *_, prior = layers(fn)
        try:
            support = support_of(fn)
            transform = bijection(support)
        except (NotImplementedError, AttributeError) as error:
            raise ValueError(
                f"Site '{name}' ({type(prior).__name__}) has no support that can be mapped to "
                "unconstrained space. Declare one, or reparameterise it with poutine.reparam."
            ) from error
        if isinstance(prior, dist.Delta):
            raise ValueError(f"Site '{name}' is a latent Delta. Use pyro.deterministic for it.")
        with torch.no_grad():
            start, reach = _start(fn, prior, support, transform)
        batch_shape = list(fn.batch_shape)
        for plate in plates:
            if plate.batch == plate.size:
                continue
            if plate.name not in self.chosen:
                raise ValueError(
                    f"Site '{name}' is latent in plate '{plate.name}', whose subsample the model "
                    "chooses itself. Give fit all the data, and let subsample_size do the choosing."
                )
            dim = len(batch_shape) + plate.dim
            batch_shape[dim] = plate.size
            repeat = torch.arange(plate.size, device=start.device) % plate.batch
            start, reach = start.index_select(dim, repeat), reach.index_select(dim, repeat)
        return Site(
            name,
            prior,
            support,
            transform,
            plates,
            torch.Size(batch_shape),
            fn.event_shape,
            start,
            (_WIDE if start.numel() >= _MANY else _NARROW) * reach.clamp(max=1),
            reach,
            moving=bool(bounds(support)) and not support.is_discrete,
            dependent=self._may_move(support),
            idle=isinstance(element_mask(msg), Tensor),
        )

    def _may_move(self, support: Any) -> bool:
        """Whether a support's bounds may depend on the latent sites or on parameters."""
        unseen = any(not point.requires_grad for point in self.points.values())
        return any(unseen or bound.requires_grad for bound in bounds(support))

    def _observed(self, msg: dict) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        self._record(msg)
        if isinstance(fn, dist.Unit):
            self.factors.add(name)
        elif (mask := element_mask(msg)) is not False:
            self._check(name, fn, value, mask)
        try:
            super()._observed(msg)
        except (RuntimeError, TypeError):
            if value.is_floating_point() or not self.points:
                raise
            # Most of torch's densities refuse integers and booleans.
            self.structure.casts[name] = _parameter(fn).dtype
            super()._observed(msg)

    def _check(self, name: str, fn: Any, value: Any, mask: Tensor | bool) -> None:
        if not isinstance(value, Tensor):
            raise ValueError(
                f"The observation at site '{name}' is of type {type(value).__name__}. "
                "Convert it with torch.as_tensor."
            )
        shape = fn.batch_shape + fn.event_shape
        try:
            joint = torch.Size(dist.util.broadcast_shape(shape, value.shape))
        except ValueError:
            joint = None
        if joint is None or joint.numel() > max(shape.numel(), value.numel()):
            raise ValueError(
                f"The observation at site '{name}' has shape {tuple(value.shape)}, but its "
                f"distribution has shape {tuple(shape)}. Reshape one to match the other."
            )
        if value.requires_grad or any(isinstance(layer, dist.Delta) for layer in layers(fn)):
            return  # computed from latent values, so not data
        try:
            support = base_support(fn.support)
        except (NotImplementedError, AttributeError):
            support = constraints.real
        if isinstance(mask, Tensor):
            value = torch.where(mask, value, feasible(support, value))
        if not value.isfinite().all():
            raise ValueError(
                f"The observation at site '{name}' contains NaN or infinite values. Remove them, "
                "or mark them as missing with obs_mask or poutine.mask."
            )
        if self._may_move(support):
            self.structure.guarded.add(name)
        elif support is not constraints.real and not support.check(value).all():
            raise ValueError(
                f"The observation at site '{name}' has values outside its support, {support}. "
                "Correct the data, or choose a distribution that allows them."
            )

    def _find_used_entries(self) -> None:
        """A masked entry that other sites use is not idle: it has a flat prior."""
        for name, mask in self.masks.items():
            point = self.points[name]
            rest = [t.sum() for n, t in self.terms.items() if n != name and t.requires_grad]
            if rest and point.requires_grad:
                (gradient,) = torch.autograd.grad(
                    torch.stack(rest).sum(), point, retain_graph=True, materialize_grads=True
                )
                extra = len(self.values[name].shape) - point.dim()
                used = gradient.nan_to_num().ne(0) & ~without_last(mask, extra)
                sites = self.structure.sites
                sites[name] = replace(sites[name], idle=not used.any())


def _start(fn: Any, prior: Any, support: Any, transform: Transform | None) -> tuple[Tensor, Tensor]:
    """A site's first mean and scale in unconstrained space: its prior's, where it has them."""
    shape = fn.batch_shape + fn.event_shape
    like = _parameter(prior)
    if support.is_discrete:
        start = feasible(support, like.new_zeros(shape))
        if isinstance(prior, torch.distributions.Categorical):
            start = start.long()
        return start, torch.ones_like(start)
    zeros = like.new_zeros(transform.inverse_shape(shape) if transform else shape)
    start, spread = zeros, zeros + 1
    try:
        if transform is None:
            start = zeros + (prior.loc if hasattr(prior, "loc") else prior.mean)
            spread = zeros + (prior.scale if hasattr(prior, "scale") else prior.stddev)
        elif support.event_dim != 2:
            start = transform.inv(prior.mean.expand(shape)).clamp(max=0)
    except (NotImplementedError, RuntimeError, AttributeError):
        pass  # this prior does not know its moments
    return start.nan_to_num(0, 0, 0), torch.where(spread > 0, spread, 1).nan_to_num(posinf=1)


def _parameter(fn: Any) -> Tensor:
    """A floating tensor from inside a distribution, to tell its dtype and device."""
    values = list(vars(fn).values())
    for value in values:
        if isinstance(value, Tensor) and value.is_floating_point():
            return value
        if isinstance(value, torch.distributions.Distribution):
            values.extend(vars(value).values())
    return torch.zeros(())
