"""NumPyro's NUTS and lme4 on the data of multilevel_data.py. Neither needs torch."""

import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from multilevel_data import DATA, Mixed
from numpyro import factor, sample

numpyro.enable_x64()
numpyro.enable_validation(False)

WARMUP, BLOCK, LEAST_ESS, ACCEPTANCE = 500, 10, 400, 0.9


class Sampled(NamedTuple):
    """The seconds after compiling, and the least ESS that they gave."""

    seconds: float
    ess: float
    draws: dict[str, np.ndarray]


def normals(name: str, size: int, scale: Any = 1.0, loc: Any = 0.0) -> jax.Array:
    return sample(name, dist.Normal(loc, scale).expand([size]).to_event(1))


def mixed(data: Mixed) -> None:
    predictor = data.X @ normals("beta", data.X.shape[1], data.beta_prior)
    for effect in data.effects:
        name, columns = effect.name, data.X[:, list(effect.columns)]
        if len(effect.columns) > 1:
            scales = sample(f"sigma_{name}", dist.HalfNormal(np.array(effect.prior)).to_event(1))
            root = scales[:, None] * sample(f"L_{name}", dist.LKJCholesky(len(scales), 2.0))
            prior = dist.MultivariateNormal(0 * scales, scale_tril=root).expand([effect.size])
            predictor += (sample(name, prior.to_event(1))[effect.level] * columns).sum(-1)
        else:
            scale = sample(f"sigma_{name}", dist.HalfNormal(effect.prior[0]))
            inner, outer = (scale, 1.0) if effect.centred else (1.0, scale)
            predictor += (outer * normals(name, effect.size, inner))[effect.level] * columns[:, 0]
    if data.family == "gaussian":
        rows = dist.Normal(predictor, sample("sigma", dist.HalfNormal(data.noise)))
    elif data.family == "poisson":
        rows = dist.Poisson(jnp.exp(predictor))
    else:
        rows = dist.Bernoulli(logits=predictor)
    sample("y", rows, obs=data.y.astype(float))


def irt_2pl(y: np.ndarray) -> None:
    scale = {n: sample(f"sigma_{n}", dist.HalfCauchy(2.0)) for n in ("theta", "a", "b")}
    b = normals("b", len(y), scale["b"], sample("mu_b", dist.Normal(0.0, 5.0)))
    a = sample("a", dist.LogNormal(0.0, scale["a"]).expand([len(y)]).to_event(1))
    ability = normals("theta", y.shape[1], scale["theta"])
    sample("y", dist.Bernoulli(logits=a[:, None] * (ability - b[:, None])), obs=y)


def flat(name: str, size: int) -> jax.Array:
    return sample(name, dist.Normal(np.zeros(size), 1.0).to_event(1).mask(False))


def volatility(y: np.ndarray) -> None:
    level, shock = sample("level", dist.Normal(0.0, 2.0)), sample("sigma", dist.HalfNormal(1.0))
    phi, h = 2 * sample("persistence", dist.Beta(20.0, 1.5)) - 1, flat("h", len(y))
    factor("first", dist.Normal(level, shock / jnp.sqrt(1 - phi**2)).log_prob(h[0]))
    factor("steps", dist.Normal(level + phi * (h[:-1] - level), shock).log_prob(h[1:]).sum())
    sample("y", dist.Normal(0.0, jnp.exp(h / 2)), obs=y)


def traffic_map(y: np.ndarray, exposure: np.ndarray, edges: np.ndarray, scaling: float) -> None:
    base, scale = sample("base", dist.Normal(0.0, 1.0)), sample("sigma", dist.HalfNormal(1.0))
    share, smooth = sample("rho", dist.Beta(0.5, 0.5)), flat("smooth", len(y))
    factor("neighbours", -jnp.square(smooth[edges[0]] - smooth[edges[1]]).sum() / 2)
    factor("centre", dist.Normal(0.0, len(y) / 1000).log_prob(smooth.sum()))
    area = jnp.sqrt(1 - share) * normals("own", len(y)) + jnp.sqrt(share / scaling) * smooth
    sample("y", dist.Poisson(exposure * jnp.exp(base + scale * area)), obs=y)


