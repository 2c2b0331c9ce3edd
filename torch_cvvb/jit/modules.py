"""Finds the modules that a function uses, since a recording holds only while they stay the same."""

import functools
import types
import weakref
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch.nn import Module
from torch.nn.modules.module import register_module_forward_pre_hook

from ..private import module_hooks, module_members

__all__ = ["called", "has_foreign_hooks", "reachable", "state_of"]

_MOST_ITEMS = 256  # a longer container holds data, and is not searched for modules
_LIBRARIES = ("torch", "pyro", "numpy", "torch_cvvb")


def state_of(module: Module) -> Hashable:
    """Its mode, and the identities of its hooks, parameters, buffers and children."""
    return module.training, *map(id, module_hooks(module)), *map(id, module_members(module))


def has_foreign_hooks(module: Module) -> bool:
    """Whether it has a hook that is not torch's own, as that of ``weight_norm`` is."""
    homes = (getattr(hook, "__module__", None) or "" for hook in module_hooks(module))
    return not all(home.startswith("torch.nn.") for home in homes)


@contextmanager
def called() -> Iterator[dict[int, Module]]:
    """Collects the modules that are called, by their identities."""
    found: dict[int, Module] = {}

    def note(module: Module, _: Any) -> None:
        found[id(module)] = module

    with register_module_forward_pre_hook(note):
        yield found


def reachable(roots: Iterable[Any], barred: type) -> dict[int, Module]:
    """The modules that some functions can name, other than through a ``barred`` object.

    A function may run a method of such a module without calling the module itself.
    """
    seen: dict[int, Any] = {}
    pending = list(roots)
    while pending:
        if id(item := pending.pop()) not in seen and not issubclass(
            type(item), (barred, *weakref.ProxyTypes)
        ):
            seen[id(item)] = item
            pending += _references(item)
    return {key: item for key, item in seen.items() if isinstance(item, Module)}


def _references(item: Any) -> Iterable[Any]:
    if isinstance(item, Module):
        return item.children()
    if isinstance(item, types.MethodType):
        return item.__self__, item.__func__
    if isinstance(item, functools.partial):
        return item.func, item.args, item.keywords
    if isinstance(item, list | tuple | dict):
        values = item.values() if isinstance(item, dict) else item
        return values if len(item) <= _MOST_ITEMS else ()
    if isinstance(item, types.FunctionType):
        cells = [cell for cell in item.__closure__ or () if cell != types.CellType()]
        own = (item.__module__ or "").partition(".")[0] not in _LIBRARIES
        named = [item.__globals__.get(name) for name in item.__code__.co_names] if own else []
        return *(cell.cell_contents for cell in cells), item.__defaults__, *named
    if isinstance(item, type | types.ModuleType) or not type(item).__dictoffset__:
        return ()
    return vars(item).values()
