import copy
import io
import math
import pickle

import pytest
import torch
import torch.distributions as td
from torch.testing import assert_close

from tests.cases import CASES
from tests.estimators.experiments import gradients, problem
from tests.statistics import assert_unbiased
from torch_cvvb import kl
from torch_cvvb.estimators import Covariance, Draws, Pathwise, RegressionCV

NORMAL = CASES["Normal"]


def warm(pathwise=False):
    estimator = RegressionCV(pathwise, "running")
    gradients(NORMAL, problem("Normal")[0], estimator, 4, 3, calls=5)
    return estimator


@pytest.mark.parametrize("name", ["Normal", "Categorical"])
@pytest.mark.parametrize("calls", [1, 2, 12])
def test_unbiased_with_one_draw(name, calls):
    log_p, truth = problem(name)
    estimator = RegressionCV(holdout="running")
    assert_unbiased(gradients(CASES[name], log_p, estimator, 1, 4000, calls), truth)


@pytest.mark.parametrize("pathwise", [False, True])
def test_one_draw_learns_a_target_in_the_family(pathwise):
    estimator = RegressionCV(pathwise, "running")
    estimates = gradients(NORMAL, lambda x: NORMAL.p().log_prob(x) + 1e6, estimator, 1, 20, 150)
    assert estimates.std(0).max() < 1e-3
    assert (estimator.running.weight > 0.999).all()


@pytest.mark.parametrize(("pathwise", "plain"), [(False, Covariance()), (True, Pathwise())])
def test_weight_switches_off_a_stale_fit(pathwise, plain):
    estimator = RegressionCV(pathwise, "running")
    for step in range(12):
        log_p = td.Normal(5.0 * (-1) ** step, 1.0).log_prob
        torch.manual_seed(step)
        ours = gradients(NORMAL, log_p, estimator, 64, 300)
        torch.manual_seed(step)
        assert ours.var(0).sum() < 1.2 * gradients(NORMAL, log_p, plain, 64, 300).var(0).sum()


def test_a_moving_q_costs_little():
    estimator, case = RegressionCV(True, "running"), NORMAL._replace(values=(-4.0, 1.0))

    def log_p(x):
        return 5 * torch.nn.functional.logsigmoid(x) - x**2 / 2

    for step in range(80):
        torch.manual_seed(step)
        ours = gradients(case, log_p, estimator, 4, 300)
        torch.manual_seed(step)
        plain = gradients(case, log_p, Pathwise(), 4, 300)
        assert ours.var(0).sum() < 1.2 * plain.var(0).sum()
        case = case._replace(values=(case.parameters() - 0.05 * plain.mean(0)).tolist())


def restored(estimator):
    file = io.BytesIO()
    torch.save(estimator.state_dict(), file)
    file.seek(0)
    new = RegressionCV(holdout="running")
    new.load_state_dict(torch.load(file, weights_only=True))
    return new


@pytest.mark.parametrize(
    "clone", [restored, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))]
)
def test_a_copy_continues_exactly(clone):
    estimator, results = warm(), []
    for each in [clone(estimator), estimator]:
        torch.manual_seed(1)
        results.append(gradients(NORMAL, problem("Normal")[0], each, 4, 3, calls=2))
    assert torch.equal(*results)


def test_state_is_untouched_by_evaluation_and_by_non_finite_steps():
    estimator = warm()
    before = copy.deepcopy(estimator.state_dict())
    q = NORMAL.q(3)
    with torch.no_grad():
        kl(q, torch.square, estimator, 4)
    with pytest.raises(ValueError, match="infinite or NaN"):
        kl(q, lambda x: x * math.nan, estimator, 4)
    estimator(Draws(q, q.sample((4,)), torch.full((4, 3), math.inf)))
    assert_close(estimator.state_dict(), before, rtol=0, atol=0)


def test_shapes_and_families_may_change():
    estimator = warm()
    for name, num_samples, repeats in [("Normal", 1, 3), ("Normal", 100, 2), ("Poisson", 2, 2)]:
        estimates = gradients(CASES[name], problem(name)[0], estimator, num_samples, repeats, 2)
        assert estimates.isfinite().all()
    assert estimator.running.weight.shape == (2,)
