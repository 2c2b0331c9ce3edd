"""Checks the arguments of `fit` and its companions."""

import numbers
from collections.abc import Mapping

__all__ = ["check_count", "check_model", "check_options"]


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


def check_options(
    seed: object,
    max_steps: object,
    refine: object,
    compile: object,
    max_seconds: object,
    check: object,
    sharded: bool,
) -> None:
    """Those that `fit` and `resume` share."""
    _check_seed(seed)
    check_count("max_steps", max_steps, optional=True)
    _check_switch("refine", refine)
    _check_switch("compile", compile)
    if not isinstance(check, bool):
        raise ValueError(f"check must be True or False, not {check!r}.")
    if max_seconds is None:
        return
    is_number = isinstance(max_seconds, numbers.Real) and not isinstance(max_seconds, bool)
    if not (is_number and max_seconds > 0):  # type: ignore[operator]
        raise ValueError(f"max_seconds must be a positive number or None, not {max_seconds!r}.")
    if sharded:
        raise ValueError(
            "max_seconds cannot be used with a process_group, since the ranks' clocks would stop "
            "them at different points. Use max_steps."
        )


def _check_seed(seed: object) -> None:
    """The seed must be an integer or None."""
    if seed is not None and not _is_integer(seed):
        raise ValueError(f"seed must be an integer or None, not {seed!r}.")


def _check_switch(name: str, value: object) -> None:
    """The value must be True, False or "auto"."""
    if not (isinstance(value, bool) or (isinstance(value, str) and value == "auto")):
        raise ValueError(f"{name} must be True, False or 'auto', not {value!r}.")


def _is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)
