"""QuadraticCV in kl: unbiased for every family, and exact once the surrogate fits."""

import copy
import math
import pickle

import pytest
import torch
from torch import distributions as dist

import torch_cvvb as cvvb
from tests.statistics import assert_unbiased
from torch_cvvb.estimators import Pathwise, QuadraticCV

pytestmark = pytest.mark.usefixtures("float64")


def triangle(a):
    return torch.stack([a[:, 0], 0 * a[:, 0], a[:, 1] - 1, a[:, 1]], -1).view(-1, 2, 2)


# Each builds a batch of distributions from rows of two positive numbers.
FAMILIES = {
    "normal": lambda a: dist.Normal(a[:, 0], a[:, 1]),
    "independent": lambda a: dist.Independent(dist.Normal(a, a.flip(-1)), 1),
    "multivariate": lambda a: dist.MultivariateNormal(a, scale_tril=triangle(a)),
    "low rank": lambda a: dist.LowRankMultivariateNormal(a, a[..., None] - 1, a),
    "log normal": lambda a: dist.LogNormal(a[:, 0] - 2, a[:, 1] / 5),
    "gamma": lambda a: dist.Gamma(a[:, 0], a[:, 1]),
    "exponential": lambda a: dist.Exponential(a[:, 0]),
    "beta": lambda a: dist.Beta(a[:, 0], a[:, 1]),
    "dirichlet": lambda a: dist.Dirichlet(a),
    "laplace": lambda a: dist.Laplace(a[:, 0], a[:, 1]),
    "gumbel": lambda a: dist.Gumbel(a[:, 0], a[:, 1]),
    "student": lambda a: dist.StudentT(8 + a[:, 0], a[:, 0], a[:, 1]),
}


def total(q, x):
    return x @ torch.tensor([1.0, 2.0]) if q.event_shape else x


def exact_loss(q):
    """For log p = -(total - 1)² / 2, which is outside most of the families."""
    weights = torch.tensor([1.0, 2.0])
    if isinstance(q, dist.Dirichlet):
        variance = q.variance[:, 0]
    elif hasattr(q, "covariance_matrix"):
        variance = q.covariance_matrix @ weights @ weights
    else:
        variance = q.variance @ weights**2 if q.event_shape else q.variance
    return ((total(q, q.mean) - 1) ** 2 + variance) / 2 - q.entropy()


def gradient(build, log_p, estimator, num_samples, problems=1):
    a = torch.tensor([2.0, 1.5]).repeat(problems, 1).requires_grad_()
    q = build(a)
    return torch.autograd.grad(cvvb.kl(q, lambda x: log_p(q, x), estimator, num_samples).sum(), a)[
        0
    ]


def log_p(q, x):
    return -((total(q, x) - 1) ** 2) / 2


@pytest.mark.parametrize("num_samples", [1, 3])
@pytest.mark.parametrize("family", FAMILIES)
def test_unbiased_cold_and_warm(family, num_samples):
    a = torch.tensor([[2.0, 1.5]], requires_grad=True)
    (truth,) = torch.autograd.grad(exact_loss(FAMILIES[family](a)).sum(), a)
    estimator = QuadraticCV()
    for call in range(8):
        samples = gradient(FAMILIES[family], log_p, estimator, num_samples, problems=2000)
        if call in (0, 7):
            assert_unbiased(
                samples, truth[0], atol=1e-3
            )  # torch approximates some samplers' slopes


@pytest.mark.parametrize("family", ["normal", "independent", "multivariate", "low rank"])
def test_a_quadratic_cost_leaves_no_variance(family):
    estimator = QuadraticCV()
    for _ in range(120):
        samples = gradient(FAMILIES[family], log_p, estimator, 8, problems=20)
    plain = gradient(FAMILIES[family], log_p, Pathwise(), 8, problems=20)
    assert samples.var(0).sum() < 1e-6 * plain.var(0).sum()


def test_expectation_has_no_entropy_term():
    scale, estimator = torch.tensor(1.5, requires_grad=True), QuadraticCV()
    for _ in range(100):
        value = cvvb.expectation(dist.Normal(1.0, scale), torch.square, estimator, 8)
    assert torch.autograd.grad(value, scale)[0].item() == pytest.approx(3.0, abs=1e-3)


def test_copies_continue_exactly_and_a_bad_call_is_not_learned():
    estimator, build = QuadraticCV(), FAMILIES["multivariate"]
    for _ in range(5):
        gradient(build, log_p, estimator, 2)
    fresh = QuadraticCV()
    fresh.load_state_dict(estimator.state_dict())
    copies = [fresh, copy.deepcopy(estimator), pickle.loads(pickle.dumps(estimator))]
    with pytest.raises(ValueError, match="NaN"):
        gradient(build, lambda q, x: log_p(q, x) * math.nan, estimator, 2)
    results = []
    for each in [estimator, *copies]:
        torch.manual_seed(1)
        results.append(torch.stack([gradient(build, log_p, each, 2) for _ in range(3)]))
    assert all(torch.equal(result, results[0]) for result in results)


def test_a_family_without_a_surrogate_is_refused():
    with pytest.raises(ValueError, match="no surrogate for a Weibull"):
        cvvb.kl(dist.Weibull(1.0, 2.0), torch.neg, QuadraticCV())
    with pytest.raises(ValueError, match="no surrogate for a NegativeBinomial"):
        cvvb.kl(dist.NegativeBinomial(2.0, 0.5), torch.neg, QuadraticCV())
