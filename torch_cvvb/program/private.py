"""Every private name of Pyro that the package uses, so that a new Pyro has one file to break."""

import inspect
from collections.abc import Iterator
from typing import Any

import pyro
from pyro.infer import traceenum_elbo
from pyro.poutine import runtime
from pyro.poutine.reparam_messenger import ReparamMessenger

__all__ = [
    "check_enumeration_constraint",
    "enum_allocator",
    "forecast_in_progress",
    "handler_stack",
    "mask_of",
    "plate_stack",
    "sites_being_reparameterised",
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


def sites_being_reparameterised() -> list[str]:
    """The sites for which ``poutine.reparam`` is sampling the current, auxiliary one.

    Pyro's messages do not link the two, and their names may be alike by chance.
    """
    if not any(isinstance(handler, ReparamMessenger) for handler in handler_stack()):
        return []
    calls = _active_calls("pyro.poutine.reparam_messenger", "_pyro_sample")
    return [variables["msg"]["name"] for variables in calls]


def forecast_in_progress(name: str) -> tuple[Any, Any] | None:
    """The past residuals and the whole prediction, if a ``ForecastingModel`` forecasts this site.

    The model may be wrapped in any way, so it is found among the callers.
    """
    if name == "residual":
        for variables in _active_calls("pyro.contrib.forecast.forecaster", "predict"):
            if (past := variables["self"]._prefix_condition_data.get(name)) is not None:
                return past, variables["prediction"]
    return None


def _active_calls(module: str, function: str) -> Iterator[dict[str, Any]]:
    """The local variables of each call of a function that has not yet returned, innermost first."""
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == function and frame.f_globals.get("__name__") == module:
            yield frame.f_locals
        frame = frame.f_back
