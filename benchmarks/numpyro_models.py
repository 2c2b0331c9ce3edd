"""The refereed posteriors of models.py as NumPyro programs, each a function of its data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import deterministic, factor, sample
from numpyro.distributions import constraints

FLAT = 1e6


def normal_vector(name: str, size: int, scale: float) -> jax.Array:
    return sample(name, dist.Normal(np.zeros(size), scale).to_event(1))


def half_student(scale: float) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale))


def linear(
    features: np.ndarray, outcome: jax.Array, width: float, noise: dist.Distribution
) -> None:
    mean = features @ normal_vector("beta", features.shape[1], width)
    sample("y", dist.Normal(mean, sample("sigma", noise)), obs=outcome)


def with_interaction(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones_like(a), a, b, a * b])


def kidiq(d: dict) -> None:
    linear(with_interaction(d["mom_hs"], d["mom_iq"]), d["kid_score"], FLAT, dist.HalfCauchy(2.5))


def earnings(d: dict) -> None:
    linear(with_interaction(d["height"], d["male"]), np.log(d["earn"]), FLAT, dist.HalfNormal(FLAT))


def sblrc(d: dict) -> None:
    linear(d["X"], d["y"], 10.0, dist.HalfNormal(10.0))


def diamonds(d: dict) -> None:
    centred = (d["X"] - d["X"].mean(0))[:, 1:]
    mean = centred @ normal_vector("b", centred.shape[1], 1.0)
    mean += sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sample("y", dist.Normal(mean, sample("sigma", half_student(10.0))), obs=d["Y"])


def ark(d: dict) -> None:
    windows = np.lib.stride_tricks.sliding_window_view(d["y"], d["K"] + 1)[:, ::-1]
    drift = sample("alpha", dist.Normal(0.0, 10.0))
    linear(windows[:, 1:], windows[:, 0] - drift, 10.0, dist.HalfCauchy(2.5))


def eight_schools(d: dict, centred: bool = False) -> None:
    average, spread = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    if centred:
        effect = sample("theta", dist.Normal(average, spread).expand([d["J"]]).to_event(1))
    else:
        effect = deterministic("theta", average + spread * normal_vector("theta_trans", d["J"], 1))
    sample("y", dist.Normal(effect, d["sigma"]), obs=d["y"])


def gp_regr(d: dict) -> None:
    length = sample("rho", dist.Gamma(25.0, 4.0))
    height, nugget = sample("alpha", dist.HalfNormal(2.0)), sample("sigma", dist.HalfNormal(1.0))
    gaps = np.subtract.outer(d["x"], d["x"]) ** 2
    kernel = height**2 * jnp.exp(-0.5 * gaps / length**2) + nugget * np.eye(len(gaps))
    sample("y", dist.MultivariateNormal(np.zeros(len(gaps)), kernel), obs=d["y"])


def low_dim_gauss_mix(d: dict) -> None:
    first = sample("first", dist.Normal(0.0, 2.0))
    second = first + sample("distance", dist.HalfNormal(FLAT))
    factor("second", dist.Normal(0.0, 2.0).log_prob(second))
    means = deterministic("mu", jnp.stack([first, second]))
    scales = sample("sigma", dist.HalfNormal(np.full(2, 2.0)).to_event(1))
    share = sample("theta", dist.Beta(5.0, 5.0))
    label = dist.Categorical(jnp.stack([share, 1 - share]))
    sample("y", dist.MixtureSameFamily(label, dist.Normal(means, scales)), obs=d["y"])


def hmm_example(d: dict) -> None:
    moves = jnp.log(jnp.stack([sample(f"theta{i}", dist.Dirichlet(np.ones(2))) for i in (1, 2)]))
    means = sample("mu", dist.ImproperUniform(constraints.positive_ordered_vector, (), (2,)))
    factor("mu_prior", dist.Normal(np.array([3.0, 10.0]), 1.0).log_prob(means).sum())
    evidence = dist.Normal(means, 1.0).log_prob(d["y"][:, None])

    def advance(forward: jax.Array, row: jax.Array) -> tuple[jax.Array, None]:
        return row + jax.nn.logsumexp(forward[:, None] + moves, 0), None

    factor("y", jax.nn.logsumexp(jax.lax.scan(advance, evidence[0], evidence[1:])[0]))


def lotka_volterra(d: dict) -> None:
    prior = dist.TruncatedNormal(np.array([1.0, 0.05] * 2), np.array([0.5, 0.05] * 2), low=0.0)
    rates = np.array([[1.0], [-1.0]]) * sample("theta", prior.to_event(1)).reshape(2, 2)
    start = sample("z_init", dist.LogNormal(np.full(2, np.log(10)), 1.0).to_event(1))
    noise = sample("sigma", dist.LogNormal(np.full(2, -1.0), 1.0).to_event(1))

    def change(populations: jax.Array) -> jax.Array:
        return (rates[:, 0] - rates[:, 1] * populations[::-1]) * populations

    def advance(state: jax.Array, dt: jax.Array) -> tuple[jax.Array, jax.Array]:
        k1 = change(state)
        k2 = change(state + 0.5 * dt * k1)
        k3 = change(state + 0.5 * dt * k2)
        state = state + dt / 6 * (k1 + 2 * (k2 + k3) + change(state + dt * k3))
        return state, state

    _, path = jax.lax.scan(advance, start, np.repeat(np.diff(d["ts"], prepend=0) / 4, 4))
    likelihood = dist.LogNormal(
        jnp.log(jnp.vstack([start, path[3::4]])), noise, validate_args=False
    )
    sample("y", likelihood, obs=np.vstack([d["y_init"], d["y"]]))


def accel_gp(d: dict) -> None:
    def process(suffix: str) -> jax.Array:
        omega = d[f"slambda_{suffix}"][:, 0]
        amplitude = sample(f"sdgp_{suffix}", half_student(36.0))
        length = sample(f"lscale_{suffix}", dist.InverseGamma(1.124909, 0.0177))
        spectrum = (2 * np.pi) ** 0.25 * jnp.sqrt(length) * jnp.exp(-((omega * length / 2) ** 2))
        weights = amplitude * spectrum * normal_vector(f"zgp_{suffix}", len(omega), 1.0)
        return d[f"Xgp_{suffix}"] @ weights

    mean = sample("Intercept", dist.StudentT(3.0, -13.0, 36.0)) + process("1")
    noise = sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0)) + process("sigma_1")
    sample("y", dist.Normal(mean, jnp.exp(noise)), obs=d["Y"])


MODELS = {
    "kidiq": kidiq,
    "earnings": earnings,
    "sblrc": sblrc,
    "diamonds": diamonds,
    "arK": ark,
    "eight_schools": eight_schools,
    "gp_regr": gp_regr,
    "low_dim_gauss_mix": low_dim_gauss_mix,
    "hmm_example": hmm_example,
    "lotka_volterra": lotka_volterra,
    "accel_gp": accel_gp,
    "centred_schools": lambda d: eight_schools(d, centred=True),
}
