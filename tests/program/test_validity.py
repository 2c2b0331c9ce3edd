"""A point that validation would reject has no density, and no other point loses its own."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.mapping import validation
from torch_cvvb.program.model.density import Density

T = torch.tensor
ZEROS = torch.zeros(3)

# Given x: a distribution and its observed value. Validation passes at x = 0.5, and not at -0.5.
SITES = {
    "rate": lambda x: (dist.Poisson(x), T(0.0)),
    "probability under 0": lambda x: (dist.Bernoulli(x), T(0.0)),
    "probability over 1": lambda x: (dist.Binomial(3, 1 - x), T(3.0)),
    "inside a Beta": lambda x: (dist.Beta(x, 2.0), T(0.3)),
    "simplex": lambda x: (dist.Categorical(torch.stack([x, 1 - x])), T(1)),
    "one entry of an event": lambda x: (dist.Poisson(x + torch.arange(3.0)).to_event(1), ZEROS),
    "component": lambda x: (
        dist.MixtureSameFamily(dist.Categorical(ZEROS + 1), dist.Poisson(x + torch.arange(3.0))),
        T(0.0),
    ),
    "zero-inflated": lambda x: (dist.ZeroInflatedPoisson(x, gate=T(0.2)), T(0.0)),
    "scale": lambda x: (dist.Normal(0.0, x), T(0.0)),
    "value": lambda x: (dist.Exponential(1.0), x),
}


def target_of(site, **options):
    def model():
        fn, value = site(pyro.sample("x", dist.Normal(0.5, 1.0)))
        pyro.sample("y", fn, obs=value)

    return model, Density(model, (), {}, **options)


@pytest.mark.parametrize("name", SITES)
def test_the_density_ends_where_validation_does(name):
    model, target = target_of(SITES[name])

    def by_pyro(x):
        with validation(True):
            return pyro.poutine.trace(pyro.condition(model, {"x": T(x)})).get_trace().log_prob_sum()

    with pytest.raises(ValueError, match="Expected"):
        by_pyro(-0.5)
    with validation(False):
        valid, invalid = target.log_density({"x": T([0.5, -0.5])})
    assert valid == pytest.approx(float(by_pyro(0.5)), abs=1e-5) and not invalid > -math.inf


def test_a_recorded_pass_has_the_same_bounds():
    _, target = target_of(SITES["rate"], compile=True)
    with validation(False):
        for _ in range(4):
            x = torch.randn(20)
            assert target.gradient({"x": x}, ["x"])[0].isneginf().equal(x < 0)


def test_rounding_and_underflow_make_no_wall():
    def site(x):
        return dist.Poisson(2 * (200 * x).exp()), T(0.0)

    def chances(x):
        return dist.Bernoulli(0.3 + 0.7 * (50 * x).sigmoid() + 2e-7), T(1.0)

    with validation(False):
        assert target_of(site)[1].log_density({"x": T([-1.0])}).isfinite().all()
        assert target_of(chances)[1].log_density({"x": T([1.0])}).isfinite().all()


def test_bounds_that_hold_by_construction_are_not_tested():
    def model():
        scale, chance = (
            pyro.sample("s", dist.HalfNormal(1.0)),
            pyro.sample("p", dist.Beta(1.0, 1.0)),
        )
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", 3):
            x = pyro.sample("x", dist.Normal(0.0, 2 * scale))
            pyro.sample("counts", dist.Poisson(scale * x.exp()), obs=ZEROS)
            pyro.sample("coins", dist.Bernoulli(chance), obs=ZEROS)
            pyro.sample("kinds", dist.Categorical(shares), obs=ZEROS.long())
            pyro.sample("line", dist.Poisson(scale + x), obs=ZEROS)

    assert list(Density(model, (), {}).structure.bounds) == ["line"]


def test_an_invalid_label_is_left_out_of_the_sum():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Poisson(x + pyro.sample("z", dist.Bernoulli(0.5))), obs=T(0.0))

    with validation(False):
        found = Density(model, (), {}, sum_out=True).log_density({"x": T([-0.25])})
    prior = float(dist.Normal(0.0, 1.0).log_prob(T(0.25)))
    assert float(found) == pytest.approx(prior + math.log(0.5) - 0.75)
