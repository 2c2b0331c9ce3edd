"""The optimizers' trust region and closure, and the states that earlier releases saved."""

from pathlib import Path

import numpy as np
import pytest
import torch
from torch import distributions as td

import torch_cvvb as cvvb
from torch_cvvb.optim import NaturalGradient, StochasticRegression

T = torch.tensor


def counts(total):
    """A Poisson log rate, and its best Gaussian in closed form."""
    best = td.Normal(T(total / 5).log() - 0.5 / total, total**-0.5)
    return lambda x: total * x - 5 * x.exp(), best


# A start, a log density and the best member of the family.
FAR = {
    "below a wall": lambda: (td.Normal(0.0, 1.0), *counts(5000.0)),
    "up a wall": lambda: (td.Normal(15.0, 1.0), *counts(100.0)),
    "too wide": lambda: (td.Normal(0.0, 10.0), *counts(100.0)),
    "narrow": lambda: (td.Normal(0.0, 1.0), (p := td.Normal(1000.0, 0.01)).log_prob, p),
}


def closure_for(optimizer, q, log_p, calls=None):
    def closure():
        optimizer.zero_grad()
        loss = cvvb.kl(q(), log_p)
        loss.backward()
        if calls is not None:
            calls.append(loss.item())
        return loss

    return closure


@pytest.mark.parametrize("name", FAR)
def test_natural_gradient_arrives_from_afar_at_its_defaults(name):
    start, log_p, best = FAR[name]()
    q = cvvb.Learnable(start)
    optimizer = NaturalGradient(q.named_parameters())
    for _ in range(40):
        closure_for(optimizer, q, log_p)()
        optimizer.step()
    assert td.kl_divergence(q(), best) < 0.01
    assert optimizer.param_groups[0]["param_names"] == ["coordinates"]


@pytest.mark.parametrize(
    ("name", "pathwise"), [("up a wall", False), ("narrow", False), ("below a wall", True)]
)
def test_stochastic_regression_arrives_in_a_tenth_of_its_default_run(name, pathwise):
    start, log_p, best = FAR[name]()
    q = cvvb.Learnable(start)
    optimizer = StochasticRegression(q.named_parameters(), pathwise=pathwise)
    for _ in range(100):
        optimizer.step(log_p)
    assert td.kl_divergence(q(), best) < 0.1


def test_a_closure_keeps_a_newton_step_from_overflowing_and_leaves_other_gradients():
    log_p, best = counts(5000.0)
    q, weight, calls = cvvb.Learnable(td.Normal(0.0, 1.0)), torch.ones((), requires_grad=True), []
    optimizer = NaturalGradient(q, lr=1.0)
    closure = closure_for(optimizer, q, lambda x: log_p(x) - weight, calls)
    assert optimizer.step(closure).item() == calls[0]
    assert len(calls) > 1 and weight.grad.item() == pytest.approx(1.0)
    for _ in range(12):
        optimizer.step(closure)
    assert td.kl_divergence(q(), best) < 0.01
    calls.clear()
    optimizer.step(closure)
    assert len(calls) == 1


def test_a_closure_is_repeated_with_the_same_random_numbers():
    q, seen = cvvb.Learnable(td.Normal(0.0, 1.0)), []
    optimizer = NaturalGradient(q, lr=1.0)
    loss = closure_for(optimizer, q, counts(5000.0)[0])

    def closure():
        seen.append((torch.rand(()).item(), np.random.rand()))
        return loss()

    optimizer.step(closure)
    assert len(seen) > 1 and len(set(seen)) == 1 and np.random.rand() != seen[0][1]


def test_without_a_closure_an_overshoot_is_taken_back_block_by_block():
    q, totals = cvvb.Learnable(td.Normal(torch.zeros(2), 1.0)), T([10.0, 300.0])
    optimizer = NaturalGradient(q, lr=1.0)
    for _ in range(20):
        optimizer.zero_grad()
        cvvb.kl(q(), lambda x: totals * x - 5 * x.exp(), num_samples=200).sum().backward()
        optimizer.step()
    best = td.Normal((totals / 5).log() - 0.5 / totals, totals**-0.5)
    assert td.kl_divergence(q(), best).max() < 0.02


@pytest.mark.parametrize("name", ["sample", "pathwise", "natural"])
def test_a_run_saved_by_the_first_version_goes_on(name):
    states = torch.load(Path(__file__).with_name("saved") / "v1_optimizers.pt")[name]
    target = td.MultivariateNormal(T([1.0, -4.0]), T([[2.0, 0.9], [0.9, 0.5]]))
    q = cvvb.Learnable(td.MultivariateNormal(torch.zeros(2), torch.eye(2)))
    optimizer = (NaturalGradient if name == "natural" else StochasticRegression)(q)
    q.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    for _ in range(10 if name == "natural" else 3):  # which ends the regression's run
        optimizer.step(
            closure_for(optimizer, q, target.log_prob) if name == "natural" else target.log_prob
        )
    assert td.kl_divergence(q(), target) < 1e-4


@pytest.mark.parametrize("name", ["sample", "pathwise", "natural"])
def test_a_run_saved_with_a_trust_region_takes_the_steps_that_its_release_took(name):
    *states, later = torch.load(Path(__file__).with_name("saved") / "v1_trust_region.pt")[name]
    q, log_p = cvvb.Learnable(td.Normal(torch.zeros(2).double(), 1.0)), counts(100.0)[0]
    optimizer = (NaturalGradient if name == "natural" else StochasticRegression)(q)
    q.load_state_dict(states[0])
    optimizer.load_state_dict(states[1])
    torch.manual_seed(1)
    for _ in range(4):
        if name == "natural":
            optimizer.zero_grad()
            cvvb.kl(q(), log_p, cvvb.estimators.Covariance(), 20).sum().backward()
        optimizer.step(None if name == "natural" else log_p)
    torch.testing.assert_close(q.coordinates.detach(), later)
    with pytest.raises(ValueError, match="format version 3"):
        optimizer.load_state_dict(optimizer.state_dict() | {"version": 3})
