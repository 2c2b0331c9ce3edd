"""Runs a guide for its distributions alone: which they are, and which tensors made them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as dist
from torch.distributions import Distribution

from ...distributions.structure import tensors_in
from ...estimators.surrogate import Layers, recipe_for
from ...private import DispatchMode, unmapped
from ..mapping import Mapper, validation
from ..masks import is_point_mass, without_masks
from .layouts import MappedLayout, ParticleLayout
from .tracing import Program

__all__ = ["Batch", "GuideFactor", "Prototype", "note_parameter", "trace_guide", "trace_program"]

# From a plate's number, its size and that of its subsample, the indices.
Batch = Callable[[int, int, int], Tensor | None]

_GAUSSIANS = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal)
_DENSITY_OPERATIONS = 8  # about what a log density takes


@dataclass(frozen=True)
class GuideFactor:
    """A latent site of the guide.

    Attributes:
        name: The site's name.
        base: Its distribution, inside masks, transforms and ``Independent``. If that depends on
            other draws, it has a leading batch dimension for them.
        weight: What multiplies its log density in the loss. A tensor broadcasts against the batch.
        fixed: Whether it is known to depend on no other draw.
        plain: Whether it is reparameterised, and all its entries count alike at every step.
    """

    name: str
    base: Any
    weight: Tensor | float
    fixed: bool
    plain: bool


@dataclass
class Prototype:
    """What a run showed. Draws are constants in it, so graphs lead straight to the parameters.

    Attributes:
        factors: The guide's distributions.
        points: The values of its point masses, where those depend on no draw.
        paths: The other tensors that make the guide's draws, or their density: a point mass that
            depends on a draw, an affine transform, a distribution whose density is masked out.
        flows: Those of its other transforms, and of samplers that are not torch distributions.
        in_model: The tensors of the model's sites.
        parameters: The unconstrained parameters. See `note_parameter`.
        noise: For each reparameterised Gaussian site, an empty tensor like one draw of it.
        draws: The value of each reparameterised site of the guide, inside its transforms, unless
            the run is mapped.
        subsamples: The indices of each plate that drew some.
        sizes: The full sizes of those plates.
        partial: Whether a plate leaves out some of its entries, whoever chose them.
        random: Whether the guide draws anything.
        weight: The least scale of the guide's sites, if it has any.
        work: How many numbers the model's operations make, on average. See `trace_program`.
    """

    factors: list[GuideFactor] = field(default_factory=list)
    points: list[Tensor] = field(default_factory=list)
    paths: list[Tensor] = field(default_factory=list)
    flows: list[Tensor] = field(default_factory=list)
    in_model: list[Tensor] = field(default_factory=list)
    parameters: dict[str, Tensor] = field(default_factory=dict)
    noise: dict[str, Tensor] = field(default_factory=dict)
    draws: dict[str, Tensor] = field(default_factory=dict)
    subsamples: dict[str, Tensor] = field(default_factory=dict)
    sizes: dict[str, int] = field(default_factory=dict)
    partial: bool = False
    random: bool = False
    weight: float | None = None
    work: float = 0.0


def trace_guide(
    program: Program,
    subsamples: Mapping[str, Tensor] | None = None,
    mapper: Mapper | None = None,
    count: int = 1,
    batch: Batch | None = None,
) -> Prototype:
    """Runs the guide once, or ``count`` times through a mapper.

    Arguments:
        program: The guide and its arguments.
        subsamples: Indices for plates to take in place of drawing their own.
        mapper: Needed to tell which sites depend on draws. Without it none is taken to.
        count: The number of draws for the mapper.
        batch: Chooses the indices of the other plates, unless it returns None.
    """
    subsamples = dict(subsamples or {})

    def run(index: Tensor | None) -> Prototype:
        layout = ParticleLayout() if index is None else MappedLayout(index)
        with _Tracer(layout, subsamples, batch) as tracer:
            program.guide(*program.args, **program.kwargs)
        return tracer.prototype

    if mapper is None:
        with validation(False):
            return run(None)
    prototypes = mapper.collect(run, count)
    if len(prototypes) == 1:
        return prototypes[0]
    # A loop shows nothing of what depends on what, and its runs may have different sites.
    return replace(
        prototypes[0],
        factors=[
            replace(factor, weight=factor.weight / count, fixed=False)
            for prototype in prototypes
            for factor in prototype.factors
        ],
        points=[],
        paths=[x for prototype in prototypes for x in prototype.paths + prototype.points],
        flows=[x for prototype in prototypes for x in prototype.flows],
        parameters={k: v for prototype in prototypes for k, v in prototype.parameters.items()},
    )


def trace_program(program: Program) -> Prototype:
    """Runs the guide and then the model, which makes any parameter that does not exist yet.

    It also measures the work: where that is small, Python's overhead hides the cost of more draws.
    """
    args, kwargs, counter = program.args, program.kwargs, _Counter()
    with _Tracer(ParticleLayout(), {}) as tracer, validation(False):
        if isinstance(guide := poutine.unwrap(program.guide), Messenger):  # it runs the model too
            program.guide(*args, **kwargs)
            trace = guide.get_traces()[0]
        else:
            drawn = poutine.trace(program.guide).get_trace(*args, **kwargs)
            tracer.in_guide = False
            with counter:
                trace = poutine.trace(poutine.replay(program.model, drawn)).get_trace(
                    *args, **kwargs
                )
    widest = 1
    for site in trace.nodes.values():
        if site["type"] == "sample" and not site_is_subsample(site):
            size = max((x.numel() for x in tensors_in([site["fn"], site["value"]])), default=0)
            counter.operations += _DENSITY_OPERATIONS
            counter.numbers += _DENSITY_OPERATIONS * size
            if site["infer"].get("enumerate") and site["fn"].has_enumerate_support:
                widest = max(widest, len(site["fn"].enumerate_support(expand=False)))
    return replace(tracer.prototype, work=widest * counter.numbers / max(counter.operations, 1))


def note_parameter(parameters: dict[str, Tensor], msg: dict) -> None:
    """Adds the unconstrained parameter behind a ``param`` message that has its value.

    Under ``module_local_params`` several may share a name. The second is then ``name#2``.
    """
    if not isinstance(value := msg["value"], Tensor):
        return
    leaf = getattr(value, "unconstrained", lambda: value)()
    key, count = msg["name"], 1
    while parameters.setdefault(key, leaf) is not leaf:
        count += 1
        key = f"{msg['name']}#{count}"


class _Counter(DispatchMode):
    operations = numbers = 0

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        self.operations += 1
        self.numbers += result.numel() if isinstance(result, Tensor) else 0
        return result


class _Tracer(Messenger):
    def __init__(
        self, layout: ParticleLayout, subsamples: dict[str, Tensor], batch: Batch | None = None
    ) -> None:
        super().__init__()
        self.layout, self.in_guide, self._batch = layout, True, batch
        self.prototype = Prototype(subsamples=subsamples)

    def _pyro_post_param(self, msg: dict) -> None:
        note_parameter(self.prototype.parameters, msg)

    def _pyro_sample(self, msg: dict) -> None:
        fn, value = msg["fn"], msg["value"]
        prototype = self.prototype
        if site_is_subsample(msg):
            if value is None and fn.subsample_size not in (None, fn.size):
                if msg["name"] not in prototype.subsamples:
                    prototype.subsamples[msg["name"]] = self._indices(fn)
                value = msg["value"] = prototype.subsamples[msg["name"]]
                prototype.sizes[msg["name"]] = fn.size
            prototype.partial |= value is not None and len(value) < fn.size
            return

        # A GuideMessenger puts the model's distribution under "prior".
        prototype.in_model += _held([msg["scale"], msg["infer"].get("prior")])
        if value is not None or not self.in_guide:
            prototype.in_model += _held([fn, value])
        elif not isinstance(fn, Distribution):
            prototype.flows += _held(vars(fn))
            prototype.random = True
        if value is not None or not isinstance(fn, Distribution):
            return
        q, masks = without_masks(fn)
        layers = Layers(q)
        if self.in_guide:
            for transform in layers.transforms:
                affine = isinstance(transform, dist.AffineTransform)
                (prototype.paths if affine else prototype.flows).extend(_held(transform))
            self._describe(msg, layers.base, masks)
        with torch.no_grad():
            x = layers.base.v if is_point_mass(fn) else self.layout.draw(layers.base, False)
            if self.in_guide and fn.has_rsample and not masks and self.layout.count == 1:
                prototype.draws[msg["name"]] = x.detach()
            for transform in layers.transforms:
                x = transform(x)
        msg["value"] = x.detach()

    def _indices(self, fn: Any) -> Tensor:
        place = len(self.prototype.subsamples)
        chosen = self._batch(place, fn.size, fn.subsample_size) if self._batch else None
        return self.layout.lift(fn())[0] if chosen is None else chosen.to(fn.device)

    def _describe(self, msg: dict, base: Any, masks: list[Tensor]) -> None:
        fn, weight, recipe = msg["fn"], msg["scale"], recipe_for(base)
        fixed, prototype = self.layout.shares(base), self.prototype
        if isinstance(weight, Tensor):
            weight = self.layout.lift(weight.detach()).double().mean(0)
            within = (1,) * (len(base.batch_shape) - len(fn.batch_shape))
            weight = weight.reshape(weight.shape + within) if weight.dim() else float(weight)
        typical = float(weight.mean() if isinstance(weight, Tensor) else weight)
        prototype.weight = min(prototype.weight or typical, typical)
        if is_point_mass(fn):
            (prototype.points if fixed else prototype.paths).append(unmapped(base.v))
            prototype.paths += _held(base.log_density)
            return
        prototype.random = True
        if isinstance(base, _GAUSSIANS) and fn.has_rsample:
            shape, like = base.batch_shape + base.event_shape, unmapped(base.loc)
            prototype.noise[msg["name"]] = like.new_empty(()).detach().expand(shape)
        if any(_is_off(mask) for mask in masks):
            prototype.paths += _held(base)
            return
        if not fixed and recipe is None:
            (prototype.paths if fn.has_rsample else prototype.flows).extend(_held(base))
            return
        if not fixed and recipe is not None:
            lifted = {k: self.layout.lift(v) for k, v in recipe.parameters(base).items()}
            base = recipe.family(**lifted, validate_args=False)
            weight = weight / self.layout.count
        subsampled = any(f.size < (f.full_size or 0) for f in msg["cond_indep_stack"])
        uneven = subsampled or masks or msg["mask"] is not None or isinstance(weight, Tensor)
        self.prototype.factors.append(
            GuideFactor(msg["name"], base, weight, fixed, plain=fn.has_rsample and not uneven)
        )


def _held(thing: object) -> list[Tensor]:
    return [unmapped(x) for x in tensors_in(thing)]


def _is_off(mask: Tensor) -> bool:
    """Whether a mask is the flag False, which `without_masks` expands."""
    mask = unmapped(mask)
    return not any(mask.stride()) and not mask.any()
