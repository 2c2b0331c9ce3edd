"""The full-rank fit, on models as users write them."""

import math

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from torch.distributions import constraints

import torch_cvvb as cvvb
from torch_cvvb.program.log_probs import log_prob

from .programs import (
    assert_guide_agrees,
    assert_moments,
    density,
    fit,
    fit_quietly,
    regression,
    regression_data,
    regression_truth,
)

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@DTYPES
def test_a_raw_scale_regression_is_exact(dtype):
    torch.set_default_dtype(dtype)
    X, y = regression_data()
    mean, sd, evidence = regression_truth(X, y)
    posterior = fit(regression, X, y)
    draws = posterior.sample(4000)
    assert (posterior.family, posterior.converged, posterior.reliable) == ("full_rank", True, True)
    assert (draws["beta"].dtype, draws["total"].shape) == (dtype, (4000,))
    assert_moments(draws["beta"], mean, sd, 0.02)
    assert posterior.elbo == pytest.approx(evidence, abs=0.01)
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.01)


@DTYPES
@pytest.mark.parametrize("family", ["auto", "factorized"])
@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_the_answer_does_not_depend_on_the_units(unit, family, dtype):
    torch.set_default_dtype(dtype)
    y = 3 + torch.randn(100)

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 100 * unit))
        scale = pyro.sample("scale", dist.HalfNormal(100 * unit))
        with pyro.plate("rows", 100):
            pyro.sample("y", dist.Normal(loc, scale), obs=unit * y)

    draws = fit(model, family=family).sample(4000)
    assert_moments(draws["loc"] / unit, y.mean(), y.std() / 9.9, 0.1)
    assert_moments(draws["scale"] / unit, 1.013 * y.std(), y.std() / 13.7, 0.1)


@DTYPES
def test_a_large_offset_changes_only_the_elbo(dtype):
    torch.set_default_dtype(dtype)
    posterior = fit(density(lambda x: dist.Normal(3.0, 0.5).log_prob(x) + 1e6))
    assert_moments(posterior.sample(4000)["x"], 3.0, 0.5)
    assert posterior.elbo == pytest.approx(1e6, abs=0.1)


@DTYPES
@pytest.mark.parametrize("seed", range(3))
def test_a_log_link_on_raw_incomes_overflows_only_at_first(seed, dtype):
    torch.set_default_dtype(dtype)
    income = 5e4 + 2e4 * torch.randn(300)
    y = dist.Poisson((2 + 1e-5 * income).exp()).sample()

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in "ab")
        pyro.sample("y", dist.Poisson((a + b * income).exp()).to_event(1), obs=y)

    assert fit(model, seed=seed).sample(500)["b"].mean().item() == pytest.approx(1e-5, rel=0.3)


@pytest.mark.parametrize("scale_shape", [(), (9, 1), (10,), (9, 10)])
def test_the_quick_normal_density_is_torchs(scale_shape, float64):
    loc = torch.randn(4, 9, 10, requires_grad=True)
    scale, y = (0.5 + torch.rand(4, *scale_shape)).requires_grad_(), torch.randn(9, 10)
    results = []
    for method in (log_prob, dist.Normal.log_prob):
        terms = torch.vmap(lambda m, s, f=method: f(dist.Normal(m, s, False), y))(loc, scale)
        results.append([terms, *torch.autograd.grad(terms.sum(), [loc, scale])])
    torch.testing.assert_close(*results)


