"""Decides which parameters take natural steps, and which of them must take theirs together."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate

import torch
from torch import Tensor
from torch.distributions import Normal

from ..distributions import NoFisherError
from ..distributions.structure import tensors_in
from ..natgrad.pullback import Atlas, Pullback
from ..program.guide.prototype import Batch, GuideFactor, Prototype, trace_guide, trace_program
from ..program.guide.tracing import Program
from ..program.mapping import Mapper
from ..vmap.random_state import RandomState
from .families import CORRELATED, GAUSSIANS, chart_of, family_of
from .networks import leaves_behind, weights_behind

__all__ = ["Group", "Grouper", "Grouping"]

_MODEL_ENTRIES = 5000  # of the model's own parameters that get Newton's steps
_LINKED = 64  # entries of which minibatch steps link every pair: each takes a probe
_KEPT = 16  # how many are kept
_NUDGE = 0.1  # moves parameters off their start, where a map's Jacobian often has chance zeros

Names = frozenset[str]


@dataclass(frozen=True)
class Group:
    """Parameters, and all the sites whose distributions they set.

    Attributes:
        parameters: Their names.
        sites: The names of the sites. *Free* parameters, which have no Fisher matrix, have none.
        onto: Whether the parameters can reach every member of the sites' families.
        fixed: Whether none of those distributions depends on a draw.
        regresses: Whether the grouping's regressed sites are among these.
        linked: Whether the parameters are free and few, and every minibatch has a part for all.
    """

    parameters: tuple[str, ...]
    sites: Names
    onto: bool
    fixed: bool
    regresses: bool = False
    linked: bool = False

    @property
    def key(self) -> str:
        """A name for the group that outlives the process."""
        return " ".join(self.parameters)


@dataclass(frozen=True)
class Grouping:
    """How to treat a guide with a given set of sites and parameters.

    Attributes:
        groups: The parameters that have a Fisher matrix.
        free: Those that have none, and get Newton's steps alone.
        regressed: The Gaussian sites whose gradient comes from one joint regression.
        relative: The sites whose chart is relative, because that suits their parameters.
        whole: A run of guide and model, without its tensors. It has all the parameters.
        maps: Whether the guide can be mapped over its draws.
    """

    groups: tuple[Group, ...]
    free: tuple[Group, ...]
    regressed: Names
    relative: Names
    whole: Prototype
    maps: bool

    @cached_property
    def natural(self) -> Names:
        """The parameters of all the groups, free ones included."""
        return frozenset(name for group in self.groups + self.free for name in group.parameters)

    @cached_property
    def gaussian(self) -> tuple[Group, ...]:
        """The groups of Gaussians that Newton's step cannot move by their means and scales."""
        others = (group for group in self.groups if not (group.regresses and group.onto))
        return tuple(group for group in others if group.sites <= self.whole.noise.keys())

    def leaves(self, *groups: Group) -> list[Tensor]:
        """The unconstrained parameters of some groups."""
        return [self.whole.parameters[name] for group in groups for name in group.parameters]


class Grouper:
    """Runs a guide, and finds or makes the grouping for the sites that it turns out to have.

    Arguments:
        frees_model: Whether the model's own parameters get Newton's steps.
        findings: See below.

    Attributes:
        findings: What groupings have found by probing the guide's map. That can depend on the
            parameters' values, so later groupings and resumed runs keep to it.
        last: The grouping of the last run.
    """

    def __init__(self, frees_model: bool, findings: Mapping[str, bool] | None = None) -> None:
        self.frees_model = frees_model
        self.findings = dict(findings or {})
        self._groupings: dict[tuple, Grouping] = {}
        self.last: Grouping | None = None
        self._mapper = Mapper()
        self._met: dict[int, Tensor] = {}

    def note(self, parameters: Mapping[str, Tensor]) -> None:
        """Has the next run grouped afresh, if a step met parameters that no grouping has."""
        met = {id(leaf): leaf for leaf in parameters.values()}
        if not met.keys() <= self._met.keys():
            self._groupings.clear()
        self._met |= met

    def read(
        self, program: Program, prepare: Callable[[Mapping[str, Tensor]], None], batch: Batch
    ) -> tuple[Grouping, Prototype]:
        """The grouping and a run. Grouping uses up no random numbers, so a run resumes exactly.

        Arguments:
            program: The program.
            prepare: Is given the parameters whenever new ones may have been made.
            batch: Chooses the guide's minibatches.
        """
        start, grouping = RandomState(foreign=False), self.last
        if grouping is not None:
            prototype = self._prototype(program, grouping, batch)
            if self._groupings.get(self._signature(prototype)) is grouping:
                return grouping, prototype
        else:
            trace_program(program)  # a PyroModule replaces its tensors on first making them
            start.restore()
            prototype = trace_guide(program)
        key = self._signature(prototype)
        if key not in self._groupings:
            whole = trace_program(program)
            prepare(whole.parameters)
            self._met |= {id(x): x for x in whole.parameters.values()}
            made = self._as_found(make_grouping(program, whole, self.frees_model))
            self._groupings = dict(list(self._groupings.items())[1 - _KEPT :]) | {key: made}
        grouping = self.last = self._groupings[key]
        start.restore()
        return grouping, self._prototype(program, grouping, batch)

    def _signature(self, prototype: Prototype) -> tuple:
        """What two runs of a guide must share, to share a grouping."""
        sites = frozenset((factor.name, type(factor.base)) for factor in prototype.factors)
        leaves = prototype.parameters.values()
        frozen = (x for x in (*leaves, *self._met.values()) if not x.requires_grad)
        return sites, frozenset(map(id, leaves)), frozenset(map(id, frozen)), prototype.partial

    def _as_found(self, grouping: Grouping) -> Grouping:
        found = self.findings.setdefault
        groups = [
            replace(group, onto=found(f"onto {group.key} {sorted(group.sites)}", group.onto))
            for group in grouping.groups
        ]
        sites = (site for group in groups for site in group.sites)
        relative = frozenset(s for s in sites if found(f"relative {s}", s in grouping.relative))
        return replace(grouping, groups=tuple(groups), relative=relative)

    def _prototype(self, program: Program, grouping: Grouping, batch: Batch) -> Prototype:
        if all(group.fixed for group in grouping.groups):
            return trace_guide(program, batch=batch)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trace_guide(program, None, self._mapper, 32 if grouping.maps else 8, batch)


