"""Takes the tensors out of nested tuples, lists and dictionaries, and puts others back."""

from collections.abc import Hashable, Iterator
from typing import Any

from torch import Tensor

__all__ = ["flatten", "unflatten"]

_TENSOR = ("tensor",)


class _Same:
    """An unhashable object, equal only to itself."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def flatten(tree: Any, tensors: list[Tensor]) -> Hashable:
    """Appends the tensors to ``tensors``, and returns all the rest in a form that is hashable."""
    if isinstance(tree, Tensor):
        tensors.append(tree)
        return _TENSOR
    kind: Any = type(tree)
    if kind is dict:
        return "dict", tuple(tree), tuple([flatten(x, tensors) for x in tree.values()])
    if kind is list or kind is tuple or (isinstance(tree, tuple) and hasattr(tree, "_make")):
        return "sequence", kind, tuple([flatten(x, tensors) for x in tree])
    try:
        hash(tree)
    except TypeError:
        return "object", kind, _Same(tree)
    return "value", kind, tree  # with its type, since 1 == 1.0 == True


def unflatten(form: Any, tensors: Iterator[Tensor]) -> Any:
    """The inverse of :func:`flatten`."""
    if form is _TENSOR:
        return next(tensors)
    tag, kind, content = form
    if tag == "dict":
        return {key: unflatten(x, tensors) for key, x in zip(kind, content, strict=True)}
    if tag == "sequence":
        return getattr(kind, "_make", kind)([unflatten(x, tensors) for x in content])
    return content.value if tag == "object" else content
