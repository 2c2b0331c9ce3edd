"""Surrogates that do not repay their cost are switched off, and the gradient keeps its mean."""

import zlib

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.statistics import assert_unbiased
from tests.truth import integrate
from torch_cvvb import TraceCV_ELBO
from torch_cvvb.elbo import JitTraceCV_ELBO, gating
from torch_cvvb.estimators import QuadraticCV

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]

VECTORISED = {"num_particles": 2, "vectorize_particles": True, "max_plate_nesting": 1}
ROWS = 2000
FAMILIES = {
    "Normal": lambda t: dist.Normal(t[..., 0], t[..., 1].exp()),
    "Gamma": lambda t: dist.Gamma(3 * t[..., 0].exp(), t[..., 1].exp()),
    "Beta": lambda t: dist.Beta(3 * t[..., 0].exp(), 2 * t[..., 1].exp()),
    "Bernoulli": lambda t: dist.Bernoulli(logits=t.sum(-1)),
    "OneHotCategorical": lambda t: dist.OneHotCategorical(logits=t),
    "Poisson": lambda t: dist.Poisson(t.sum(-1).exp()),
}


@pytest.fixture(autouse=True)
def short_terms(monkeypatch):
    for name, steps in {"_LONG_TRIAL": 30, "_FIRST_PAUSE": 10, "_LONGEST_PAUSE": 20}.items():
        monkeypatch.setattr(gating, name, steps)


class Autoencoder:
    """Counts the backward passes through its encoder."""

    def __init__(self):
        self.encoder, self.passes = torch.nn.Linear(50, 2), 0
        self.build = FAMILIES["Normal"]

    def model(self, x):
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", self.build(torch.zeros(2)))
            pyro.factor("fit", z * x[:, 0])

    def guide(self, x):
        t = pyro.module("encoder", self.encoder)(x) / 10
        t.register_hook(self.count)
        with pyro.plate("rows", len(x)):
            pyro.sample("z", self.build(t))

    def count(self, _):
        self.passes += 1


def passes(elbo, steps):
    program, counts = Autoencoder(), []
    for _ in range(steps):
        program.passes = 0
        elbo.loss_and_grads(program.model, program.guide, torch.randn(4, 50))
        counts.append(program.passes)
    return counts


def test_an_amortised_site_rests_for_ever_longer_and_then_has_one_backward_pass():
    assert (
        passes(TraceCV_ELBO(), 50)[1:]
        == [2] * 5 + [1] * 10 + [2] * 6 + [1] * 20 + [2] * 6 + [1] * 2
    )


@pytest.mark.parametrize("options", [{"estimator": QuadraticCV()}, {"num_particles": 3}])
def test_a_chosen_surrogate_or_mapped_particles_stay_awake(options):
    elbo, program = TraceCV_ELBO(**options), Autoencoder()

    def guide(x):
        with pyro.plate("rows", len(x)):
            pyro.sample("z", program.build(pyro.module("encoder", program.encoder)(x) / 10))

    for _ in range(8):
        elbo.loss_and_grads(program.model, guide, torch.randn(4, 50))
    assert elbo.report()["z"].estimator == "QuadraticCV"


def test_a_surrogate_rests_while_it_is_of_no_use_and_wakes_when_it_is():
    strength = [0.0]

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event())
        pyro.factor("link", -strength[0] * x.sum().square() + (40 * x).sin().sum() / 40)

    def guide():
        pyro.sample("x", dist.Normal(pyro.param("loc", torch.zeros(2)), 1.0).to_event())

    def estimators(steps):
        return [(elbo.loss_and_grads(model, guide), elbo.report()["x"])[1][0] for _ in range(steps)]

    elbo = TraceCV_ELBO()
    assert estimators(40) == ["QuadraticCV"] * 36 + ["Pathwise"] * 4
    strength[0] = 30.0
    assert estimators(130)[-60:] == ["QuadraticCV"] * 60