PRIORS = {
    "positive": lambda: dist.Gamma(30.0, 2.0),
    "interval": lambda: dist.AffineBeta(20.0, 10.0, -2.0, 5.0),
    "simplex": lambda: dist.Dirichlet(torch.tensor([30.0, 50.0, 20.0])),
    "cholesky": lambda: dist.LKJCholesky(2, 30.0),
    "correlation": lambda: dist.LKJ(2, 30.0),
    "covariance": lambda: dist.Wishart(torch.tensor(60.0), torch.tensor([[2.0, 0.5], [0.5, 1]])),
    "ordered": lambda: dist.TransformedDistribution(
        dist.Normal(torch.zeros(3), 0.1).to_event(1), dist.transforms.OrderedTransform()
    ),
    "shifted": lambda: dist.TransformedDistribution(
        dist.LogNormal(0.0, 1.0), dist.transforms.AffineTransform(5.0, -2.0)
    ),
    "mixture": lambda: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(2)), dist.LogNormal(torch.tensor([0.0, 0.1]), 0.2)
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_any_constraint(name, float64):
    def model():
        if name == "correlation":  # which Pyro cannot expand
            return pyro.sample("x", PRIORS[name]())
        with pyro.plate("copies", 2):
            return pyro.sample("x", PRIORS[name]())

    posterior = fit_quietly(model)
    draws, truth = posterior.sample(4000)["x"], PRIORS[name]().sample((8000,))
    assert posterior.log_evidence == pytest.approx(0.0, abs=0.1)  # so the Jacobian is right
    assert (draws.mean(0) - truth.mean(0)).abs().le(0.1 * truth.std(0) + 1e-9).all()
    assert_guide_agrees(posterior, model, tolerance=0.3)


def test_a_support_that_depends_on_another_site(float64):
    def model():
        top = pyro.sample("top", dist.LogNormal(0.0, 0.5))
        pyro.sample("x", dist.Uniform(0.0, top))

    posterior = fit_quietly(model)
    draws = posterior.sample(4000)
    assert (draws["x"] < draws["top"]).all()
    assert_moments(draws["top"].log(), 0.0, 0.5)
    assert posterior.log_evidence == pytest.approx(0.0, abs=0.05)
    assert_guide_agrees(posterior, model)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_on_a_saddle_is_left(seed):
    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 5.0)) for name in "ab")
        pyro.sample("y", dist.Normal(a * b, 0.2), obs=torch.tensor(3.0))

    draws = fit_quietly(model, seed=seed, family="full_rank", refine=False).sample(500)
    assert (draws["a"] * draws["b"]).mean().item() == pytest.approx(3.0, abs=0.1)


def test_a_model_that_cannot_be_mapped_loops_with_one_notice():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x if x > 0 else 1 * x, 1.0), obs=torch.tensor(2.0))

    with pytest.warns(UserWarning, match="loop") as notices:
        posterior = cvvb.fit(model, seed=0, progress=False)
    assert len(notices) == 1
    assert_moments(posterior.sample(500)["x"], 1.0, 0.5**0.5)


def test_a_failed_cholesky_is_survived():
    def model():
        rho = pyro.sample("rho", dist.Normal(0.0, 5.0))
        covariance = torch.eye(2) + 20 * rho * (1 - torch.eye(2))
        pyro.sample(
            "y",
            dist.MultivariateNormal(torch.zeros(2), covariance).expand([200]).to_event(1),
            obs=y,
        )

    y = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1, 0.5], [0.5, 1]])).sample((200,))
    assert fit(model).sample(500)["rho"].mean().item() == pytest.approx(0.025, abs=0.008)


@DTYPES
@pytest.mark.parametrize("kind", ["param", "module"])
def test_parameters_reach_the_maximum_of_the_evidence(kind, dtype):
    torch.set_default_dtype(dtype)
    X, y = regression_data()
    layer = torch.nn.Linear(1, 1, bias=False)

    def model():
        if kind == "param":
            slope = pyro.param("slope", torch.tensor(0.0)) * X[:, 1]
        else:
            slope = pyro.module("layer", layer)(X[:, 1:])[:, 0]
        noise = pyro.param("noise", torch.tensor(1.0), constraint=constraints.positive)
        intercept = pyro.sample("intercept", dist.Normal(0.0, 1e4))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(intercept + slope, noise), obs=y)

    fit(model)
    best = torch.linalg.lstsq(X.double(), y.double()[:, None]).solution[:, 0]
    slope = pyro.param("slope") if kind == "param" else layer.weight
    assert slope.item() == pytest.approx(best[1].item(), abs=0.003)
    assert pyro.param("noise").item() == pytest.approx(
        (y - X.double() @ best).std().item(), rel=0.02
    )
    assert layer.weight.grad is None


