"""The effect handler that makes a run's draws, and remembers how it made them."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from pyro.distributions import Delta
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Bernoulli, Distribution, Normal

from ...distributions import NoFisherError, wrap
from ...distributions.structure import tensors_in
from ...distributions.support import support_moves
from ...estimators import DisARM, GumbelSoftmax, Rebar, Trapezoid
from ...estimators.disarm import antithetic_draws, mirrored
from ...estimators.indices import Watched, watched
from ...estimators.surrogate import Layers, Recipe, recipe_for, wants_gradients
from ...estimators.unit_estimator import UnitEstimator
from ...estimators.units import UNITS, Units
from ...private import given_parameter, is_mapped
from ...vmap.inplace import padded
from ...vmap.mapper import requires_grad
from ..dependencies import Tracker, UseDetector
from ..masks import is_point_mass, without_masks, without_missing
from ..private import handler_stack
from .branches import is_repeat, is_summed, label_of
from .layouts import ParticleLayout

__all__ = ["Draw", "DrawHandler", "Noise", "Requests", "particle_index"]

Names = frozenset[str]
Noise = dict[str, tuple[Tensor, int | None]]  # by site, each with the dimension of its particles

_HALF_LOG_TAU = math.log(math.tau) / 2
# From this size, and this many times the batch, a plate's shuffle costs more than two sorts.
_LONG, _SPARSE = 2**14, 64


@dataclass
class Draw:
    """How a site got its value.

    Attributes:
        q: Its distribution, less any masks.
        masks: Those masks. Each has the shape of a draw's leading dimensions.
        base: The distribution that was drawn from, inside all the layers that could be removed.
        recipe: The base's recipe, if it has one.
        reparameterised: Whether the draw is a function of the base's parameters.
        x: The draw from the base.
        value: What the transforms made of it.
        log_jacobian: Of those transforms.
        parents: The sites that the base depends on, if there was a tracker to tell.
        untouched: Whether the detector shows that the guide had used no earlier draw with a recipe.
        is_served: Whether the draw was made for the estimator in ``Requests.units``.
    """

    q: Any
    masks: list[Tensor]
    base: Any
    recipe: Recipe | None
    reparameterised: bool
    x: Tensor
    value: Tensor
    log_jacobian: Tensor | None
    parents: Names | None
    untouched: bool
    is_served: bool


@dataclass
class Requests:
    """What a step asks of the draws in all its runs.

    Attributes:
        by_score: Whether to pass over the reparameterised samplers of the guide's sites that have
            a Fisher matrix, as a score-based estimator requires.
        carrier: A zero that requires grad. If given, it is added to the discrete draws whose
            surrogates can use the gradient of the cost.
        shared_plates: The plates that give every particle the same subsample, or None for all.
        subsamples: The subsamples of those plates that the step's first run drew.
        plain: Whether to do without controls, and give ``Trace_ELBO``'s gradient.
        units: The estimator for which to make the guide's Bernoulli and one-hot draws. Those of
            ``Trapezoid`` and ``GumbelSoftmax`` have a derivative, and count as reparameterised.
        recorded: Whether the run is for a recording, which ordinary steps have gone before.
    """

    by_score: bool = False
    carrier: Tensor | None = None
    shared_plates: Names | None = frozenset()
    subsamples: dict[tuple, Tensor] = field(default_factory=dict)
    plain: bool = False
    units: UnitEstimator | None = None
    recorded: bool = False


class DrawHandler(Messenger):
    """Draws the sites that nothing else has set, in a way that suits the layout.

    Arguments:
        layout: Where the particles are.
        requests: What the step asks of the draws.
        tracker: Told of each of the guide's draws, if given.
        detector: If given, watches what the guide gets back from the sites that have a recipe.
        repeats: The ``noise`` of an earlier run, to be repeated at ``Rebar``'s relaxed draws.

    Attributes:
        in_guide: Whether the sites now arriving are the guide's.
        carried: Whether the carrier was added to a draw.
        marked: Whether a site was marked for enumeration.
        draws: The guide's draws, in order. Point masses are left out.
        noise: For ``Rebar``, the random numbers that a relaxed run is to share.
        log_probs: The log densities of the guide's sites that came with their draws.
        indices: The subsample of each plate.
        sizes: The full size of each plate of which this handler drew a part.
        guide_subsamples: Whether it drew one of those for the guide.
        parameters: The unconstrained parameters asked for, by name.
        escaped: What had escaped the tracker on reaching each site, by ``(in_guide, name)``.
    """

    def __init__(
        self,
        layout: ParticleLayout,
        requests: Requests,
        tracker: Tracker | None = None,
        detector: UseDetector | None = None,
        repeats: Noise | None = None,
    ) -> None:
        super().__init__()
        self.layout, self.requests, self.tracker = layout, requests, tracker
        self.detector, self.repeats = detector, repeats
        self.noise: Noise = {}
        self.in_guide, self.carried, self.marked = True, False, False
        self.draws: dict[str, Draw] = {}
        self.log_probs: dict[str, Tensor] = {}
        self.parameters: dict[str, Tensor] = {}
        self.escaped: dict[tuple[bool, str], Names] = {}
        self.indices: dict[str, Tensor] = {}
        self.sizes: dict[str, int] = {}
        self.guide_subsamples = False

    def _pyro_sample(self, msg: dict) -> None:
        name, fn = label_of(msg), msg["fn"]
        if self.tracker is not None:
            self.escaped[self.in_guide, msg["name"]] = self.tracker.escaped
        if msg["is_observed"]:
            # A value that is computed from draws is not data, and to look at it would be an escape.
            if self.tracker is None or not self.tracker.parents(msg["value"]):
                msg["value"] = without_missing(msg)
        elif msg["done"] or msg["value"] is not None:
            pass
        elif type(fn) is Delta and not (msg["args"] or msg["kwargs"]):
            msg["value"] = fn.v
            if self.in_guide and self.tracker is None and fn.log_density.shape == fn.batch_shape:
                self.log_probs[name] = fn.log_density
        elif site_is_subsample(msg):
            msg["value"] = self._shared(name, partial(self._subsample, msg["name"], fn), 1)
        elif isinstance(fn, Distribution) and not (
            msg["args"] or msg["kwargs"] or is_point_mass(fn)
        ):
            draw = self._draw(name, *without_masks(fn), fn.has_rsample)
            msg["value"] = draw.value
            if self.in_guide:
                self.draws[name] = draw

    def _pyro_post_sample(self, msg: dict) -> None:
        name, value = label_of(msg), msg["value"]
        if site_is_subsample(msg):
            self.indices[msg["name"]] = value
            return
        if not self.in_guide or msg["is_observed"] or is_summed(msg):
            return
        if is_repeat(msg):
            self._watch(name, msg)
            return
        drawn = self.draws[name].value if name in self.draws else getattr(msg["fn"], "v", None)
        if value is not drawn:  # another handler set it
            self.draws.pop(name, None)
            self.log_probs.pop(name, None)
        if name not in self.draws and self.tracker is not None and not is_point_mass(msg["fn"]):
            self.tracker.inherit(value, frozenset({name}))
        self._watch(name, msg)

    def _watch(self, name: str, msg: dict) -> None:
        if self.detector is not None and isinstance(msg["value"], Watched):
            self.detector.used = True  # a tensor cannot be watched in two ways
        elif self.detector is not None and name in self.draws and self.draws[name].recipe:
            # A continuation runs last, so the trace keeps the ordinary tensor.
            msg["continuation"] = partial(_watch, self.detector, msg["continuation"])

    def _pyro_post_param(self, msg: dict) -> None:
        value = msg["value"]
        if isinstance(value, Tensor):
            self.parameters[msg["name"]] = getattr(value, "unconstrained", lambda: value)()

    def _draw(self, name: str, q: Any, masks: list[Tensor], has_rsample: bool) -> Draw:
        layers = Layers(q)
        recipe = recipe_for(layers.base)
        # Transforms are taken off only where their Jacobian is all that is left of the density.
        whole = bool(layers.transforms) and (recipe is None or not has_rsample or bool(masks))
        base, recipe = (q, None) if whole else (layers.base, recipe)
        by_score = self.requests.by_score and self.in_guide and _has_fisher(base)
        reparameterised = has_rsample and not by_score
        if self.in_guide and not has_rsample and recipe is None and support_moves(base):
            warnings.warn(
                f"The support of site '{name}' moves with its parameters, so its score-function "
                "gradient is biased. Leave has_rsample on, or use a guide with a fixed support.",
                stacklevel=1,
            )
        kind = UNITS.get(recipe.family) if recipe and self.in_guide else None
        units = kind(base.logits, len(q.event_shape)) if kind and self.requests.units else None
        special = None if units is None else self._for_estimator(name, base, units, masks)
        if special is not None:
            x, reparameterised = special, name in self.log_probs
        elif reparameterised and recipe and recipe.family is Normal:
            make = partial(
                torch.randn, base.batch_shape, dtype=base.loc.dtype, device=base.loc.device
            )
            noise = self._shared(name, make, len(base.batch_shape) - len(q.batch_shape))
            x, log_prob = _normal_draw(base, noise, len(q.batch_shape))
            if self.in_guide and self.tracker is None and not (masks or layers.transforms):
                self.log_probs[name] = log_prob
        elif recipe and recipe.family is Bernoulli and not reparameterised:
            x = _bernoulli_draw(base)
        elif kind is not None and not reparameterised and self.layout.count > 1:
            x = (
                kind(base.logits, 0).sample(1)[0].to(base.logits.dtype)
            )  # in a fifth of torch's time
        else:
            x = self.layout.draw(base, reparameterised)

        carrier = self.requests.carrier
        if kind is not None and carrier is not None:
            size = q.event_shape.numel()
            if wants_gradients(self.layout.count, size // base.event_shape.numel(), size):
                x, self.carried = x + carrier, True
        parents = None
        if self.tracker is not None and self.in_guide:
            parents = self.tracker.parents(x) | self.tracker.escaped
            self.tracker.inherit(x, frozenset({name}))
        untouched = self.detector is not None and not self.detector.used
        value, log_jacobian = (x, None) if whole else layers.transform(x)
        is_served = special is not None
        if is_served and reparameterised:
            # A recording refuses watched draws. Bernoulli ones are watched only for warnings.
            value = x if self.requests.recorded and kind is UNITS[Bernoulli] else watched(x)
        return Draw(
            q,
            masks,
            base,
            recipe,
            reparameterised,
            x,
            value,
            log_jacobian,
            parents,
            untouched,
            is_served,
        )

    def _for_estimator(
        self, name: str, base: Any, units: Units, masks: list[Tensor]
    ) -> Tensor | None:
        """The draw that the chosen estimator needs. A differentiable one brings its log density."""
        estimator, layout, event_dim = self.requests.units, self.layout, len(units.event_dims)
        logits = units.logits
        if isinstance(estimator, DisARM):
            # A pair must come from one distribution, which a loop cannot show.
            if layout.varies(given_parameter(base), event_dim) is not False:
                return None
            uniform, dim = layout.locate(units.uniform(), event_dim)
            assert dim is not None
            uniform = layout.own_part(mirrored(uniform.chunk(2, dim)[0], dim), dim)
            return antithetic_draws(units, uniform).to(logits.dtype)
        if isinstance(estimator, Rebar):
            noise = self._shared(name, units.noise, event_dim)
            if self.repeats is None:
                return units.hardened(noise).to(logits.dtype)
            x = estimator.relaxed(units, logits, noise)
            terms = units.relaxed_log_probs(x, logits)
        elif isinstance(estimator, GumbelSoftmax):
            x = estimator.differentiable(units)
            terms = units.relaxed_log_probs(x, logits.detach())
        else:
            assert isinstance(estimator, Trapezoid)
            z = _bernoulli_draw(base) if isinstance(base, Bernoulli) else layout.draw(base, False)
            x = units.differentiable(z, estimator.straight_through)
            terms = units.path_log_probs(x)
        for mask in masks:
            terms = terms * padded(mask, terms.dim())
        self.log_probs[name] = units.total(terms, keepdim=False)
        return x

    def _shared(self, name: str, make: Callable[[], Tensor], event_dim: int) -> Tensor:
        """Random numbers, which a relaxed run takes from the run before it."""
        if self.repeats is not None and name in self.repeats:
            return self.layout.own_part(*self.repeats[name])
        value = make()
        if isinstance(self.requests.units, Rebar):
            self.noise[name] = self.layout.locate(value, event_dim)
        return value

    def _subsample(self, name: str, fn: Any) -> Tensor:
        plates = self.requests.shared_plates
        indices, shared = _subsample(fn), plates is None or name in plates
        if len(indices) < fn.size:
            self.sizes[name] = fn.size
            self.guide_subsamples |= self.in_guide
        if shared and is_mapped(indices):
            return self.layout.lift(indices)[0]
        if shared and self.layout.count == 1:
            return self.requests.subsamples.setdefault((name, fn.size, fn.subsample_size), indices)
        return indices


def particle_index() -> Tensor | int:
    """Which particle the running program is: mapped under the map, and 0 outside any run."""
    handlers = (h for h in reversed(handler_stack()) if isinstance(h, DrawHandler))
    return next((handler.layout.index for handler in handlers), 0)


def _subsample(fn: Any) -> Tensor:
    """A plate's indices, uniform and without replacement, but without shuffling a long plate."""
    count = fn.subsample_size or fn.size
    if fn.size < max(_LONG, _SPARSE * count) or fn.use_cuda:
        return fn()
    # The first distinct ones among some more, of which at most 1 in 64 is expected to be a repeat.
    drawn = torch.randint(fn.size, (count + count // 8 + 32,), device=fn.device)
    ordered, order = drawn.sort(stable=True)
    repeats = (ordered.diff(prepend=ordered[:1] - 1) == 0).long()
    return drawn.gather(0, order.gather(0, (order + repeats * len(drawn)).argsort()[:count]))


def _normal_draw(q: Any, noise: Tensor, batch_dims: int) -> tuple[Tensor, Tensor]:
    """A draw that vmap allows, and its log density at a fraction of the usual cost."""
    log_prob = -(q.scale.log() + _HALF_LOG_TAU).addcmul(noise, noise, value=0.5)
    if log_prob.dim() > batch_dims:
        log_prob = log_prob.sum(tuple(range(batch_dims, log_prob.dim())))
    return q.loc.addcmul(noise, q.scale), log_prob


def _bernoulli_draw(q: Any) -> Tensor:
    """The draw that torch would make from the same random numbers, in a third of the time."""
    probs = q.probs.detach()
    dtype = probs.dtype if probs.element_size() >= 4 else torch.float32
    return (torch.rand(probs.shape, dtype=dtype, device=probs.device) < probs).to(probs.dtype)


def _watch(detector: UseDetector, continuation: Callable | None, msg: dict) -> None:
    msg["value"] = detector.watch(msg["value"])
    if continuation is not None:
        continuation(msg)


def _has_fisher(q: Any) -> bool:
    """Whether there is a Fisher matrix, and a parameter for it to be of."""
    if not any(requires_grad(tensor) for tensor in tensors_in(q)):
        return False
    if recipe_for(q) is None:
        try:
            wrap(q)
        except NoFisherError:
            return False
    return True
