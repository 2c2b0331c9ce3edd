"""Taking a distribution apart into its constructor's tensors, and building it again."""

import functools
import inspect
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..private import is_differentiated, new_leaf
from .family import NoFisherError
from .linalg import precise
from .structure import unwrap

__all__ = ["Arguments"]


class Slot(NamedTuple):
    """One tensor argument, with `shape` values for each batch entry."""

    value: Tensor
    shape: torch.Size
    constraint: constraints.Constraint | None
    is_free: bool


class Arguments:
    """The tensors that a distribution was built from, as a table with a row for each batch entry.

    Each argument of the constructor must be kept in an attribute of the same name, as torch's
    distributions do. Arguments that are distributions (a mixture's) are taken apart in turn.

    Attributes:
        free: The continuous parameters, `batch_shape + (k,)`, in the constructor's order.
        fixed: The other tensors, such as a total count.
    """

    def __init__(self, distribution: Distribution) -> None:
        self._slots: list[Slot] = []
        self._batch_shape = torch.Size(distribution.batch_shape)
        self._recipe = self._take_apart(distribution)
        if not any(slot.is_free for slot in self._slots):
            raise NoFisherError(f"{type(distribution).__name__} has no continuous parameter.")
        self._order = sorted(range(len(self._slots)), key=lambda i: not self._slots[i].is_free)
        slots = [self._slots[i] for i in self._order]
        table = torch.cat([self._columns(slot) for slot in slots], -1)
        size = sum(slot.shape.numel() for slot in slots if slot.is_free)
        self.free, self.fixed = table[..., :size], table[..., size:].detach()

    def build(self, free: Tensor, fixed: Tensor, validate: bool | None = False) -> Distribution:
        """The distribution for other rows of the table."""
        try:
            return self._assemble(self._recipe, dict(self._values(free, fixed)), validate)
        except TypeError as error:
            raise NoFisherError(f"The distribution cannot be built again: {error}") from error

    def evaluate(self, x: Tensor, free: Tensor, fixed: Tensor) -> tuple[Tensor, Tensor]:
        """log q(x) and the score for some rows of the table. The score is differentiable in x."""
        keep_graph = x.requires_grad and torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x, free, fixed = x.clone(), free.clone(), fixed.clone()  # Inference tensors won't do.
            shape = torch.broadcast_shapes(x.shape, free.shape[:-1])
            copies = new_leaf(free.expand(*shape, -1))
            log_prob = self.build(copies, fixed).log_prob(x)
            (score,) = torch.autograd.grad(log_prob.sum(), copies, create_graph=keep_graph)
        return log_prob.detach(), score

    def admits(self, free: Tensor) -> Tensor:
        """Whether each row meets the constraints that the distribution declares."""
        legal = free.isfinite().all(-1)
        for index, value in self._values(free, self.fixed):
            constraint = self._slots[index].constraint
            if constraint is not None:
                legal = legal & constraint.check(value).reshape(*legal.shape, -1).all(-1)
        return legal

    def _take_apart(self, distribution: Distribution) -> functools.partial:
        cls = type(distribution)
        try:
            declared = distribution.arg_constraints
        except NotImplementedError:
            declared = {}
        nested = torch.Size(distribution.batch_shape[len(self._batch_shape) :])
        keywords: dict[str, Any] = {}
        for name in _argument_names(cls):
            attribute = name if hasattr(distribution, name) else f"_{name}"
            if not hasattr(distribution, attribute):
                raise NoFisherError(
                    f"{cls.__name__} does not keep its argument {name!r} in an attribute of that "
                    "name, so its parameters are unknown. Keep it, or use register_family."
                )
            value = getattr(distribution, attribute)
            if isinstance(value, Distribution):
                value = self._take_apart(unwrap(value))
            elif isinstance(value, Tensor):
                self._slots.append(_slot(value, nested, declared.get(name), bool(declared)))
                value = _Index(len(self._slots) - 1)
            keywords[name] = value
        return functools.partial(cls, **keywords)

    def _columns(self, slot: Slot) -> Tensor:
        try:
            value = slot.value.expand(self._batch_shape + slot.shape)
        except RuntimeError as error:
            raise NoFisherError(
                f"A parameter of shape {tuple(slot.value.shape)} does not broadcast to the batch "
                f"shape {tuple(self._batch_shape)}. Declare its event_dim in arg_constraints."
            ) from error
        return precise(value).reshape(*self._batch_shape, slot.shape.numel())

    def _values(self, free: Tensor, fixed: Tensor) -> Iterator[tuple[int, Tensor]]:
        rows = free.shape[:-1]
        sizes = [self._slots[index].shape.numel() for index in self._order]
        table = torch.cat([free, fixed.to(free).expand(*rows, -1)], -1) if fixed.numel() else free
        for index, columns in zip(self._order, table.split(sizes, -1), strict=True):
            slot = self._slots[index]
            value = columns.reshape(rows + slot.shape)
            value = value if slot.value.is_floating_point() else value.to(slot.value.dtype)
            yield index, value if slot.is_free else value.detach()

    def _assemble(
        self, recipe: functools.partial, values: dict[int, Tensor], validate: bool | None
    ) -> Distribution:
        keywords: dict[str, Any] = {}
        for name, value in recipe.keywords.items():
            if isinstance(value, _Index):
                keywords[name] = values[value]
            elif isinstance(value, functools.partial):
                keywords[name] = self._assemble(value, values, validate)
        if "validate_args" in _signature(recipe.func):
            return recipe(**keywords, validate_args=validate)
        return recipe(**keywords)


class _Index(int):
    """Stands for a slot in a recipe."""


def _slot(
    value: Tensor, nested: torch.Size, constraint: constraints.Constraint | None, declares: bool
) -> Slot:
    is_listed = constraint is not None
    if constraints.is_dependent(constraint):
        constraint = None
    event_dim = 0 if constraint is None else constraint.event_dim
    is_continuous = value.is_floating_point() and not (constraint and constraint.is_discrete)
    is_free = is_continuous and (is_listed or is_differentiated(value) or not declares)
    return Slot(value, nested + value.shape[value.dim() - event_dim :], constraint, is_free)


@functools.cache
def _signature(cls: type) -> list[str]:
    parameters = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    return [p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def _argument_names(cls: type) -> list[str]:
    """The constructor's arguments, with logits standing for the probabilities they duplicate."""
    names = _signature(cls)
    duplicates = {name.removesuffix("_logits") for name in names if name.endswith("_logits")}
    duplicates |= {"probs"} if "logits" in names else set()
    return [name for name in names if name not in duplicates and name != "validate_args"]
