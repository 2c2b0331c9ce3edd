"""Every private name of Pyro that the package uses, so that a new Pyro has one file to break."""

from typing import Any

import pyro
from pyro.infer import traceenum_elbo
from pyro.poutine import runtime

__all__ = [
    "check_enumeration_constraint",
    "enum_allocator",
    "handler_stack",
    "mask_of",
    "plate_stack",
    "stored_constraints",
]


def handler_stack() -> list[Any]:
    """The active effect handlers, outermost first. This is Pyro's own list, not a copy."""
    return runtime._PYRO_STACK


def plate_stack() -> list[str | None]:
    """The name of the plate that holds each batch dimension. This too is Pyro's own list."""
    return runtime._DIM_ALLOCATOR._stack


def enum_allocator() -> Any:
    """The object that hands out dimensions to enumerated sites."""
    return runtime._ENUM_ALLOCATOR


def stored_constraints() -> dict[str, Any]:
    """The constraint of each parameter in the store."""
    return pyro.get_param_store()._constraints


def check_enumeration_constraint(model_trace: Any, guide_trace: Any) -> None:
    """Pyro's own check of the sites that are enumerated."""
    traceenum_elbo._check_tmc_elbo_constraint(model_trace, guide_trace)


def mask_of(masked: Any) -> Any:
    """The mask of a ``MaskedDistribution``: a tensor or a flag."""
    return masked._mask
