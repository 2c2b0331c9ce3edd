"""The map and the loop give the same results, and only a real refusal switches to the loop."""

import pickle
import random
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.poutine import runtime

import torch_cvvb as cvvb
from torch_cvvb.program.mapping import Mapper

pytestmark = pytest.mark.filterwarnings("error")


def test_results_are_stacked_and_differentiable():
    x = torch.randn(4, 3, requires_grad=True)
    mapper = Mapper()
    mapper(lambda draw: {"y": draw["x"].square().sum()}, {"x": x}, 4)["y"].sum().backward()
    assert mapper.mapped
    torch.testing.assert_close(x.grad, 2 * x.detach())


def test_an_unmappable_program_loops_after_one_notice():
    def program(draw):
        for _ in pyro.plate("steps", 2):
            with pyro.plate("data", 3):
                return {"y": draw["x"] if draw["x"] > 0 else -draw["x"]}

    mapper, x = Mapper(), torch.randn(5)
    with pytest.warns(UserWarning, match="loop"):
        mapper(program, {"x": x}, 5)
    mapper = pickle.loads(pickle.dumps(mapper))
    assert torch.equal(mapper(program, {"x": x}, 5)["y"], x.abs())
    assert not mapper.mapped
    assert not runtime._PYRO_STACK and not runtime._DIM_ALLOCATOR._stack


@pytest.mark.parametrize("generator", [random.random, np.random.rand])
def test_foreign_random_numbers_differ_between_draws(generator):
    with pytest.warns(UserWarning, match="Python or NumPy"):
        result = Mapper()(lambda _: {"u": torch.tensor(generator())}, {}, 4)
    assert len(result["u"].unique()) == 4


@pytest.mark.parametrize("failures", [1, 100])
def test_the_users_exception_comes_through(failures):
    calls = []

    def program(_):
        calls.append(None)
        if len(calls) <= failures:
            raise KeyError("mine")
        return {"y": torch.zeros(())}

    mapper = Mapper()
    with pytest.raises(KeyError, match="mine"):
        mapper(program, {}, 3)
    assert mapper.mapped


def test_a_parameter_may_be_created_by_the_program():
    mapper = Mapper()
    result = mapper(lambda _: {"w": pyro.param("w", torch.randn(2))}, {}, 3)
    assert mapper.mapped
    assert torch.equal(result["w"], pyro.param("w").expand(3, 2))


def test_switches_are_left_as_found(monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", False)
    filters = list(warnings.filters)
    Mapper()(lambda d: {"y": torch.histc(d["x"], 2)}, {"x": torch.rand(3, 4)}, 3)  # a slow path
    assert dist.is_validation_enabled()
    assert torch.distributions.Distribution._validate_args is False
    assert warnings.filters == filters


@pytest.mark.filterwarnings("error")
def test_a_multinomial_likelihood_is_mapped():
    counts = torch.tensor([3.0, 0.0, 5.0])

    def model():
        shares = pyro.sample("shares", pyro.distributions.Dirichlet(torch.ones(3)))
        pyro.sample("counts", pyro.distributions.Multinomial(8, shares), obs=counts)

    def guide():
        pyro.sample("shares", pyro.distributions.Dirichlet(pyro.param("alpha", 1 + counts)))

    # The guide is the posterior, and the prior gives each of the 45 outcomes the same chance.
    loss = cvvb.TraceCV_ELBO(4).loss_and_grads(model, guide)
    assert loss == pytest.approx(torch.tensor(45.0).log().item(), abs=1e-4)


def series(x):
    path = torch.zeros(4)
    for t in range(1, 4):
        path[t] = 0.5 * path[t - 1] + x[t % 3]
    return path


def imputed(x):
    data = torch.arange(5.0)
    filled = data.clone()
    filled[data % 2 == 0] = x
    return filled + data


def accumulated(x):
    total = 2 * torch.arange(3.0)
    total += x
    matrix = torch.eye(2)
    row = matrix[1]
    row[:1].add_(total.sum())  # through views
    return matrix * len(torch.eye(2).tolist())  # the same function elsewhere stays shared


def cleared(x):
    kept = torch.ones(3)
    kept[x > 0] = 0.0
    return kept * x + x.data


FILLING = {
    "ordinal": lambda x: dist.OrderedLogistic(x, torch.tensor([-1.0, 1.0])).probs,
    "multinomial": lambda x: dist.Multinomial(4, logits=x).log_prob(torch.tensor([1.0, 0, 3])),
    **{fn.__name__: fn for fn in (series, imputed, accumulated, cleared)},
}


@pytest.mark.parametrize("name", FILLING)
def test_a_program_that_fills_its_own_tensors_is_mapped(name):
    fn, x, mapper = FILLING[name], torch.randn(2, 5, 3, requires_grad=True), Mapper()
    truth = torch.stack([fn(row) for row in x.flatten(0, 1)])

    def inner(rows):
        return mapper(lambda draw: {"y": fn(draw["x"])}, rows, 5)

    for _ in range(2):
        found = Mapper()(inner, {"x": x}, 2)["y"].flatten(0, 1)
        torch.testing.assert_close(found, truth)
        gradients = (
            torch.autograd.grad(y.sin().sum(), x, retain_graph=True) for y in (found, truth)
        )
        torch.testing.assert_close(*gradients)
        mapper = pickle.loads(pickle.dumps(mapper))
    assert mapper.mapped


@pytest.mark.parametrize("alias", [lambda x: x, torch.Tensor.detach, lambda x: x.float()[:]])
def test_a_tensor_from_outside_is_filled_in_a_loop(alias):
    outside, x = torch.zeros(2), torch.arange(3.0)

    def program(draw):
        alias(outside)[0] = draw["x"]
        return {"y": outside.sum()}

    with pytest.warns(UserWarning, match="loop"):
        assert Mapper()(program, {"x": x}, 3)["y"].equal(x)
