"""What NaturalSVI does with its parameters, its state and bad steps."""

import copy
import io
import itertools
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide
from pyro.nn import PyroModule, PyroParam
from torch.distributions import constraints

from torch_cvvb import NaturalSVI

from .released import programs as released

T = torch.tensor
X = T([1.0, 3.0, 2.5, 0.5, 4.0, 2.0])


def mixed_model(x, poison=0.0):
    shift = pyro.param("shift", T(0.0))
    mean = pyro.sample("mean", dist.Normal(shift, 1.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 2.0))
    pyro.factor("poison", -(mean.exp() * poison))
    with pyro.plate("rows", len(x), 4) as index:
        outlier = pyro.sample("outlier", dist.Bernoulli(0.1))
        pyro.sample("x", dist.Normal(mean, (1 + 3 * outlier) * precision.rsqrt()), obs=x[index])


def mixed_guide(x, poison=0.0):
    loc = pyro.param("loc", lambda: torch.randn(()))
    positive = pyro.param("positive", torch.ones(3), constraints.positive)
    pyro.sample("mean", dist.Normal(loc, pyro.param("scale", T(1.0), constraints.positive)))
    pyro.sample("precision", dist.Gamma(positive[0], positive[1]))
    with pyro.plate("rows", len(x), 4):
        pyro.sample("outlier", dist.Bernoulli(logits=pyro.param("logits", x * 0, event_dim=0)))


def smooth_model(x, poison=0.0):
    mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("x", dist.Normal(mean, scale), obs=x)


PROGRAMS = {
    "mixed": lambda: (mixed_model, mixed_guide),
    "full rank": lambda: (smooth_model, autoguide.AutoMultivariateNormal(smooth_model)),
    "point": lambda: (smooth_model, autoguide.AutoDelta(smooth_model)),
}


def parameters():
    return {name: x.detach().clone() for name, x in pyro.get_param_store().named_parameters()}


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=0, atol=0)


@pytest.mark.parametrize(("name", "steps"), [("mixed", 9), ("full rank", 14), ("point", 1)])
def test_a_run_resumes_exactly_from_its_state_dict_alone(name, steps):
    def continued(svi):
        pyro.set_rng_seed(1)
        return [svi.step(X) for _ in range(4)], parameters(), svi.converged

    svi, file = NaturalSVI(*PROGRAMS[name]()), io.BytesIO()
    for _ in range(steps):
        svi.step(X)
    torch.save(svi.state_dict(), file)
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    expected = continued(svi)

    svi.load_state_dict(saved)
    assert_same(continued(svi), expected)
    pyro.clear_param_store()
    svi = NaturalSVI(*PROGRAMS[name]())
    svi.load_state_dict(saved)
    assert_same(continued(svi), expected)


@pytest.mark.parametrize("compile", [False, True])
def test_a_step_that_is_not_finite_or_raises_loses_nothing(compile):
    svi = NaturalSVI(mixed_model, mixed_guide, pyro.optim.Adam({"lr": 0.01}), compile=compile)
    for _ in range(5):
        svi.step(X, T(0.0))
    before = svi.state_dict()
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        svi.step(X, T(torch.inf))
        svi.step(X, T(torch.inf))
    (message,) = (str(warning.message) for warning in told)
    assert "at site 'poison', and skipped the step" in message
    with pytest.raises(ValueError, match="site 'x'"):
        svi.step(X * torch.nan, T(0.0))
    after = svi.state_dict()
    for part in ("parameters", "surrogates"):
        assert_same(after[part], before[part])
    assert_same(after["progress"]["controls"], before["progress"]["controls"])
    assert_same(after["optim"]["shift"]["state"], before["optim"]["shift"]["state"])
    assert not svi.converged


