"""Pyro programs for some of posteriordb's posteriors.

They are written as users write them: on the raw scale of the data, for one draw at a time, with no
dimension for particles. Each builder takes a data set and returns a model without arguments. Sites
have the names of the reference's parameters.
"""

import math
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints
from torch import Tensor

Model = Callable[[], Any]
Data = dict[str, Any]

FLAT = 1e6  # the scale of a prior that the Stan program leaves flat


def normal_vector(name: str, size: int, scale: float) -> Tensor:
    return pyro.sample(name, dist.Normal(0.0, scale).expand([size]).to_event(1))


def half_student(scale: float) -> dist.Distribution:
    return dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale))


def observe_rows(likelihood: dist.Distribution, outcome: Tensor) -> None:
    with pyro.plate("rows", len(outcome)):
        pyro.sample("y", likelihood, obs=outcome)


def with_intercept(*predictors: Tensor) -> Tensor:
    return torch.column_stack([torch.ones(len(predictors[0])), *predictors])


def with_interaction(a: Tensor, b: Tensor) -> Tensor:
    return with_intercept(a, b, a * b)


def linear(features: Tensor, outcome: Tensor, width: float, noise: dist.Distribution) -> Model:
    def model() -> None:
        mean = features @ normal_vector("beta", features.size(1), width)
        observe_rows(dist.Normal(mean, pyro.sample("sigma", noise)), outcome)

    return model


def kidiq(data: Data) -> Model:
    features = with_interaction(data["mom_hs"], data["mom_iq"])
    return linear(features, data["kid_score"], FLAT, dist.HalfCauchy(2.5))


def earnings(data: Data) -> Model:
    features = with_interaction(data["height"], data["male"])
    return linear(features, data["earn"].log(), FLAT, dist.HalfNormal(FLAT))


def sblrc(data: Data) -> Model:
    return linear(data["X"], data["y"], 10.0, dist.HalfNormal(10.0))


def diamonds(data: Data) -> Model:
    centred = (data["X"] - data["X"].mean(0))[:, 1:].contiguous()  # the first column is constant

    def model() -> None:
        slopes = normal_vector("b", centred.size(1), 1.0)
        level = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
        noise = pyro.sample("sigma", half_student(10.0))
        observe_rows(dist.Normal(level + centred @ slopes, noise), data["Y"])

    return model


def ark(data: Data) -> Model:
    windows = data["y"].unfold(0, data["K"] + 1, 1).flip(1)  # a value, and then its past
    present, past = windows[:, 0].contiguous(), windows[:, 1:].contiguous()

    def model() -> None:
        drift = pyro.sample("alpha", dist.Normal(0.0, 10.0))
        with pyro.plate("order", data["K"]):
            weights = pyro.sample("beta", dist.Normal(0.0, 10.0))
        noise = pyro.sample("sigma", dist.HalfCauchy(2.5))
        observe_rows(dist.Normal(drift + past @ weights, noise), present)

    return model


def eight_schools(data: Data, centred: bool = False) -> Model:
    def model() -> None:
        average = pyro.sample("mu", dist.Normal(0.0, 5.0))
        spread = pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("school", data["J"]):
            if centred:
                effect = pyro.sample("theta", dist.Normal(average, spread))
            else:
                effect = average + spread * pyro.sample("theta_trans", dist.Normal(0.0, 1.0))
                pyro.deterministic("theta", effect, event_dim=0)
            pyro.sample("y", dist.Normal(effect, data["sigma"]), obs=data["y"])

    return model


def gp_regr(data: Data) -> Model:
    gaps = (data["x"].unsqueeze(1) - data["x"].unsqueeze(0)).square()

    def model() -> None:
        length = pyro.sample("rho", dist.Gamma(25.0, 4.0))
        height = pyro.sample("alpha", dist.HalfNormal(2.0))
        nugget = pyro.sample("sigma", dist.HalfNormal(1.0))
        kernel = height**2 * torch.exp(-0.5 * gaps / length**2) + nugget * torch.eye(len(gaps))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(len(gaps)), kernel), obs=data["y"])

    return model


