"""One call that fits a Pyro model, with nothing to tune."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

from ..program.density import Density
from ..program.shards import Shards
from .checks.verdict import Verdict, converge
from .families.approximation import Approximation
from .families.choice import FAMILIES, choose
from .families.product import Product
from .isolation import isolated, undone_on_error
from .options import check_count, check_model, check_seed
from .result.posterior import Posterior
from .search.preparation import prepare

__all__ = ["fit"]


def fit(
    model: Callable[..., Any],
    *args: Any,
    model_kwargs: Mapping[str, Any] | None = None,
    family: str = "auto",
    seed: int | None = None,
    progress: bool = True,
    max_steps: int | None = None,
    process_group: Any = None,
    **unknown: Any,
) -> Posterior:
    """Approximates a Pyro model's posterior by stochastic linear regression.

    It finds its own start, step sizes and stopping point, learns the model's ``pyro.param``s
    alongside, and warns if the result is not to be trusted. Ctrl-C returns the fit so far.

    Arguments:
        model: A Pyro model. It need not broadcast.
        *args: Its arguments.
        model_kwargs: Its keyword arguments.
        family: ``"full_rank"``, ``"hierarchical"``, ``"factorized"`` or ``"mixture"``. ``"auto"``
            picks among the first three.
        seed: Makes the fit reproducible, and leaves the global random state alone.
        progress: Whether to show a progress bar.
        max_steps: The most steps to take. By default 2,000, where most models need under 100.
        process_group: A ``torch.distributed`` group whose ranks each pass a shard of the rows.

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
            "seed, progress, max_steps and process_group. The model's own go in model_kwargs."
        )
    if family not in FAMILIES:
        raise ValueError(f"family must be one of {', '.join(map(repr, FAMILIES))}, not {family!r}.")
    check_model(model, model_kwargs)
    check_seed(seed)
    check_count("max_steps", max_steps, optional=True)
    shards = None if process_group is None else Shards(process_group)
    with isolated(seed, shards):
        target = Density(model, args, model_kwargs or {}, shards)
        choose(target, family)  # refuses at once what cannot be had
        target = prepare(target)
        while True:
            plan = choose(target, family)
            if not target.differentiable:
                warnings.warn(_NO_GRADIENT, stacklevel=2)
            q = plan.build(target)
            start = q.state
            with undone_on_error(q):
                verdict = converge(q, plan, max_steps, progress, explore=True)
                if not _gradient_misled(q, verdict):
                    break
            q.load(start)
            target = target.variant({}, differentiable=False)
    verdict.warn()
    return Posterior(q, plan, verdict)


_NO_GRADIENT = (
    "The gradient of this model's log density is missing or misleading (NumPy, detach or a jump), "
    "so fit regresses on its values alone. That takes more draws."
)


def _gradient_misled(q: Approximation, verdict: Verdict) -> bool:
    """Whether a poor fit is the gradient's fault, as when the density jumps at a change point."""
    if not (isinstance(q, Product) and q.gaussian and q.target.differentiable):
        return False
    found = verdict.diagnostics
    if not found.objections() or found.culprit or found.blurred or q.size > 400:
        return False
    try:
        return q.gaussian.gradient_misleads(q.factors.draw)
    except KeyboardInterrupt:
        if q.target.shards is not None:
            raise
        return False  # keep the fit, which is marked as not reliable already
