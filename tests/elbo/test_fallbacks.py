"""What runs under Trace_ELBO runs here, with the same mean gradient and at most one warning."""

import copy
import io
import warnings
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer import Trace_ELBO, autoguide
from pyro.infer.reparam import LatentStableReparam, StableReparam, SymmetricStableReparam
from pyro.nn import PyroModule, PyroParam
from torch.distributions import kl_divergence
from torch.utils.checkpoint import checkpoint

from tests.elbo.programs import Case, exact_gradient, gradients, normal, positive, real, square
from tests.statistics import assert_unbiased
from torch_cvvb import TraceCV_ELBO
from torch_cvvb.estimators.surrogate import paths

pytestmark = pytest.mark.filterwarnings("error")
LAYOUTS = [{}, {"num_particles": 3}, {"num_particles": 3, "vectorize_particles": True}]


class DoubleOnce(torch.autograd.Function):
    """Frees what it saved in its backward pass, as a compiled network does."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x):
        return 2 * x

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.used = []

    @staticmethod
    def backward(ctx, gradient):
        if ctx.used:
            raise RuntimeError("The buffers have been freed")
        ctx.used.append(None)
        return 2 * gradient


DOUBLINGS = {
    "checkpoint": partial(checkpoint, lambda x: x.exp().log() * 2, use_reentrant=False),
    "reentrant": partial(checkpoint, lambda x: 2 * x, use_reentrant=True),
    "once": DoubleOnce.apply,
}


@pytest.mark.parametrize("particles", [1, 3])
@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("side", ["model", "guide"])
@pytest.mark.parametrize("name", DOUBLINGS)
def test_a_graph_that_limits_its_backward_passes(name, side, differentiable, particles, float64):
    def double(x, where):
        return DOUBLINGS[name](x) if where == side else 2 * x

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(double(x, "model"), 1.0), obs=torch.tensor(1.0))

    def q(where=None):
        return dist.Normal(double(real("loc", 0.4), where), positive("scale", 0.7))

    def exact():
        return kl_divergence(q(), dist.Normal(0.0, 1.0)) + 4 * square(q(), 0.5)

    case = Case(model, lambda: pyro.sample("x", q("guide")), exact)
    truth = exact_gradient(case)
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        samples = gradients(TraceCV_ELBO(particles), case, 40, differentiable)
    assert_unbiased(samples, truth)
    notices = [str(n.message) for n in notices if "None of the inputs" not in str(n.message)]
    assert len(notices) <= 1 + (name == "reentrant" and differentiable), notices  # two obstacles
    assert all("site '" in notice or __file__ in notice for notice in notices), notices
    if not differentiable:
        assert samples[-10:].std(0).max() < 1.2  # against 3 for one plain draw


def test_an_error_in_every_backward_pass_is_the_programs_own():
    def model(broken):
        x = pyro.sample("x", dist.Normal(0.0, 1.0)).exp()
        pyro.factor("f", x.add_(1) if broken else x)

    elbo, guide = TraceCV_ELBO(3), lambda _: pyro.sample("x", normal("x"))
    with pytest.raises(RuntimeError, match="inplace operation"):
        elbo.loss_and_grads(model, guide, True)
    assert pyro.param("x_loc").grad is None
    elbo.loss_and_grads(model, guide, False)


def test_a_density_that_cannot_be_mapped_is_named():
    class Branching(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value if self.loc > 0 else -value)

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", Branching(x, 1.0), obs=torch.ones(()))

    with pytest.warns(UserWarning, match="run in a loop.*site 'y'"):
        TraceCV_ELBO(2).loss(model, lambda: pyro.sample("x", normal("x")))


def assert_same_mean_gradient(model, guide, options, steps=40):
    case = Case(model, guide, None)
    theirs = gradients(Trace_ELBO(100, vectorize_particles=True), case, steps)
    assert_unbiased(gradients(TraceCV_ELBO(**options), case, steps) - theirs, 0.0)


@pytest.mark.parametrize("reparam", [StableReparam, SymmetricStableReparam, LatentStableReparam])
@pytest.mark.parametrize("stability", [1.0, 1.6])
def test_stable_reparameterisers_map(reparam, stability, float64):
    latent, skew = reparam is LatentStableReparam, 0.0 if reparam is SymmetricStableReparam else 0.3

    @poutine.reparam(config={"y": reparam()})
    def model():
        alpha = stability + 0.01 * pyro.sample("alpha", dist.Normal(0.0, 1.0)).tanh()
        with pyro.plate("rows", 2):
            y = pyro.sample("y", dist.Stable(alpha, skew), obs=None if latent else torch.ones(2))
            pyro.factor("near", -y.atan().square())

    assert_same_mean_gradient(model, autoguide.AutoNormal(model), {"num_particles": 8}, 20)


def test_nothing_mapped_outlives_a_step():
    flow, log = dist.transforms.affine_autoregressive(2), []

    def model():
        with pyro.plate("rows", 5, subsample=torch.arange(3)):
            log.append(pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1)))

    def guide():
        pyro.module("flow", flow)
        with pyro.plate("rows", 5, subsample=torch.randperm(5)[:3]):
            base = dist.Normal(pyro.param("loc", torch.zeros(5, 2), event_dim=1), 1.0)
            pyro.sample("x", dist.TransformedDistribution(base.to_event(1), [flow]))

    elbo = TraceCV_ELBO(4)
    for call in [elbo.loss_and_grads, elbo.loss, elbo.differentiable_loss] * 2:
        call(model, guide)
        torch.save([copy.deepcopy(flow), log, pyro.get_param_store().get_state()], io.BytesIO())
    assert torch.stack(log).shape == (7, 3, 2)


@pytest.mark.parametrize("options", LAYOUTS)
def test_an_obs_mask_over_the_event_is_refused(options):
    y = torch.tensor([[1.0, torch.nan]] * 3)

    def model():
        with pyro.plate("rows", 3):
            fn = dist.Normal(torch.zeros(2), 1.0).to_event(1)
            pyro.sample("y", fn, obs=y, obs_mask=y.isfinite())

    with pytest.raises(ValueError, match="Invalid obs_mask shape"):
        TraceCV_ELBO(**options).loss(model, lambda: None)


Y = torch.tensor([[0.5, torch.nan], [0.1, 0.7], [torch.nan, 0.3]])
LIKELIHOODS = {
    "nan_normal": lambda x: (dist.NanMaskedNormal(x, 1.0), Y[:, 0]),
    "nan_multivariate": lambda x: (
        dist.NanMaskedMultivariateNormal(x[..., None].expand(*x.shape, 2), torch.eye(2)),
        Y,
    ),
    "bounded_mixture": lambda x: (
        dist.MixtureSameFamily(
            dist.Categorical(logits=torch.stack([x, -x], -1)),
            dist.Uniform(torch.tensor([0.0, -1.0]), torch.tensor([1.0, 2.0])).expand((*x.shape, 2)),
        ),
        Y.nan_to_num(0.5)[:, 0],
    ),
}


@pytest.mark.parametrize("unchecked", [False, True])
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods_that_pyro_accepts(name, unchecked):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        if unchecked:  # its check of the matrix cannot be mapped, so only the data are checked
            dist.MultivariateNormal(torch.zeros(2), x.exp()[..., None, None] * torch.eye(2))
        with pyro.plate("rows", 3):
            fn, y = LIKELIHOODS[name](x)
            pyro.sample("y", fn, obs=y)

    case = Case(model, lambda: pyro.sample("x", normal("x")), None)
    theirs = gradients(Trace_ELBO(), case, 60)
    assert_unbiased(theirs, gradients(TraceCV_ELBO(16), case, 15).mean(0))


@pytest.mark.parametrize("options", LAYOUTS)
def test_parameters_in_every_form(options, float64):
    class Noise(PyroModule):
        def __init__(self):
            super().__init__()
            self.scale = PyroParam(torch.linspace(1, 2, 4), constraints.positive, event_dim=0)

        def forward(self):
            return self.scale

    network, noise, y = torch.nn.Linear(1, 1), Noise(), torch.arange(4.0)

    def model():
        with pyro.plate("rows", 4, subsample_size=2):
            x = pyro.sample("x", dist.Normal(pyro.param("mean", -y, event_dim=0), 1.0))
            loc = pyro.module("network", network)(x[..., None])[..., 0]
            pyro.sample("y", dist.Normal(loc, noise()), obs=pyro.subsample(y, event_dim=0))

    def guide():
        with pyro.plate("rows", 4, subsample_size=2):
            pyro.sample("x", dist.Normal(pyro.param("loc", y / 2, event_dim=0), 1.0))

    assert_same_mean_gradient(model, guide, options, 60)
    assert len(pyro.get_param_store().keys()) == 5


@pytest.mark.parametrize("family", ["gamma", "beta", "dirichlet"])
def test_draws_near_the_smallest_float_cost_no_step_and_add_no_bias(family):
    def fn(shape):
        pair = torch.stack([shape, torch.full_like(shape, 2.0)], -1)
        forms = {"gamma": dist.Gamma(shape, 2.0), "beta": dist.Beta(shape, 2.0)}
        return forms.get(family, dist.Dirichlet(pair)).to_event(1)

    def model():
        x = pyro.sample("x", fn(torch.full((2000,), 0.1)))
        pyro.factor("pull", -300 * (x[..., 0] if family == "dirichlet" else x).sum(-1))

    def q():
        return fn(positive("shape", 0.08).expand(2000))

    def exact():
        mean = q().mean[..., 0] if family == "dirichlet" else q().mean
        return kl_divergence(q(), fn(torch.full((2000,), 0.1))) + 300 * mean.sum()

    case, elbo = Case(model, lambda: pyro.sample("x", q()), exact), TraceCV_ELBO(4)
    truth = exact_gradient(case)
    assert_unbiased(gradients(elbo, case, 40), truth)
    assert elbo.state_dict()


@pytest.mark.parametrize("differentiable", [False, True])
def test_a_control_that_is_not_finite_leaves_the_plain_gradient(differentiable, monkeypatch):
    model = partial(pyro.sample, "x", dist.Normal(0.0, 1.0))
    case = Case(model, lambda: pyro.sample("x", normal("x")), None)
    elbo = TraceCV_ELBO(3, 1, vectorize_particles=True)
    gradients(elbo, case, 3)
    monkeypatch.setattr(paths.NormalPath, "from_field", lambda _, field: field / 0)
    results = []
    for each in (elbo, Trace_ELBO(3, 1, vectorize_particles=True)):
        pyro.set_rng_seed(1)
        results.append(gradients(each, case, 1, differentiable))
    torch.testing.assert_close(*results)