def test_an_interrupted_step_leaves_the_parameters():
    calls = []

    def model(x):
        calls.append(len(calls))
        if len(calls) == limit:
            raise KeyboardInterrupt
        smooth_model(x)

    limit, svi = 0, NaturalSVI(model, autoguide.AutoNormal(model))
    svi.step(X + 100)
    before, limit = parameters(), len(calls) + 2
    with pytest.raises(KeyboardInterrupt):
        svi.step(X + 100)
    assert_same(parameters(), before)


@pytest.mark.filterwarnings("ignore")
def test_steps_towards_a_wall_are_shortened():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 100.0))
        pyro.factor("counts", 5000 * z - 5 * z.exp() + (12 - z).log())

    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_feasible)
    svi = NaturalSVI(model, guide)
    for _ in range(25):
        svi.step()
    assert guide.locs.z.item() == pytest.approx(T(1000.0).log().item(), abs=0.002)


def test_networks_flows_and_the_models_parameters_go_to_optim():
    encoder, flow = torch.nn.Linear(1, 1), dist.transforms.Planar(2)

    def model(x):
        pyro.sample("pair", dist.Normal(pyro.param("shared", torch.zeros(2)), 1.0).to_event(1))
        pyro.sample("bounded", dist.Uniform(0.0, 1.0))
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", dist.Normal(pyro.param("prior", T(0.0)), 1.0))
            pyro.sample("x", dist.Normal(z, 1.0), obs=x)

    def guide(x):
        scale = pyro.param("scale", torch.ones(2), constraints.positive)
        base = dist.Normal(pyro.param("shared", torch.zeros(2)), scale).to_event(1)
        pyro.sample("pair", dist.TransformedDistribution(base, [pyro.module("flow", flow)]))
        pyro.sample(
            "bounded", dist.Uniform(0.0, pyro.param("end", T(0.5), constraints.unit_interval))
        )
        with pyro.plate("rows", len(x)):
            loc = pyro.module("encoder", encoder)(x[:, None])[:, 0]
            pyro.sample("z", dist.Normal(loc, pyro.param("spread", T(3.0), constraints.positive)))

    svi = NaturalSVI(model, guide, pyro.optim.Adam({"lr": 0.1}))
    for _ in range(50):
        svi.step(X)
    assert {name for name, way in svi.report().items() if way == "natural"} == {"scale", "spread"}
    assert svi.report().keys() == pyro.get_param_store().keys()
    assert pyro.param("spread").item() == pytest.approx(0.5**0.5, abs=0.05)
    assert encoder.weight.item() == pytest.approx(0.5, abs=0.2)
    assert pyro.param("prior").item() == pytest.approx(X.mean().item(), abs=0.5)


def test_converged_waits_for_the_parameters_of_optim():
    def model():
        z = pyro.sample("z", dist.Normal(pyro.param("prior", T(0.0)), 1.0))
        pyro.sample("x", dist.Normal(z, 1.0), obs=T(3.0))

    svi = NaturalSVI(model, autoguide.AutoNormal(model), pyro.optim.Adam({"lr": 0.15}))
    assert not svi.converged
    steps = next(i for i in range(400) if svi.step() and svi.converged)
    assert steps > 25
    assert pyro.param("prior").item() == pytest.approx(3.0, abs=0.15)  # a tenth of its error


def test_new_data_start_the_search_again():
    guide = autoguide.AutoNormal(smooth_model)
    svi = NaturalSVI(smooth_model, guide)
    data = torch.randn(100)
    for _ in range(20):
        svi.step(data)
    assert svi.converged
    svi.step(data + 8)
    assert not svi.converged
    for _ in range(30):
        svi.step(torch.cat([data, data]) + 8)
    assert guide.locs.mean.item() == pytest.approx(data.mean().item() + 8, abs=0.01)


