"""`DisARM`, `Rebar`, `GumbelSoftmax` and the discrete `QuadraticCV`, against enumeration."""

import numpy as np
import pytest
import torch
import torch.distributions as td

from tests.estimators.test_discrete import (
    COSTS,
    SHAPES,
    build,
    estimates,
    families,
    ridge,
    states,
    truth,
)
from tests.statistics import assert_unbiased, z_scores
from torch_cvvb import expectation, importance_weighted, kl
from torch_cvvb.estimators import (
    Covariance,
    DisARM,
    Draws,
    GumbelSoftmax,
    QuadraticCV,
    Rebar,
    Trapezoid,
)

pytestmark = pytest.mark.usefixtures("float64")


@families
@pytest.mark.parametrize(
    ("kind", "draws"),
    [(DisARM, 2), (DisARM, 4), (Rebar, 1), (Rebar, 2), (QuadraticCV, 1), (QuadraticCV, 3)],
)
def test_they_are_unbiased_before_and_after_learning(family, kind, draws):
    logits, fit, estimator = torch.randn(SHAPES[family]), ridge(family, COSTS["cubic"]), kind()
    prior = build(family, torch.randn(SHAPES[family]))  # It validates, and may take an argmax.

    def log_p(z):
        return prior.log_prob(z) + fit(z) / 10

    for _ in range(2):
        samples = estimates(family, logits, log_p, estimator, draws, (10_000,))
        assert_unbiased(samples, truth(family, logits, log_p))
    assert td.Bernoulli(0.5)._validate_args


@families
@pytest.mark.parametrize("kind", [DisARM, Rebar, QuadraticCV])
def test_they_have_less_variance_than_covariance(family, kind):
    logits, log_p, estimator = torch.randn(SHAPES[family]) / 2, ridge(family, torch.tanh), kind()
    for _ in range(20):
        estimates(family, logits, log_p, estimator, 2, (50,))
    ours, plain = (
        estimates(family, logits, log_p, e, 2, (4000,)) for e in (estimator, Covariance())
    )
    assert ours.var(0).sum() < 0.9 * plain.var(0).sum()


@pytest.mark.parametrize("kind", [DisARM, Rebar, QuadraticCV])
def test_certain_and_impossible_states_in_float32(kind):
    table = torch.tensor([1.0, 2.0, 4.0, 8.0], dtype=torch.float32)
    for family, row, exact in [
        (td.OneHotCategorical, [-torch.inf, 0, 0, -torch.inf], [0, -0.5, 0.5, 0]),
        (td.Bernoulli, [-torch.inf, 0, 200, torch.inf], [0, 0.5, 0, 0]),
    ]:
        logits = torch.tensor(row, dtype=torch.float32).repeat(3000, 1, 1).requires_grad_()
        q = td.Independent(family(logits=logits), 1 + (family is td.Bernoulli))
        expectation(q, lambda z: z[..., 0, :] @ table, kind(), 2).sum().backward()
        assert_unbiased(logits.grad[:, 0], exact, atol=1e-6)


@pytest.mark.parametrize("kind", [DisARM, QuadraticCV])
def test_a_cost_in_numpy(kind):
    logits, log_p = torch.randn(4), lambda z: torch.as_tensor(np.sin(z.numpy().cumsum(-1)).sum(-1))
    samples = estimates(td.Bernoulli, logits, log_p, kind(), 2, (5000,))
    assert_unbiased(samples, truth(td.Bernoulli, logits, log_p))


@pytest.mark.parametrize(
    ("family", "exact"), [(td.Poisson, [2.0, 4.0]), (td.Categorical, [-2 / 9, 1 / 9])]
)
def test_the_discrete_surrogate_serves_other_families(family, exact):
    estimator, t = QuadraticCV(), torch.tensor([0.5, 1.5 - 0.5 * (family is td.Categorical)])
    for _ in range(2):
        each = t.repeat(5000, 1).requires_grad_()
        loss = expectation(family(each), lambda x: x * x, estimator, 2)
    gradient = torch.autograd.grad(loss.sum(), each)[0]
    assert_unbiased(gradient, torch.tensor(exact) * (2 if family is td.Categorical else 1))