def splines(y: np.ndarray, **parts: dict) -> None:
    curves = {}
    for name, part in parts.items():
        height = sample(f"sigma_{name}", dist.HalfNormal(10 * part["prior"]))
        wiggle = part["Z"] @ normals(f"z_{name}", part["Z"].shape[1])
        curves[name] = part["X"] @ normals(f"beta_{name}", 2, part["prior"]) + height * wiggle
    sample("y", dist.Normal(curves["mean"], jnp.exp(curves["spread"])), obs=y)


OTHERS = {program.__name__: program for program in (irt_2pl, volatility, traffic_map, splines)}


def nuts(name: str, clone: Path, limit: float, least_ess: float = LEAST_ESS) -> Sampled:
    """One chain, until it has that least ESS or has run for ``limit`` seconds."""
    data = DATA[name](clone)
    model = partial(mixed, data) if isinstance(data, Mixed) else partial(OTHERS[name], **data)
    start = numpyro.infer.init_to_uniform(radius=0.1)  # raw covariates overflow at the default
    kernel = numpyro.infer.NUTS(model, target_accept_prob=ACCEPTANCE, init_strategy=start)
    state = kernel.init(jax.random.PRNGKey(0), WARMUP, model_args=(), model_kwargs={})

    def step(state: Any, _: None) -> tuple[Any, dict]:
        state = kernel.sample(state, (), {})
        return state, kernel.postprocess_fn((), {})(state.z)

    advance = jax.jit(lambda s: jax.lax.scan(step, s, length=BLOCK)).lower(state).compile()
    blocks, found, due = [], Sampled(0.0, 0.0, {}), least_ess
    while found.seconds < limit and found.ess < least_ess:
        before = time.perf_counter()
        state, block = jax.block_until_ready(advance(state))
        found = found._replace(seconds=found.seconds + time.perf_counter() - before)
        blocks += [jax.device_get(block)] if state.i > WARMUP else []
        if len(blocks) * BLOCK >= due:  # off the clock, and every tenth more draws
            draws = {site: np.concatenate([b[site] for b in blocks]) for site in block}
            with np.errstate(invalid="ignore"):  # a Cholesky factor has fixed entries
                sizes = [numpyro.diagnostics.effective_sample_size(x[None]) for x in draws.values()]
            varying = [x.std(0) > 1e-9 for x in draws.values()]
            least = min(
                np.min(x, where=v, initial=np.inf) for x, v in zip(sizes, varying, strict=True)
            )
            found, due = Sampled(found.seconds, float(least), draws), 1.1 * len(blocks) * BLOCK
    return found


def lme4(data: Mixed) -> float:
    """The seconds of ``lmer`` or ``glmer`` at its defaults, without starting R or reading data."""
    columns = {"y": data.y, **{f"x{i}": x for i, x in enumerate(data.X.T)}}
    terms = ["0", *list(columns)[1:]]
    for effect in data.effects:
        columns[f"g_{effect.name}"] = effect.level
        terms.append(f"(0 + {' + '.join(f'x{i}' for i in effect.columns)} | g_{effect.name})")
    call = f"y ~ {' + '.join(terms)}, d"
    call = f"lmer({call})" if data.family == "gaussian" else f"glmer({call}, {data.family})"
    script = f'library(lme4); d <- read.csv("d.csv"); cat(system.time({call})[["elapsed"]])'
    with tempfile.TemporaryDirectory() as folder:
        table, header = np.column_stack(list(columns.values())).astype(float), ",".join(columns)
        np.savetxt(Path(folder) / "d.csv", table, delimiter=",", header=header, comments="")
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return float(done.stdout)