def test_sites_may_come_and_go():
    def model(names):
        for name in names:
            pyro.sample(name, dist.Normal(float(len(name)), 0.1))

    def guide(names):
        for name in names:
            scale = pyro.param(f"{name} scale", T(1.0), constraints.positive)
            pyro.sample(name, dist.Normal(pyro.param(f"{name} loc", T(0.0)), scale))

    svi = NaturalSVI(model, guide)
    for _ in range(15):
        svi.step(["a", "bb"])
        svi.step(["a", "ccc"])
    found = torch.stack([pyro.param(f"{name} loc") for name in ("a", "bb", "ccc")])
    torch.testing.assert_close(found.detach(), T([1.0, 2.0, 3.0]), atol=0.01, rtol=0)


def test_it_is_an_svi_whose_losses_are_the_elbos():
    def model():
        pyro.sample(
            "x", dist.Normal(pyro.sample("z", dist.LogNormal(0.0, 1.0)).log(), 1.0), obs=T(1.0)
        )

    svi = NaturalSVI(model, autoguide.AutoNormal(model))
    losses = [svi.step() for _ in range(8)]
    evidence = dist.Normal(0.0, 2**0.5).log_prob(T(1.0)).item()
    assert isinstance(svi, pyro.infer.SVI)
    assert losses[-1] == pytest.approx(-evidence, abs=1e-3)
    assert svi.evaluate_loss() == pytest.approx(-evidence, abs=1e-3)
    assert all(x.grad is None for _, x in pyro.get_param_store().named_parameters())
    assert copy.deepcopy(svi.guide).median()["z"].log().item() == pytest.approx(0.5, abs=1e-3)


