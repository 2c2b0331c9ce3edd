"""Models with known posteriors, and ways to judge a fit against them."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb


def fit(model, *args, seed=0, **options):
    """A fit that may not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return cvvb.fit(model, *args, seed=seed, progress=False, **options)


def fit_quietly(model, *args, seed=0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cvvb.fit(model, *args, seed=seed, progress=False, **options)


def assert_moments(draws, mean, sd, tolerance=0.06):
    draws = draws.double()
    assert ((draws.mean(0) - mean) / sd).abs().max() < tolerance
    assert (draws.std(0) / sd).log().abs().max() < tolerance


def on_a_grid(log_p, grid):
    """The mean and the sd of a density of one variable."""
    weights, grid = log_p(grid).double().softmax(0), grid.double()
    return weights @ grid, (weights @ (grid - weights @ grid) ** 2).sqrt()


def assert_guide_agrees(posterior, model, *args, tolerance=0.1, particles=64, **options):
    """Pyro's own ELBO of the guide, with validation on, is the one that fit reports."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "The guide is the approximation before")
        loss = pyro.infer.Trace_ELBO(particles, **options).loss(model, posterior.guide, *args)
    assert -loss == pytest.approx(posterior.elbo, abs=tolerance)


def regression(X, y, batch=None):
    beta = pyro.sample("beta", dist.Normal(0.0, 100.0).expand([X.size(1)]).to_event(1))
    pyro.deterministic("total", beta.sum())
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(X[rows] @ beta, 2.0), obs=y[rows])


def regression_data(rows=50):
    generator = torch.Generator().manual_seed(0)
    x, noise = torch.randn(2, rows, generator=generator)
    X = torch.stack([torch.ones(rows), 170 + 10 * x], 1)
    return X, X @ torch.tensor([-40.0, 0.7]) + 2 * noise


def regression_truth(X, y):
    """The posterior's means and standard deviations, and the log evidence."""
    X, y = X.double(), y.double()
    covariance = torch.linalg.inv(X.T @ X / 4 + torch.eye(X.size(1)) / 1e4)
    marginal = dist.MultivariateNormal(0 * y, 1e4 * X @ X.T + 4 * torch.eye(len(y)))
    return covariance @ X.T @ y / 4, covariance.diag().sqrt(), marginal.log_prob(y).item()


def effects(y, batch=None):
    """Group means around a common one: y has a row for each group."""
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", len(y), subsample_size=batch) as groups:
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        level = pyro.deterministic("level", mean + effect, event_dim=0)
        pyro.sample("y", dist.Normal(level[..., None], 1.0).to_event(1), obs=y[groups])


def effects_truth(y):
    """Means and standard deviations of the common mean, and of the levels."""
    groups, rows = y.shape
    variance = 1 / (1 / 25 + groups / (1 + 1 / rows))
    mean = variance * y.mean(1).sum() / (1 + 1 / rows)
    levels = (mean + y.sum(1)) / (1 + rows)
    return (mean, variance**0.5), (levels, (1 / (1 + rows) + variance / (1 + rows) ** 2) ** 0.5)


def banana():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(x**2, 1.0))


def funnel():
    v = pyro.sample("v", dist.Normal(0.0, 3.0))
    pyro.sample("x", dist.Normal(0.0, (v / 2).exp()).expand([4]).to_event(1))


def density(log_p, shape=()):
    """A model with a flat prior and this log density."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand(shape).to_event().mask(False))
        pyro.factor("density", log_p(x))

    return model
