"""`DisARM`, `Rebar` and `GumbelSoftmax` in a Pyro program, against enumeration."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, config_enumerate
from torch.autograd import forward_ad

from tests.statistics import assert_unbiased, z_scores
from torch_cvvb import JitTraceCV_ELBO, TraceCV_ELBO, kl
from torch_cvvb.estimators import DisARM, GumbelSoftmax, Rebar

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error")]

ROWS = 6000  # Each has parameters of its own, and so is a repeat.
START = [0.4, 0.0, 0.5, -1.0, 0.3, 1.5, -0.2]
WAYS = {
    "one": {},
    "mapped": {"num_particles": 2},
    "vectorised": {"num_particles": 4, "vectorize_particles": True, "max_plate_nesting": 1},
    "looped": {"num_particles": 2},
}


def program(layered=False, looped=False):
    """A Bernoulli, a one-hot and a Gaussian site, and with `layered` two that depend on them."""

    def model(rows):
        with pyro.plate("rows", rows), poutine.scale(scale=3.0):
            a = pyro.sample("a", dist.Bernoulli(0.2))
            b = pyro.sample("b", dist.OneHotCategorical(torch.tensor([0.7, 0.2, 0.1])))
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            total = b @ torch.tensor([0.0, 1.0, 2.0]) - 2 * a
            if layered:
                total = total + pyro.sample("c", dist.Bernoulli(logits=a))
                total = total - pyro.sample("d", dist.Categorical(torch.ones(2)))
            pyro.factor("fit", -(total**3) / 3 + x * a)
            if looped:
                x.sum().item()

    def guide(rows):
        t = pyro.param(f"t{rows}", lambda: torch.tensor(START).repeat(rows, 1))
        with pyro.plate("rows", rows), poutine.scale(scale=3.0):
            a = pyro.sample("a", dist.Bernoulli(t[:, 0].sigmoid()))
            pyro.sample("b", dist.OneHotCategorical(logits=t[:, 1:4]))
            pyro.sample("x", dist.Normal(t[:, 4], 1e-9))
            if layered:
                c = pyro.sample("c", dist.Bernoulli(logits=t[:, 5] * a - 1))
                pyro.sample("d", dist.Categorical(logits=torch.stack([t[:, 6] + c, -c], -1)))

    return model, guide


def gradient(elbo, model, guide, rows):
    loss = elbo.differentiable_loss(model, guide, rows)
    found = torch.autograd.grad(loss, pyro.param(f"t{rows}").unconstrained())[0]
    return found[:, [0, 1, 2, 3, 5, 6]]


def truth(layered=False):
    model, guide = program(layered)
    return gradient(TraceEnum_ELBO(max_plate_nesting=1), model, config_enumerate(guide), 1)[0]


@pytest.mark.parametrize("layered", [False, True])
@pytest.mark.parametrize(
    ("kind", "way"), [(k, w) for k in (DisARM, Rebar) for w in WAYS if (k, w) != (DisARM, "one")]
)
def test_they_are_unbiased(kind, way, layered):
    elbo, exact = TraceCV_ELBO(estimator=kind(), **WAYS[way]), truth(layered)
    programs = program(layered, way == "looped")
    with warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        for _ in range(2):
            assert_unbiased(gradient(elbo, *programs, ROWS), exact, atol=1e-6)
    served = {name for name, site in elbo.report().items() if site.estimator == kind.__name__}
    expected = {"a", "b", "c"} if layered and kind is Rebar else {"a", "b"}
    assert served == (set() if (kind, way) == (DisARM, "looped") else expected)
    passed_over = any("They get the default" in str(notice.message) for notice in notices)
    assert passed_over == (layered or not served)


@pytest.mark.parametrize("way", ["one", "mapped", "vectorised"])
def test_gumbel_softmax_has_the_mean_that_it_has_in_kl(way):
    def model(rows):
        with pyro.plate("rows", rows):
            pyro.factor("fit", log_p(pyro.sample("a", dist.Bernoulli(0.2))))

    def log_p(a):
        return -((3 * a - 1) ** 3)

    with pytest.warns(UserWarning, match=r"GumbelSoftmax\(temperature=0.7\) is biased"):
        elbo = TraceCV_ELBO(estimator=GumbelSoftmax(0.7), **WAYS[way])
    t = pyro.param("t", torch.full((ROWS,), 0.4))

    def guide(rows):
        with pyro.plate("rows", rows):
            pyro.sample("a", dist.Bernoulli(logits=pyro.param("t")))

    q, prior = dist.Bernoulli(logits=t), dist.Bernoulli(0.2)
    plain = kl(q, lambda a: log_p(a) + prior.log_prob(a), GumbelSoftmax(0.7), 1).sum()
    (found,) = torch.autograd.grad(elbo.differentiable_loss(model, guide, ROWS), t)
    assert_unbiased(found - torch.autograd.grad(plain, t)[0], 0.0)
    assert z_scores(found, torch.autograd.grad(kl(q, log_p, DisARM(), 2).sum(), t)[0].mean()) > 6
    assert elbo.report()["a"].estimator == "GumbelSoftmax"


@pytest.mark.parametrize("kind", [DisARM, Rebar, GumbelSoftmax])
def test_a_recorded_step_is_the_ordinary_one(kind):
    warnings.filterwarnings("ignore", ".*is biased")
    data = torch.randn(20)

    def model():
        with pyro.plate("rows", 20, subsample_size=5) as rows:
            z = pyro.sample("z", dist.Bernoulli(0.3).expand([2]).to_event(1))
            pyro.sample("y", dist.Normal(z.sum(-1), 1.0), obs=data[rows])

    def guide():
        with pyro.plate("rows", 20, subsample_size=5) as rows:
            pyro.sample("z", dist.Bernoulli(logits=pyro.param("t")[rows]).to_event(1))

    t, results = pyro.param("t", torch.randn(20, 2)), []
    for cls in (TraceCV_ELBO, JitTraceCV_ELBO):
        pyro.set_rng_seed(1)
        elbo, losses = cls(2, estimator=kind()), []
        for step in range(14):
            if kind is GumbelSoftmax:
                elbo.estimator.temperature = 1 - step / 20
            losses.append(elbo.differentiable_loss(model, guide))
        results.append([torch.autograd.grad(loss, t) for loss in losses])
    torch.testing.assert_close(*results)


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ValueError, match="num_particles must be even"):
        TraceCV_ELBO(3, estimator=DisARM())

    def loss(loc):
        def guide():
            pyro.sample("x", dist.Normal(loc, 1.0))

        return TraceCV_ELBO().differentiable_loss(lambda: pyro.sample("x", prior), guide)

    prior = dist.Normal(0.0, 1.0)
    with pytest.raises(NotImplementedError, match="reverse mode only"), forward_ad.dual_level():
        loss(torch.ones(()))
    with pytest.raises(NotImplementedError, match="inside a transform"):
        torch.func.grad(loss)(torch.ones(()))
