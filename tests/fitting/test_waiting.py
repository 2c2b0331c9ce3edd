"""`max_seconds` and `check`, on a clock that counts its readings. And the price of work."""

import itertools
import types

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb import deadline
from torch_cvvb.program.model.density import Density

from .programs import assert_moments, banana, fit, fit_quietly, regression, regression_data
from .test_multilevel import crossed, crossed_data


@pytest.fixture
def clock(monkeypatch):
    """Each reading is a second later than the last."""
    ticks = itertools.count()
    monkeypatch.setattr(deadline, "time", types.SimpleNamespace(monotonic=lambda: next(ticks)))
    return ticks


@pytest.mark.parametrize("name", ["banana", "crossed"])
def test_every_phase_ends_soon_after_the_limit_and_resumes(name, clock, tmp_path):
    args = (banana,) if name == "banana" else (crossed, *crossed_data())
    assert fit(*args, max_seconds=1e9).reliable
    whole = next(clock)
    for share in (0.001, 0.1, 0.3, 0.6, 0.97):
        start = next(clock)
        with pytest.warns(UserWarning, match="interrupted by max_seconds.*resume"):
            early = cvvb.fit(*args, seed=0, progress=False, max_seconds=share * whole)
        assert next(clock) - start < share * whole + 8 and not early.reliable
        assert all(x.isfinite().all() for x in early.sample(5).values())
        if share in (0.001, 0.3):
            early.save(tmp_path / "early.pt")
            assert cvvb.load(tmp_path / "early.pt", *args).resume(seed=0, progress=False).reliable


def test_without_a_limit_no_clock_is_read(clock):
    fit(banana)
    assert next(clock) == 0


@pytest.mark.parametrize("name", ["regression", "crossed"])
def test_an_unchecked_fit_is_not_reliable_and_does_not_warn(name):
    args = (regression, *regression_data()) if name == "regression" else (crossed, *crossed_data())
    posterior = fit(*args, check=False)
    assert posterior.converged and not (posterior.reliable or posterior.refined or posterior.errors)
    checked = posterior.resume(seed=0, progress=False)
    assert checked.reliable and posterior.elbo == pytest.approx(checked.elbo, abs=0.5)


@pytest.mark.parametrize(
    "option",
    [{"max_seconds": 0}, {"max_seconds": "1"}, {"max_seconds": float("nan")}, {"check": 1}],
)
def test_a_bad_limit_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        cvvb.fit(banana, **option)


def test_a_matrix_product_is_priced_by_its_multiplications():
    def cost(width):
        X = torch.randn(1000, width)
        return Density(regression, (X, X[:, 0]), {}).draw_cost()

    assert cost(1000) > 5 * cost(10)


def test_a_kalman_filter_that_float32_biases_is_computed_in_float64(tmp_path):
    """Pyro's jitter grows with a matrix's largest entry, and the slope's precision is huge."""
    y = 50 + (0.3 + 0.3 * torch.randn(60)).cumsum(0) + torch.randn(60)

    def filtered(level):
        T = level.new_tensor
        noise = torch.stack([level, 0.01 + 0 * level], -1)[..., None, :]
        return dist.GaussianHMM(
            dist.Normal(T([50.0, 0.0]), T([10.0, 1.0])).to_event(1),
            T([[1.0, 0.0], [1.0, 1.0]]),
            dist.Normal(T([0.0, 0.0]), noise).to_event(1),
            T([[1.0], [0.0]]),
            dist.Normal(T([0.0]), T([1.0])).to_event(1),
            duration=60,
        )

    def model():
        pyro.sample("y", filtered(pyro.sample("level", dist.LogNormal(-1.5, 0.7))), obs=y[:, None])

    grid = torch.linspace(0.005, 1.2, 240).double()
    log_p = filtered(grid).log_prob(y.double()[:, None]) + dist.LogNormal(-1.5, 0.7).log_prob(grid)
    mean = log_p.softmax(0) @ grid
    fit_quietly(model).save(tmp_path / "trend.pt")
    posterior = cvvb.load(tmp_path / "trend.pt", model)
    draws = posterior.sample(4000)["level"]
    assert posterior.reliable and posterior._plan.in_float64 and draws.dtype == torch.float32
    assert_moments(draws, mean, (log_p.softmax(0) @ (grid - mean) ** 2).sqrt(), 0.2)
