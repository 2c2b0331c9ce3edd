"""NumPyro's SVI and NUTS, each stopped by a referee off the clock. Needs `pip install numpyro`.

It imports no torch, so that its cold start is its own.
"""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro
from numpyro.infer import NUTS, SVI, Trace_ELBO, autoguide, init_to_feasible
from numpyro_models import MODELS

numpyro.enable_x64()
numpyro.enable_validation(False)  # a first point at which an ODE overflows is then drawn again

# The worse of the two errors of some draws.
Referee = Callable[[dict[str, np.ndarray]], float]

SVI_STEPS, SVI_RATES, SVI_CHECK, REFEREE_DRAWS = 10_000, (0.05, 0.3, 0.01), 50, 10_000
WARMUP, NUTS_CHECK, MOST_DRAWS = 300, 50, 10_000


class Run(NamedTuple):
    """The steps or draws, their seconds, the error at the end, and the seconds of compiling."""

    steps: int
    seconds: float
    error: float
    compiling: float
    rate: float = math.nan


def make_svi(name: str, data: dict, rate: Any) -> SVI:
    """The same set-up as Pyro's in peers.py."""
    model = partial(MODELS[name], data)
    guide = autoguide.AutoMultivariateNormal(model, init_loc_fn=init_to_feasible)
    adam = numpyro.optim.Adam(lambda step: rate * 0.01 ** (step / SVI_STEPS))
    return SVI(model, guide, adam, Trace_ELBO())


def best_svi(name: str, data: dict, referee: Referee, arrived: float) -> Run:
    """The rate that arrives first, or failing that the one that ends nearest."""
    start = time.perf_counter()
    svi = make_svi(name, data, 0.0)
    first = svi.init(jax.random.PRNGKey(0))

    def advance(state: Any, rate: jax.Array) -> Any:
        svi.optim = make_svi(name, data, rate).optim  # one compilation then serves every rate
        return jax.lax.scan(lambda s, _: svi.update(s), state, length=SVI_CHECK)[0]

    compiled = jax.jit(advance).lower(first, 0.1).compile()
    compiling = time.perf_counter() - start

    @jax.jit
    def draws(state: Any) -> dict:
        key, shape = jax.random.PRNGKey(1), (REFEREE_DRAWS,)
        return svi.guide.sample_posterior(key, svi.get_params(state), sample_shape=shape)

    runs: list[Run] = []
    for rate in SVI_RATES:
        limit = min((run.steps for run in runs if run.error < arrived), default=SVI_STEPS)
        state, run = first, Run(0, 0.0, math.inf, compiling, rate)
        while run.steps < limit and not run.error < arrived:
            state, seconds = _timed(compiled, state, rate)
            error = referee(jax.device_get(draws(state)))
            run = Run(run.steps + SVI_CHECK, run.seconds + seconds, error, compiling, rate)
        runs.append(run)
    return min(runs, key=lambda run: (run.steps if run.error < arrived else math.inf, run.error))


def nuts(
    name: str,
    data: dict,
    referee: Referee,
    arrived: float,
    seeds: Iterable[int] = (0,),
    limit: float = math.inf,
    **options: Any,
) -> Iterator[Run]:
    """For each seed, one chain until its draws arrive or it has run for ``limit`` seconds."""
    kernel = NUTS(partial(MODELS[name], data), **{"dense_mass": True} | options)
    compiled, compiling = None, 0.0

    def advance(state: Any) -> tuple[Any, dict]:
        def step(state: Any, _: None) -> tuple[Any, dict]:
            state = kernel.sample(state, (), {})
            return state, kernel.postprocess_fn((), {})(state.z)

        return jax.lax.scan(step, state, length=NUTS_CHECK)

    for seed in seeds:
        start = time.perf_counter()
        state = kernel.init(jax.random.PRNGKey(seed), WARMUP, model_args=(), model_kwargs={})
        if compiled is None:
            compiled = jax.jit(advance).lower(state).compile()
            compiling = time.perf_counter() - start
        blocks: list[dict] = []
        run = Run(-WARMUP, 0.0, math.inf, compiling)
        while run.steps < MOST_DRAWS and run.seconds < limit and not run.error < arrived:
            (state, block), seconds = _timed(compiled, state)
            error = math.inf
            if run.steps >= 0:
                blocks.append(jax.device_get(block))
                error = referee({site: np.concatenate([b[site] for b in blocks]) for site in block})
            run = Run(run.steps + NUTS_CHECK, run.seconds + seconds, error, compiling)
        yield run


def _timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function(*args))
    return result, time.perf_counter() - start