def test_dependencies_are_not_tracked_once_amortised_sites_have_rested():
    encoder, tracked = torch.nn.Linear(50, 2), []

    def model(x):
        for name in "ab":  # The cost of a does not depend on b, which only a tracker can tell.
            pyro.factor(f"{name} fit", pyro.sample(name, dist.Bernoulli(0.3)))

    def guide(x):
        tracked.append(torch.overrides.has_torch_function([x]))
        for name, logit in zip("ab", pyro.module("encoder", encoder)(x), strict=True):
            pyro.sample(name, dist.Bernoulli(logits=logit))

    elbo = TraceCV_ELBO()
    for _ in range(20):
        elbo.loss_and_grads(model, guide, torch.randn(50))
    assert tracked[-16:] == [True] * 2 + [False] * 14


def resting(elbo, model, by_path):
    schedule = gating.Schedule(True, 100, 100, 6, (zlib.crc32(b"z"),) * by_path)
    elbo.load_state_dict({f"{model.__name__}/dormancy.schedule": schedule.state()["schedule"]})
    return elbo


@pytest.mark.parametrize("options", [{}, VECTORISED])
@pytest.mark.parametrize(
    ("family", "by_path"),
    [(name, False) for name in FAMILIES] + [(n, True) for n in [*FAMILIES][:3]],
)
def test_a_site_without_its_surrogate_is_unbiased(family, by_path, options):
    build, start = FAMILIES[family], torch.tensor([0.3, -0.4], requires_grad=True)
    prior, scales = build(torch.tensor([-0.2, 0.3])), torch.tensor([0.5, 2.0]).repeat(ROWS // 2)

    def model():
        with pyro.plate("rows", ROWS), pyro.poutine.scale(scale=scales):
            pyro.sample("z", prior)

    def guide():
        t = pyro.param("t", start.detach().repeat(ROWS, 1))
        with pyro.plate("rows", ROWS), pyro.poutine.scale(scale=scales):
            pyro.sample("z", build(t))

    elbo = resting(TraceCV_ELBO(**options), model, by_path)
    loss = elbo.differentiable_loss(model, guide)
    assert elbo.report()["z"].estimator in ("Pathwise", "Covariance")
    (samples,) = torch.autograd.grad(loss, pyro.param("t").unconstrained())
    q = build(start)
    (exact,) = torch.autograd.grad(integrate(q, lambda z: q.log_prob(z) - prior.log_prob(z)), start)
    assert_unbiased(samples / scales[:, None], exact)


def test_the_path_derivative_is_kept_where_it_was_the_quieter():
    """Here q is p, where it has no noise at all."""
    program, x, elbo = Autoencoder(), torch.zeros(4, 50), TraceCV_ELBO()
    torch.nn.init.zeros_(program.encoder.bias)
    for _ in range(8):
        program.encoder.zero_grad()
        program.passes = 0
        elbo.loss_and_grads(program.model, program.guide, x)
    assert program.passes == 1 and program.encoder.bias.grad.abs().max() < 1e-12


@pytest.mark.parametrize("kind", [TraceCV_ELBO, JitTraceCV_ELBO])
def test_a_resumed_or_recorded_run_keeps_to_the_schedule(kind):
    program, x = Autoencoder(), torch.randn(4, 50)

    def guide(x):
        with pyro.plate("rows", len(x)):
            pyro.sample("z", program.build(pyro.module("encoder", program.encoder)(x) / 10))

    def run(elbo, steps):
        results = []
        for step in steps:
            pyro.set_rng_seed(step)
            loss = elbo.differentiable_loss(program.model, guide, x)
            results.append(torch.autograd.grad(loss, program.encoder.bias))
        return results

    guide(x)  # A step that makes parameters keeps the random numbers that it rehearsed with.
    first, second = kind(), kind()
    results = run(first, range(9))
    second.load_state_dict(first.state_dict())
    torch.testing.assert_close(results + run(second, range(9, 25)), run(TraceCV_ELBO(), range(25)))
