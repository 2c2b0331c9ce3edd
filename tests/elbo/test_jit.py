"""JitTraceCV_ELBO gives TraceCV_ELBO's results without running the program, under Pyro's rules."""

import argparse
import copy
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI
from pyro.infer.autoguide import AutoNormal

from tests.elbo.generated import generated_program
from tests.elbo.programs import PROGRAMS, Case, gradients, normal, take_gradient
from tests.elbo.test_state import Guide, Model
from torch_cvvb import TraceCV_ELBO, estimators
from torch_cvvb.elbo import JitTraceCV_ELBO

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error", "ignore:JitTraceCV_ELBO cannot be compiled"),
]
CASES = PROGRAMS | {"enumerated": lambda: Case(*generated_program(23, sampled=True), None)}


class Counted:
    def __init__(self, model):
        self.model, self.runs = model, 0

    def __call__(self, *args, **kwargs):
        self.runs += 1
        return self.model(*args, **kwargs)


def both(train, **options):
    """Checks that the two classes give the same result, and returns it."""
    results = []
    for cls in (TraceCV_ELBO, JitTraceCV_ELBO):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        elbo = cls(**{"num_particles": 4, **options})
        results.append(train(elbo))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)
    return elbo


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in CASES if name not in ("rejection_sampler", "changing_structure")),
        ("dependent_guide", {"num_particles": 1}),
        ("binary_autoencoder", {"vectorize_particles": True}),
        ("scaled_and_masked", {"num_particles": 16, "estimator": estimators.RegressionCV()}),
    ],
)
def test_training_is_the_same_and_ends_without_the_program(name, options):
    def train(elbo):
        case = CASES[name]()
        counted.append(Counted(case.model))
        svi = SVI(counted[-1], case.guide, pyro.optim.Adam({"lr": 0.02, "eps": 1e-3}), elbo)
        losses = [svi.step() for _ in range(8 if elbo.num_particles > 1 else 27)]
        counted[-1].runs = 0
        losses += [svi.step() for _ in range(3)]
        reports.append({name: site.estimator for name, site in elbo.report().items()})
        return losses, dict(pyro.get_param_store().items())

    counted, reports = [], []
    both(train, **options)
    assert counted[1].runs == 0
    assert reports[0] == reports[1]


def measurements(y, options=None, scale=1.0):
    x = pyro.sample("x", dist.Normal(0.0 if options is None else options.mean, scale))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Poisson(x.exp()), obs=y)


def guide(*args, **kwargs):
    pyro.sample("x", normal("x"))


def test_arguments_may_change_and_the_recordings_are_bounded():
    def train(elbo):
        svi, options = SVI(measurements, guide, pyro.optim.Adam({}), elbo), argparse.Namespace()
        losses = []
        for size, options.mean, scale in [(2, 0.0, 1.0), (3, 0.0, 1.0), (3, 2.0, 1.0), (3, 2.0, 4)]:
            for step in range(7):
                y = torch.full((size,), float(step))
                losses += [svi.step(y, options, scale=scale), svi.evaluate_loss(y)]
        return losses

    assert len(both(train)._recorded) >= 6
    elbo = JitTraceCV_ELBO(2)
    for size in range(1, 28):
        for _ in range(2):
            elbo.loss(measurements, guide, torch.ones(size))
    assert len(elbo._recorded) == 24


def test_new_parameters_handlers_and_hooks_are_heeded():
    def train(elbo):
        def steps():
            return gradients(elbo, Case(model, guide, None), 7)

        results = [steps()]
        pyro.clear_param_store()
        results.append(steps())
        with poutine.scale(scale=3.0):
            results.append(steps())
        pyro.param("x_scale").unconstrained().requires_grad_(False)
        results.append(steps())
        pyro.param("x_loc").unconstrained().register_hook(lambda gradient: gradient / 2)
        return [*results, steps()]

    def model():
        measurements(torch.ones(2))

    both(train, ignore_jit_warnings=True)


def test_gradients_reach_a_module_and_its_arguments():
    def train(elbo):
        module, source, results = elbo(Model(), Guide()), torch.ones(3, requires_grad=True), []
        for _ in range(8):
            results.append(torch.autograd.grad(module(2 * source), [source, *module.parameters()]))
        return results

    with pyro.settings.context(module_local_params=True):
        assert len(both(train)._recorded) == 1


@pytest.mark.parametrize("bad", [-1.0, 0.5, math.nan])
def test_bad_data_raises_in_a_replay_and_changes_nothing(bad):
    elbo = JitTraceCV_ELBO(3)
    for _ in range(7):
        elbo.loss_and_grads(measurements, guide, torch.ones(2))
    take_gradient(pyro.get_param_store())
    before = elbo.state_dict()
    with pytest.raises(ValueError, match="site 'y'"):
        elbo.loss_and_grads(measurements, guide, torch.tensor([1.0, bad]))
    torch.testing.assert_close(elbo.state_dict(), before)
    assert not take_gradient(pyro.get_param_store()).any()


def test_a_program_that_cannot_be_recorded_warns_once_and_gives_the_same():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("noise", x * pyro.sample("y", dist.Normal(0.0, 1.0)).item())

    def guide():
        pyro.sample("x", normal("x"))
        pyro.sample("y", dist.Normal(0.0, 1.0))

    with pytest.warns(UserWarning, match="cannot use a recording") as notices:
        both(lambda elbo: gradients(elbo, Case(model, guide, None), 90), num_particles=1)
    assert len(notices) == 1


def test_a_copy_or_a_loaded_state_continues():
    model = PROGRAMS["auto_normal"]().model
    case, elbo = Case(model, AutoNormal(model), None), JitTraceCV_ELBO(3)
    gradients(elbo, case, 8)
    others = [copy.deepcopy(elbo), pickle.loads(pickle.dumps(elbo)), TraceCV_ELBO(3)]
    others[-1].load_state_dict(elbo.state_dict())
    start, expected = torch.get_rng_state(), gradients(elbo, case, 5)
    for other in others:
        torch.set_rng_state(start)
        torch.testing.assert_close(gradients(other, case, 5), expected)
