"""NumPyro's NUTS on four of the reference posteriors. It needs `pip install numpyro`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import torch
from harness import timed
from numpyro.infer import MCMC, NUTS

numpyro.enable_x64()


def linear(X: Any, y: Any, beta_scale: float, sigma_prior: Any) -> None:
    beta = numpyro.sample("beta", dist.Normal(np.zeros(X.shape[1]), beta_scale))
    numpyro.sample("y", dist.Normal(X @ beta, numpyro.sample("sigma", sigma_prior)), obs=y)


def kidiq(d: dict) -> None:
    school, iq = d["mom_hs"], d["mom_iq"]
    X = np.column_stack([np.ones_like(iq), school, iq, school * iq])
    linear(X, d["kid_score"], 1e6, dist.HalfCauchy(2.5))


def sblrc(d: dict) -> None:
    linear(d["X"], d["y"], 10.0, dist.HalfNormal(10.0))


def autoregression(d: dict) -> None:
    windows = np.lib.stride_tricks.sliding_window_view(d["y"], d["K"] + 1)[:, ::-1]
    alpha = numpyro.sample("alpha", dist.Normal(0.0, 10.0))
    linear(windows[:, 1:], windows[:, 0] - alpha, 10.0, dist.HalfCauchy(2.5))


def eight_schools(d: dict) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    offset = numpyro.sample("theta_trans", dist.Normal(np.zeros(d["J"]), 1.0))
    theta = numpyro.deterministic("theta", mu + tau * offset)
    numpyro.sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])


MODELS: dict[str, Callable[[dict], None]] = {
    "kidiq": kidiq,
    "sblrc": sblrc,
    "arK": autoregression,
    "eight_schools": eight_schools,
}


def nuts(name: str, data: dict) -> tuple[dict[str, torch.Tensor], float, float]:
    """One chain with a dense mass matrix, 500 + 1,000 draws: the draws, run and compile time."""
    arrays = {key: x.numpy() if torch.is_tensor(x) else x for key, x in data.items()}

    def chain(key: Any) -> dict:
        kernel = NUTS(lambda: MODELS[name](arrays), dense_mass=True)
        mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    key = jax.random.PRNGKey(0)
    compiled, compile_seconds = timed(lambda: jax.jit(chain).lower(key).compile())
    draws, seconds = timed(lambda: jax.block_until_ready(compiled(key)))
    return {site: torch.tensor(np.array(x)) for site, x in draws.items()}, seconds, compile_seconds
