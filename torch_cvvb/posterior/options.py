"""Checks the arguments of `fit` and its companions."""

import numbers
from collections.abc import Mapping

__all__ = ["check_count", "check_model", "check_seed", "check_switch"]


def check_model(model: object, model_kwargs: object) -> None:
    """The model must be callable, and its keyword arguments a mapping."""
    if not callable(model):
        raise ValueError(
            f"model must be a Pyro model, which is callable, not a {type(model).__name__}. "
            "Pass the function itself, and its arguments after it."
        )
    if model_kwargs is not None and not isinstance(model_kwargs, Mapping):
        raise ValueError(f"model_kwargs must be a dict, not a {type(model_kwargs).__name__}.")


def check_count(name: str, value: object, optional: bool = False) -> None:
    """The value must be a positive integer."""
    if not (optional and value is None) and not (_is_integer(value) and value > 0):  # type: ignore[operator]
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def check_seed(seed: object) -> None:
    """The seed must be an integer or None."""
    if seed is not None and not _is_integer(seed):
        raise ValueError(f"seed must be an integer or None, not {seed!r}.")


def check_switch(name: str, value: object) -> None:
    """The value must be True, False or "auto"."""
    if not (isinstance(value, bool) or (isinstance(value, str) and value == "auto")):
        raise ValueError(f"{name} must be True, False or 'auto', not {value!r}.")


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
