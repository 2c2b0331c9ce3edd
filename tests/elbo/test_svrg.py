"""The control variate for minibatch noise removes most of it, and never adds bias."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import autoguide
from torch.distributions import kl_divergence

from tests.elbo.generated import noise
from tests.elbo.programs import Case, exact_gradient, gradients, positive, real
from tests.statistics import assert_unbiased
from torch_cvvb import TraceCV_ELBO
from torch_cvvb.elbo import JitTraceCV_ELBO

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("error", "ignore:JitTraceCV_ELBO cannot be compiled"),
]
ROWS, BATCH = 1003, 20


class Regression:
    def __init__(self, mapped=True):
        self.x, self.mapped = noise("x", ROWS, 2), mapped
        self.y = self.x @ torch.tensor([1.0, -2.0]) + noise("y", ROWS)

    def model(self):
        weights = pyro.sample("net.weights", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with pyro.plate("rows", ROWS, subsample_size=BATCH, dim=-1) as rows:
            weights = weights if self.mapped or weights[0] < 100 else -weights
            mean = (self.x[rows] * weights).sum(-1) + real("offset", 0.0)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=self.y[rows])

    def q(self):
        return dist.Normal(real("loc", [1.05, -2.0]), positive("scale", [0.03, 0.03]))

    def guide(self):
        pyro.sample("net.weights", self.q().to_event(1))

    def exact(self):
        q = self.q()
        squares = (self.y - self.x @ q.mean - real("offset", 0.0)) ** 2 + self.x**2 @ q.variance
        return kl_divergence(q, dist.Normal(0.0, 1.0)).sum() + squares.sum() / 2

    def case(self):
        return Case(self.model, self.guide, self.exact)


def batch_noise():
    """The standard deviation that one batch gives the plain gradient of a weight."""
    return ROWS / BATCH**0.5


@pytest.mark.parametrize(
    ("cls", "options"),
    [
        (TraceCV_ELBO, {}),
        (TraceCV_ELBO, {"num_particles": 4}),
        (TraceCV_ELBO, {"num_particles": 4, "vectorize_particles": True}),
        (JitTraceCV_ELBO, {"num_particles": 4}),
    ],
)
def test_most_of_the_noise_goes(cls, options):
    case, elbo = Regression().case(), cls(**options)
    truth = exact_gradient(case)
    samples = gradients(elbo, case, 80)
    assert_unbiased(samples, truth)
    assert_unbiased(samples[30:], truth)
    assert (samples[30:, :2].std(0) < batch_noise() / 6).all()


def test_particles_in_a_loop_share_the_batch_too():
    case, elbo = Regression(mapped=False).case(), TraceCV_ELBO(2)
    truth = exact_gradient(case)
    with pytest.warns(UserWarning, match="run in a loop"):
        samples = gradients(elbo, case, 45)[15:]
    assert_unbiased(samples, truth)
    assert (samples[:, :2].std(0) < batch_noise() / 6).all()


@pytest.mark.parametrize("cls", [TraceCV_ELBO, JitTraceCV_ELBO])
@pytest.mark.parametrize("change", ["data", "parameter"])
def test_a_change_after_the_sweep_adds_no_bias(change, cls):
    problem, elbo = Regression(), cls(4)
    case = problem.case()
    gradients(elbo, case, 16)
    if change == "data":
        problem.y.add_(problem.x[:, 0] / 2)
    else:
        pyro.param("offset").data.fill_(0.5)
    truth, state, samples = exact_gradient(case), elbo.state_dict(), []
    for _ in range(40):
        elbo.load_state_dict(state)
        samples.append(gradients(elbo, case, 1)[0])
    assert "model/anchor.on" in state
    assert_unbiased(torch.stack(samples), truth)


@pytest.mark.parametrize("cls", [TraceCV_ELBO, JitTraceCV_ELBO])
def test_a_change_to_one_row_of_an_argument_drops_the_reference(cls):
    problem, elbo = Regression(), cls(2)

    def model(y):
        problem.model()

    def guide(y):
        problem.guide()

    for step in range(12):
        elbo.loss_and_grads(model, guide, problem.y.clone() if step < 9 else problem.y)
    assert "model/anchor.on" in elbo.state_dict()
    problem.y[7] += 1
    elbo.loss_and_grads(model, guide, problem.y)
    assert "model/anchor.on" not in elbo.state_dict()


def test_a_guide_that_reads_the_batch_gets_no_svrg():
    problem, elbo = Regression(), TraceCV_ELBO(2)

    def guide():
        with pyro.plate("rows", ROWS, subsample_size=BATCH) as rows:
            pass
        loc = real("loc", [1.0, -2.0]) * (1 + problem.y[rows].mean() / 100)
        pyro.sample("net.weights", dist.Normal(loc, 0.03).to_event(1))

    gradients(elbo, Case(problem.model, guide, None), 8)
    assert not any("anchor" in name for name in elbo.state_dict())


def test_an_autoguide_of_a_summed_out_mixture_is_served_and_resumes():
    y = noise("y", ROWS) + 6 * (torch.arange(ROWS) % 2)

    def model(batch=BATCH):
        centres = pyro.sample("centres", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("rows", ROWS, subsample_size=batch) as rows:
            z = pyro.sample("z", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(centres[z], 1.0), obs=y[rows])

    start = autoguide.init_to_value(values={"centres": torch.tensor([0.0, 6.0])})
    guide = autoguide.AutoMultivariateNormal(poutine.block(model, hide=["z"]), start, 0.03)
    case, elbo, fresh = Case(model, guide, None), TraceCV_ELBO(4), TraceCV_ELBO(4)
    truth = gradients(TraceCV_ELBO(16), Case(lambda: model(ROWS), guide, None), 30)[10:].mean(0)
    samples = gradients(elbo, case, 50)[10:]
    assert_unbiased(samples, truth)
    assert (samples[:, :2].std(0) < batch_noise() / 15).all()

    fresh.load_state_dict(elbo.state_dict())
    random, expected = torch.get_rng_state(), gradients(elbo, case, 5)
    torch.set_rng_state(random)
    assert torch.equal(gradients(fresh, case, 5), expected)


@pytest.mark.parametrize("particles", [1, 50])
def test_a_long_plate_is_subsampled_uniformly_without_replacement(particles):
    size, seen = 2**14, []

    def model():
        with pyro.plate("rows", size, subsample_size=256) as rows:
            seen.append(rows)
            pyro.factor("repeats", 1e6 * (rows[:, None] == rows).sum(-1).sub(1).double())
            pyro.factor("position", (rows - (size - 1) / 2) / size * torch.linspace(0, 1, 256))

    assert_unbiased([TraceCV_ELBO(particles).loss(model, lambda: None) for _ in range(20)], 0.0)
    assert seen[0].unique().shape == (256,)
