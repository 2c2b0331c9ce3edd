"""Runs a guide for its distributions alone: which they are, and which tensors made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Distribution

from ...distributions.structure import tensors_in
from ...estimators.surrogate import Layers, recipe_for
from ...private import DispatchMode, unmapped
from ..mapping import Mapper, validation
from ..masks import is_point_mass, without_masks
from .layouts import MappedLayout, ParticleLayout
from .tracing import Program

__all__ = ["Factor", "Prototype", "leaf_of", "trace_guide", "trace_program"]

_DENSITY_OPERATIONS = 8  # about what a log density takes


@dataclass(frozen=True)
class Factor:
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
        others: The tensors through which parameters reach the loss in any other way.
        parameters: The unconstrained parameters, by name.
        constraints: Their constraints, where a statement gave one.
        subsamples: The indices of each plate that drew some.
        work: How many numbers the model's operations make, on average. See `trace_program`.
    """

    factors: list[Factor] = field(default_factory=list)
    points: list[Tensor] = field(default_factory=list)
    others: list[Tensor] = field(default_factory=list)
    parameters: dict[str, Tensor] = field(default_factory=dict)
    constraints: dict[str, Any] = field(default_factory=dict)
    subsamples: dict[str, Tensor] = field(default_factory=dict)
    work: float = 0.0


def trace_guide(
    program: Program,
    subsamples: Mapping[str, Tensor] | None = None,
    mapper: Mapper | None = None,
    count: int = 1,
) -> Prototype:
    """Runs the guide once, or ``count`` times through a mapper.

    Arguments:
        program: The guide and its arguments.
        subsamples: Indices for plates to take in place of drawing their own.
        mapper: Needed to tell which sites depend on draws. Without it none is taken to.
        count: The number of draws for the mapper.
    """
    subsamples = dict(subsamples or {})

    def run(index: Tensor | None) -> Prototype:
        layout = Layout() if index is None else MappedLayout(index)
        with _Tracer(layout, subsamples) as tracer:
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
        others=[x for prototype in prototypes for x in prototype.others + prototype.points],
        parameters={k: v for prototype in prototypes for k, v in prototype.parameters.items()},
    )


def trace_program(program: Program) -> Prototype:
    """Runs the guide and then the model, which makes any parameter that does not exist yet.

    It also measures the work: where that is small, Python's overhead hides the cost of more draws.
    """
    args, kwargs, counter = program.args, program.kwargs, _Counter()
    with _Tracer(Layout(), {}) as tracer, validation(False):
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


def leaf_of(value: Tensor) -> Tensor:
    """The unconstrained parameter behind the value of a ``pyro.param`` statement."""
    return getattr(value, "unconstrained", lambda: value)()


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
    def __init__(self, layout: Layout, subsamples: dict[str, Tensor]) -> None:
        super().__init__()
        self.layout, self.in_guide = layout, True
        self.prototype = Prototype(subsamples=subsamples)

    def _pyro_post_param(self, msg: dict) -> None:
        if isinstance(msg["value"], Tensor):
            self.prototype.parameters[msg["name"]] = leaf_of(msg["value"])
            if "constraint" in msg["kwargs"]:
                self.prototype.constraints[msg["name"]] = msg["kwargs"]["constraint"]

    def _pyro_sample(self, msg: dict) -> None:
        fn, value = msg["fn"], msg["value"]
        if site_is_subsample(msg):
            if value is None and fn.subsample_size not in (None, fn.size):
                if msg["name"] not in self.prototype.subsamples:
                    self.prototype.subsamples[msg["name"]] = self.layout.lift(fn())[0]
                msg["value"] = self.prototype.subsamples[msg["name"]]
            return

        tensors = list(tensors_in([fn, value]))
        self._note([msg["scale"], msg["infer"].get("prior")])  # the latter from a GuideMessenger
        if value is not None or not self.in_guide or not isinstance(fn, Distribution):
            self._note(tensors)
            if value is not None or not isinstance(fn, Distribution):
                return
        q, masks = without_masks(fn)
        layers = Layers(q)
        if self.in_guide:
            self._note(layers.transforms)
            self._describe(msg, layers.base, masks)
        with torch.no_grad():
            x = layers.base.v if is_point_mass(fn) else self.layout.draw(layers.base, False)
            for transform in layers.transforms:
                x = transform(x)
        msg["value"] = x.detach()

    def _note(self, things: list) -> None:
        self.prototype.others += map(unmapped, tensors_in(things))

    def _describe(self, msg: dict, base: Any, masks: list[Tensor]) -> None:
        fn, weight, recipe = msg["fn"], msg["scale"], recipe_for(base)
        fixed = self.layout.shares(base)
        if is_point_mass(fn):
            (self.prototype.points if fixed else self.prototype.others).append(unmapped(base.v))
            self._note([base.log_density])
            return
        if isinstance(weight, Tensor):
            weight = self.layout.lift(weight.detach()).double().mean(0)
            within = (1,) * (len(base.batch_shape) - len(fn.batch_shape))
            weight = weight.reshape(weight.shape + within) if weight.dim() else float(weight)
        if not fixed and recipe is None:
            self._note([base])
            return
        if not fixed and recipe is not None:
            lifted = {k: self.layout.lift(v) for k, v in recipe.parameters(base).items()}
            base = recipe.family(**lifted, validate_args=False)
            weight = weight / self.layout.count
        subsampled = any(f.size < (f.full_size or 0) for f in msg["cond_indep_stack"])
        uneven = subsampled or masks or msg["mask"] is not None or isinstance(weight, Tensor)
        self.prototype.factors.append(
            Factor(msg["name"], base, weight, fixed, plain=fn.has_rsample and not uneven)
        )
