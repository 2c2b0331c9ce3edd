"""Many starts: the heaviest mode is found, and another that holds mass is covered or reported."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.natgrad.multistart import optimize_starts

from .programs import assert_moments, density, fit, fit_quietly, on_a_grid

T = torch.tensor


def test_optima_are_ranked_by_mass_and_not_by_height(float64):
    wells = dist.MixtureSameFamily(
        dist.Categorical(T([0.1, 0.9])), dist.Normal(T([-5.0, 5.0]), T([0.01, 1.0]))
    )

    def evaluate(x):
        with torch.enable_grad():
            values = wells.log_prob(x.requires_grad_()[:, 0])
            return values.detach(), torch.autograd.grad(values.sum(), x)[0]

    found = optimize_starts(
        evaluate, T([[-5.0], [3.0]]), T([0.1, 0.1]), 80, lambda *x: x[2].isnan()
    )
    assert wells.log_prob(T(-5.0)) > wells.log_prob(T(5.0))
    assert found.points[found.elbos.argmax(), 0] == pytest.approx(5.0, abs=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_the_period_of_a_wave_is_found_among_many_minor_modes(seed):
    time = 12 * torch.rand(40)
    y = (4.4 * time).cos() + 0.2 * torch.randn(40)
    prior = dist.Gamma(2.0, 1.0)

    def log_p(rate):
        return prior.log_prob(rate) + dist.Normal((rate[..., None] * time).cos(), 0.2).log_prob(
            y
        ).sum(-1)

    def model():
        pyro.sample(
            "y", dist.Normal((pyro.sample("rate", prior) * time).cos(), 0.2).to_event(1), obs=y
        )

    truth = on_a_grid(log_p, torch.linspace(0.01, 15, 60_000))
    assert_moments(fit(model, seed=seed).sample(4000)["rate"], *truth, 0.1)


@pytest.mark.parametrize("labels", [False, True])
def test_unevenly_spaced_clusters_are_all_found(labels):
    centres = T([-31.0, -24.0, -17.0, 4.0, 12.0, 45.0])
    y = (centres + torch.randn(15, 6)).flatten()

    def model():
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(6)))
        locs = pyro.sample("locs", dist.Normal(0.0, 50.0).expand([6]).to_event(1))
        scale = pyro.sample("scale", dist.HalfNormal(5.0))
        classes = dist.Categorical(weights)
        with pyro.plate("rows", len(y)):
            if labels:
                pyro.sample("y", dist.Normal(locs[pyro.sample("z", classes)], scale), obs=y)
            else:
                pyro.sample("y", dist.MixtureSameFamily(classes, dist.Normal(locs, scale)), obs=y)

    posterior = fit(model)  # so a relabelling was not reported as a second mode
    found = posterior.sample(1000)["locs"].mean(0).sort().values
    assert posterior.family == "full_rank"
    assert (found - y.view(15, 6).mean(0)).abs().max() < 0.1


def two_wells(share, size):
    """In the first coordinate, a second mode twelve sds from the first."""
    wells = dist.MixtureSameFamily(
        dist.Categorical(T([1 - share, share])), dist.Normal(T([-1.0, 1.4]), 0.2)
    )
    model = density(lambda x: wells.log_prob(x[0]) - x[1:].square().sum() / 2, (size,))
    return model, (wells.mean, wells.stddev)


@pytest.mark.parametrize("share", [0.02, 0.4])
def test_a_second_mode_is_covered(share):
    model, truth = two_wells(share, 3)
    posterior = fit(model)
    assert posterior.family == "mixture"
    assert_moments(posterior.sample(20_000)["x"][:, 0], *truth, 0.1)


def test_a_second_mode_that_the_family_leaves_out_is_reported_and_stays_so():
    model, _ = two_wells(0.3, 8)
    with pytest.warns(UserWarning, match=r"about (29|30|31)% .* other modes.*site 'x'"):
        posterior = cvvb.fit(model, family="full_rank", seed=0, progress=False)
    assert posterior.converged and not posterior.reliable
    with pytest.warns(UserWarning, match="other modes"):
        assert not posterior.resume(seed=0, progress=False).reliable


def test_a_fit_that_stopped_early_searches_when_it_is_resumed():
    model = density(lambda x: torch.logaddexp(-2 * x**2, 30 - 50 * (x - 1.8) ** 2))
    resumed = fit_quietly(model, max_steps=1).resume(seed=0, progress=False)
    assert_moments(resumed.sample(4000)["x"], 1.8, 0.1)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("case", ["raw", "large counts", "prior off centre", "saturated"])
def test_a_link_with_raw_covariates_does_not_defeat_the_start(case, seed):
    z = torch.randn(200)
    x, level = (z, 11.0) if case == "large counts" else (3e6 + 1e6 * z, 1.0)
    prior = dist.Normal(5.0 * (case == "prior off centre"), 100.0).expand([2]).to_event(1)

    def likelihood(eta):
        return dist.Bernoulli(eta.sigmoid()) if case == "saturated" else dist.Poisson(eta.exp())

    y = likelihood(level + 0.5 * z).sample()

    def model():
        a, b = pyro.sample("beta", prior)
        pyro.sample("y", likelihood(a + b * x).to_event(1), obs=y)

    slope = fit(model, seed=seed).sample(1000)["beta"][:, 1] * x.std() / z.std()
    assert abs(slope.mean() - 0.5) < 4 * slope.std() < 1


def test_a_matrix_that_is_singular_at_the_priors_centre_raises_nothing():
    def model():
        noise = pyro.sample("noise", dist.LogNormal(-20.0, 10.0))
        covariance = torch.ones(20, 20) + noise * torch.eye(20)
        pyro.deterministic("corner", torch.linalg.cholesky(covariance)[-1, -1])
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(20), covariance), obs=y)

    y = torch.randn(20)
    assert abs(fit(model).sample(1000)["noise"].median() / y.var() - 1) < 0.3
