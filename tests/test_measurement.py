"""`measure_gradient`, against gradients whose moments are known."""

import time

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO, TraceGraph_ELBO
from torch import nn

import torch_cvvb as cvvb


def test_it_gives_the_sample_moments_of_the_gradients():
    slopes = 1e4 + torch.randn(20, 5)  # float32 sums of squares would lose this variance
    a, b = torch.ones(2, requires_grad=True), torch.ones(3, requires_grad=True)
    rows = iter(slopes)
    found = cvvb.measure_gradient(lambda: next(rows) @ torch.cat([a, b]), iter([a, b]), 20)
    truth = slopes.double()
    torch.testing.assert_close(torch.cat(found.mean), truth.mean(0).float())
    torch.testing.assert_close(torch.cat(found.standard_error), (truth.var(0) / 20).sqrt().float())
    assert found.variance == pytest.approx(truth.var(0).sum().item())


def test_a_repeat_that_misses_a_parameter_counts_as_zero():
    a, b = torch.ones((), requires_grad=True), torch.ones((), requires_grad=True)
    turns = iter([a, b, a, a])
    found = cvvb.measure_gradient(lambda: 4 * next(turns), [a, b], 4)
    assert [x.item() for x in found.mean] == [3, 1] and found.variance == pytest.approx(8)


def test_a_module_may_have_sparse_frozen_and_unused_parameters():
    net = nn.Sequential(nn.Embedding(2, 1, sparse=True), nn.Linear(1, 1))
    net[1].bias.requires_grad_(False)
    with torch.no_grad():
        found = cvvb.measure_gradient(lambda: net[0](torch.tensor(1)), net, 2)
    assert [x.flatten().tolist() for x in found.mean] == [[0, 1], [0], [0]]


def test_part_of_the_graph_may_be_built_once():
    x = torch.zeros((), requires_grad=True)
    scale = x.exp()
    assert cvvb.measure_gradient(lambda: scale**2, x, 3).mean[0] == 2


def test_grad_is_left_alone_after_an_exception_too():
    a, b, other = (torch.ones((), requires_grad=True) for _ in range(3))
    a.grad = before = torch.tensor(7.0)

    def failing():
        (a * b).backward()
        raise KeyError

    cvvb.measure_gradient(lambda: a * b * other, [a, b], 2)
    with pytest.raises(KeyError):
        cvvb.measure_gradient(failing, [a, b], 2)
    assert a.grad is before and before == 7 and b.grad is None and other.grad is None


def test_seconds_is_the_time_of_a_typical_repeat(monkeypatch):
    x, now, costs = torch.ones((), requires_grad=True), [0.0], iter([50.0, 2.0, 2.0])
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])

    def closure():
        now[0] += next(costs)
        return 2 * x

    assert cvvb.measure_gradient(closure, x, 3).seconds == 2


def model():
    pyro.sample("z", dist.Normal(3.0, 1.0))


def guide():
    scale = pyro.param("scale", torch.tensor(2.0), constraint=dist.constraints.positive)
    pyro.sample("z", dist.Normal(pyro.param("loc", torch.tensor(1.0)), scale))


@pytest.mark.parametrize(
    ("elbo", "method"),
    [
        (Trace_ELBO, "differentiable_loss"),
        (TraceGraph_ELBO, "loss_and_grads"),
        (cvvb.TraceCV_ELBO, "differentiable_loss"),
        (cvvb.TraceCV_ELBO, "loss_and_grads"),
    ],
)
def test_it_measures_an_elbo(elbo, method):
    guide()
    leaves = [pyro.param(name).unconstrained() for name in ("loc", "scale")]
    loss = getattr(elbo(), method)
    found = cvvb.measure_gradient(lambda: loss(model, guide), leaves)
    for mean, error, truth in zip(found.mean, found.standard_error, [-2, 3], strict=True):
        assert abs(mean - truth) < 4 * error + 1e-4 < 3


def test_bad_input_is_refused():
    guide()
    x = torch.ones(2, requires_grad=True)
    constrained = [pyro.param("loc"), pyro.param("scale")]
    for message, closure, parameters, repeats in [
        ("repeats", x.sum, x, 1),
        ("requires a gradient", x.sum, [], 2),
        ("shape", x.exp, x, 2),
        ("not float", lambda: 1.0, x, 2),
        ("does not depend", x.detach().sum, x, 2),
        ("unconstrained", lambda: Trace_ELBO().differentiable_loss(model, guide), constrained, 2),
    ]:
        with pytest.raises(ValueError, match=message):
            cvvb.measure_gradient(closure, parameters, repeats)
