"""The estimators under `torch.func`, checkpointing, second derivatives and forward mode."""

import io
import warnings

import pytest
import torch
import torch.distributions as td
from torch.autograd import forward_ad
from torch.func import grad, jacrev, vmap
from torch.utils.checkpoint import checkpoint

from tests.statistics import assert_unbiased
from torch_cvvb import estimators as est
from torch_cvvb import expectation, importance_weighted, kl

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture(autouse=True)
def torchs_own_warnings(no_unexpected_warnings):
    warnings.filterwarnings("ignore", "There is a performance drop|`torch.jit.script`")


# Each is built from a tensor of shape (8, 3).
FAMILIES = {
    "Normal": lambda t: td.Independent(td.Normal(t, (t / 4).exp()), 1),
    "Beta": lambda t: td.Independent(td.Beta(t.exp() + 1, 2.0), 1),
    "Uniform": lambda t: td.Independent(td.Uniform(t, t + 1), 1),
    "Bernoulli": lambda t: td.Independent(td.Bernoulli(logits=t), 1),
    "OneHot": lambda t: td.OneHotCategorical(logits=t),
}
KINDS = {
    "default": lambda: None,
    "running": lambda: est.RegressionCV(holdout="running"),
    "pathwise regression": lambda: est.RegressionCV(pathwise=True),
}
CONTINUOUS = [
    "default",
    "Pathwise",
    "RegressionCV",
    "running",
    "pathwise regression",
    "QuadraticCV",
]
DISCRETE = ["default", "Trapezoid", "DisARM", "Rebar", "GumbelSoftmax", "QuadraticCV"]
CASES = [
    *(("Normal", name) for name in [*CONTINUOUS, "Covariance", "IdealCV", "DeltaCV", "bound"]),
    *(("Uniform", name) for name in ["default", "bound"]),
    *((family, name) for family in ["Bernoulli", "OneHot"] for name in [*DISCRETE, "bound"]),
    ("Bernoulli", "bound by Trapezoid"),
]
cases = pytest.mark.parametrize(("family", "name"), CASES)


def objective(family, name):
    """A loss of q's tensor and of a parameter inside log p, and its estimator."""
    last = name.split()[-1]
    estimator = None if last == "bound" else (KINDS.get(name) or getattr(est, last))()

    def loss(t, w):
        q, log_p = FAMILIES[family](t), lambda x: -(x @ w - 1).square() + x[..., 0].sin()
        if name.startswith("bound"):
            return importance_weighted(q, log_p, 4, estimator).sum()
        return kl(q, log_p, estimator, 4).sum()

    return loss, estimator


def inputs():
    generator = torch.Generator().manual_seed(1)
    return torch.randn(8, 3, generator=generator), torch.randn(3, generator=generator)


def by_autograd(loss, t, w):
    t, w = t.clone().requires_grad_(), w.clone().requires_grad_()
    loss(t, w).backward()
    return t.grad, w.grad


def mapped(loss, t, w):
    both = vmap(grad(loss, (0, 1)), (0, None), randomness="same")(torch.stack([t, t + 1]), w)
    return both[0][0], both[1][0]


def mapped_forward(loss, t, w):
    each = vmap(loss, (0, None), randomness="same")
    return by_autograd(lambda t, w: each(torch.stack([t, t + 1]), w)[0], t, w)


WAYS = [
    lambda loss, t, w: grad(loss, (0, 1))(t, w),
    lambda loss, t, w: jacrev(loss, (0, 1))(t, w),
    lambda loss, t, w: by_autograd(lambda *x: checkpoint(loss, *x, use_reentrant=False), t, w),
    mapped,
    mapped_forward,
]


@cases
def test_every_way_gives_autograds_gradient_and_state(family, name):
    def three_calls(way):
        loss, estimator = objective(family, name)
        torch.manual_seed(0)
        gradients = [way(loss, *inputs()) for _ in range(3)]
        state = {} if estimator is None else estimator.state_dict()
        torch.save(state, io.BytesIO())
        return gradients, state

    expected = three_calls(by_autograd)
    for way in WAYS:
        torch.testing.assert_close(three_calls(way), expected, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "name"),
    [("Normal", "Pathwise"), ("Beta", "Pathwise"), ("Bernoulli", "DisARM"), ("OneHot", "default")],
)
def test_mapped_calls_draw_independently(family, name):
    (loss, _), (t, w) = objective(family, name), inputs()
    found = vmap(grad(loss), (0, None), randomness="different")(t.expand(1000, 8, 3), w)
    plain, _ = by_autograd(loss, t.repeat(1000, 1), w)
    assert_unbiased(found - plain.view(1000, 8, 3), 0.0)
    assert 0.5 < found.var(0).sum() / plain.view(1000, 8, 3).var(0).sum() < 2.5


@cases
def test_derivatives_that_are_not_known_raise(family, name):
    (loss, _), (t, w) = objective(family, name), inputs()
    with pytest.raises(NotImplementedError, match="reverse mode only"):
        torch.func.jvp(loss, (t, w), (t, w))
    with pytest.raises(NotImplementedError, match="reverse mode only"), forward_ad.dual_level():
        torch.no_grad()(loss)(forward_ad.make_dual(t, t), w)
    if family == "Uniform" and name == "bound":
        return  # It is plain autograd, and right at every order.
    with pytest.raises(RuntimeError, match="first derivatives only"):
        grad(lambda t: grad(loss, 1)(t, w).sum())(t)
    t.requires_grad_(), w.requires_grad_()
    for first, second in [(t, t), (w, t)]:
        (slope,) = torch.autograd.grad(loss(t, w), first, create_graph=True)
        with pytest.raises(RuntimeError, match="first derivatives only"):
            torch.autograd.grad(slope.sum(), second, allow_unused=True)


@pytest.mark.parametrize(("family", "name"), [("Normal", "Pathwise"), ("Bernoulli", "default")])
def test_the_other_mixed_derivative_raises_too(family, name):
    (loss, _), (t, w) = objective(family, name), [x.requires_grad_() for x in inputs()]
    (slope,) = torch.autograd.grad(loss(t, w), t, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        torch.autograd.grad(slope.sum(), w, allow_unused=True)


def test_a_poor_default_is_named_once_with_its_cure():
    loc = torch.zeros(200, requires_grad=True)
    for q, draws, cure in [
        (td.Normal(loc, 1.0), 1, "Pathwise"),
        (td.Independent(td.Normal(loc, 1.0), 1), 4, "Pathwise"),
        (td.Bernoulli(logits=loc), 1, "two draws"),
    ]:
        with warnings.catch_warnings(record=True) as found:
            warnings.simplefilter("always")
            for _ in range(3):
                expectation(q, q.log_prob, num_samples=draws)
        (notice,) = found
        assert cure in str(notice.message) and notice.filename == __file__
    expectation(td.Normal(loc, 1.0), torch.sin, est.Simple(), 1)
    expectation(td.Normal(loc, 1.0), torch.sin, num_samples=4)