@families
def test_gumbel_softmax_is_biased_and_less_so_when_cold(family):
    logits, log_p = torch.randn(SHAPES[family]), ridge(family, torch.square)
    exact, estimator = truth(family, logits, log_p), GumbelSoftmax(2.0)
    warm = estimates(family, logits, log_p, estimator, 1)
    estimator.temperature = 0.1
    cold = estimates(family, logits, log_p, estimator, 1)
    assert not estimator.unbiased and z_scores(warm, exact).max() > 10
    assert (cold.mean(0) - exact).norm() < (warm.mean(0) - exact).norm() / 3


@pytest.mark.parametrize(
    ("family", "relaxed"),
    [(td.Bernoulli, td.RelaxedBernoulli), (td.OneHotCategorical, td.RelaxedOneHotCategorical)],
)
def test_gumbel_softmax_has_the_mean_of_torchs_relaxation(family, relaxed):
    logits = torch.randn(SHAPES[family]).expand(10_000, *SHAPES[family]).clone().requires_grad_()
    h = ridge(family, torch.sin)
    ours = expectation(build(family, logits), h, GumbelSoftmax(0.7), 1)
    theirs = h(relaxed(torch.tensor(0.7), logits=logits).rsample())
    assert_unbiased(torch.autograd.grad((ours - theirs).sum(), logits)[0], 0.0)


@families
def test_the_straight_through_share_of_trapezoid(family):
    """For a quadratic, its mean is Cov[z] times the slope at E[z]."""
    logits, h = torch.randn(SHAPES[family], requires_grad=True), ridge(family, torch.square)
    q, z = build(family, logits), states(family)
    exact = (q.log_prob(z).exp() * (q.log_prob(z) + h(z))).sum()
    blend = 0.75 * exact + 0.25 * (h(q.mean) - q.entropy())
    (expected,), estimator = torch.autograd.grad(blend, logits), Trapezoid(0.25)
    for loss in (
        lambda q, f: kl(q, f, estimator, 1),
        lambda q, f: importance_weighted(q, f, 1, estimator),
    ):
        each = logits.detach().expand(10_000, *logits.shape).clone().requires_grad_()
        loss(build(family, each), lambda z: -h(z)).sum().backward()
        assert_unbiased(each.grad, expected)


def test_gumbel_softmax_differentiates_the_whole_relaxed_bound():
    logits, log_p = torch.randn(5, 4, requires_grad=True), ridge(td.Bernoulli, torch.sin)
    torch.manual_seed(1)
    ours = importance_weighted(build(td.Bernoulli, logits), log_p, 3, GumbelSoftmax(0.5))
    torch.manual_seed(1)
    z = ((logits + torch.rand(3, 5, 4).logit()) / 0.5).sigmoid()
    log_q = td.Bernoulli(logits=logits, validate_args=False).log_prob(z).sum(-1)
    plain = -(log_p(z) - log_q).logsumexp(0)
    torch.testing.assert_close(*(torch.autograd.grad(x.sum(), logits) for x in (ours, plain)))


def test_bad_input_is_named():
    logits, other = torch.zeros(3, requires_grad=True), torch.ones((), requires_grad=True)
    q = td.Bernoulli(logits=logits)
    for estimator in (DisARM(), Rebar(), GumbelSoftmax(0.5)):
        with pytest.raises(ValueError, match="is for Bernoulli and OneHotCategorical"):
            expectation(td.Normal(logits, 1.0), torch.sin, estimator, 2)
        with pytest.raises(ValueError, match="h is infinite or NaN"):
            expectation(q, lambda z: z - torch.inf, estimator, 2)
        with pytest.raises(ValueError, match="makes its own draws"):
            estimator(Draws(q, torch.ones(2, 3), torch.ones(2, 3)))
        assert not estimator.state_dict()
    for estimator in (Rebar(), GumbelSoftmax(0.5)):
        with pytest.raises(ValueError, match="log_p has no gradient"):
            kl(q, lambda z: other * z.detach(), estimator, 2)
        with pytest.warns(UserWarning, match="Autograd cannot follow"):
            kl(q, lambda z: z + torch.where(z > 0.5, 1.0, 0.0), estimator, 2)
    with pytest.raises(ValueError, match="num_samples must be even"):
        kl(q, torch.sin, DisARM(), 3)
    for kind in (Rebar, GumbelSoftmax):
        with pytest.raises(ValueError, match="temperature must be a positive number"):
            kind(0.0)
    with pytest.raises(ValueError, match="straight_through must be from 0 to 1"):
        Trapezoid(2)
    with pytest.raises(ValueError, match="takes Trapezoid"):
        importance_weighted(q, torch.sin, 2, DisARM())
