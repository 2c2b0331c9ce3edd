import itertools
import math

import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from torch.testing import assert_close

from tests.cases import CASES, Case, scalars
from tests.estimators.experiments import gradients, problem, true_gradient
from tests.statistics import assert_unbiased
from torch_cvvb import expectation, kl
from torch_cvvb.estimators import (
    Covariance,
    DeltaCV,
    Draws,
    IdealCV,
    Pathwise,
    Regression,
    RegressionCV,
    ScoreCV,
    Simple,
)
from torch_cvvb.estimators.least_squares import LeastSquares

HOLDOUTS = ["split", "cross_fit", "leave_one_out", "running"]
ON_A_GRID = [name for name in CASES if name != "Wishart"]
CONTROL_VARIATES = {
    "RegressionCV": RegressionCV,
    "IdealCV": IdealCV,
    "ScoreCV": ScoreCV,
    "DeltaCV": DeltaCV,
    "RegressionCV pathwise": lambda holdout: RegressionCV(True, holdout),
    "IdealCV pathwise": lambda holdout: IdealCV(True, holdout),
}


def check(name, estimator, num_samples=16, repeats=2000, calls=1):
    log_p, truth = problem(name)
    estimates = gradients(CASES[name], log_p, estimator, num_samples, repeats, calls)
    assert_unbiased(estimates, truth, atol=1e-5)


@pytest.mark.parametrize("name", ON_A_GRID)
def test_default(name):
    check(name, None)


@pytest.mark.parametrize("name", [name for name in ON_A_GRID if CASES[name].q().has_rsample])
def test_pathwise_regression(name):
    check(name, RegressionCV(pathwise=True, holdout="cross_fit"))


@pytest.mark.parametrize("name", ["Normal", "Gamma", "Dirichlet", "StudentT", "Transformed"])
@pytest.mark.parametrize("estimator", [Simple, Covariance, Pathwise])
def test_plain_estimators(name, estimator):
    check(name, estimator(), num_samples=2, repeats=20_000)


@pytest.mark.parametrize("name", ["Gamma", "Laplace"])
@pytest.mark.parametrize("holdout", HOLDOUTS)
@pytest.mark.parametrize("kind", CONTROL_VARIATES)
def test_every_holdout(name, holdout, kind):
    calls = 3 if holdout == "running" else 1
    check(name, CONTROL_VARIATES[kind](holdout=holdout), 17, repeats=1500, calls=calls)


@pytest.mark.parametrize("name", ["MultivariateNormal", "Independent", "Dirichlet", "LogNormal"])
@pytest.mark.parametrize("kind", ["IdealCV", "ScoreCV", "DeltaCV", "IdealCV pathwise"])
def test_blocks_and_transforms(name, kind):
    check(name, CONTROL_VARIATES[kind](holdout="cross_fit"), num_samples=30, repeats=1000)


@pytest.mark.parametrize("name", ["Normal", "MultivariateNormal", "Independent", "Poisson"])
@pytest.mark.parametrize("num_samples", [2, 4, 7])
def test_regression_with_few_draws(name, num_samples):
    check(name, RegressionCV(), num_samples, repeats=5000)


@pytest.mark.parametrize("estimator", [RegressionCV(), RegressionCV(pathwise=True)], ids=repr)
def test_wishart_against_its_laplace_transform(estimator):
    case = CASES["Wishart"]
    parameters, repeated = case.parameters(), case.parameters(2000)
    q = case.build(parameters)
    (torch.eye(2) + 0.5 * q.covariance_matrix).det().pow(-q.df / 2).backward()

    def h(x):
        return (-0.25 * x.diagonal(dim1=-2, dim2=-1).sum(-1)).exp()

    expectation(case.build(repeated), h, estimator, 16).sum().backward()
    assert_unbiased(repeated.grad, parameters.grad)