def test_a_parameter_that_is_tied_to_the_scales_of_many_sites():
    y = 1.5 * torch.randn(200)

    def model():
        loading = pyro.param("loading", torch.tensor(5.0))
        with pyro.plate("rows", 200):
            level = pyro.sample("level", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(loading * level, 0.2), obs=y)

    fit(model)
    best = (y.square().mean() - 0.04).sqrt().item()
    assert pyro.param("loading").abs().item() == pytest.approx(best, rel=0.01)


def test_modules_reparameterisers_and_sequential_plates():
    class Model(PyroModule):
        def __init__(self):
            super().__init__()
            self.mean = PyroSample(dist.Normal(0.0, 1.0))

        def forward(self, *, y):
            for i in pyro.plate("rows", 2):
                level = pyro.sample(f"level{i}", dist.Normal(self.mean, 1.0))
                with pyro.plate(f"one{i}", 1):
                    pyro.sample(f"y{i}", dist.Normal(level, 1.0), obs=y[i, None])

    model = pyro.poutine.reparam(Model(), {"level0": LocScaleReparam(0.0)})
    draws = fit(model, model_kwargs={"y": torch.tensor([1.0, 3.0])}).sample(4000)
    assert_moments(draws["mean"], 1.0, 0.5**0.5)
    assert_moments(draws["level0"], 1.0, 0.625**0.5)


@pytest.mark.parametrize("way", ["handler", "method", "obs_mask"])
def test_missing_values(way):
    y = torch.tensor([1.0, math.nan, 2.0, 3.0])
    seen = ~y.isnan()

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4):
            if way == "handler":
                with pyro.poutine.mask(mask=seen):
                    pyro.sample("y", dist.Normal(mean, 1.0), obs=y)
            elif way == "method":
                pyro.sample("y", dist.Normal(mean, 1.0).mask(seen), obs=y)
            else:
                pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=seen)

    posterior = fit(model)
    draws = posterior.sample(4000)
    evidence = dist.MultivariateNormal(torch.zeros(3), 1 + torch.eye(3)).log_prob(y[seen])
    assert_moments(draws["mean"], 1.5, 0.5)
    assert posterior.elbo == pytest.approx(evidence.item(), abs=0.01)
    if way == "obs_mask":
        assert_moments(draws["y"][:, 1], 1.5, 1.25**0.5)
        assert (draws["y"][:, seen] == y[seen]).all()
        y = y.nan_to_num()  # Pyro's own validation looks under the mask
        assert_guide_agrees(posterior, model)


@pytest.mark.parametrize("dtype", [torch.bool, torch.long, torch.float64])
def test_observations_of_another_dtype(dtype):
    def model(y):
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Bernoulli(p), obs=y)

    truth = dist.Beta(31.0, 71.0)
    draws = fit(model, (torch.arange(100) < 30).to(dtype)).sample(4000)
    assert_moments(draws["p"], truth.mean, truth.stddev)


def test_a_data_frame_and_an_array_under_no_grad():
    def model(frame, y):
        regression(
            torch.as_tensor(frame.to_numpy(np.float32, copy=True)), torch.as_tensor(y).double()
        )

    X, y = regression_data()
    with torch.no_grad():
        posterior = fit(model, pd.DataFrame(X.numpy()), y.numpy())
    assert_moments(posterior.sample(4000)["beta"], *regression_truth(X, y)[:2])


@pytest.mark.parametrize("batch", [10, 16])
def test_a_subsampled_plate_gives_the_full_data_fit(batch):
    X, y = regression_data()
    mean, sd, evidence = regression_truth(X, y)
    posterior = fit(regression, X, y, batch)
    assert_moments(posterior.sample(4000)["beta"], mean, sd, 0.02)
    assert posterior.elbo == pytest.approx(evidence, abs=0.01)


@pytest.mark.parametrize("shuffle", [torch.randperm, np.random.permutation])
def test_a_subsample_that_the_model_draws_itself(shuffle):
    y = 1 + torch.randn(30)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 30, subsample=torch.as_tensor(shuffle(30)[:7])) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])
        pyro.deterministic("residual", y[rows] - mean)

    draws = fit_quietly(model).sample(4000)
    assert_moments(draws["mean"], y.sum() / 31, 31**-0.5)
    torch.testing.assert_close(draws["residual"], y - draws["mean"][:, None])
