"""Properties that hold across families, shapes, dtypes and extreme parameters."""

import torch
import torch.distributions as td
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

from tests.cases import tril
from tests.statistics import assert_unbiased
from torch_cvvb import wrap
from torch_cvvb.estimators import Covariance, Draws, IdealCV, Regression, RegressionCV, ScoreCV

# Each family is built from numbers in [-1, 1], which reach across its usable range.
FAMILIES = [
    lambda a, b, c: td.Normal(1e3 * a * 1e8**b, 1e8**b),
    lambda a, b, c: td.LogNormal(10 * a, 0.1 * 20**b),
    lambda a, b, c: td.Gamma(30 * 100**a, 1e8**b),
    lambda a, b, c: td.InverseGamma(30 * 100**a, 1e8**b),
    lambda a, b, c: td.Exponential(1e8**a),
    lambda a, b, c: td.Beta(50 * 50**a, 50 * 50**b),
    lambda a, b, c: td.Dirichlet(50 * 50 ** torch.stack([a, b, c], -1)),
    lambda a, b, c: td.Bernoulli(logits=40 * a),
    lambda a, b, c: td.Binomial(100, logits=20 * a),
    lambda a, b, c: td.Poisson(1e5**a),
    lambda a, b, c: td.Geometric(logits=10 * a),
    lambda a, b, c: td.Categorical(logits=40 * torch.stack([a, b, c], -1)),
    lambda a, b, c: td.Independent(td.Normal(torch.stack([a, b], -1), 100 ** c[..., None]), 1),
    lambda a, b, c: td.MultivariateNormal(
        torch.stack([a, b], -1), scale_tril=tril(torch.stack([100**a, b, 100**c], -1))
    ),
    lambda a, b, c: td.Laplace(a * 1e8**b, 1e8**b),
    lambda a, b, c: td.StudentT(10 * 10**a, b, 100**c),
    lambda a, b, c: td.Weibull(1e4**a, 2 * 4**b),
]
ESTIMATORS = [
    Covariance(),
    ScoreCV(),
    IdealCV(),
    IdealCV(holdout="leave_one_out"),
    RegressionCV(),
    RegressionCV(holdout="cross_fit"),
    Regression(),
]
SEEDED = settings(
    max_examples=120,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)


@st.composite
def members(draw, dtypes=(torch.float32, torch.float64)):
    """A family and its parameters, `(3, *batch_shape)`."""
    shape = draw(st.sampled_from([(2,), (3, 1), (2, 2)]))
    size = 3 * torch.Size(shape).numel()
    values = draw(st.lists(st.integers(-20, 20), min_size=size, max_size=size))
    parameters = torch.tensor(values, dtype=draw(st.sampled_from(dtypes))).reshape(3, *shape) / 20
    torch.manual_seed(draw(st.integers(0, 1000)))
    return draw(st.sampled_from(FAMILIES)), parameters.requires_grad_()


def estimate(estimator, family, parameters, x, cost):
    zeros = estimator(Draws(family(*parameters), x, cost))
    return torch.autograd.grad(zeros.sum(), parameters)[0]


def draws_and_costs(family, parameters, count):
    q = family(*parameters)
    x = q.sample((count,))
    return x, q.log_prob(x).detach().sin()


@SEEDED
@given(members(dtypes=[torch.float64]))
def test_fisher_is_a_covariance_and_agrees_with_the_score(member):
    family, parameters = member
    q = wrap(family(*parameters.detach()))
    fisher, score = q.fisher(), q.score(q.sample((2000,)))
    deviation = fisher.diagonal(dim1=-2, dim2=-1).sqrt()
    correlation = fisher / deviation.unsqueeze(-1) / deviation.unsqueeze(-2)
    assert_close(correlation, correlation.mT)
    assert torch.linalg.eigvalsh(correlation).min() > -1e-10
    # Draws say nothing about a score whose variance comes from outcomes too rare to be drawn.
    seen = (deviation > 0.3) | (not q.support.is_discrete)
    squares = torch.where(seen, (score / deviation).square(), 1.0)
    assert_unbiased(squares, 1.0, standard_errors=6, atol=0.1)


@SEEDED
@given(members(), st.sampled_from(ESTIMATORS), st.sampled_from([6, 9, 30]))
def test_gradients_are_finite(member, estimator, count):
    gradient = estimate(estimator, *member, *draws_and_costs(*member, count))
    assert gradient.isfinite().all()
    assert gradient.dtype == member[1].dtype


@SEEDED
@given(members(dtypes=[torch.float64]), st.sampled_from(ESTIMATORS))
def test_batch_entries_do_not_affect_each_other(member, estimator):
    family, parameters = member
    x, cost = draws_and_costs(family, parameters, 20)
    alone = estimate(
        estimator, family, parameters[:, 0].detach().requires_grad_(), x[:, 0], cost[:, 0]
    )
    cost[3, 1] = torch.nan
    together = estimate(estimator, family, parameters, x, cost)
    assert_close(together[:, 0], alone, rtol=1e-5, atol=1e-6 * float(alone.abs().max()) + 1e-12)


@SEEDED
@given(members(dtypes=[torch.float64]), st.sampled_from(ESTIMATORS), st.sampled_from([1e6, -3.0]))
def test_a_constant_in_the_cost_changes_nothing(member, estimator, offset):
    x, cost = draws_and_costs(*member, 20)
    plain, shifted = (estimate(estimator, *member, x, cost + each) for each in (0.0, offset))
    assert_close(shifted, plain, rtol=1e-5, atol=1e-5 * (1 + float(plain.abs().max())))
