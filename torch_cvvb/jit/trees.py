"""Takes the tensors out of nested containers and objects, and puts others back.

An object is read by the protocol that ``copy`` and ``pickle`` use, so a dataclass, an
``OrderedDict`` or a user's own class is treated as a dictionary is.
"""

import dataclasses
import types
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from .modules import state_of

__all__ = ["ByIdentity", "Unkeyed", "flatten", "unflatten"]

_TENSOR = ("tensor",)
_ATOMS = {type(None), bool, int, float, str, torch.Size, torch.dtype, torch.device}
_UNCHANGING = (type, types.ModuleType, types.BuiltinFunctionType, torch.Generator)
_WITH_CODE = (types.FunctionType, types.MethodType, torch.nn.Module)
_MOST_OBJECTS = 10_000  # reading more at every call would cost more than a replay saves


class ByIdentity:
    """Carries a value that is not looked into. It equals one with the same object or method."""

    def __init__(self, value: Any) -> None:
        self.value = value
        bound = isinstance(value, types.MethodType)
        self._key = (id(value.__self__), id(value.__func__)) if bound else id(value)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other._key == self._key


class Unkeyed:
    """Carries a value that is not looked into. It equals any other of its kind."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unkeyed)


def flatten(tree: Any, tensors: list[Tensor], opaque: list[type] | None = None) -> Hashable:
    """Appends the tensors to ``tensors``, and returns all the rest in a form that is hashable.

    The types of what cannot be looked into are appended to ``opaque``. If there are any, equal
    forms do not mean that nothing else has changed.
    """
    return _Reader([] if opaque is None else opaque).read(tree, tensors)


def unflatten(form: Any, tensors: Iterator[Tensor]) -> Any:
    """The inverse of :func:`flatten`. An object that holds no tensor comes back as itself."""
    if form is _TENSOR:
        return next(tensors)
    tag, kind, content = form
    if tag == "dict":
        return {key: unflatten(x, tensors) for key, x in zip(kind, content, strict=True)}
    if tag == "sequence":
        return getattr(kind, "_make", kind)([unflatten(x, tensors) for x in content])
    if tag == "rebuilt":
        return _rebuilt(kind, *unflatten(content, tensors))
    return content.value if tag == "object" else content


class _Reader:
    def __init__(self, opaque: list[type]) -> None:
        self.opaque = opaque
        self._path: list[int] = []
        self._objects = 0

    def read(self, tree: Any, tensors: list[Tensor]) -> Hashable:
        kind: Any = type(tree)
        if kind in _ATOMS:
            return "value", kind, tree  # with its type, since 1 == 1.0 == True
        if isinstance(tree, Tensor):
            tensors.append(tree)
            return _TENSOR
        if kind is dict:
            return "dict", tuple(tree), tuple([self.read(x, tensors) for x in tree.values()])
        if kind is list or kind is tuple or (isinstance(tree, tuple) and hasattr(tree, "_make")):
            return "sequence", kind, tuple([self.read(x, tensors) for x in tree])
        if kind is bytes:  # perhaps the numbers of a large array
            return "object", (len(tree), hash(tree)), Unkeyed(tree)
        if _is_value(tree):
            return "value", kind, tree
        count, self._objects = len(tensors), self._objects + 1
        if id(tree) not in self._path and self._objects <= _MOST_OBJECTS:
            self._path.append(id(tree))
            try:
                return self._object(tree, tensors)
            except Exception:  # a class may refuse to be copied with any error
                del tensors[count:]
            finally:
                self._path.pop()
        self.opaque.append(kind)
        return "object", id(tree), Unkeyed(tree)

    def _object(self, tree: Any, tensors: list[Tensor]) -> Hashable:
        if isinstance(tree, _WITH_CODE):  # it cannot be rebuilt, so its tensors must be the same
            held: list[Tensor] = []
            content = self.read(_contents(tree), held)
            return "object", (content, *map(ByIdentity, (tree, *held))), Unkeyed(tree)
        reduced = tree.__reduce_ex__(4)
        if isinstance(reduced, str):  # the name of a global
            return "object", id(tree), Unkeyed(tree)
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        count = len(tensors)
        content = self.read((arguments, state, list(items or ()), list(pairs or ())), tensors)
        if len(tensors) > count:
            return "rebuilt", make, content
        identity: Any = id(tree) if type(tree).__eq__ is object.__eq__ else type(tree)
        return "object", (identity, _without_objects(content)), Unkeyed(tree)


def _is_value(tree: Any) -> bool:
    """Python asks of a class with both a hash and its own equality that it be immutable."""
    if isinstance(tree, _UNCHANGING):
        return True
    if type(tree).__eq__ is object.__eq__ or type(tree).__hash__ is None:
        return False
    if isinstance(tree, (tuple, *_WITH_CODE)) or dataclasses.is_dataclass(tree):
        return False
    try:
        hash(tree)
    except TypeError:
        return False
    return True


def _without_objects(form: Any) -> Hashable:
    """A form that does not keep alive the copy of an array's bytes."""
    tag, kind, content = form
    if tag in ("dict", "sequence"):
        return kind, *map(_without_objects, content)
    return kind if tag == "object" and type(content.value) is bytes else form


def _contents(tree: Any) -> Any:
    """What a function, a method or a module depends on, apart from global variables."""
    if isinstance(tree, types.MethodType):
        return tree.__self__
    if isinstance(tree, types.FunctionType):
        return [cell.cell_contents for cell in tree.__closure__ or ()], tree.__defaults__
    return [
        (state_of(module), {name: x for name, x in vars(module).items() if name[0] != "_"})
        for module in tree.modules()
    ]


def _rebuilt(make: Any, arguments: tuple, state: Any, items: list, pairs: list) -> Any:
    result = make(*arguments)
    if state is not None and hasattr(type(result), "__setstate__"):
        result.__setstate__(state)
    elif state is not None:
        attributes, slots = state if isinstance(state, tuple) else (state, None)
        if attributes:
            vars(result).update(attributes)
        for name, value in (slots or {}).items():
            object.__setattr__(result, name, value)
    if items:
        result.extend(items)
    for key, value in pairs:
        result[key] = value
    return result
