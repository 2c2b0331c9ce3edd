"""`fit`, and other ways to get a posterior, each set up as a careful user would."""

import importlib.util
import math
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyro
import torch
from harness import Model, adam_svi, timed
from posteriordb import ARRIVED, Posteriors, Reference, errors
from pyro import poutine
from pyro.infer import MCMC, NUTS, JitTrace_ELBO, autoguide
from torch import Tensor

SVI_STEPS, SVI_RATES, SVI_CHECK = 10_000, (0.05, 0.3, 0.01), 50
REFEREE_DRAWS = 10_000
# The best of SVI_RATES and its steps, as `fit_reference.py --tune` finds them.
TUNED_SVI = {
    "kidiq": (0.3, 10_000),
    "earnings": (0.3, 10_000),
    "sblrc": (0.3, 10_000),
    "diamonds": (0.3, 10_000),
    "arK": (0.01, 800),
    "eight_schools": (0.05, 400),
    "gp_regr": (0.05, 100),
    "low_dim_gauss_mix": (0.05, 2300),
}


class Fit(NamedTuple):
    """One call of `fit`, and the referee's errors."""

    seconds: float
    steps: int
    errors: tuple[float, float]
    reliable: bool

    @property
    def arrived(self) -> bool:
        return max(self.errors) < ARRIVED


class Run(NamedTuple):
    """The referee's worse error at each check of one SVI run, and the seconds of its steps."""

    rate: float
    seconds: list[float]
    errors: list[float]

    @property
    def steps(self) -> int:
        return SVI_CHECK * len(self.errors)

    @property
    def arrived(self) -> bool:
        return self.errors[-1] < ARRIVED


def run_fit(posteriors: Posteriors, name: str, seed: int, **options: Any) -> Fit:
    """The time is that of the whole call."""
    import torch_cvvb as cvvb  # not on the clock of a peer's cold start

    model, _, reference = posteriors.load(name)
    posterior, seconds = timed(cvvb.fit, model, seed=seed, progress=False, **options)
    torch.manual_seed(seed)
    found = errors(posterior.sample(REFEREE_DRAWS), reference)
    return Fit(seconds, len(posterior.history), found, posterior.reliable)


def worst(fits: Sequence[Fit]) -> tuple[float, ...]:
    """The largest of each error."""
    return tuple(map(max, zip(*(fit.errors for fit in fits), strict=True)))


def outcome(steps: int, error: float, unit: str = "steps") -> str:
    """How a peer's run ended, for a table."""
    return f"{steps:,} {unit}" if error < ARRIVED else f"never; ends at {error:.3g}"


def numpyro_or_none() -> Any:
    """The module numpyro_peer, if NumPyro is installed."""
    return importlib.util.find_spec("numpyro") and importlib.import_module("numpyro_peer")


def as_arrays(data: dict[str, Any]) -> dict[str, Any]:
    """A data set for NumPyro."""
    return {key: x.numpy() if torch.is_tensor(x) else x for key, x in data.items()}


def array_referee(reference: Reference) -> Callable[[dict[str, np.ndarray]], float]:
    """The worse error of NumPyro's draws."""
    return lambda draws: max(errors({n: torch.tensor(draws[n]) for n in reference}, reference))


def complete(model: Model, latent: dict[str, Tensor], reference: dict) -> dict[str, Tensor]:
    """Adds the deterministic sites that the referee asks for."""
    missing = [name for name in reference if name not in latent]

    def run(draw: dict[str, Tensor]) -> dict[str, Tensor]:
        nodes = poutine.trace(poutine.condition(model, draw)).get_trace().nodes
        return {name: nodes[name]["value"] for name in missing}

    with pyro.validation_enabled(False):
        return latent | (torch.vmap(run)(latent) if missing else {})


@torch.no_grad()
def gaussian_draws(model: Model, guide: Any, reference: dict) -> dict[str, Tensor]:
    """Draws from an ``AutoMultivariateNormal``, on a random stream of their own."""
    with torch.random.fork_rng([]):
        flat = guide.get_posterior().sample((REFEREE_DRAWS,))
    latent = {}
    for site, value in guide._unpack_latent(flat[:, None]):
        value = torch.distributions.biject_to(site["fn"].support)(value)
        latent[site["name"]] = value.reshape(REFEREE_DRAWS, *site["value"].shape)
    return complete(model, latent, reference)


def jit_svi(model: Model, rate: float) -> pyro.infer.SVI:
    """The quickest form of Pyro's SVI, with a guide of `fit`'s own family."""
    pyro.set_rng_seed(0)
    guide = autoguide.AutoMultivariateNormal(model, autoguide.init_to_feasible)
    return adam_svi(model, guide, rate, SVI_STEPS, 100, JitTrace_ELBO(ignore_jit_warnings=True))


def best_svi(model: Model, reference: dict, rates: Sequence[float] = SVI_RATES) -> Run:
    """The rate that arrives first, or failing that the one that ends nearest."""
    runs: list[Run] = []
    for rate in rates:
        limit = min((run.steps for run in runs if run.arrived), default=SVI_STEPS)
        svi, run = jit_svi(model, rate), Run(rate, [], [])
        try:
            while run.steps < limit and not (run.errors and run.arrived):
                start = time.perf_counter()
                for _ in range(SVI_CHECK):
                    svi.step()
                seconds = time.perf_counter() - start + (run.seconds or [0.0])[-1]
                error = max(errors(gaussian_draws(model, svi.guide, reference), reference))
                run.seconds.append(seconds)
                run.errors.append(error)
        except (ValueError, RuntimeError):
            continue  # this rate ends in NaN
        runs.append(run)
    return min(runs, key=lambda r: (r.steps if r.arrived else math.inf, r.errors[-1]))


def laplace(model: Model, reference: dict) -> tuple[dict[str, Tensor], float]:
    """Pyro's Laplace approximation, at the mode that L-BFGS finds."""
    pyro.clear_param_store()

    def run() -> Any:
        guide = autoguide.AutoLaplaceApproximation(model, autoguide.init_to_feasible)
        guide()
        optimizer = torch.optim.LBFGS([guide.loc], max_iter=1000, line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            value = pyro.infer.Trace_ELBO().differentiable_loss(model, guide)
            value.backward()
            return value

        optimizer.step(loss)
        return guide.laplace_approximation()

    gaussian, seconds = timed(run)
    return gaussian_draws(model, gaussian, reference), seconds


def nuts(model: Model, reference: dict, limit: float) -> tuple[dict[str, Tensor], float]:
    """One chain of Pyro's NUTS, compiled and with a dense mass matrix: 300 + 500 draws.

    Raises:
        TimeoutError: After ``limit`` seconds.
    """
    pyro.set_rng_seed(0)
    start = time.perf_counter()

    def watch(*_: Any) -> None:
        if time.perf_counter() - start > limit:
            raise TimeoutError

    kernel = NUTS(model, full_mass=True, jit_compile=True, ignore_jit_warnings=True)
    mcmc = MCMC(kernel, 500, warmup_steps=300, disable_progbar=True, hook_fn=watch)
    _, seconds = timed(mcmc.run)
    return complete(model, mcmc.get_samples(), reference), seconds