def low_dim_gauss_mix(data: Data) -> Model:
    def model() -> None:
        # Two ordered means with the same prior: the first, and the distance to the second.
        first = pyro.sample("first", dist.Normal(0.0, 2.0))
        second = first + pyro.sample("distance", dist.HalfNormal(FLAT))
        pyro.factor("second", dist.Normal(0.0, 2.0).log_prob(second))
        means = pyro.deterministic("mu", torch.stack([first, second]))
        scales = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        share = pyro.sample("theta", dist.Beta(5.0, 5.0))
        label = dist.Categorical(torch.stack([share, 1 - share]))
        observe_rows(dist.MixtureSameFamily(label, dist.Normal(means, scales)), data["y"])

    return model


def wells(data: Data) -> Model:
    features = with_intercept(data["dist"] / 100, data["arsenic"], data["educ"] / 4, data["assoc"])

    def model() -> None:
        logits = features @ normal_vector("beta", features.size(1), 2.5)
        observe_rows(dist.Bernoulli(logits=logits), data["switched"])

    return model


def radon(data: Data) -> Model:
    county, floor = data["county_idx"].long() - 1, data["floor_measure"]

    def model() -> None:
        average, slope = (pyro.sample(name, dist.Normal(0.0, 10.0)) for name in ("mu", "beta"))
        between, within = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("tau", "sigma"))
        with pyro.plate("county", data["J"]):
            level = pyro.sample("alpha", dist.Normal(average, between))
        observe_rows(dist.Normal(level[county] + slope * floor, within), data["log_radon"])

    return model


def election88(data: Data) -> Model:
    black, female = data["black"], data["female"]
    features = with_intercept(black, female, black * female, data["v_prev_full"])
    factors = ("age", "edu", "age_edu", "state", "region_full")
    levels = {factor: data[factor].long() - 1 for factor in factors}

    def model() -> None:
        logits = features @ normal_vector("beta", features.size(1), 100.0)
        for factor, level in levels.items():
            spread = pyro.sample(f"sigma_{factor}", dist.HalfNormal(1.0))
            with pyro.plate(f"levels_of_{factor}", data[f"n_{factor}"]):
                standard = pyro.sample(factor, dist.Normal(0.0, 1.0))
            logits = logits + spread * standard[level]
        observe_rows(dist.Bernoulli(logits=logits), data["y"])

    return model


def irt_2pl(data: Data) -> Model:
    def model() -> None:
        spread = {x: pyro.sample(f"sigma_{x}", dist.HalfCauchy(2.0)) for x in ("theta", "a", "b")}
        typical = pyro.sample("mu_b", dist.Normal(0.0, 5.0))
        person = pyro.plate("person", data["J"], dim=-1)
        question = pyro.plate("question", data["I"], dim=-2)
        with person:
            ability = pyro.sample("theta", dist.Normal(0.0, spread["theta"]))
        with question:
            sharpness = pyro.sample("a", dist.LogNormal(0.0, spread["a"]))
            difficulty = pyro.sample("b", dist.Normal(typical, spread["b"]))
            with person:
                logits = sharpness * (ability - difficulty)
                pyro.sample("y", dist.Bernoulli(logits=logits), obs=data["y"])

    return model


def hmm_example(data: Data) -> Model:
    """Two hidden states, summed out by the forward algorithm in a Python loop."""

    def model() -> None:
        rows = [pyro.sample(f"theta{i}", dist.Dirichlet(torch.ones(2))) for i in (1, 2)]
        means = pyro.sample(
            "mu", dist.ImproperUniform(constraints.positive_ordered_vector, (), (2,))
        )
        pyro.factor("mu_prior", dist.Normal(torch.tensor([3.0, 10.0]), 1.0).log_prob(means).sum())
        moves = torch.stack(rows).log()
        forward, *later = dist.Normal(means, 1.0).log_prob(data["y"].unsqueeze(1))
        for evidence in later:
            forward = evidence + torch.logsumexp(forward.unsqueeze(1) + moves, 0)
        pyro.factor("y", torch.logsumexp(forward, 0))

    return model


