"""Calls from several threads take turns, and snapshots of the random state are whole."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.program.private import handler_stack
from torch_cvvb.vmap.random_state import RandomState


def model(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def by_fit(y):
    return cvvb.fit(model, y, progress=False, seed=0).sample()["mean"].mean()


def by_elbo(y):
    elbo, guide = cvvb.JitTraceCV_ELBO(2), lambda y: pyro.sample("mean", dist.Delta(y[0]))
    return torch.tensor([elbo.loss(model, guide, y) for _ in range(6)]).mean()


def test_threads_get_their_own_answers_and_leave_pyro_as_it_was():
    jobs = [(job, torch.full((50,), 30.0 * i)) for i in range(4) for job in (by_fit, by_elbo)]
    wanted, interval = [job(y).item() for job, y in jobs], sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(3) as pool:
            found = list(pool.map(lambda job: job[0](job[1]).item(), jobs))
    finally:
        sys.setswitchinterval(interval)
    assert found == pytest.approx(wanted, abs=0.05)
    assert pyro.infer.is_validation_enabled() and not handler_stack()


def test_a_swap_goes_back_and_forth():
    own = torch.Generator().manual_seed(1)

    def draw():
        return torch.rand(1).item(), torch.rand(1, generator=own).item()

    start, first = RandomState(False, [own]), draw()
    assert not start.is_current()
    later = start.swap()
    assert start.is_current() and draw() == first and later.is_current()
