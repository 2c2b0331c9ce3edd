import importlib.util
from pathlib import Path

import pytest
import torch
import torch.distributions as td
from torch.testing import assert_close

from tests.cases import CASES, EXPONENTIAL, Case, scalars
from tests.estimators.experiments import gradients, true_gradient
from torch_cvvb import kl
from torch_cvvb.estimators import Covariance, IdealCV, Regression, RegressionCV

EXACT = [None, RegressionCV(holdout="split"), Regression(), RegressionCV(True), Regression(True)]


def exact_gradient(case):
    parameters = case.parameters()
    return torch.autograd.grad(td.kl_divergence(case.build(parameters), case.p()), parameters)[0]


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_no_variance_when_p_is_in_the_family(name):
    case = CASES[name]
    for estimator in EXACT + [IdealCV()] * (name not in ("Independent", "LogisticNormal")):
        if case.q().has_rsample or not getattr(estimator, "pathwise", False):
            estimates = gradients(case, case.p().log_prob, estimator, 80, 10)
            assert estimates.std(0).max() < 1e-11, estimator
            if name != "Wishart":
                truth = true_gradient(case, case.p().log_prob)
                assert_close(estimates[0], truth, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("estimator", [*EXACT, IdealCV()], ids=repr)
@pytest.mark.parametrize(
    ("loc", "scale"), [(1000.0, 0.01), (1e-8, 1e-8), (-1e8, 1e8)], ids=["narrow", "tiny", "huge"]
)
def test_gaussians_stay_accurate_in_float32(estimator, loc, scale):
    case = scalars(td.Normal, (loc, scale), (loc + 2 * scale, 0.5 * scale))
    p, q = case.p(torch.float32), case.q(dtype=torch.float32)
    truth = torch.stack([(q.loc - p.loc) / p.scale**2, q.scale / p.scale**2 - 1 / q.scale])
    estimates = gradients(case, p.log_prob, estimator, 50, 20, dtype=torch.float32)
    assert_close(estimates, truth.expand_as(estimates), rtol=1e-4, atol=0)


@pytest.mark.parametrize(
    "case",
    [
        scalars(td.Gamma, (1e6, 1e-3), (2e6, 2.001e-3)),
        scalars(td.Gamma, (0.1, 1e8), (0.5, 3e8)),
        scalars(td.Beta, (1e5, 3.0), (2e5, 2.0)),
        CASES["MultivariateNormal"]._replace(
            values=(1e3, -1e3, 1e-2, 1e-2, 1e-4), other=(1e3, -1e3, 2e-2, 2e-2, 3e-4)
        ),
    ],
)
def test_extreme_parameters_stay_accurate(case):
    estimates = gradients(case, case.p().log_prob, None, 50, 20)
    assert_close(estimates, exact_gradient(case).expand_as(estimates), rtol=1e-4, atol=1e-5)


def test_a_fit_that_explains_nothing_costs_little():
    def log_p(x):
        return torch.sin(6 * x) - x**2 / 2

    case = scalars(td.Normal, (0.0, 1.0), ())
    ours, plain = (gradients(case, log_p, e, 10, 10_000).var(0).sum() for e in (None, Covariance()))
    assert ours < 1.2 * plain


@pytest.mark.parametrize("estimator", [Covariance(), RegressionCV()], ids=repr)
def test_large_blocks_need_no_fisher_matrix(estimator):
    """The Fisher matrix would have 4 × 10⁸ entries."""
    loc = torch.ones(200, requires_grad=True)
    q = td.MultivariateNormal(loc, scale_tril=torch.eye(200))
    kl(q, lambda x: -x.square().sum(-1) / 2, estimator).backward()
    assert loc.grad.mean() == pytest.approx(1, abs=0.7)


def test_many_blocks_are_regressed_one_by_one():
    case = Case(lambda t: td.Independent(td.Normal(t, 1.0), 1), (1.0,) * 500, (0.0,) * 500)
    estimates = gradients(case, case.p().log_prob, RegressionCV(pathwise=True), 6, 2)
    assert_close(estimates, torch.ones_like(estimates))


def test_table_1():
    path = Path(__file__).parents[2] / "benchmarks" / "table1.py"
    spec = importlib.util.spec_from_file_location("table1", path)
    table1 = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(table1)
    for row in table1.ROWS:
        for index in row.judged:
            errors = table1.errors(row.estimator, *table1.SETTINGS[index], repeats=4000)
            ratios = errors.square().sum(-1) / row.paper[index]
            slack = 4 * ratios.std() / len(ratios) ** 0.5
            assert row.low - slack <= ratios.mean() <= row.high + slack, row.estimator