def make_grouping(program: Program, whole: Prototype, frees_model: bool) -> Grouping:
    """Reads a grouping from the autograd graphs of a few runs.

    A parameter has a Fisher matrix if it reaches the loss only through the arguments of guide
    distributions that have one. Failing that it is free, if the loss on fixed noise is smooth in
    it. The rest are left to an optimizer, and so are networks and flows.
    """
    names = {leaf: name for name, leaf in whole.parameters.items() if leaf.requires_grad}

    def named(leaves: Iterable[Tensor]) -> Names:
        return frozenset(names[leaf] for leaf in leaves if leaf in names)

    with _nudged(names), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ELBO will say if the program cannot be mapped
        run = trace_guide(program, whole.subsamples, mapper := Mapper(), 8)
        run.parameters = whole.parameters  # which the guide may use and leave to the model to name
        arguments = [x for factor in run.factors for x in tensors_in(factor.base)]
        left = named(weights_behind(arguments + run.points, deep=False) | leaves_behind(run.flows))
        left |= named(weights_behind(run.paths + whole.in_model, deep=True))
        in_model, in_paths = named(leaves_behind(whole.in_model)), named(leaves_behind(run.paths))
        barred = left | in_model | in_paths | named(leaves_behind(run.points))

        users: dict[str, Names] = {}
        for factor in run.factors:
            used = named(leaves_behind(tensors_in(factor.base)))
            users[factor.name] = users.get(factor.name, frozenset()) | used
            # A covariance that further parameters rescale is not identified by its Fisher matrix.
            redundant = bool(in_paths - left) and family_of(factor.base) in CORRELATED
            leaves = [run.parameters[name] for name in used]
            if used - barred and (redundant or not _has_chart(factor, leaves)):
                barred |= used
        left |= {name for site, used in users.items() if site not in run.noise for name in used}
        groups, regressed, relative = _fisher_groups(run, users, barred)

    size = {name: leaf.numel() for leaf, name in names.items()}
    own = _smallest(in_model - left, size, _MODEL_ENTRIES if frees_model else 0)
    free = frozenset(name for name in (barred - left - in_model) | own if size[name])
    linked = _smallest(_always_touched(whole, free), size, _LINKED)
    parts = [(linked, True), (free - linked, False)]
    return Grouping(
        groups,
        tuple(Group(tuple(sorted(x)), frozenset(), True, True, linked=y) for x, y in parts if x),
        regressed,
        relative,
        replace(whole, factors=[], points=[], paths=[], flows=[], in_model=[]),
        mapper.mapped,
    )


