"""Which family serves which distribution class."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch.distributions import Distribution

from .family import Family

__all__ = ["family_of", "overrides", "register_family"]

Factory = TypeVar("Factory", bound=Callable[[Any], Family])

_FAMILIES: dict[type, Callable[[Any], Family]] = {}


def register_family(*classes: type[Distribution]) -> Callable[[Factory], Factory]:
    """A decorator that makes a `Family` serve the given distribution classes.

    Their subclasses are served too, unless they define `log_prob` or `__init__`: those may have
    another density or other parameters, and need a registration of their own.

    Arguments:
        classes: Subclasses of `torch.distributions.Distribution`.

    Example:
        >>> import torch
        >>> from torch_cvvb.distributions import wrap
        >>> from torch_cvvb.distributions.gaussian import NormalFamily
        >>> class Logged(torch.distributions.Normal):
        ...     def log_prob(self, value):
        ...         return super().log_prob(value)
        >>> wrap(Logged(0.0, 1.0)).is_exponential
        False
        >>> _ = register_family(Logged)(NormalFamily)
        >>> wrap(Logged(0.0, 1.0)).is_exponential
        True
    """
    for cls in classes:
        if not (isinstance(cls, type) and issubclass(cls, Distribution)):
            raise ValueError(f"register_family takes distribution classes, but got {cls!r}.")

    def register(factory: Factory) -> Factory:
        _FAMILIES.update(dict.fromkeys(classes, factory))
        return factory

    return register


def family_of(distribution: Distribution) -> Family:
    """The family of the nearest registered class with the same density and parameters."""
    cls = type(distribution)
    for parent in cls.__mro__:
        if parent in _FAMILIES and not overrides(cls, parent, "log_prob", "__init__"):
            return _FAMILIES[parent](distribution)
    return _FAMILIES[Distribution](distribution)


def overrides(cls: type, parent: type, *methods: str) -> bool:
    """Whether a class replaces any of these methods of its parent."""
    return any(getattr(cls, name) is not getattr(parent, name) for name in methods)
