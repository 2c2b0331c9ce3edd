"""Values, errors and warnings are those of Trace_ELBO, and ordinary input works."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide

from tests.elbo.programs import PROGRAMS, Case, gradients, normal, real
from tests.statistics import assert_unbiased
from torch_cvvb import TraceCV_ELBO, estimators

pytestmark = pytest.mark.filterwarnings("error")
every_layout = pytest.mark.parametrize(
    "options",
    [{}, {"num_particles": 3}, {"num_particles": 3, "vectorize_particles": True}],
    ids=["one", "mapped", "plate"],
)


def counts(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Poisson(rate), obs=y)


def measurements(y):
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(x, 1.0), obs=y)


def normal_guide(*_):
    pyro.sample("x", normal("x"))


@pytest.mark.parametrize("method", ["loss", "differentiable_loss", "loss_and_grads"])
@pytest.mark.parametrize("name", ["auto_normal", "auto_messenger", "subsampled", "many_families"])
def test_the_same_draws_give_the_same_loss(name, method, float64):
    case, losses = PROGRAMS[name](), []
    Trace_ELBO().loss(case.model, case.guide)
    for cls in (Trace_ELBO, TraceCV_ELBO):
        pyro.set_rng_seed(1)
        elbo = cls(4, max_plate_nesting=1, vectorize_particles=True)
        losses.append(getattr(elbo, method)(case.model, case.guide))
    assert type(losses[0]) is type(losses[1])
    torch.testing.assert_close(*losses)


def test_mapped_particles_give_the_same_mean_loss():
    case = PROGRAMS["subsampled"]()
    ours = [TraceCV_ELBO(200).loss(case.model, case.guide) for _ in range(20)]
    assert_unbiased(ours, case.exact() + 4 * math.log(2 * math.pi) / 2)


def test_many_particles_are_evaluated_in_chunks():
    runs, y = [], torch.zeros(1_000_000)

    def model(y):
        runs.append(None)
        measurements(y)

    def guide(y):
        pyro.sample("x", dist.Delta(torch.tensor(1.0)))

    loss = TraceCV_ELBO(10).loss(model, guide, y)
    assert 2 < len(runs) < 10
    assert loss == pytest.approx(Trace_ELBO().loss(model, guide, y), rel=1e-5)


def test_a_module_whose_parameters_are_all_local_and_constrained_gets_gradients():
    class Guide(pyro.nn.PyroModule):
        def forward(self, y):
            pyro.sample("x", dist.Normal(0.0, self.scale))

    with pyro.settings.context(module_local_params=True):
        guide = Guide()
        guide.scale = pyro.nn.PyroParam(torch.ones(()), dist.constraints.positive)
        TraceCV_ELBO(3).loss_and_grads(measurements, guide, torch.zeros(2))
    assert guide.scale_unconstrained.grad != 0


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(poutine.block(model, expose=["mean"])))
    guide.append(autoguide.AutoDiagonalNormal(poutine.block(model, hide=["mean"])))
    return guide


@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.parametrize(
    "build",
    [
        autoguide.AutoDelta,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoIAFNormal,
        autoguide.AutoLaplaceApproximation,
        autoguide.AutoStructured,
        autoguide.AutoGaussian,
        autoguide.AutoHierarchicalNormalMessenger,
        autoguide.AutoRegressiveMessenger,
        guide_list,
    ],
)
def test_every_other_autoguide_trains(build, particles):
    model = PROGRAMS["auto_normal"]().model
    guide = build(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), TraceCV_ELBO(particles))
    assert all(math.isfinite(svi.step()) for _ in range(5))
    assert real("prior_mean", 0.5) != 0.5


@every_layout
@pytest.mark.parametrize("bad", [-1.0, 0.5, math.nan, math.inf])
def test_bad_data_raises_at_any_step_and_changes_nothing(options, bad):
    elbo, guide = TraceCV_ELBO(**options), autoguide.AutoNormal(counts)
    svi = SVI(counts, guide, pyro.optim.Adam({}), elbo)
    for _ in range(3):
        svi.step(torch.tensor([1.0, 2.0]))
    before = elbo.state_dict()
    with pytest.raises(ValueError, match="site 'y'"):
        svi.step(torch.tensor([1.0, bad]))
    torch.testing.assert_close(elbo.state_dict(), before)
    assert math.isfinite(svi.step(torch.tensor([1.0, 2.0])))


def test_an_infinite_observation_is_named():
    with pytest.raises(ValueError, match="site 'y' has NaN or infinite"):
        TraceCV_ELBO(2).loss(measurements, normal_guide, torch.tensor([math.inf]))


def test_a_check_that_cannot_be_mapped_costs_neither_the_map_nor_the_errors():
    def model(y):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("w", dist.MultivariateNormal(torch.zeros(2), x.exp() * torch.eye(2)), obs=y)
        pyro.sample("y", dist.Exponential(x.exp()), obs=y[0])

    elbo = TraceCV_ELBO(3)
    for _ in range(2):
        elbo.loss_and_grads(model, normal_guide, torch.ones(2))
    with pytest.raises(ValueError, match="site 'y'"):
        elbo.loss_and_grads(model, normal_guide, -torch.ones(2))


@every_layout
def test_a_mismatched_guide_gets_pyros_warning_and_errors(options):
    y = torch.zeros(2)
    with pytest.warns(UserWarning, match="Found vars in model but not guide"):
        TraceCV_ELBO(**options).loss_and_grads(measurements, lambda y: None, y)
    with pytest.raises(ValueError, match="event_dims disagree at site 'x'"):
        guide = lambda y: pyro.sample("x", dist.Normal(y[:1], 1.0).to_event(1))  # noqa: E731
        TraceCV_ELBO(**options).loss(measurements, guide, y)


@every_layout
@pytest.mark.parametrize("kind", [KeyError, RuntimeError])
def test_the_users_exception_comes_through(options, kind):
    def model(fail):
        measurements(torch.zeros(2))
        if fail:
            raise kind("mine")

    elbo = TraceCV_ELBO(**options)
    elbo.loss_and_grads(model, normal_guide, False)
    with pytest.raises(kind, match="mine") as raised:
        elbo.loss_and_grads(model, normal_guide, True)
    assert raised.traceback[-1].name == "model"
    elbo.loss_and_grads(model, normal_guide, False)  # with no notice of a loop


def test_mistakes_are_refused_with_advice():
    case = PROGRAMS["mixed_latents"]()
    with pytest.raises(ValueError, match=r"site 'z'.*discrete"):
        TraceCV_ELBO(estimator=estimators.Pathwise()).loss_and_grads(case.model, case.guide)
    with pytest.raises(ValueError, match="num_particles"):
        TraceCV_ELBO(0)
    with pytest.raises(ValueError, match="num_particles of at least 2"):
        TraceCV_ELBO(estimator=estimators.Covariance())
    with pytest.raises(ValueError, match="RegressionCV"):
        TraceCV_ELBO(estimator="regression")
    with pytest.warns(UserWarning, match="uses QuadraticCV"):
        TraceCV_ELBO(estimator=estimators.DeltaCV())


@every_layout
def test_missing_values_under_obs_mask(options, float64):
    y = torch.tensor([1.0, math.nan])

    def model():
        with pyro.plate("data", 2):
            pyro.sample("y", dist.Normal(real("mean", 0.0), 1.0), obs=y, obs_mask=y.isfinite())

    def guide():
        with pyro.plate("data", 2), poutine.mask(mask=y.isnan()):
            pyro.sample("y_unobserved", dist.Normal(real("loc", 3.0), 1.0))

    assert_unbiased(gradients(TraceCV_ELBO(**options), Case(model, guide, None), 30), [3.0, -4.0])


@every_layout
def test_no_grad_gives_the_loss_and_learns_nothing(options):
    elbo, y = TraceCV_ELBO(**options), torch.zeros(2)
    with torch.no_grad():
        assert not elbo.differentiable_loss(measurements, normal_guide, y).requires_grad
        assert math.isfinite(elbo.loss_and_grads(measurements, normal_guide, y))
    assert not elbo.state_dict()


def test_gradients_accumulate_and_scale():
    y, elbo = torch.zeros(2), TraceCV_ELBO(3)
    elbo.loss(measurements, normal_guide, y)
    loc = pyro.param("x_loc").unconstrained()
    for _ in range(2):
        pyro.set_rng_seed(0)
        TraceCV_ELBO(3).loss_and_grads(measurements, normal_guide, y)
    pyro.set_rng_seed(0)
    results = torch.autograd.grad(2 * elbo.differentiable_loss(measurements, normal_guide, y), loc)
    torch.testing.assert_close(results[0], loc.grad)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_extreme_scales_in_float32(scale):
    case = Case(
        lambda: pyro.sample("x", dist.Normal(0.0, scale)),
        lambda: pyro.sample("x", dist.Normal(real("loc", scale), 2 * scale)),
        None,
    )
    samples = gradients(TraceCV_ELBO(4), case, 60)
    torch.testing.assert_close(samples[-1] * scale, torch.ones(1), atol=0.01, rtol=0)


@every_layout
def test_empty_sites_plates_of_one_and_mixed_dtypes(options):
    def guide():
        pyro.sample("empty", dist.Normal(real("nothing", []), 1.0).to_event(1))
        pyro.sample("wide", dist.Normal(real("wide_loc", 1.0).double(), 1.0))
        with pyro.plate("one", 1):
            pyro.sample("pair", dist.MultivariateNormal(real("locs", [1.0, 2.0]), torch.eye(2)))
            pyro.sample("z", dist.Categorical(logits=real("logits", [0.0, 0.0, -math.inf])))

    def model():
        pyro.sample("empty", dist.Normal(torch.zeros(0), 1.0).to_event(1))
        pyro.sample("wide", dist.Normal(0.0, 1.0))
        with pyro.plate("one", 1):
            pyro.sample("pair", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            pyro.sample("z", dist.Categorical(torch.ones(3)))

    samples = gradients(TraceCV_ELBO(**options), Case(model, guide, None), 30)
    assert_unbiased(samples, [1.0, 2.0, 0.0, 0.0, 0.0, 1.0], atol=1e-4)


def test_a_hook_on_a_parameter_sees_the_whole_gradient():
    elbo, y, seen = TraceCV_ELBO(3), torch.zeros(2), []
    elbo.loss(measurements, normal_guide, y)
    loc = pyro.param("x_loc").unconstrained()
    loc.register_hook(seen.append)
    elbo.loss_and_grads(measurements, normal_guide, y)
    assert seen == [loc.grad]


def test_second_derivatives_are_refused():
    loss = TraceCV_ELBO().differentiable_loss(measurements, normal_guide, torch.zeros(2))
    loc = pyro.param("x_loc").unconstrained()
    (gradient,) = torch.autograd.grad(loss, loc, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.backward()


def test_a_score_site_whose_support_moves_gets_a_warning():
    def guide(y):
        pyro.sample("x", dist.Uniform(real("low", 0.0), 1.0).has_rsample_(False))

    with pytest.warns(UserWarning, match="site 'x' moves"):
        TraceCV_ELBO(2).loss_and_grads(measurements, guide, torch.zeros(2))


def test_a_cost_with_no_finite_slope_at_discrete_draws():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([2]).to_event(1))
        pyro.factor("reward", z.sqrt().sum(-1))

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=real("logits", [0.0, 0.0])).to_event(1))

    samples = gradients(TraceCV_ELBO(8), Case(model, guide, None), 30, differentiable=True)
    assert_unbiased(samples, [-0.25, -0.25])


def test_a_likelihood_in_numpy_turns_the_probes_off():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([2]).to_event(1))
        pyro.factor("reward", torch.as_tensor(np.prod(z.numpy(), -1)))

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=real("logits", [0.0, 0.0])).to_event(1))

    with pytest.warns(UserWarning, match="cannot follow draws"):
        samples = gradients(TraceCV_ELBO(8, vectorize_particles=True), Case(model, guide, None), 30)
    assert_unbiased(samples, [-0.125, -0.125])


def test_a_parameter_may_appear_at_a_later_step():
    def guide(name):
        pyro.sample("x", dist.Normal(pyro.param(name, lambda: torch.randn(())), 1.0))

    svi = SVI(lambda _: measurements(torch.ones(1)), guide, pyro.optim.Adam({}), TraceCV_ELBO(3))
    svi.step("early")
    svi.step("late")
    assert pyro.param("late").grad is not None


def test_dropout_and_batch_norm():
    network = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.Linear(1, 1))

    def model():
        with pyro.plate("data", 4):
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.factor("fit", pyro.module("network", network)(x[:, None])[:, 0] ** 2)

    def guide():
        with pyro.plate("data", 4):
            normal_guide()

    elbo = TraceCV_ELBO(3)
    elbo.loss_and_grads(model, guide)
    network.append(torch.nn.BatchNorm1d(1))
    with pytest.warns(UserWarning, match="run in a loop"):
        elbo.loss_and_grads(model, guide)
    assert network[2].running_mean.isfinite().all()


@every_layout
def test_new_tensors_follow_the_programs_device(options):
    """With the default device on "meta", a tensor that does not would fail or poison the result."""
    y, zero = torch.arange(30.0), torch.zeros(())
    for name, value in [("loc", zero), ("logits", torch.zeros(2)), ("shape", zero + 2)]:
        pyro.param(name, value.clone())

    def model():
        x = pyro.sample("x", dist.Normal(zero, zero + 1))
        rate = pyro.sample("rate", dist.Gamma(zero + 1, zero + 1))
        z = pyro.sample("z", dist.Bernoulli(y[1:3] / 4).to_event(1)).sum(-1)
        with pyro.plate("data", 30, subsample_size=5, device="cpu") as rows:
            w = pyro.sample("w", dist.Bernoulli(zero + 0.5), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(x + z + w, rate + 1), obs=y[rows])

    def guide():
        pyro.sample("x", dist.Normal(pyro.param("loc"), zero + 0.01))
        pyro.sample("rate", dist.Gamma(100 * pyro.param("shape"), zero + 100))
        pyro.sample("z", dist.Bernoulli(logits=pyro.param("logits")).to_event(1))

    results = []
    for device in ("cpu", "meta"):
        pyro.set_rng_seed(0)
        with torch.device(device):
            results.append(gradients(TraceCV_ELBO(**options), Case(model, guide, None), 12))
    torch.testing.assert_close(*results)