def _fisher_groups(
    run: Prototype, users: Mapping[str, Names], barred: Names
) -> tuple[tuple[Group, ...], Names, Names]:
    """The groups, the regressed sites and the relative ones, given each site's parameters."""
    groups, regressed, relative, weight = [], set(), set(), None
    uses = Counter(name for used in users.values() for name in used)
    for factor in run.factors:
        if not (own := tuple(sorted(users[factor.name] - barred))):
            continue
        group = Group(own, frozenset({factor.name}), onto=False, fixed=factor.fixed)
        if factor.fixed:
            onto, is_relative, all_touched = _examine(factor, [run.parameters[n] for n in own])
            alone = all(uses[name] == 1 for name in own)
            relative |= {factor.name} if is_relative else set()
            # A site that picks rows of its parameters may pick others at the next step.
            picks = family_of(factor.base) is Normal and alone and not all_touched
            gaussian = family_of(factor.base) in GAUSSIANS and factor.plain and not picks
            if gaussian and not users[factor.name] & barred and weight in (None, factor.weight):
                regressed.add(factor.name)
                weight = factor.weight
            group = replace(group, onto=onto, regresses=factor.name in regressed)
        groups.append(group)
    checked = (_checked(group, run, uses, relative) for group in _merged(groups))
    return tuple(checked), frozenset(regressed), frozenset(relative)


def _smallest(names: Names, size: Mapping[str, int], room: int) -> Names:
    """The smallest of some parameters, up to so many entries in all."""
    ordered = sorted(names, key=lambda name: (size[name], name))
    totals = accumulate(size[name] for name in ordered)
    return frozenset(name for name, total in zip(ordered, totals, strict=True) if total <= room)


def _always_touched(whole: Prototype, names: Names) -> Names:
    """Those parameters of which a run used every entry, unlike the local ones of a minibatch."""
    outputs = [x for x in whole.points + whole.paths + whole.in_model if x.requires_grad]
    outputs += [x for f in whole.factors for x in tensors_in(f.base) if x.requires_grad]
    if not (names and outputs):
        return frozenset()
    weights = [torch.arange(x.numel()).to(x).sqrt().add(1).view(x.shape) for x in outputs]
    leaves = [whole.parameters[name] for name in names]
    found = torch.autograd.grad(outputs, leaves, weights, True, materialize_grads=True)
    return frozenset(name for name, x in zip(names, found, strict=True) if x.all())


@contextmanager
def _nudged(parameters: Iterable[Tensor]) -> Iterator[None]:
    saved = {leaf: leaf.detach().clone() for leaf in parameters if leaf.requires_grad}
    generator = torch.Generator().manual_seed(0)
    try:
        for leaf, value in saved.items():
            nudge = _NUDGE * (2 * torch.rand(value.shape, generator=generator, device="cpu") - 1)
            leaf.data += nudge.to(value) * torch.where(value == 0, 1.0, value.abs().clamp(max=1))
        yield
    finally:
        for leaf, value in saved.items():
            leaf.data.copy_(value)


def _has_chart(factor: GuideFactor, leaves: Sequence[Tensor]) -> bool:
    """Whether there is a Fisher matrix, and the map to it can be differentiated twice."""
    try:
        pullback = Pullback(Atlas([chart_of(factor.base)], [1.0]), leaves, onto=False)
        pullback.push(pullback.touched.double())
    except (NoFisherError, RuntimeError):
        return False
    return True


def _examine(factor: GuideFactor, leaves: Sequence[Tensor]) -> tuple[bool, bool, bool]:
    """Whether the leaves reach the whole family, suit the relative chart, and all have a part."""
    found = []
    for relative in (False, True) if family_of(factor.base) in CORRELATED else (False,):
        pullback = Pullback(Atlas([chart_of(factor.base, relative)], [1.0]), leaves, onto=True)
        onto, direct = pullback.reaches()
        found.append((direct, onto, not relative, bool(pullback.touched.all())))
    _, onto, absolute, all_touched = max(found)
    return onto, not absolute, all_touched


def _merged(groups: Sequence[Group]) -> list[Group]:
    """Joins the groups that share a parameter, or the regression."""
    merged: list[Group] = []
    for group in groups:
        for other in list(merged):
            shared = set(group.parameters) & set(other.parameters)
            if shared or (group.regresses and other.regresses):
                merged.remove(other)
                group = Group(
                    tuple(sorted({*group.parameters, *other.parameters})),
                    group.sites | other.sites,
                    group.onto and other.onto,
                    group.fixed and other.fixed,
                    group.regresses or other.regresses,
                )
        merged.append(group)
    return merged


def _checked(group: Group, prototype: Prototype, uses: Counter, relative: set[str]) -> Group:
    """Sites that share a parameter may each reach their family alone, but not all at once."""
    if not group.onto or all(uses[name] <= 1 for name in group.parameters):
        return group
    charts = [
        chart_of(f.base, f.name in relative) for f in prototype.factors if f.name in group.sites
    ]
    leaves = [prototype.parameters[name] for name in group.parameters]
    pullback = Pullback(Atlas(charts, [1.0] * len(charts)), leaves, onto=True)
    return replace(group, onto=pullback.reaches()[0])
