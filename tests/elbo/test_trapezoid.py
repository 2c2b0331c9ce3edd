"""`Trapezoid` in a Pyro program has the true gradient for its mean when the cost is quadratic."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate

from tests.statistics import assert_unbiased, z_scores
from torch_cvvb import TraceCV_ELBO
from torch_cvvb.elbo import JitTraceCV_ELBO
from torch_cvvb.estimators import Trapezoid

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]

ROWS = 3000  # Each has parameters of its own, and so is a repeat.
WAYS = {
    "one": {},
    "mapped": {"num_particles": 2},
    "vectorised": {"num_particles": 2, "vectorize_particles": True, "max_plate_nesting": 1},
}


def trapezoid(kind=TraceCV_ELBO, **options):
    with pytest.warns(UserWarning, match=r"Trapezoid\(\) is biased"):
        return kind(estimator=Trapezoid(), **options)


def program(power=2):
    """A coin, a die and a Gaussian. The die has a prior that is not uniform."""

    def model(rows):
        with pyro.plate("rows", rows), poutine.scale(scale=3.0):
            coin = pyro.sample("coin", dist.Bernoulli(0.2))
            die = pyro.sample("die", dist.OneHotCategorical(torch.tensor([0.7, 0.2, 0.1])))
            shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
            pyro.factor("fit", -(shift - 1).square())
            pyro.factor("link", -(die @ torch.tensor([0.0, 1.0, 3.0]) - 2 * coin).pow(power))

    def guide(rows):
        t = pyro.param(f"t{rows}", lambda: torch.tensor([0.4, 0.0, 0.5, -1.0, 0.3]).repeat(rows, 1))
        with pyro.plate("rows", rows), poutine.scale(scale=3.0):
            pyro.sample("coin", dist.Bernoulli(logits=t[:, 0]))
            pyro.sample("die", dist.OneHotCategorical(logits=t[:, 1:4]))
            pyro.sample("shift", dist.Normal(t[:, 4], 1e-9))

    return model, guide


def gradient(elbo, model, guide, rows):
    loss = elbo.differentiable_loss(model, guide, rows)
    return torch.autograd.grad(loss, pyro.param(f"t{rows}").unconstrained())[0]


def truth(model, guide):
    return gradient(TraceEnum_ELBO(max_plate_nesting=1), model, config_enumerate(guide), 1)[0]


@pytest.mark.parametrize("way", WAYS)
def test_it_passes_on_a_quadratic_and_is_rejected_on_a_cubic(way):
    elbo = trapezoid(**WAYS[way])
    assert_unbiased(gradient(elbo, *program(), ROWS)[:, :4], truth(*program())[:4])
    estimators = {name: site.estimator for name, site in elbo.report().items()}
    assert estimators["coin"] == estimators["die"] == "Trapezoid"
    assert estimators["shift"] in ("Pathwise", "QuadraticCV")
    assert z_scores(gradient(elbo, *program(3), ROWS)[:, :4], truth(*program(3))[:4]).max() > 6


def layers(rows):
    """The upper unit's probability is linear in the lower unit, and the lower prior is masked."""
    with pyro.plate("rows", rows):
        lower = pyro.sample("lower", dist.Bernoulli(0.5).mask(False))
        upper = pyro.sample("upper", dist.Bernoulli(0.5).mask(False))
        pyro.factor("fit", 4 * upper * lower + upper)


def layered_guide(rows):
    t = pyro.param(f"t{rows}", lambda: torch.tensor([0.4, -1.0]).repeat(rows, 1))
    with pyro.plate("rows", rows):
        lower = pyro.sample("lower", dist.Bernoulli(logits=t[:, 0]).mask(False))
        pyro.sample("upper", dist.Bernoulli(t[:, 1].sigmoid() / 2 + lower / 2).mask(False))


@pytest.mark.parametrize("way", WAYS)
def test_it_goes_through_one_layer_to_the_next(way):
    t = torch.tensor([0.4, -1.0], requires_grad=True)
    lower, base = t[0].sigmoid(), t[1].sigmoid() / 2
    loss = -(4 * lower * (base + 0.5) + base + lower / 2)
    samples = gradient(trapezoid(**WAYS[way]), layers, layered_guide, ROWS)
    assert_unbiased(samples, torch.autograd.grad(loss, t)[0])


