"""The controls remove the noise that they should, and add little when they are wrong."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO

from tests.elbo.programs import PROGRAMS, Case, gradients, normal, positive, real
from torch_cvvb import TraceCV_ELBO, estimators

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]


def variance(elbo, case, warm_up=0, steps=30, first=0):
    """For one particle, summed over the parameters from the ``first`` on."""
    return (
        gradients(elbo, case, warm_up + steps)[warm_up:, first:].var(0).sum() * elbo.num_particles
    )


SAME_FAMILY = {
    "normal": (dist.Normal(2.0, 0.3), lambda: normal("x")),
    "gamma": (dist.Gamma(7.0, 3.0), lambda: dist.Gamma(positive("a", 2.0), positive("b", 1.5))),
    "beta": (dist.Beta(7.0, 3.0), lambda: dist.Beta(positive("a", 2.0), positive("b", 1.5))),
    "dirichlet": (
        dist.Dirichlet(torch.tensor([7.0, 3.0, 1.0], dtype=torch.float64)),
        lambda: dist.Dirichlet(positive("a", [2.0, 3.0, 4.0])),
    ),
    "bernoulli": (dist.Bernoulli(0.01), lambda: dist.Bernoulli(logits=real("logit", 0.5))),
    "categorical": (
        dist.Categorical(torch.tensor([0.7, 0.2, 0.1], dtype=torch.float64)),
        lambda: dist.Categorical(logits=real("logits", [0.0, 0.5, 0.2])),
    ),
    "poisson": (dist.Poisson(5.0), lambda: dist.Poisson(positive("rate", 2.0))),
}


@pytest.mark.parametrize("family", SAME_FAMILY)
def test_almost_no_variance_when_p_is_in_the_family_of_q(family):
    p, q = SAME_FAMILY[family]
    case = Case(lambda: pyro.sample("x", p), lambda: pyro.sample("x", q()), None)
    assert variance(TraceCV_ELBO(8), case, 130, 20) < 1e-4 * variance(Trace_ELBO(), case)


def correlated(strength):
    def model():
        a, b = pyro.sample("a", dist.Normal(0.0, 1.0)), pyro.sample("b", dist.Normal(0.0, 1.0))
        pyro.factor("link", -strength[0] * (a - b) ** 2)

    def guide():
        pyro.sample("a", normal("a"))
        pyro.sample("b", normal("b"))

    return Case(model, guide, None)


@pytest.mark.parametrize("particles", [1, 8])
def test_the_surrogate_spans_sites(particles):
    case, elbo = correlated([10.0]), TraceCV_ELBO(particles)
    plain = variance(TraceCV_ELBO(particles, estimator=estimators.Pathwise()), case)
    assert variance(elbo, case, warm_up=50 + 200 // particles) < plain / 200
    assert elbo.report()["a"].estimator == "QuadraticCV"
    assert elbo.report()["a"].variance_ratio > 20


def test_a_stale_surrogate_is_switched_off():
    strength = [1000.0]
    case, elbo = correlated(strength), TraceCV_ELBO(8)
    gradients(elbo, case, 40)
    strength[0] = 0.0
    assert variance(elbo, case, warm_up=5) < 2 * variance(Trace_ELBO(), case, steps=100)


def test_a_large_hierarchy_is_controlled_in_linear_memory():
    case, elbo = PROGRAMS["large_hierarchy"](), TraceCV_ELBO(8)
    assert variance(elbo, case, warm_up=50) < variance(Trace_ELBO(), case) / 100
    assert sum(value.numel() for value in elbo.state_dict().values()) < 20 * 601


@pytest.mark.parametrize("name", ["binary_autoencoder", "one_hot_autoencoder"])
def test_discrete_units_do_better_than_the_sample_covariance(name):
    case = PROGRAMS[name](activation=torch.nn.Identity)  # which makes the cost quadratic
    gradients(Trace_ELBO(), case, 1)
    store = pyro.get_param_store()
    first = sum(value.numel() for name, value in store.items() if name.startswith("decoder"))
    plain = variance(TraceCV_ELBO(4, estimator=estimators.Covariance()), case, first=first)
    assert variance(TraceCV_ELBO(4), case, warm_up=60, first=first) < plain / 20


def test_a_lone_particle_gets_a_baseline():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("offset", 1e6 + z)

    case = Case(model, lambda: pyro.sample("z", dist.Bernoulli(logits=real("logit", 0.0))), None)
    assert variance(TraceCV_ELBO(), case) < 1


def test_the_first_step_of_a_lone_particle_has_weights():
    """The path derivative alone would have a variance of 10,000 for so narrow a guide."""
    case = Case(
        lambda: pyro.sample("x", dist.Normal(0.0, 1.0)),
        lambda: pyro.sample("x", dist.Normal(real("loc", 0.0), 0.01)),
        None,
    )
    assert torch.cat([gradients(TraceCV_ELBO(), case, 1) for _ in range(20)]).var() < 1e-3


def test_a_baseline_forgets_a_huge_early_cost():
    offset = [1e12]

    def model():
        pyro.factor("offset", offset[0] + pyro.sample("z", dist.Bernoulli(0.5)))

    case = Case(model, lambda: pyro.sample("z", dist.Bernoulli(logits=real("logit", 0.0))), None)
    elbo = TraceCV_ELBO()
    gradients(elbo, case, 5)
    offset[0] = 10.0
    assert variance(elbo, case, warm_up=3) < variance(Trace_ELBO(), case)


def test_a_site_does_not_see_terms_that_do_not_depend_on_it():
    def model():
        pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("noise", 1e3 * pyro.sample("other", dist.Bernoulli(0.5)))

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=real("logit", 1.0)))
        pyro.sample("other", dist.Bernoulli(0.5))

    assert variance(TraceCV_ELBO(2), Case(model, guide, None)) < 1
