"""fit on subsampled rows reaches the posterior of all of them, and looks at few."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.model import subsampling
from torch_cvvb.program.model.density import Density

from .programs import assert_moments, fit

ROWS = 100_000


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(subsampling, "_CHUNK_ROWS", 2000)


def logistic(x, y):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(4), 10.0).to_event(1))
    with pyro.plate("rows", len(y), subsample_size=200) as rows:
        pyro.sample("y", dist.Bernoulli(logits=x[rows] @ beta), obs=y[rows])


def data(share=1.0):
    """The last feature is zero in all but a share of the rows."""
    torch.manual_seed(0)
    x = torch.randn(ROWS, 4, dtype=torch.float64)
    x[:, 3] *= torch.rand(ROWS) < share
    return x, (x.sum(1) / 2).sigmoid().bernoulli()


def newton(x, y):
    beta = x.new_zeros(4)
    for _ in range(8):
        p = (x @ beta).sigmoid()
        covariance = ((x.T * p * (1 - p)) @ x + torch.eye(4) / 100).inverse()
        beta = beta + covariance @ ((y - p) @ x - beta / 100)
    return beta, covariance.diagonal().sqrt()


@pytest.mark.parametrize(("share", "most_sweeps"), [(1.0, 60), (0.003, 300)])
def test_it_matches_newtons_method(share, most_sweeps, monkeypatch):
    x, y = data(share)
    seen, one_pass = [], Density._pass

    def counted(self, draws, names, leaves, chunk):
        seen.append(len(draws["beta"]) * chunk.indices.numel())
        return one_pass(self, draws, names, leaves, chunk)

    monkeypatch.setattr(Density, "_pass", counted)
    posterior = fit(logistic, x, y)
    assert posterior.reliable and sum(seen) < most_sweeps * ROWS
    mean, spread = newton(x, y)
    draws = posterior.sample(10_000)["beta"]
    assert ((draws.mean(0) - mean) / spread).abs().max() < 0.15
    assert (draws.std(0) / spread).log().abs().max() < 0.12


def test_one_bad_feature_is_found_at_the_start():
    x, y = data()
    x[ROWS // 2, 1] = math.nan
    with pytest.raises(ValueError, match=r"no starting point.*'y' is nan"):
        fit(logistic, x[45_000:], y[45_000:])


@pytest.mark.parametrize("seed", range(3))
def test_a_row_that_holds_most_of_the_information_is_not_lost(seed):
    x = torch.randn(ROWS, 2, dtype=torch.float64)
    x[17, 1] = 600.0
    y = x.sum(1) + torch.randn(ROWS)

    def model():
        beta = pyro.sample("beta", dist.Normal(x.new_zeros(2), 10.0).to_event(1))
        with pyro.plate("rows", ROWS, subsample_size=200) as rows:
            pyro.sample("y", dist.Normal(x[rows] @ beta, 1.0), obs=y[rows])

    covariance = (x.T @ x + torch.eye(2) / 100).inverse()
    draws = fit(model, seed=seed).sample(10_000)["beta"]
    assert_moments(draws, covariance @ x.T @ y, covariance.diagonal().sqrt(), 0.15)
