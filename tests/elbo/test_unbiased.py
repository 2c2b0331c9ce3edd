"""The mean gradient is the exact one, for every kind of program and way of running it."""

import copy

import pyro
import pytest
import torch

from tests.elbo.programs import PROGRAMS, Case, exact_gradient, gradients
from tests.statistics import assert_unbiased, z_scores
from torch_cvvb import TraceCV_ELBO, estimators

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]

LOOPING = ["rejection_sampler", "changing_structure"]
MAPPING = [name for name in PROGRAMS if name not in LOOPING]


def assert_exact_on_average(elbo, case, steps, **options):
    truth = exact_gradient(case)
    # Each step's error has mean zero given the earlier ones, so the errors are uncorrelated.
    assert_unbiased(gradients(elbo, case, steps, **options), truth, atol=1e-6)


def unmappable(case):
    def model():
        torch.rand(()).item()
        case.model()

    return case._replace(model=model)


@pytest.mark.parametrize("name", MAPPING)
def test_mapped_particles(name):
    assert_exact_on_average(TraceCV_ELBO(8), PROGRAMS[name](), 70)


@pytest.mark.parametrize(
    "name",
    ["gamma_and_normal", "dependent_guide", "masked_densities", "sequential_chain", *LOOPING],
)
def test_one_particle(name):
    assert_exact_on_average(TraceCV_ELBO(), PROGRAMS[name](), 250)


@pytest.mark.parametrize(
    "name",
    [
        *["auto_multivariate", "auto_messenger", "many_families", "dependent_guide", "subsampled"],
        *["scaled_and_masked", "nested_plates", "binary_autoencoder", "large_hierarchy"],
    ],
)
def test_particles_along_a_plate(name):
    elbo = TraceCV_ELBO(8, vectorize_particles=True)
    assert_exact_on_average(elbo, PROGRAMS[name](), 70, differentiable=True)


@pytest.mark.parametrize("name", ["auto_low_rank", "dependent_guide", "subsampled", *LOOPING])
def test_particles_in_a_loop(name):
    with pytest.warns(UserWarning, match="run in a loop") as notices:
        assert_exact_on_average(TraceCV_ELBO(4), unmappable(PROGRAMS[name]()), 60)
    assert len(notices) == 1


@pytest.mark.parametrize("steps", [0, 25], ids=["cold", "warm"])
@pytest.mark.parametrize("name", ["auto_multivariate", "binary_autoencoder"])
def test_from_one_state_with_few_particles(name, steps):
    """Three particles show up any weight or baseline that has seen its own draw."""
    case, elbo = PROGRAMS[name](), TraceCV_ELBO(3)
    truth = exact_gradient(case)
    if steps:
        gradients(elbo, case, steps)
    state, samples = elbo.state_dict(), []
    for _ in range(200):
        elbo.load_state_dict(state)
        samples.append(gradients(elbo, case, 1)[0])
    assert_unbiased(torch.stack(samples), truth)


def test_new_arguments_can_add_a_dependency():
    def model(linked):
        a = pyro.sample("a", pyro.distributions.Bernoulli(0.5))
        b = pyro.sample("b", pyro.distributions.Bernoulli(0.5))
        pyro.factor("reward", 5 * (a if linked else b))

    def guide(linked):
        for name in "ab":
            pyro.sample(
                name, pyro.distributions.Bernoulli(logits=pyro.param(name * 2, torch.zeros(())))
            )

    elbo = TraceCV_ELBO(8)
    for linked, truth in [(False, [0.0, -1.25]), (True, [-1.25, 0.0])]:
        case = Case(lambda linked=linked: model(linked), lambda linked=linked: guide(linked), None)
        assert_unbiased(gradients(elbo, case, 30), truth, atol=1e-6)


@pytest.mark.parametrize(
    "estimator",
    [
        estimators.Simple(),
        estimators.Covariance(),
        estimators.ScoreCV(),
        estimators.RegressionCV(),
        estimators.RegressionCV(holdout="running"),
        estimators.RegressionCV(pathwise=True),
        estimators.Pathwise(),
    ],
    ids=repr,
)
def test_a_chosen_estimator(estimator):
    case = PROGRAMS["gamma_and_normal" if estimator.pathwise else "scaled_and_masked"]()
    elbo = TraceCV_ELBO(16, estimator=copy.deepcopy(estimator))
    assert_exact_on_average(elbo, case, 40)
    assert {site.estimator for site in elbo.report().values()} == {type(estimator).__name__}


def test_a_site_that_the_chosen_estimator_cannot_serve_gets_the_default():
    elbo = TraceCV_ELBO(8, estimator=estimators.RegressionCV())
    with pytest.warns(UserWarning, match=r"cannot serve the sites \['z1', 'z2'\]"):
        assert_exact_on_average(elbo, PROGRAMS["sequential_chain"](), 40)


def test_the_biased_regression_warns_and_fails_the_same_test():
    q = lambda: pyro.distributions.Normal(pyro.param("loc", torch.zeros(())), 1.0)  # noqa: E731

    def model():
        with pyro.plate("repeats", 500):
            x = pyro.sample("x", pyro.distributions.Normal(0.0, 1.0))
            pyro.factor("skew", -(x**3))

    def guide():
        with pyro.plate("repeats", 500):
            pyro.sample("x", q())

    with pytest.warns(UserWarning, match="plain SGD will not average the bias away"):
        biased = TraceCV_ELBO(8, estimator=estimators.Regression())
    case, truth = Case(model, guide, None), torch.tensor([1500.0])
    assert z_scores(gradients(biased, case, 20), truth) > 10
    assert_unbiased(gradients(TraceCV_ELBO(8), case, 20), truth)
