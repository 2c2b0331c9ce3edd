"""Decides which parameters take natural steps, and which of them must take theirs together."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Normal, constraints

from ..distributions import NoFisherError
from ..distributions.structure import tensors_in
from ..natgrad.pullback import Atlas, Pullback
from ..program.guide.prototype import Factor, Prototype, trace_guide, trace_program
from ..program.guide.substitution import Substitutes, SubstitutionMessenger
from ..program.guide.tracing import Program
from ..program.mapping import Mapper
from ..vmap.random_state import RandomState
from .families import CORRELATED, GAUSSIANS, chart_of, family_of

__all__ = ["Group", "Grouper", "Grouping"]

# The autograd nodes of a network's layers.
_LAYERS = ("Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv", "Convolution", "MkldnnRnn")
_KEPT = 16  # how many are kept
_NUDGE = 0.1  # moves parameters off their start, where a map's Jacobian often has chance zeros

Names = frozenset[str]


@dataclass(frozen=True)
class Group:
    """Parameters, and all the sites whose distributions they set.

    Attributes:
        parameters: Their names.
        sites: The names of the sites.
        onto: Whether the parameters can reach every member of the sites' families.
        fixed: Whether none of those distributions depends on a draw.
        regresses: Whether the grouping's regressed sites and points are among these.
    """

    parameters: tuple[str, ...]
    sites: Names
    onto: bool
    fixed: bool
    regresses: bool = False

    @property
    def key(self) -> str:
        """A name for the group that outlives the process."""
        return " ".join(self.parameters)


@dataclass(frozen=True)
class Grouping:
    """How to treat a guide with a given set of sites and parameters.

    Attributes:
        groups: The parameters that take natural steps.
        regressed: The Gaussian sites whose gradient comes from one joint regression.
        points: The parameters that are point estimates, with their constraints.
        relative: The sites whose chart is relative, because that suits their parameters.
        work: How many numbers an operation of one particle's run makes, on average.
        known: All the parameters of model and guide.
        maps: Whether the guide can be mapped over its draws.
        subsamples: Whether a plate draws a minibatch.
    """

    groups: tuple[Group, ...]
    regressed: Names
    points: dict[str, Any]
    relative: Names
    work: float
    known: Names
    maps: bool
    subsamples: bool

    @cached_property
    def natural(self) -> Names:
        """The parameters of all the groups."""
        return frozenset(name for group in self.groups for name in group.parameters)


class Grouper:
    """Runs a guide, and finds or makes the grouping for the sites that it turns out to have.

    Attributes:
        findings: What groupings have found by probing the guide's map. That can depend on the
            parameters' values, so later groupings and resumed runs keep to it.
        last: The grouping of the last run.
    """

    def __init__(self, findings: Mapping[str, bool] | None = None) -> None:
        self.findings = dict(findings or {})
        self._groupings: dict[tuple, Grouping] = {}
        self.last: Grouping | None = None
        self._mapper = Mapper()

    def read(
        self, program: Program, prepare: Callable[[Mapping[str, Tensor]], None]
    ) -> tuple[Grouping, Prototype]:
        """The grouping and a run. Grouping uses up no random numbers, so a run resumes exactly.

        Arguments:
            program: The program.
            prepare: Is given the parameters whenever new ones may have been made.
        """
        start, grouping = RandomState(foreign=False), self.last
        if grouping is not None:
            prototype = self._prototype(program, grouping)
            if self._groupings.get(signature(prototype)) is grouping:
                return grouping, prototype
        else:
            prepare(trace_program(program).parameters)
            start.restore()
            prototype = trace_guide(program)
        key = signature(prototype)
        if key not in self._groupings:
            whole = trace_program(program)
            prepare(whole.parameters)
            kept = list(self._groupings.items())[1 - _KEPT :]
            self._groupings = dict(kept) | {key: self._as_found(make_grouping(program, whole))}
        grouping = self.last = self._groupings[key]
        start.restore()
        return grouping, self._prototype(program, grouping)

    def _as_found(self, grouping: Grouping) -> Grouping:
        found = self.findings.setdefault
        groups = [
            replace(group, onto=found(f"onto {group.key} {sorted(group.sites)}", group.onto))
            for group in grouping.groups
        ]
        sites = (site for group in groups for site in group.sites)
        relative = frozenset(s for s in sites if found(f"relative {s}", s in grouping.relative))
        return replace(grouping, groups=tuple(groups), relative=relative)

    def _prototype(self, program: Program, grouping: Grouping) -> Prototype:
        if all(group.fixed for group in grouping.groups):
            return trace_guide(program)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return trace_guide(program, None, self._mapper, 32 if grouping.maps else 8)


def signature(prototype: Prototype) -> tuple:
    """What two runs of a guide must share, to share a grouping."""
    sites = {(factor.name, type(factor.base)) for factor in prototype.factors}
    learned = {(name, leaf.requires_grad) for name, leaf in prototype.parameters.items()}
    return frozenset(sites), frozenset(learned)


def make_grouping(program: Program, whole: Prototype) -> Grouping:
    """Reads a grouping from the autograd graphs of a few runs.

    A parameter takes natural steps if it reaches the loss only through the arguments of guide
    distributions that have a Fisher matrix, or only as a point estimate, and is not a network's.
    """
    with _nudged(whole.parameters.values()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ELBO will say if the program cannot be mapped
        prototype = trace_guide(program, whole.subsamples, mapper := Mapper(), 8)
        names = {leaf: name for name, leaf in prototype.parameters.items()}
        barred = _named(_leaves(whole.others + prototype.others), names)
        users: dict[str, Names] = {}
        for factor in prototype.factors:
            tensors = list(tensors_in(factor.base))
            used = _named(_leaves(tensors), names)
            users[factor.name] = users.get(factor.name, frozenset()) | used
            barred |= _named((leaf for x in tensors for leaf in _weights(x)), names)
            if used - barred and not _has_chart(factor, [prototype.parameters[n] for n in used]):
                barred |= used
        in_factors = frozenset().union(*users.values())
        estimated = _named(_leaves(prototype.points), names)
        barred |= _named((leaf for x in prototype.points for leaf in _weights(x)), names)
        barred |= estimated & in_factors
        points = _points(program, prototype, estimated - barred)

        groups, regressed, relative = [], set(), set()
        uses = Counter(name for used in users.values() for name in used)
        weight = None
        for factor in prototype.factors:
            if not (own := tuple(sorted(users[factor.name] - barred))):
                continue
            group = Group(own, frozenset({factor.name}), onto=False, fixed=factor.fixed)
            if factor.fixed:
                leaves = [prototype.parameters[name] for name in own]
                onto, is_relative, all_touched = _examine(factor, leaves)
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
        if points:
            groups.append(Group(tuple(points), frozenset(), True, True, regresses=True))
        groups = [_checked(group, prototype, uses, relative) for group in _merged(groups)]
    return Grouping(
        tuple(groups),
        frozenset(regressed),
        points,
        frozenset(relative),
        whole.work,
        frozenset(whole.parameters),
        mapper.mapped,
        bool(whole.subsamples),
    )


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


def _nodes(tensors: Iterable[Tensor]) -> set[Any]:
    edge = torch.autograd.graph.get_gradient_edge
    waiting: list[Any] = [edge(x).node for x in tensors if x.requires_grad]
    seen = set(waiting)
    while waiting:
        inputs = {node for node, _ in waiting.pop().next_functions if node is not None} - seen
        seen |= inputs
        waiting += inputs
    return seen


def _leaves(tensors: Iterable[Tensor]) -> list[Tensor]:
    return [node.variable for node in _nodes(tensors) if hasattr(node, "variable")]


def _named(leaves: Iterable[Tensor], names: dict[Tensor, str]) -> Names:
    return frozenset(names[leaf] for leaf in leaves if leaf in names)


def _weights(tensor: Tensor) -> list[Tensor]:
    """The leaves of a network that made this tensor from data: a module's, or of several layers."""
    layers = [node for node in _nodes([tensor]) if node.name().startswith(_LAYERS)]
    if not any(source is None for node in layers for source, _ in node.next_functions):
        return []
    return [x for x in _leaves([tensor]) if len(layers) > 1 or isinstance(x, torch.nn.Parameter)]


