"""What the ELBO learns can be saved, copied and shared out, and survives a bad step."""

import copy
import gc
import math
import os
import pickle
import sys
from datetime import timedelta
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.nn import PyroModule, PyroParam

from tests.elbo.programs import PROGRAMS, gradients, normal
from tests.elbo.test_svrg import Regression
from torch_cvvb import TraceCV_ELBO, estimators
from torch_cvvb.estimators.surrogate import Memory

pytestmark = pytest.mark.filterwarnings("error", "ignore:This program cannot be mapped")


class Model(PyroModule):
    def __init__(self):
        super().__init__()
        self.shift = PyroParam(torch.zeros(()))

    def forward(self, y):
        x = pyro.sample("x", dist.Normal(self.shift, 1.0))
        with pyro.plate("data", len(y)):
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)


class Guide(PyroModule):
    def __init__(self):
        super().__init__()
        self.loc = PyroParam(torch.zeros(()))

    def forward(self, y):
        pyro.sample("x", dist.Normal(self.loc, 0.5))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("auto_normal", {}),
        ("subsampled", {"num_particles": 3}),
        ("changing_structure", {"num_particles": 2}),
        ("binary_autoencoder", {"num_particles": 3, "vectorize_particles": True}),
        ("gamma_and_normal", {"estimator": estimators.RegressionCV(holdout="running")}),
    ],
)
def test_a_fresh_or_copied_elbo_continues_exactly(name, options):
    case, elbo = PROGRAMS[name](), TraceCV_ELBO(**options)
    gradients(elbo, case, 6)
    fresh = TraceCV_ELBO(**options)
    fresh.load_state_dict(elbo.state_dict())
    others, state = (
        [fresh, copy.deepcopy(elbo), pickle.loads(pickle.dumps(elbo))],
        elbo.state_dict(),
    )

    elbo.loss(case.model, case.guide)
    torch.testing.assert_close(elbo.state_dict(), state, rtol=0, atol=0)
    start = torch.get_rng_state()
    expected = gradients(elbo, case, 5)
    for other in others:
        torch.set_rng_state(start)
        assert torch.equal(gradients(other, case, 5), expected)