def test_mistakes_are_named():
    svi = NaturalSVI(mixed_model, mixed_guide)
    svi.step(X)
    saved = svi.state_dict()
    saved["parameters"]["logits"] = torch.zeros(2)
    mistakes = {
        "num_particles": lambda: NaturalSVI(mixed_model, mixed_guide, num_particles=0),
        "optim": lambda: NaturalSVI(mixed_model, mixed_guide, torch.optim.Adam),
        "compile": lambda: NaturalSVI(mixed_model, mixed_guide, compile="yes"),
        "state_dict": lambda: svi.load_state_dict({}),
        "'logits' has the shape": lambda: svi.load_state_dict(saved),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()


def shifted_model():
    z = pyro.sample("z", dist.Normal(pyro.param("prior", T(0.0)), 1.0))
    pyro.sample("y", dist.Normal(z, 1.0), obs=T(4.0))


def guide_named(name):
    return lambda: pyro.sample("z", dist.Normal(pyro.param(name, T(0.0)), 0.7))


def test_model_guide_and_optim_can_be_assigned():
    svi = NaturalSVI(shifted_model, guide_named("first"))
    svi.step()
    svi.guide, svi.optim = guide_named("second"), pyro.optim.SGD({"lr": 0.0})
    prior = pyro.param("prior").item()
    for _ in range(5):
        svi.step()
    assert svi.report() == {"second": "natural", "prior": "optim"}
    assert pyro.param("second").item() == pytest.approx((prior + 4) / 2, abs=0.01)
    svi.model = lambda: pyro.sample("z", dist.Normal(-3.0, 1.0))
    for _ in range(5):
        svi.step()
    assert pyro.param("second").item() == pytest.approx(-3.0, abs=0.01)


def test_the_same_object_loads_after_a_clear_and_twice_running():
    def continued():
        pyro.set_rng_seed(1)
        return [svi.step() for _ in range(3)], parameters()

    svi = NaturalSVI(shifted_model, guide_named("loc"), pyro.optim.Adam({"lr": 0.2}))
    for _ in range(5):
        svi.step()
    saved, expected = svi.state_dict(), continued()
    pyro.clear_param_store()
    svi.load_state_dict(saved)
    svi.load_state_dict(svi.state_dict())
    assert_same(continued(), expected)


@pytest.mark.parametrize("rate", [None, 0.1])
def test_local_parameters_may_share_a_name_and_resume(rate):
    class Part(PyroModule):
        def __init__(self, observes):
            super().__init__()
            self.loc, self.other, self.observes = PyroParam(T(0.0)), PyroParam(T(0.0)), observes

        def forward(self):
            z = pyro.sample("z", dist.Normal(self.loc, 1.0))
            if self.observes:
                pyro.sample("y", dist.Normal(z + self.other / 2, 1.0), obs=T(4.0))

    def made():
        return NaturalSVI(Part(True), Part(False), rate and pyro.optim.Adam({"lr": rate}))

    def continued(svi):
        pyro.set_rng_seed(1)
        return [svi.step() for _ in range(3)], svi.model.loc.item(), svi.guide.loc.item()

    with pyro.settings.context(module_local_params=True):
        svi, resumed = made(), made()
        for _ in range(8):
            svi.step()
        assert svi.report()["loc"] == "natural" and svi.model.loc > 0.5
        resumed.load_state_dict(svi.state_dict())
        assert continued(resumed) == continued(svi)


@pytest.mark.parametrize("name", released.RUNS)
def test_a_released_state_loads_and_goes_on(name):
    saved = torch.load(released.FOLDER / f"{name}_0b39bae.pt", weights_only=True)
    svi, _ = released.RUNS[name]()
    svi.load_state_dict(saved)
    again = svi.state_dict()
    assert_same(again["parameters"], saved["parameters"])
    assert_same(again["optim"]["shift"]["state"], saved["optim"]["shift"]["state"])
    svi.step()
    if name == "by_hand":  # whose optimizer goes on from its 20 steps
        assert svi.state_dict()["optim"]["shift"]["state"][0]["step"] == 21
        assert pyro.param("shift").item() == pytest.approx(
            saved["parameters"]["shift"].item(), abs=0.11
        )
    for _ in range(30):
        svi.step()
    assert pyro.param("shift").item() == pytest.approx(released.X.mean().item(), abs=0.25)


def test_it_warns_once_if_no_parameter_gets_a_natural_step():
    net = torch.nn.Sequential(torch.nn.Linear(1, 3), torch.nn.Tanh(), torch.nn.Linear(3, 1))

    def model():
        mean = pyro.module("net", net)(X[:, None])[:, 0]
        pyro.sample("x", dist.Normal(mean, 1.0).to_event(1), obs=X)

    svi = NaturalSVI(model, lambda: None)
    with pytest.warns(UserWarning, match="No parameter gets a natural step") as told:
        for _ in range(3):
            svi.step()
    assert len(told) == 1 and set(svi.report().values()) == {"optim"}


def test_a_gradient_that_is_not_finite_names_its_site():
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        pyro.factor("kink", (z - z).sqrt())

    svi = NaturalSVI(model, autoguide.AutoNormal(model))
    with pytest.warns(UserWarning, match="at site 'kink', and skipped") as told:
        svi.step()
        svi.step()
    assert len(told) == 1


def test_a_parameter_of_the_model_can_be_frozen_and_thawed():
    svi = NaturalSVI(shifted_model, guide_named("loc"))
    svi.step()
    prior = pyro.param("prior").unconstrained().requires_grad_(False)
    prior.zero_()
    for _ in range(6):
        svi.step()
    assert prior == 0
    prior.requires_grad_(True)
    for _ in range(30):
        svi.step()
    assert prior.item() == pytest.approx(4.0, abs=0.1)


def test_a_model_that_fetches_its_own_data_leaves_its_parameters_to_optim_and_says_so():
    data = itertools.cycle(X)

    def model():
        pyro.sample("x", dist.Normal(pyro.param("mean", T(0.0)), 1.0), obs=next(data))

    svi = NaturalSVI(model, lambda: None)
    with pytest.warns(UserWarning) as told:
        svi.step()
    assert "leaves ['mean'] to optim" in str(told[0].message)
    assert svi.report() == {"mean": "optim"} and pyro.param("mean") > 0
