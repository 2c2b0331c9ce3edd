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
from torch_cvvb.infer.program.mapping import Mapper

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
