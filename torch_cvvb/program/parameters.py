"""A model's parameters in all of Pyro's forms: ``pyro.param``, modules and ``PyroParam``."""

import weakref
from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import pyro
import torch
from torch import Tensor
from torch.distributions import constraints, transform_to

from .private import stored_constraints

__all__ = ["Keys", "Parameter", "Substitution", "candidates", "keep_subsample_off"]

Message = dict[str, Any]


class Parameter(NamedTuple):
    """The unconstrained tensor that is learned, and the constraint of what the model sees."""

    leaf: Tensor
    constraint: Any

    def value(self, jitter: float = 0.0) -> Tensor:
        """A copy of the constrained value, after adding noise of sd ``jitter`` to the leaf."""
        leaf = self.leaf.detach()
        leaf = leaf + jitter * torch.randn_like(leaf) if jitter else leaf.clone()
        return transform_to(self.constraint)(leaf).detach()


class Keys:
    """Names the parameters in one run.

    Under ``module_local_params`` several may share a name. The second is then ``name#2``.
    """

    def __init__(self) -> None:
        self._seen: dict[str, list[int]] = defaultdict(list)

    def __call__(self, msg: Message) -> str:
        name = msg["name"]
        if _is_stored(msg) or (leaf := _leaf(msg["fn"]())) is None:
            return name
        seen = self._seen[name]
        if id(leaf) not in seen:
            seen.append(id(leaf))
        place = seen.index(id(leaf))
        return f"{name}#{place + 1}" if place else name


class Substitution:
    """Gives one run the values that a posterior has kept, whatever the store and modules hold."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        self.values, self.keys = values, Keys()
        self._replaced: dict[Tensor, Tensor] = {}

    def __call__(self, msg: Message) -> None:
        if not self.values or msg["value"] is not None:
            return
        if (value := self.values.get(self.keys(msg))) is None:
            return
        own = _offered(msg)
        if own is None or own.shape != value.shape:
            alias: Any = value.detach()
            alias.unconstrained = weakref.ref(value)  # which Pyro's handlers expect
            msg["value"] = alias
            return
        # A module reads its own tensor, not the message. Writing through `data` leaves the version
        # counter alone, so existing autograd graphs stay valid.
        if own not in self._replaced:
            self._replaced[own] = own.data.clone()
            own.data.copy_(value)
        msg["value"] = own

    def undo(self) -> None:
        """Gives the modules their own values back."""
        for own, value in self._replaced.items():
            own.data.copy_(value)


def candidates(msg: Message) -> list[Parameter]:
    """The tensors that a finished ``param`` message may refer to: the store's, then the module's.

    They differ if the store still holds the tensor of an earlier module of the same name.
    """
    found, leaf, own = [], _leaf(msg["value"]), _offered(msg)
    if leaf is not None:
        known = stored_constraints() if _is_stored(msg) else {}
        declared = msg["kwargs"].get("constraint", constraints.real)
        found.append(Parameter(leaf, known.get(msg["name"], declared)))
    if own is not None and own is not leaf:
        found.append(Parameter(own, constraints.real))
    return [parameter for parameter in found if parameter.leaf.requires_grad]


def keep_subsample_off(msg: Message) -> None:
    """Stops a plate from storing its indices on a parameter, where they would outlive a vmap."""
    if msg["kwargs"].get("event_dim") is not None and msg["cond_indep_stack"]:
        msg["value"] = value = msg["value"].view_as(msg["value"])
        value._pyro_unconstrained_param = torch.empty(0)


def _is_stored(msg: Message) -> bool:
    return getattr(msg["fn"], "__self__", None) is pyro.get_param_store()


def _leaf(value: Tensor) -> Tensor | None:
    if hasattr(value, "unconstrained"):
        return value.unconstrained()
    return value if value.is_leaf and value.requires_grad else None


def _offered(msg: Message) -> Tensor | None:
    """The tensor of the module that sends this message, if one does."""
    given = msg["args"][1] if len(msg["args"]) > 1 else None
    return given if isinstance(given, torch.nn.Parameter) else None
