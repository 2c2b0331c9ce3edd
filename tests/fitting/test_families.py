"""The hierarchical, factorized and mixture families, and models without a gradient."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb

from .programs import (
    assert_guide_agrees,
    assert_moments,
    banana,
    density,
    effects,
    effects_truth,
    fit,
    fit_quietly,
    regression_data,
)

T = torch.tensor


@pytest.mark.parametrize(("groups", "batch"), [(2000, None), (500, 64)])
def test_a_large_model_keeps_the_dependence_on_its_globals(groups, batch):
    y = 2 + torch.randn(groups, 1) + torch.randn(groups, 3)
    posterior = fit(effects, y, batch)
    draws, (mean, levels) = posterior.sample(2000), effects_truth(y)
    assert (posterior.family, draws["effect"].shape) == ("hierarchical", (2000, groups))
    assert_moments(draws["mean"], *mean)
    assert_moments(draws["level"], *levels, tolerance=0.12)
    assert_guide_agrees(posterior, effects, y, batch, tolerance=0.1 if batch is None else 25)


def test_sites_in_one_plate_share_a_block(float64):
    x, y = T([1.0, 2.0, 3.0]), torch.randn(6, 3)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 6):
            a = pyro.sample("a", dist.Normal(mean, 1.0))
            b = pyro.sample("b", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(a[..., None] + b[..., None] * x, 1.0).to_event(1), obs=y)

    blocks = fit(model, family="hierarchical")
    assert blocks.elbo == pytest.approx(fit(model, family="full_rank").elbo, abs=1e-4)
    assert_guide_agrees(blocks, model, vectorize_particles=True)


def test_indexing_by_group_is_unchanged_on_the_fast_route(float64):
    group, y = torch.randint(-5, 5, (8000,)), torch.randn(8000)

    def model(group):
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
        pyro.sample("y", dist.Normal(effect[group], 1.0).to_event(1), obs=y)

    assert fit(model, group % 5).elbo == pytest.approx(fit(model, group).elbo, abs=1e-6)


@pytest.mark.parametrize("family", ["full_rank", "mixture"])
def test_a_dense_family_too_large_for_memory_is_refused(family):
    with pytest.raises(ValueError, match=r"GB.*hierarchical"):
        fit(effects, torch.zeros(500_000, 1), family=family)


def test_factorized_means_converge_despite_strong_correlation(float64):
    X, y = regression_data()

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in "ab")
        pyro.sample("y", dist.Normal(a + b * X[:, 1], 2.0).to_event(1), obs=y)

    precision = X.T @ X / 4 + torch.eye(2) / 1e4
    draws = fit_quietly(model, family="factorized", refine=False).sample(4000)
    both = torch.stack([draws["a"], draws["b"]], 1)
    assert_moments(both, precision.inverse() @ X.T @ y / 4, precision.diag() ** -0.5, 0.2)


def conjugate():
    """A site of each family, none of which depends on another given the data."""
    with pyro.plate("groups", 3):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        flag = pyro.sample("flag", dist.Bernoulli(0.3))
        pyro.sample("signal", dist.Normal(flag, 1.0), obs=T([-1.0, 0.5, 9.0]))
    with pyro.plate("rows", 5):
        pyro.sample("count", dist.Poisson(rate[T([0, 0, 1, 2, 2])]), obs=T([3.0, 5, 0, 40, 50]))
    p = pyro.sample("p", dist.Beta(1.0, 2.0))
    pyro.sample("heads", dist.Binomial(10, p), obs=T(7.0))
    shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
    pyro.sample("votes", dist.Multinomial(9, shares), obs=T([1.0, 0, 8]))
    label = pyro.sample("label", dist.Categorical(T([0.2, 0.3, 0.5])))
    pyro.factor("tilt", label * 0.5)
    total = pyro.sample("total", dist.Poisson(4.0))
    pyro.factor("thinning", total * -0.7)
    variance = pyro.sample("variance", dist.InverseGamma(3.0, 2.0))
    pyro.sample("noise", dist.Normal(0.0, variance.sqrt()), obs=T(2.0))
    pyro.sample("pair", dist.MultivariateNormal(T([1.0, 2]), T([[1, 0.9], [0.9, 1]])))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_factorized_is_exact_where_the_posterior_lies_in_the_family(dtype):
    torch.set_default_dtype(dtype)
    posterior = fit(conjugate, family="factorized")
    truth = {
        "rate": dist.Gamma(T([10.0, 2, 92]), T([3.0, 2, 3])),
        "flag": dist.Bernoulli(logits=T(0.3).logit() + T([-1.0, 0.5, 9.0]) - 0.5),
        "p": dist.Beta(8.0, 5.0),
        "shares": dist.Dirichlet(T([2.0, 1, 9])),
        "label": dist.Categorical(logits=T([0.2, 0.3, 0.5]).log() + 0.5 * torch.arange(3)),
        "total": dist.Poisson(4 * T(-0.7).exp()),
        "variance": dist.InverseGamma(3.5, 4.0),
    }
    trace = pyro.poutine.trace(posterior.guide).get_trace()
    for name, exact in truth.items():
        assert type(trace.nodes[name]["fn"]) is type(exact)
        assert torch.distributions.kl_divergence(trace.nodes[name]["fn"], exact).max() < 1e-4
    assert posterior.r_squared > 0.9999
    assert_guide_agrees(posterior, conjugate, tolerance=0.01, particles=2)


def test_binary_sites_that_share_a_cost_reach_the_mean_field_optimum(float64):
    weights = torch.randn(6, 6) / 2

    def energy(z):
        return ((z @ weights) * z).sum(-1)

    def model():
        with pyro.plate("units", 6):
            z = pyro.sample("z", dist.Bernoulli(0.4))
        pyro.factor("coupling", energy(z))

    states = T(list(itertools.product([0.0, 1.0], repeat=6)))
    log_p = energy(states) + dist.Bernoulli(0.4).log_prob(states).sum(1)
    p = torch.full((6,), 0.5)
    for i in list(range(6)) * 50:
        others = dist.Bernoulli(p).log_prob(states)
        chance = (others.sum(1) - others[:, i]).exp()
        p[i] = (chance * log_p * (2 * states[:, i] - 1)).sum().sigmoid()
    posterior = fit_quietly(model, family="factorized", refine=False)
    assert (posterior.sample(20_000)["z"].mean(0) - p).abs().max() < 0.02


@pytest.mark.parametrize(("family", "batch"), [("auto", 40), ("factorized", None)])
def test_the_clusters_of_a_mixture_model_are_separated(family, batch):
    labels = torch.arange(120) % 3
    y = T([90.0, 100.0, 112.0])[labels] + torch.randn(120)

    def model():
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(3)))
        locs = pyro.sample("locs", dist.Normal(100.0, 30.0).expand([3]).to_event(1))
        scale = pyro.sample("scale", dist.HalfNormal(10.0))
        with pyro.plate("rows", 120, subsample_size=batch) as rows:
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(locs[z], scale), obs=y[rows])

    posterior = fit_quietly(model, family=family)
    draws = posterior.sample(500)
    centres = draws["locs"].gather(1, draws["z"]).mean(0)
    assert posterior.converged
    assert (centres - y.view(40, 3).mean(0)[labels]).abs().max() < 0.1
    assert_guide_agrees(posterior, model, tolerance=1 if batch is None else 5)


def test_a_rare_switch_that_the_data_demand_is_found():
    y = 3 + torch.randn(50)

    def model():
        effect = pyro.sample("on", dist.Bernoulli(1e-4)) * pyro.sample(
            "size", dist.Normal(0.0, 10.0)
        )
        pyro.sample("y", dist.Normal(effect, 1.0).expand([50]).to_event(1), obs=y)

    draws = fit(model).sample(2000)
    assert draws["on"].all()
    assert_moments(draws["size"], y.mean(), 50**-0.5)


@pytest.mark.parametrize("family", ["auto", "factorized"])
def test_two_explanations_both_get_their_share(family):
    def model():
        rain, hose = (pyro.sample(name, dist.Bernoulli(0.3)) for name in ("rain", "hose"))
        pyro.sample("wet", dist.Bernoulli(0.001 + 0.998 * (rain != hose)), obs=T(1.0))

    posterior = fit(model, family=family)
    assert posterior.sample(4000)["rain"].mean() == pytest.approx(0.5, abs=0.08)
    assert posterior.log_evidence == pytest.approx(np.log(0.42), abs=0.1)


def test_an_impossible_category_gets_no_weight():
    def model():
        k = pyro.sample("k", dist.Categorical(torch.ones(4)))
        pyro.factor("rule", torch.where(k % 2 == 1, 0.0, -torch.inf))

    shares = fit(model).sample(4000)["k"].bincount() / 4000
    torch.testing.assert_close(shares, T([0, 0.5, 0, 0.5]), atol=0.03, rtol=0)


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize("route", ["numpy", "detach_numpy", "detach", "half"])
@pytest.mark.parametrize("family", ["auto", "factorized"])
def test_a_likelihood_without_a_gradient(route, family):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if "numpy" in route:
            value = x.numpy() if route == "numpy" else x.detach().numpy()
            pyro.factor("y", torch.as_tensor(-1.5 * np.square(value - 4)))
        else:
            value = x.detach() if route == "detach" else (x + x.detach()) / 2
            pyro.factor("y", -1.5 * (value - 4) ** 2)

    with pytest.warns(UserWarning, match="regresses on its values"):
        posterior = cvvb.fit(model, family=family, seed=0, progress=False)
    assert posterior.reliable
    assert_moments(posterior.sample(2000)["x"], 3.0, 0.5, 0.08)
    assert_guide_agrees(posterior, model)


def test_a_change_point_is_not_left_at_its_prior():
    time = torch.arange(100.0)
    y = (time > 69.5) + 0.5 * torch.randn(100)

    def model():
        change = pyro.sample("change", dist.Uniform(0.0, 100.0))
        pyro.sample("y", dist.Normal((time > change).float(), 0.5).to_event(1), obs=y)

    draws = fit_quietly(model).sample(1000)["change"]
    assert abs(draws.mean() - 69.5) < 3 and draws.std() < 3


@pytest.mark.parametrize("seed", [0, 1])
def test_a_mixture_finds_both_modes_and_their_weights(seed):
    modes = dist.Normal(T([[-4.0, 1.0], [5.0, -2.0]]), T([[0.5], [1.0]])).to_event(1)
    model = density(dist.MixtureSameFamily(dist.Categorical(T([0.3, 0.7])), modes).log_prob, (2,))
    posterior = fit(model, family="mixture", seed=seed)
    assert (posterior.sample(4000)["x"][:, 0] < 0).float().mean() == pytest.approx(0.3, abs=0.03)
    assert posterior.elbo == pytest.approx(0.0, abs=0.02)
    assert_guide_agrees(posterior, model, vectorize_particles=False)


def test_rounding_error_at_a_huge_concentration_is_not_taken_for_a_mode(float64):
    def model():
        p = pyro.sample("p", dist.Normal(-5.0, 3.0)).sigmoid()
        k = pyro.sample("k", dist.Normal(8.0, 30.0)).exp()
        with pyro.plate("towns", 3):
            pyro.sample("y", dist.BetaBinomial(k * p, k * (1 - p), 3000), obs=T([0.0, 5.0, 30.0]))

    # The log evidence is -14.4, by quadrature. Above k = e³⁰ the computed likelihood is rounding
    # error, which may be huge. A fit that ends there must not be called reliable.
    for seed in range(3):
        assert -np.inf < fit_quietly(model, family="mixture", max_steps=5, seed=seed).elbo < 0
    posterior = fit_quietly(model)
    assert -np.inf < posterior.elbo < 0
    assert not posterior.reliable or -17 < posterior.elbo < -14.2


def test_a_mixture_bends_with_a_banana():
    posterior = fit_quietly(banana, family="mixture")
    assert posterior.converged
    assert posterior.elbo > -0.03 > -0.25 > fit_quietly(banana).elbo
    assert_guide_agrees(posterior, banana, vectorize_particles=True, particles=2000)
