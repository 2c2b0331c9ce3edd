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
from ..program.guide.prototype import Factor, Sketch, sketch_guide, sketch_program
from ..program.guide.substitution import StandIns, Values
from ..program.guide.tracing import Program
from ..program.mapping import Mapper
from ..vmap.random_state import RandomState
from .families import CORRELATED, GAUSSIANS, chart_of, family_of

__all__ = ["Group", "Plan", "Planner"]

# The autograd nodes of a network's layers.
_LAYERS = ("Mm", "Addmm", "Bmm", "Baddbmm", "Mv", "Addmv", "Convolution", "MkldnnRnn")
_PLANS = 16  # how many are kept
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
        regresses: Whether the plan's regressed sites and points are among these.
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
class Plan:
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


class Planner:
    """Runs a guide, and finds or makes the plan for the sites that it turns out to have.

    Attributes:
        findings: What plans have found by probing the guide's map. That can depend on the
            parameters' values, so later plans and resumed runs keep to it.
        last: The plan of the last run.
    """

    def __init__(self, findings: Mapping[str, bool] | None = None) -> None:
        self.findings = dict(findings or {})
        self._plans: dict[tuple, Plan] = {}
        self.last: Plan | None = None
        self._mapper = Mapper()

    def read(
        self, program: Program, prepare: Callable[[Mapping[str, Tensor]], None]
    ) -> tuple[Plan, Sketch]:
        """The plan and a run. Planning uses up no random numbers, so a resumed run draws the same.

        Arguments:
            program: The program.
            prepare: Is given the parameters whenever new ones may have been made.
        """
        start, plan = RandomState(foreign=False), self.last
        if plan is not None:
            sketch = self._sketch(program, plan)
            if self._plans.get(signature(sketch)) is plan:
                return plan, sketch
        else:
            prepare(sketch_program(program).parameters)
            start.restore()
            sketch = sketch_guide(program)
        key = signature(sketch)
        if key not in self._plans:
            whole = sketch_program(program)
            prepare(whole.parameters)
            kept = list(self._plans.items())[1 - _PLANS :]
            self._plans = dict(kept) | {key: self._as_found(make_plan(program, whole))}
        plan = self.last = self._plans[key]
        start.restore()
        return plan, self._sketch(program, plan)

    def _as_found(self, plan: Plan) -> Plan:
        found = self.findings.setdefault
        groups = [
            replace(group, onto=found(f"onto {group.key} {sorted(group.sites)}", group.onto))
            for group in plan.groups
        ]
        sites = (site for group in groups for site in group.sites)
        relative = frozenset(s for s in sites if found(f"relative {s}", s in plan.relative))
        return replace(plan, groups=tuple(groups), relative=relative)

    def _sketch(self, program: Program, plan: Plan) -> Sketch:
        if all(group.fixed for group in plan.groups):
            return sketch_guide(program)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return sketch_guide(program, None, self._mapper, 32 if plan.maps else 8)


def signature(sketch: Sketch) -> tuple:
    """What two runs of a guide must share, to share a plan."""
    sites = {(factor.name, type(factor.base)) for factor in sketch.factors}
    learned = {(name, leaf.requires_grad) for name, leaf in sketch.parameters.items()}
    return frozenset(sites), frozenset(learned)


def make_plan(program: Program, whole: Sketch) -> Plan:
    """Reads a plan from the autograd graphs of a few runs.

    A parameter takes natural steps if it reaches the loss only through the arguments of guide
    distributions that have a Fisher matrix, or only as a point estimate, and is not a network's.
    """
    with _nudged(whole.parameters.values()), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the ELBO will say if the program cannot be mapped
        sketch = sketch_guide(program, whole.subsamples, mapper := Mapper(), 8)
        names = {leaf: name for name, leaf in sketch.parameters.items()}
        barred = _named(_leaves(whole.others + sketch.others), names)
        users: dict[str, Names] = {}
        for factor in sketch.factors:
            tensors = list(tensors_in(factor.base))
            used = _named(_leaves(tensors), names)
            users[factor.name] = users.get(factor.name, frozenset()) | used
            barred |= _named((leaf for x in tensors for leaf in _weights(x)), names)
            if used - barred and not _has_chart(factor, [sketch.parameters[n] for n in used]):
                barred |= used
        in_factors = frozenset().union(*users.values())
        estimated = _named(_leaves(sketch.points), names)
        barred |= _named((leaf for x in sketch.points for leaf in _weights(x)), names)
        barred |= estimated & in_factors
        points = _points(program, sketch, estimated - barred)

        groups, regressed, relative = [], set(), set()
        uses = Counter(name for used in users.values() for name in used)
        weight = None
        for factor in sketch.factors:
            if not (own := tuple(sorted(users[factor.name] - barred))):
                continue
            group = Group(own, frozenset({factor.name}), onto=False, fixed=factor.fixed)
            if factor.fixed:
                leaves = [sketch.parameters[name] for name in own]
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
        groups = [_checked(group, sketch, uses, relative) for group in _merged(groups)]
    return Plan(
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


def _points(program: Program, sketch: Sketch, names: Names) -> dict[str, Any]:
    """The constraints of those parameters whose statements' values the guide really uses."""
    if not names:
        return {}
    # A statement that only fetches a parameter from the store calls it real, whatever it is.
    store = pyro.get_param_store().get_state()
    stored = (name for name in names if store["params"].get(name) is sketch.parameters[name])
    declared = sketch.constraints | {name: store["constraints"][name] for name in stored}
    points = {name: declared.get(name, constraints.real) for name in sorted(names)}
    constants = {name: sketch.parameters[name].detach()[None] for name in points}
    stand_ins = StandIns(Values(parameters=constants, constraints=points))
    rerun = sketch_guide(replace(program, guide=stand_ins(program.guide)), sketch.subsamples)
    ignored = _named(_leaves(rerun.points), {sketch.parameters[name]: name for name in points})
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


def _checked(group: Group, sketch: Sketch, uses: Counter, relative: set[str]) -> Group:
    """Sites that share a parameter may each reach their family alone, but not all at once."""
    if not group.onto or all(uses[name] <= 1 for name in group.parameters):
        return group
    charts = [chart_of(f.base, f.name in relative) for f in sketch.factors if f.name in group.sites]
    leaves = [sketch.parameters[name] for name in group.parameters]
    pullback = Pullback(Atlas(charts, [1.0] * len(charts)), leaves, onto=True)
    return replace(group, onto=pullback.reaches()[0])
