"""Advice names a cause when there is evidence for it, and not otherwise."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.fitting.checks.symmetry import broken_symmetry
from torch_cvvb.program.model.density import Density

from .programs import assert_moments, density, fit_quietly

T = torch.tensor


def advice_on(model, *args, **options):
    try:
        return fit_quietly(model, *args, **options).advice
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize(
    ("operation", "curve"),
    [
        ("sqrt", lambda a, x: (a * x).sqrt()),
        ("pow", lambda a, x: (a * x) ** 0.3),
        ("log", lambda a, x: torch.where(x > 0, (a * x).log(), 0.0)),
    ],
)
def test_the_operation_and_line_of_a_gradient_that_is_not_finite(operation, curve):
    def model():
        mean = curve(pyro.sample("a", dist.LogNormal(0.0, 1.0)), T([0.0, 1.0]))
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=torch.ones(2))

    advice = advice_on(model)
    assert f"`{operation}` in line {curve.__code__.co_firstlineno} of {__file__}" in advice
    assert "float64" not in advice and "hard limit" not in advice


def test_an_unbounded_count_is_told_to_take_a_bound():
    def model():
        nests = pyro.sample("nests", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 0.5))))
        pyro.sample("found", dist.Binomial(nests, 0.5), obs=T(6.0))

    assert "'nests' is a count with no upper bound" in advice_on(model)


def test_cancellation_is_named_where_float64_cures_it():
    def model(y):
        mean = pyro.sample("mean", dist.Normal(y.new_zeros(()), 1.0)) + 1000
        pyro.factor("squares", -(y.square().sum() - 2 * mean * y.sum() + len(y) * mean**2) / 2)

    y = 1000 + torch.randn(200)
    advice = advice_on(model, y, max_steps=100, refine=False)
    assert "site 'squares' has a rounding error" in advice and "float64" in advice
    assert not advice_on(model, y.double())


def test_noise_that_float64_would_not_cure_is_not_blamed_on_rounding():
    model = density(lambda x: -(x**2) / 2 + 2 * (1e3 * x.detach()).sin() * (x.abs() < 50))
    advice = advice_on(model, max_steps=3, refine=False)
    assert advice and "float64" not in advice


def factor_model(y, spread):
    loadings = pyro.sample("loadings", dist.Normal(torch.zeros(5, 2), spread).to_event(2))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.LowRankMultivariateNormal(0 * y[0], loadings, torch.ones(5)), obs=y)


def test_a_rotation_is_named():
    y = torch.randn(300, 2) @ (3 * torch.randn(2, 5)) + torch.randn(300, 5)
    advice = advice_on(factor_model, y, 3.0, max_steps=10, refine=False)
    assert "a rotation of 'loadings' leaves the density unchanged" in advice


@pytest.mark.parametrize(
    ("log_p", "found"),
    [
        (lambda a, b: -(a @ b.T - 1).square().sum(), ("rotation", ["a", "b"])),
        (lambda a, b: -(a * b - 1).square().sum(), ("change of sign", ["a", "b"])),
        (lambda a, b: -(a + b - 1).square().sum(), None),
    ],
)
def test_symmetries_of_two_sites(log_p, found):
    def model():
        prior = dist.Normal(torch.zeros(3, 2), 1.0).to_event(2)
        pyro.factor("f", log_p(pyro.sample("a", prior), pyro.sample("b", prior)))

    target = Density(model, (), {})
    draws = {name: 1 + 0.3 * torch.randn(50, 3, 2) for name in "ab"}
    assert broken_symmetry(target, draws) == found
    assert broken_symmetry(target, {n: x - x.mean(0) for n, x in draws.items()}) is None


@pytest.mark.parametrize("prior", [dist.Gamma(0.001, 0.001), dist.Beta(0.1, 0.1)], ids=str)
def test_a_vague_proper_prior_beside_a_factor_is_not_called_improper(prior):
    def model():
        pyro.sample("vague", prior)
        pyro.factor("pull", -(pyro.sample("x", dist.Normal(0.0, 1.0)) ** 2))

    assert "is improper" not in advice_on(model, family="full_rank", max_steps=40, refine=False)


@pytest.mark.parametrize("seed", range(2))
def test_a_posterior_that_a_bound_cuts_in_half_is_right(seed):
    def model():
        rate = pyro.sample("rate", dist.Normal(1.0, 1.0))
        pyro.sample("y", dist.Poisson(rate), obs=T(0.0))

    draws = fit_quietly(model, seed=seed).sample(4000)["rate"]
    assert_moments(draws, (2 / torch.pi) ** 0.5, (1 - 2 / torch.pi) ** 0.5, 0.2)