class NormalAboveZero(dist.Normal):
    """A normal prior on a positive parameter, unnormalised as it is in Stan."""

    support = constraints.positive

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        tail = self.cdf(2 * self.loc)  # by symmetry, the mass above zero
        return self.icdf(1 - tail * torch.rand(self._extended_shape(sample_shape)))

    def sample(self, sample_shape: Any = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)


def lotka_volterra(data: Data) -> Model:
    """Hares and lynxes, by four steps of the classical Runge-Kutta method between two counts."""
    counts = torch.vstack([data["y_init"], data["y"]])
    steps = (data["ts"].diff(prepend=torch.zeros(1)) / 4).tolist()
    prior = NormalAboveZero(torch.tensor([1.0, 0.05] * 2), torch.tensor([0.5, 0.05] * 2))
    signs = torch.tensor([[1.0], [-1.0]])  # hares breed and are eaten; lynxes starve and eat

    def model() -> None:
        growth, predation = (signs * pyro.sample("theta", prior.to_event(1)).view(2, 2)).unbind(1)
        state = pyro.sample("z_init", dist.LogNormal(math.log(10), 1.0).expand([2]).to_event(1))
        noise = pyro.sample("sigma", dist.LogNormal(-1.0, 1.0).expand([2]).to_event(1))

        def change(populations: Tensor) -> Tensor:
            return (growth - predation * populations.flip(0)) * populations

        states = [state]
        for dt in steps:
            for _ in range(4):
                k1 = change(state)
                k2 = change(state + 0.5 * dt * k1)
                k3 = change(state + 0.5 * dt * k2)
                k4 = change(state + dt * k3)
                state = state + dt / 6 * (k1 + 2 * (k2 + k3) + k4)
            states.append(state)
        pyro.sample("y", dist.LogNormal(torch.stack(states).log(), noise).to_event(2), obs=counts)

    return model


def accel_gp(data: Data) -> Model:
    """Gaussian processes for the mean and the log noise, each in a basis of sines."""

    def process(suffix: str) -> Tensor:
        omega = data[f"slambda_{suffix}"].squeeze(1)
        amplitude = pyro.sample(f"sdgp_{suffix}", half_student(36.0))
        length = pyro.sample(f"lscale_{suffix}", dist.InverseGamma(1.124909, 0.0177))
        root_spectrum = (
            (2 * math.pi) ** 0.25 * length.sqrt() * torch.exp(-((omega * length / 2) ** 2))
        )
        weights = amplitude * root_spectrum * normal_vector(f"zgp_{suffix}", len(omega), 1.0)
        return data[f"Xgp_{suffix}"] @ weights

    def model() -> None:
        mean = pyro.sample("Intercept", dist.StudentT(3.0, -13.0, 36.0)) + process("1")
        noise = pyro.sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0)) + process("sigma_1")
        observe_rows(dist.Normal(mean, noise.exp()), data["Y"])

    return model


def centred_schools(data: Data) -> Model:
    return eight_schools(data, centred=True)


# Each builder with its name in posteriordb: "data-model" if there are reference draws, else "data".
REFERENCE = {
    "kidiq": (kidiq, "kidiq-kidscore_interaction"),
    "earnings": (earnings, "earnings-logearn_interaction"),
    "sblrc": (sblrc, "sblrc-blr"),
    "diamonds": (diamonds, "diamonds-diamonds"),
    "arK": (ark, "arK-arK"),
    "eight_schools": (eight_schools, "eight_schools-eight_schools_noncentered"),
    "gp_regr": (gp_regr, "gp_pois_regr-gp_regr"),
    "low_dim_gauss_mix": (low_dim_gauss_mix, "low_dim_gauss_mix-low_dim_gauss_mix"),
}
UNREFEREED = {
    "wells": (wells, "wells_data"),
    "radon": (radon, "radon_mn"),
    "election88": (election88, "election88"),
    "irt_2pl": (irt_2pl, "irt_2pl"),
}
HARD = {
    "hmm_example": (hmm_example, "hmm_example-hmm_example"),
    "lotka_volterra": (lotka_volterra, "hudson_lynx_hare-lotka_volterra"),
    "accel_gp": (accel_gp, "mcycle_gp-accel_gp"),
    "centred_schools": (centred_schools, "eight_schools-eight_schools_noncentered"),
}
