"""One call that fits a Pyro model, with nothing to tune."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro

from ..deadline import time_limit
from ..fitting.families.choice import FAMILIES
from ..fitting.isolation import isolated
from ..fitting.procedure import Options, solve
from ..lock import exclusive
from ..program.model.density import Density
from ..program.model.shards import Shards
from .options import check_model, check_options
from .posterior import Posterior

__all__ = ["fit"]


@exclusive
def fit(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    family: str = "auto",
    seed: int | None = None,
    progress: bool = True,
    max_steps: int | None = None,
    process_group: Any = None,
    refine: bool | str = "auto",
    compile: bool | str = "auto",
    max_seconds: float | None = None,
    check: bool = True,
    **unknown: Any,
) -> Posterior:
    """Approximates a Pyro model's posterior by stochastic linear regression.

    It searches from many starts, sets its own step sizes and stopping point, sums out discrete
    sites where it can, and learns the model's ``pyro.param``s alongside. Then it measures the
    error at each site, corrects the draws if they need it, and warns if the result is not to be
    trusted. Ctrl-C returns the fit so far.

    Arguments:
        model: A Pyro model. It need not broadcast.
        *args: Its arguments.
        model_kwargs: Its keyword arguments.
        family: ``"full_rank"``, ``"hierarchical"``, ``"factorized"`` or ``"mixture"``. ``"auto"``
            picks by the model's structure.
        seed: Makes the fit reproducible, and leaves the global random state alone.
        progress: Whether to show a progress bar.
        max_steps: The most steps to take. By default 2,000, where most models need under 100.
        process_group: A ``torch.distributed`` group whose ranks each pass a shard of the rows.
        refine: What becomes of an approximation that fails the check. ``"auto"`` corrects it by
            running the checking chains on, within a budget of work. True runs them until they
            settle, and False keeps the approximation.
        compile: Whether the model's passes are recorded and compiled. ``"auto"`` does so when the
            work repays it. It changes the result by rounding only.
        max_seconds: Ends the fit soon after this time, with the best answer so far. That is not
            reliable unless it has been checked, and ``resume()`` goes on from it.
        check: If False, q is returned as soon as it has converged: not reliable, and without a
            warning.

    Example:
        >>> import pyro, pyro.distributions as dist, torch
        >>> def model(y):
        ...     mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        ...     with pyro.plate("data", len(y)):
        ...         pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
        >>> posterior = fit(model, torch.tensor([1.0, 2.0, 3.0]), seed=0, progress=False)
        >>> posterior.reliable, round(posterior.sample(10_000)["mean"].mean().item(), 1)
        (True, 1.5)
    """
    if unknown:
        raise ValueError(
            f"fit has no option '{next(iter(unknown))}'. Its options are model_kwargs, family, "
            "seed, progress, max_steps, process_group, refine, compile, max_seconds and check. "
            "The model's own go in model_kwargs."
        )
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}, not {family!r}.")
    check_model(model, model_kwargs)
    check_options(seed, max_steps, refine, compile, max_seconds, check, process_group is not None)
    shards = None if process_group is None else Shards(process_group)
    strict = pyro.infer.is_validation_enabled()
    with time_limit(max_seconds):
        with isolated(seed, shards):
            kwargs, sum_out = model_kwargs or {}, family != "factorized"
            target = Density(model, args, kwargs, shards, sum_out, strict, compile=compile)
            fitted = solve(target, family, Options(max_steps, progress, refine, check))
        fitted.diagnosis.conclude(check)
    return Posterior(*fitted)
