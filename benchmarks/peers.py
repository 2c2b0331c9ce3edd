"""Other ways to get a posterior, each set up as a careful user would."""

import math
import time
from typing import Any, NamedTuple

import pyro
import torch
from harness import Model, adam_svi, timed
from pyro import poutine
from pyro.infer import MCMC, NUTS, autoguide
from torch import Tensor

ARRIVED = 0.25
SVI_STEPS, SVI_RATES, SVI_CHECK = 10_000, (0.05, 0.3, 0.01), 50
REFEREE_DRAWS = 10_000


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


def best_svi(model: Model, reference: dict, referee: Any) -> Run:
    """The rate that arrives first, or failing that the one that ends nearest."""
    runs: list[Run] = []
    for rate in SVI_RATES:
        limit = min((run.steps for run in runs if run.arrived), default=SVI_STEPS)
        pyro.set_rng_seed(0)
        guide = autoguide.AutoMultivariateNormal(model, autoguide.init_to_feasible)
        svi, run = adam_svi(model, guide, rate, SVI_STEPS, decay=100), Run(rate, [], [])
        try:
            while run.steps < limit and not (run.errors and run.arrived):
                start = time.perf_counter()
                for _ in range(SVI_CHECK):
                    svi.step()
                seconds = time.perf_counter() - start + (run.seconds or [0.0])[-1]
                error = max(referee.errors(gaussian_draws(model, guide, reference), reference))
                run.seconds.append(seconds)
                run.errors.append(error)
        except (ValueError, torch.linalg.LinAlgError):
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