@pytest.mark.parametrize("name", ["auto_normal", "gamma_and_normal", "binary_autoencoder"])
def test_a_state_saved_by_the_first_release_continues_as_it_did_there(name, float64):
    saved = torch.load(Path(__file__).parent / "saved" / "v1_surrogates.pt")[name]
    case, elbo = PROGRAMS[name](), TraceCV_ELBO(saved["particles"])
    gradients(elbo, case, 1)
    elbo.load_state_dict(saved["state"])
    pyro.set_rng_seed(1)
    torch.testing.assert_close(gradients(elbo, case, 6), saved["next"], rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", ["auto_normal", "binary_autoencoder", "svrg"])
def test_a_state_saved_by_the_second_release_continues_as_it_did_there(name, float64):
    """These hold a gating schedule, or SVRG's reference point."""
    saved = torch.load(Path(__file__).parent / "saved" / "v2_surrogates.pt")[name]
    case = Regression().case() if name == "svrg" else PROGRAMS[name]()
    elbo = TraceCV_ELBO(**saved["options"])
    gradients(elbo, case, 1)
    elbo.load_state_dict(saved["state"])
    pyro.set_rng_seed(1)
    torch.testing.assert_close(gradients(elbo, case, 6), saved["next"], rtol=1e-5, atol=1e-7)


def test_the_module_saves_what_it_has_learned(tmp_path):
    y = torch.ones(3)
    with pyro.settings.context(module_local_params=True):
        module, fresh = (TraceCV_ELBO(3)(Model(), Guide()) for _ in range(2))
        for _ in range(5):
            module(y).backward()
        torch.save(module.state_dict(), tmp_path / "checkpoint.pt")
        fresh.load_state_dict(torch.load(tmp_path / "checkpoint.pt", weights_only=True))
        results = []
        for each in (module, fresh):
            pyro.set_rng_seed(1)
            results.append(torch.autograd.grad(each(y), list(each.parameters())))
        torch.testing.assert_close(*results, rtol=0, atol=0)

        fresh.load_state_dict(Trace_ELBO()(Model(), Guide()).state_dict())
        assert not fresh.elbo.state_dict()


def test_a_subsampled_autoguide_can_still_be_saved():
    def model():
        with pyro.plate("data", 6, subsample_size=2):
            pyro.sample("x", dist.Normal(1.0, 1.0))

    guide = AutoNormal(model)
    TraceCV_ELBO(3).loss_and_grads(model, guide)
    kept = guide.plates["data"].indices, guide.locs.x_unconstrained._pyro_subsample[-1]
    assert torch.equal(*pickle.loads(pickle.dumps(kept)))


@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.parametrize("poison", [lambda x: x * math.nan, lambda x: (0 * x).sqrt()])
def test_a_non_finite_step_changes_nothing(particles, poison):
    def model(broken):
        x = pyro.sample("x", dist.Normal(1.0, 1.0))
        pyro.factor("poison", poison(x) if broken else x)

    def guide(broken):
        pyro.sample("x", normal("x"))

    def snapshot():
        moments = {name: state["state"] for name, state in optimizer.get_state().items()}
        parameters = pyro.get_param_store().get_state()["params"]
        return copy.deepcopy((elbo.state_dict(), moments, parameters))

    elbo, optimizer = TraceCV_ELBO(particles), pyro.optim.Adam({"lr": 0.1})
    svi = SVI(model, guide, optimizer, elbo)
    for _ in range(5):
        svi.step(False)
    before = snapshot()
    with pyro.validation_enabled(False), pytest.warns(UserWarning) as notices:
        svi.step(True)
        loss = elbo.differentiable_loss(model, guide, True)
    assert sum("left it out" in str(notice.message) for notice in notices) == 2
    torch.testing.assert_close(snapshot(), before, rtol=0, atol=0)
    assert torch.autograd.grad(loss, pyro.param("x_loc").unconstrained())[0] == 0


@pytest.mark.parametrize("name", ["subsampled", "binary_autoencoder", "score_families"])
def test_steps_leave_no_tensors_behind(name):
    def live_tensors():
        gc.collect()
        return sum(type(item) is torch.Tensor for item in gc.get_objects())

    case, elbo = PROGRAMS[name](), TraceCV_ELBO(3)
    gradients(elbo, case, 3)
    before = live_tensors()
    gradients(elbo, case, 8)
    assert live_tensors() == before
    assert not any(value.requires_grad for value in elbo.state_dict().values())


def test_states_that_are_out_of_use_are_forgotten():
    memory = Memory()
    for step in range(40):
        memory.commit({f"site{step}": {"mean": torch.zeros(100_000)}})
    assert len(memory.states) < 15
    assert "site39" in memory.states


def test_one_elbo_serves_several_models():
    elbo, cases = TraceCV_ELBO(3), [PROGRAMS[n]() for n in ("auto_normal", "auto_multivariate")]
    for case in cases * 2:
        assert gradients(elbo, case, 1).isfinite().all()
    assert elbo.report()["mean"].estimator == "Delta"


def train_on_rank(rank, folder):
    torch.distributed.init_process_group(
        "gloo", f"file://{folder}/rendezvous", timedelta(seconds=60), world_size=2, rank=rank
    )
    pyro.set_rng_seed(rank)
    pyro.settings.set(module_local_params=True)
    module = torch.nn.parallel.DistributedDataParallel(TraceCV_ELBO(4)(Model(), Guide()))
    optimizer = torch.optim.SGD(module.parameters(), lr=0.2)
    y = torch.full((2 + rank,), 1.0 + rank)  # the ranks differ in their data and its shape
    for _ in range(70):
        optimizer.zero_grad()
        module(y).backward()
        optimizer.step()
    torch.save(module.module.guide.state_dict(), folder / f"{rank}.pt")
    torch.distributed.barrier()
    os._exit(0)  # gloo's teardown can wait for ever on a peer that has gone


def test_distributed_data_parallel(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(train_on_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt")["loc_unconstrained"] for rank in range(2))
    assert first == second
    assert first.item() == pytest.approx((2 * 1.0 + 3 * 2.0) / 5, abs=0.1)
