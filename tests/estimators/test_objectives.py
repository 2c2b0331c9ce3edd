import math

import numpy as np
import pytest
import torch
import torch.distributions as td
from torch.testing import assert_close

from tests.cases import CASES
from torch_cvvb import expectation, kl, wrap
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
    default_estimator,
)

BY_SCORE = [None, Simple(), Covariance(), ScoreCV(), IdealCV(), RegressionCV(), Regression()]
BY_GRADIENT = [Pathwise(), IdealCV(True), RegressionCV(True), Regression(True), DeltaCV()]
NORMAL = CASES["Normal"]


@pytest.mark.parametrize("estimator", BY_SCORE + BY_GRADIENT, ids=repr)
def test_value_and_inner_parameters_are_plain_monte_carlo(estimator):
    weight, seen = torch.tensor(0.7, requires_grad=True), []

    def log_p(x):
        seen.append(x.detach())
        return -weight * x**2

    q = NORMAL.q(2, 3, dtype=torch.float32)
    loss = kl(wrap(q), log_p, estimator, 12)
    loss.sum().backward()
    x = seen[0]
    assert [len(draws) for draws in seen] == [12] + [1] * isinstance(estimator, DeltaCV)
    assert_close(loss, (q.log_prob(x) + weight * x**2).mean(0))
    assert_close(weight.grad, x.square().mean(0).sum())


@pytest.mark.parametrize("estimator", BY_SCORE + BY_GRADIENT, ids=repr)
def test_each_batch_entry_is_scaled_by_its_own_weight(estimator):
    parameters = NORMAL.parameters(2)
    loss = kl(NORMAL.build(parameters), torch.sin, estimator)
    (plain,) = torch.autograd.grad(loss.sum(), parameters, retain_graph=True)
    (weighted,) = torch.autograd.grad(-3 * loss[0], parameters)
    assert_close(weighted, plain * torch.tensor([[-3.0], [0.0]]))


@pytest.mark.parametrize("estimator", BY_SCORE, ids=repr)
def test_score_estimators_take_numpy(estimator):
    results = []
    for log_p in [torch.sin, lambda x: np.sin(x.numpy())]:
        torch.manual_seed(0)
        parameters = NORMAL.parameters()
        kl(NORMAL.build(parameters), log_p, estimator).backward()
        results.append(parameters.grad)
    assert_close(*results)


@pytest.mark.parametrize("estimator", BY_GRADIENT, ids=repr)
def test_gradient_estimators_refuse_what_has_no_gradient(estimator):
    weight = torch.tensor(1.0, requires_grad=True)
    for log_p in [lambda x: np.sin(x.numpy()), lambda x: weight * x.detach()]:
        with pytest.raises(ValueError, match="has no gradient"):
            kl(NORMAL.q(), log_p, estimator)
    with pytest.raises(ValueError, match=r"discrete|continuous"):
        kl(td.Bernoulli(0.3), torch.sin, estimator)


@pytest.mark.parametrize("estimator", [None, Pathwise(), DeltaCV()], ids=repr)
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_evaluation_gives_the_value_alone(estimator, mode):
    with mode():
        loss = kl(NORMAL.q(), NORMAL.p().log_prob, estimator, 20_000)
        assert kl(NORMAL.q(), lambda x: x - math.inf, estimator) == math.inf
    assert not loss.requires_grad
    assert loss.item() == pytest.approx(td.kl_divergence(NORMAL.q(), NORMAL.p()).item(), abs=0.06)


def test_booleans_give_a_probability():
    probs = torch.tensor(0.3, requires_grad=True)
    expectation(td.Bernoulli(probs), lambda x: x > 0).backward()
    assert probs.grad == pytest.approx(1.0)


@pytest.mark.parametrize("result", [(), (3,), (50,), (50, 1), (50, 3, 1), (3, 50)])
def test_wrong_shape_is_never_broadcast(result):
    with pytest.raises(ValueError, match=r"log_p must return .* \(50, 3\)"):
        kl(NORMAL.q(3), lambda x: torch.zeros(result))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda q: kl(q, q), "pass p.log_prob"),
        (lambda q: kl(q.loc, torch.sin), "q must be"),
        (lambda q: kl(q, lambda x: None), "must return a tensor"),
        (lambda q: kl(q, torch.sin, "regression"), "estimator must be"),
        (lambda q: kl(q, torch.sin, Covariance), "estimator must be"),
        (lambda q: kl(q, torch.sin, num_samples=0), "num_samples"),
        (lambda q: kl(q, torch.sin, num_samples=2.5), "num_samples"),
        (lambda q: kl(q, torch.sin, Covariance(), 1), "at least 2 draws"),
        (lambda q: kl(q, torch.sin, Regression(), 2), "3 coefficients"),
        (lambda q: kl(q, lambda x: (x > 0).log()), "log_p is infinite or NaN at"),
        (lambda q: kl(q, lambda x: x.sqrt().nan_to_num(), Pathwise()), "gradient of log_p"),
        (lambda q: kl(td.Cauchy(0.0, 1.0), torch.sin, DeltaCV()), "finite variance"),
        (lambda q: kl(td.Uniform(0.0, 1.0), torch.sin, RegressionCV()), "moves"),
        (lambda q: RegressionCV(holdout="loo"), "'cross_fit', 'leave_one_out', 'running'"),
        (lambda q: kl(td.Categorical(torch.ones(999)), torch.sin, IdealCV()), "998 coordinates"),
        (lambda q: RegressionCV("split"), "pathwise must be True or False"),
        (lambda q: Covariance()(Draws(q, torch.zeros(4), torch.zeros(4, 1))), "cost must have"),
        (lambda q: Pathwise()(Draws(q, torch.zeros(4), torch.zeros(4))), "cost_gradient"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(NORMAL.q())


def test_the_users_exception_comes_through():
    def log_p(x):
        raise RuntimeError("mine")

    with pytest.raises(RuntimeError, match="mine"):
        kl(NORMAL.q(), log_p, Pathwise())


def test_second_derivatives_are_refused():
    parameters = NORMAL.parameters()
    loss = kl(NORMAL.build(parameters), torch.sin)
    (gradient,) = torch.autograd.grad(loss, parameters, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.sum().backward()


@pytest.mark.parametrize(
    "q",
    [
        td.Normal(1000.0, 1e-8),
        td.Gamma(0.01, 1.0),
        td.Beta(1.0, 0.05),
        td.Dirichlet(torch.ones(3) / 100),
    ],
)
def test_draws_lost_to_rounding_are_reported(q):
    with pytest.warns(UserWarning, match="narrower than torch.float32"):
        kl(q, q.log_prob)


def test_failed_quadrature_is_reported_and_replaced():
    concentration = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match=r"Using Covariance\(\)"):
        kl(td.Kumaraswamy(2.0, concentration), torch.sin, num_samples=8).backward()
    assert concentration.grad.isfinite()


@pytest.mark.parametrize(
    ("q", "num_samples", "expected"),
    [
        (NORMAL.q(100), 6, RegressionCV),
        (NORMAL.q(), 5, Covariance),
        (NORMAL.q(), 1, Simple),
        (CASES["StudentT"].q(), 50, RegressionCV),
        (td.Independent(NORMAL.q(100), 1), 50, Covariance),
        (td.Multinomial(3, torch.ones(2)), 50, Covariance),
    ],
)
def test_default_estimator(q, num_samples, expected):
    assert type(default_estimator(q, num_samples)) is expected