@pytest.mark.parametrize(
    "logits", [(0.0, 0.5, -0.5), (0.0, -6.0, -12.0), (0.0, -math.inf, 1.0), (0.0, 1.0, -math.inf)]
)
@pytest.mark.parametrize("holdout", HOLDOUTS[:3])
@pytest.mark.parametrize("kind", ["RegressionCV", "IdealCV", "ScoreCV"])
def test_exactly_over_every_outcome_of_a_categorical(logits, holdout, kind, float64):
    """Most of these regressions are singular, or have a draw of leverage one."""
    logits, costs = torch.tensor(logits, requires_grad=True), torch.tensor([1.0, -2.0, 5.0])
    (truth,) = torch.autograd.grad(logits.softmax(0) @ costs, logits)
    possible = logits.isfinite().nonzero().flatten().tolist()
    x = torch.tensor(list(itertools.product(possible, repeat=6))).T
    q = td.Categorical(logits=logits.expand(x.shape[1], 3))
    zeros = CONTROL_VARIATES[kind](holdout=holdout)(Draws(q, x, costs[x]))
    (mean,) = torch.autograd.grad(zeros @ q.log_prob(x).sum(0).exp().detach(), logits)
    assert_close(mean, truth, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("count", [3, 6, 20])
def test_a_deleted_fit_does_not_depend_on_its_draw(shrink, count, float64):
    features, target = torch.randn(count, 100, 3), torch.randn(count, 100)
    before = LeastSquares(features).slopes_without_each(target, shrink)[0]
    if count == 20:
        assert_close(before, LeastSquares(features[1:]).slopes(target[1:], shrink))
    features[0], target[0] = 5 * torch.randn(100, 3), 100 * torch.randn(100)
    after = LeastSquares(features).slopes_without_each(target, shrink)[0]
    assert_close(after, before, rtol=1e-4, atol=1e-4)


def test_the_same_check_rejects_the_biased_estimator():
    with pytest.raises(AssertionError, match="standard errors"):
        check("Normal", Regression())


def test_squared_bias_of_regression_falls_quadratically():
    case, log_p = scalars(td.Normal, (0.0, 1.0), ()), torch.nn.functional.logsigmoid
    truth = true_gradient(case, log_p)
    few, many = (gradients(case, log_p, Regression(), n, 20_000).mean(0) for n in (40, 160))
    ratio = (few - truth).square().sum() / (many - truth).square().sum()
    assert math.log(ratio, 4) == pytest.approx(2, abs=0.4)


def test_default_is_not_misled_by_a_partial_gradient():
    def log_p(x):
        return -(x**2) / 2 + 2.0 * (x > 0)

    case = CASES["Normal"]
    assert_unbiased(gradients(case, log_p, None, 16, 2000), true_gradient(case, log_p), atol=1e-3)


@pytest.mark.parametrize(
    ("case", "divergence"),
    [
        (
            scalars(td.Uniform, (-1.0, 2.0), ()),
            lambda a, b: -(b - a).log() + (a**2 + a * b + b**2) / 6,
        ),
        (
            Case(
                lambda t: td.TransformedDistribution(
                    td.Exponential(torch.ones_like(t[..., 0])), td.AffineTransform(*t.unbind(-1))
                ),
                (0.5, 2.0),
                (),
            ),
            lambda a, b: -b.log() + ((a + b) ** 2 + b**2) / 2,
        ),
        (scalars(pd.Delta, (0.5,), ()), lambda a: a**2 / 2),
    ],
    ids=["Uniform", "shifted Exponential", "Delta"],
)
def test_default_when_the_support_moves(case, divergence):
    parameters = case.parameters()
    divergence(*parameters).backward()
    assert_unbiased(gradients(case, lambda x: -(x**2) / 2, None, 4, 4000), parameters.grad)
    with pytest.raises(ValueError, match="moves with its parameters"):
        kl(case.q(), torch.square, Covariance())


@pytest.mark.parametrize("estimator", [None, Pathwise()], ids=repr)
def test_learnable_transform_with_a_cache(estimator):
    def build(t):
        transform = td.AffineTransform(*t.unbind(-1), cache_size=1)
        return td.TransformedDistribution(td.Normal(torch.zeros_like(t[..., 0]), 1.0), transform)

    log_p, truth = problem("Normal")
    case = CASES["Normal"]._replace(build=build)
    assert_unbiased(gradients(case, log_p, estimator, 4, 10_000), truth)


def test_flow_without_an_inverse_gets_its_whole_derivative():
    flow = pd.transforms.Planar(2)
    q, p = (td.Independent(td.Normal(torch.zeros(2), scale), 1) for scale in (1.0, 2.0))
    q = td.TransformedDistribution(q, flow)
    torch.manual_seed(0)
    actual = torch.autograd.grad(kl(q, p.log_prob, num_samples=4), flow.u)
    torch.manual_seed(0)
    q.sample()  # The draw that shows there is no inverse.
    x = q.rsample((4,))
    assert_close(actual, torch.autograd.grad((q.log_prob(x) - p.log_prob(x)).mean(), flow.u))