def _has_chart(factor: Factor, leaves: Sequence[Tensor]) -> bool:
    """Whether there is a Fisher matrix, and the map to it can be differentiated twice."""
    try:
        pullback = Pullback(Atlas([chart_of(factor.base)], [1.0]), leaves, onto=False)
        pullback.push(pullback.touched.double())
    except (NoFisherError, RuntimeError):
        return False
    return True


def _examine(factor: Factor, leaves: Sequence[Tensor]) -> tuple[bool, bool, bool]:
    """Whether the leaves reach the whole family, suit the relative chart, and all have a part."""
    found = []
    for relative in (False, True) if family_of(factor.base) in CORRELATED else (False,):
        pullback = Pullback(Atlas([chart_of(factor.base, relative)], [1.0]), leaves, onto=True)
        onto, direct = pullback.reaches()
        found.append((direct, onto, not relative, bool(pullback.touched.all())))
    _, onto, absolute, all_touched = max(found)
    return onto, not absolute, all_touched


def _points(program: Program, prototype: Prototype, names: Names) -> dict[str, Any]:
    """The constraints of those parameters whose statements' values the guide really uses."""
    if not names:
        return {}
    # A statement that only fetches a parameter from the store calls it real, whatever it is.
    store = pyro.get_param_store().get_state()
    stored = (name for name in names if store["params"].get(name) is prototype.parameters[name])
    declared = prototype.constraints | {name: store["constraints"][name] for name in stored}
    points = {name: declared.get(name, constraints.real) for name in sorted(names)}
    constants = {name: prototype.parameters[name].detach()[None] for name in points}
    substitution = SubstitutionMessenger(Substitutes(parameters=constants, constraints=points))
    rerun = trace_guide(replace(program, guide=substitution(program.guide)), prototype.subsamples)
    ignored = _named(_leaves(rerun.points), {prototype.parameters[name]: name for name in points})
    return {name: constraint for name, constraint in points.items() if name not in ignored}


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