def test_a_recording_gives_the_same():
    layered_guide(5)  # A step that makes parameters uses more random numbers.
    results = []
    for kind in (TraceCV_ELBO, JitTraceCV_ELBO):
        elbo = trapezoid(kind)
        pyro.set_rng_seed(1)
        results.append([gradient(elbo, layers, layered_guide, 5) for _ in range(5)])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("in_guide", [False, True])
def test_an_index_made_of_a_draw_gets_a_warning(way, in_guide):
    def run(looks):
        z = pyro.sample("z", dist.OneHotCategorical(logits=pyro.param("t1", torch.zeros(3))))
        pyro.sample("x", dist.Normal(torch.arange(3.0)[z.argmax(-1)] if looks else 0.0, 1.0))

    with pytest.warns(UserWarning, match="Autograd cannot follow"):
        trapezoid(**WAYS[way]).loss_and_grads(lambda: run(not in_guide), lambda: run(in_guide))


@pytest.mark.parametrize(
    "read",
    [
        lambda z: 3.0 if z else 0.0,
        lambda z: 3.0 if z.sum() == 1 else 0.0,
        lambda z: (0.0, 3.0)[int(z)],
        lambda z: (0.0, 3.0)[z.long()],
        lambda z: z.item(),
        lambda z: z.round(),
        lambda z: (1 - 2 * z > 0).double(),
        lambda z: torch.arange(2.0)[torch.stack([z, z]).long()].sum(),
    ],
)
def test_a_draw_that_is_read_or_rounded_gets_a_warning_at_its_line(read):
    def guide():
        return pyro.sample("z", dist.Bernoulli(logits=pyro.param("t", torch.zeros(()))))

    def model():
        pyro.sample("y", dist.Normal(read(guide()), 1.0), obs=torch.ones(()))

    elbo = trapezoid()
    for _ in range(3):  # Only the first step tracks dependencies.
        with pytest.warns(UserWarning, match="Autograd cannot follow") as caught:
            elbo.loss_and_grads(model, guide)
        assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("way", WAYS)
def test_arithmetic_on_a_draw_gets_no_warning(way):
    def guide():
        z = pyro.sample("z", dist.Bernoulli(logits=pyro.param("t", torch.zeros(()))))
        pyro.sample("rate", dist.Gamma(1 + z, 2 - z))
        pyro.sample("next", dist.Bernoulli(0.1 + 0.8 * z))
        return z

    def model():
        pyro.factor("fit", pyro.deterministic("spin", 2 * guide() - 1))

    elbo = trapezoid(**WAYS[way])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(8):
            elbo.loss_and_grads(model, guide)
    assert {type(value) for value in elbo.state_dict().values()} == {torch.Tensor}


def test_another_discrete_site_gets_the_default_and_a_warning():
    def run():
        pyro.sample("k", dist.Categorical(logits=pyro.param("t", torch.zeros(3))))

    elbo = trapezoid()
    with pytest.warns(UserWarning, match=r"cannot serve the sites \['k'\]"):
        elbo.loss_and_grads(run, run)
    assert elbo.report()["k"].estimator == "RegressionCV"


def test_a_compiled_decoder():
    with pyro.validation_enabled():  # torch.compile turns it off for good, the first time
        decoder = torch.compile(torch.nn.Linear(3, 1), backend="aot_eager")

    def model():
        pyro.factor(
            "fit", decoder(pyro.sample("z", dist.Bernoulli(0.5).expand([3]).to_event())).sum()
        )

    def guide():
        pyro.sample("z", dist.Bernoulli(logits=pyro.param("t", torch.zeros(3))).to_event())

    elbo = trapezoid()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # torch's own, as it compiles
        elbo.loss_and_grads(model, guide)
    torch.testing.assert_close(pyro.param("t").unconstrained().grad, -decoder.weight[0] / 4)
