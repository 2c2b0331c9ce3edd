"""`Trapezoid` and the default for Bernoulli and one-hot units, against enumeration."""

import itertools
from functools import partial

import numpy as np
import pytest
import torch
import torch.distributions as td
from torch.utils.checkpoint import checkpoint

from tests.statistics import assert_unbiased, z_scores
from torch_cvvb import expectation, kl, wrap
from torch_cvvb.estimators import Covariance, Draws, RegressionCV, Trapezoid, default_estimator

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = {td.Bernoulli: (4,), td.OneHotCategorical: (2, 3)}
families = pytest.mark.parametrize("family", SHAPES)


def build(family, logits):
    return td.Independent(family(logits=logits), 1)


def states(family):
    if family is td.Bernoulli:
        return torch.tensor(list(itertools.product([0.0, 1.0], repeat=4)))
    return torch.eye(3)[torch.tensor(list(itertools.product(range(3), repeat=2)))]


def ridge(family, shape):
    """A sum of `shape` applied to a few projections of the units."""
    weights, offsets = torch.randn(np.prod(SHAPES[family]), 3), torch.randn(3)
    return lambda z: shape(z.flatten(-len(SHAPES[family])) @ weights + offsets).sum(-1)


def truth(family, logits, log_p):
    logits, z = logits.clone().requires_grad_(), states(family)
    log_q = build(family, logits).log_prob(z)
    return torch.autograd.grad((log_q.exp() * (log_q - log_p(z))).sum(), logits)[0]


def estimates(family, logits, log_p, estimator, draws, batch=(20_000,)):
    logits = logits.expand(*batch, *logits.shape).clone().requires_grad_()
    kl(build(family, logits), log_p, estimator, draws).sum().backward()
    return logits.grad


def trapezoid_mean(family, logits, f):
    """The mean of the estimate, by handing the estimator every state in turn."""
    z = states(family).requires_grad_()
    (slopes,) = torch.autograd.grad(f(z).sum(), z)
    each = logits.expand_as(z).clone().requires_grad_()
    q, z = build(family, each), z.detach()
    zeros = Trapezoid()(Draws(q, z[None], f(z)[None], slopes[None]))
    return torch.autograd.grad(zeros, each, q.log_prob(z).exp())[0].sum(0)


@families
@pytest.mark.parametrize(("power", "is_exact"), [(1, True), (2, True), (3, False)])
def test_trapezoid_is_exact_up_to_quadratics(family, power, is_exact):
    logits, f = torch.randn(SHAPES[family], requires_grad=True), ridge(family, lambda x: x**power)
    mean = (build(family, logits).log_prob(states(family)).exp() * f(states(family))).sum()
    error = trapezoid_mean(family, logits.detach(), f) - torch.autograd.grad(mean, logits)[0]
    assert error.abs().max() < 1e-12 if is_exact else error.abs().max() > 0.01


@families
@pytest.mark.parametrize("draws", [1, 3])
def test_trapezoid_in_kl_passes_on_a_quadratic_and_is_rejected_on_a_cubic(family, draws):
    logits = torch.randn(SHAPES[family])
    quadratic, cubic = ridge(family, torch.square), ridge(family, lambda x: x**3)
    samples = estimates(family, logits, quadratic, Trapezoid(), draws)
    assert_unbiased(samples, truth(family, logits, quadratic))
    samples = estimates(family, logits, cubic, Trapezoid(), draws)
    assert z_scores(samples, truth(family, logits, cubic)).max() > 6
    assert not Trapezoid().unbiased


@families
@pytest.mark.parametrize("validate", [False, True])
def test_trapezoid_feels_a_prior_and_trains_it(family, validate):
    logits, prior = torch.randn(SHAPES[family]), torch.randn(SHAPES[family], requires_grad=True)

    def log_p(z):  # OneHotCategorical.log_prob takes an argmax. It is given a slice of the draws.
        halves = zip(prior.chunk(2), z.chunk(2, -prior.dim()), strict=True)
        return sum(family(logits=p, validate_args=validate).log_prob(x).sum(-1) for p, x in halves)

    samples = estimates(family, logits, log_p, Trapezoid(), 1)
    assert_unbiased(samples, truth(family, logits, log_p))
    exact = td.kl_divergence(build(family, logits), build(family, prior))
    assert (prior.grad / len(samples) - torch.autograd.grad(exact, prior)[0]).abs().max() < 0.02


@pytest.mark.parametrize(
    "lookup",
    [
        lambda z: torch.arange(3.0)[z.argmax(-1)],
        lambda z: torch.nn.functional.embedding(z[..., :3].max(-1).indices, torch.eye(3))[..., 0],
        lambda z: torch.where(z[..., 0] > 0.5, 1.0, 2.0),
        lambda z: z.bool()[..., 0].double(),
    ],
)
def test_trapezoid_says_when_part_of_the_cost_is_out_of_its_sight(lookup):
    q = td.OneHotCategorical(logits=torch.zeros(3, requires_grad=True))
    with pytest.warns(UserWarning, match="Autograd cannot follow"):
        expectation(q, lambda z: lookup(z) + z[..., 0], Trapezoid(), 1)


def test_trapezoid_refuses_what_it_cannot_serve():
    logits, other = torch.zeros(3, requires_grad=True), torch.ones((), requires_grad=True)
    for q in (td.Categorical(logits=logits), td.Normal(logits, 1.0), td.Poisson(logits.exp())):
        with pytest.raises(ValueError, match="is for Bernoulli and OneHotCategorical"):
            expectation(q, torch.sin, Trapezoid(), 1)
    for h in (torch.Tensor.detach, np.sin, lambda z: other * z.detach()):
        with pytest.raises(ValueError, match="h has no gradient"):
            expectation(td.Bernoulli(logits=logits), h, Trapezoid(), 1).sum().backward()
    assert logits.grad is None
    with pytest.raises(ValueError, match="needs cost_gradient"):
        Trapezoid()(Draws(td.Bernoulli(logits=logits), torch.ones(1, 3), torch.ones(1, 3)))
    with pytest.warns(UserWarning, match="infinite or NaN"):
        expectation(td.Bernoulli(logits=logits), torch.sqrt, Trapezoid(), 20).sum().backward()


COSTS = {
    "smooth": torch.tanh,
    "cubic": lambda x: x**3,
    "wild": lambda x: (200 * x).sin(),
    "half hidden": lambda x: x.square() + 3 * x.detach().sin(),
    "no slope": lambda x: (x > 0).double(),
    "NaN slope": lambda x: torch.where(x > 0, x.sqrt(), x),
}


@families
@pytest.mark.parametrize("draws", [2, 3])
@pytest.mark.parametrize("cost", COSTS)
def test_the_default_is_unbiased_and_never_much_worse_than_covariance(family, draws, cost):
    logits, log_p = torch.randn(SHAPES[family]), ridge(family, COSTS[cost])
    ours = estimates(family, logits, log_p, None, draws)
    plain = estimates(family, logits, log_p, Covariance(), draws)
    assert_unbiased(ours, truth(family, logits, log_p))
    assert ours.var(0).sum() < (0.5 if cost == "smooth" else 1.5) * plain.var(0).sum()


def test_the_first_entries_are_unbiased_too_even_inside_another_kl():
    """They learn from the fewest others, so any dependence on their own draws would show."""
    lower, link = torch.tensor([0.5, -1.0]), torch.tensor([[2.0, -1.0], [1.0, 3.0]])
    pairs = torch.tensor(list(itertools.product([0.0, 1.0], repeat=2)))

    def joint(z, top):
        return -((z @ link + top).sum(-1) - 3).square() * (1 + top[..., 0] * z[..., 1])

    def log_p(z):
        return -kl(build(td.Bernoulli, z @ link - 1), partial(joint, z), num_samples=2)

    logits = lower.clone().requires_grad_()
    log_q = build(td.Bernoulli, logits).log_prob(pairs)
    log_q = log_q + build(td.Bernoulli, pairs @ link - 1).log_prob(pairs[:, None])
    exact = (log_q.exp() * (log_q - joint(pairs, pairs[:, None]))).sum()
    samples = [estimates(td.Bernoulli, lower, log_p, None, 2, (8,)).mean(0) for _ in range(700)]
    assert_unbiased(torch.stack(samples), torch.autograd.grad(exact, logits)[0])


def test_an_entry_learns_nothing_from_itself_or_from_later_ones():
    weights = torch.randn(5, 3)

    def gradient(scales):
        torch.manual_seed(1)
        logits = torch.randn(2, 12, 5, requires_grad=True)
        h = lambda z: (z @ weights).tanh().sum(-1) * scales  # noqa: E731
        expectation(build(td.Bernoulli, logits), h, num_samples=2).sum().backward()
        return logits.grad

    scales = torch.ones(2, 12)
    before, scales[0, 6] = gradient(scales), 30.0
    changed = (gradient(scales) != before).any(-1)
    assert not changed[:, :6].any() and not changed[1, 6] and changed[:, 7:].any()


def test_one_steep_entry_does_not_blow_up_the_default():
    """A noisy-or has a slope of 1 / leak where all the causes are off."""
    leaks = torch.full((64,), 0.3).index_fill(0, torch.tensor(40), 1e-9)
    variances = []
    for estimator in (None, Covariance()):
        log_p = lambda z: (leaks + 0.3 * z.sum(-1)).log()  # noqa: E731
        logits = -torch.ones(3)
        samples = estimates(td.Bernoulli, logits, log_p, estimator, 2, (200, 64))
        variances.append(samples.var(0).sum())
    assert variances[0] < 1.5 * variances[1]


def test_a_gentle_entry_does_not_borrow_the_noise_of_steep_ones():
    scales, cost = torch.full((16,), 1000.0).index_fill(0, torch.tensor(15), 1.0), torch.randn(4, 3)
    log_p = lambda z: -(z @ cost).square().sum(-1) * scales  # noqa: E731
    ours, plain = (
        estimates(td.Bernoulli, torch.zeros(4), log_p, estimator, 2, (2000, 16))[:, -1].var(0).sum()
        for estimator in (None, Covariance())
    )
    assert ours < plain


def test_trapezoid_learns_the_curvature_from_the_other_entries():
    logits = torch.zeros(64, requires_grad=True)
    loss = kl(td.Bernoulli(logits=logits), lambda z: -8 * (z - 0.5).square(), Trapezoid(), 1)
    (loss * torch.rand(64)).sum().backward()
    assert logits.grad.abs().max() < 1e-12  # Each would be ±2 times its weight.


def overwritten(z):
    return z.exp().mul_(2).sum(-1)


@pytest.mark.parametrize(
    "h",
    [
        lambda z: np.sin(z.numpy()).sum(-1),
        lambda z: np.asarray(2 * z).sum(-1),
        lambda z: torch.igamma(z + 1, torch.ones(())).sum(-1),
        overwritten,
    ],
)
def test_the_default_takes_a_function_that_cannot_be_differentiated(h):
    gradients = []
    for estimator in (None, None, Covariance()):
        torch.manual_seed(0)
        logits = torch.zeros(10, 4, requires_grad=True)
        expectation(build(td.Bernoulli, logits), h, estimator, 2).sum().backward()
        gradients.append(logits.grad)
    assert gradients[0].any()
    torch.testing.assert_close(gradients[:2], gradients[1:])


@families
@pytest.mark.parametrize("estimator", [None, Trapezoid()])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_a_decoder_is_called_once_on_discrete_draws(family, estimator, dtype):
    decoder, seen = torch.nn.Linear(SHAPES[family][-1], 5, dtype=dtype), []
    logits = torch.randn(16, *SHAPES[family], dtype=dtype, requires_grad=True)
    q = td.Independent(family(logits=logits, validate_args=False), 1)

    def log_p(z):
        seen.append(z.detach().clone())
        return checkpoint(decoder, z.mul_(2), use_reentrant=False).tanh().flatten(2).sum(-1)

    loss, weights = kl(q, log_p, estimator, 2), torch.arange(16) % 3
    (loss * weights).sum().backward()
    (z,) = seen
    assert loss.dtype == z.dtype == dtype and type(loss) is torch.Tensor and (z * z == z).all()
    expected = (q.log_prob(z) - log_p(z.clone())).mean(0)
    tolerance = {"atol": 0.1, "rtol": 0.05} if dtype is torch.bfloat16 else {}
    torch.testing.assert_close(loss, expected, **tolerance)
    (of_decoder,) = torch.autograd.grad((expected * weights).sum(), decoder.weight)
    torch.testing.assert_close(decoder.weight.grad, of_decoder, **tolerance)
    assert not logits.grad[weights == 0].any() and logits.grad[weights > 0].any()


@pytest.mark.parametrize("estimator", [None, Trapezoid()])
def test_impossible_states_are_never_drawn(estimator):
    logits = torch.tensor([-torch.inf, 0.0, 1.0, -torch.inf]).repeat(4000, 1).requires_grad_()
    prior = td.OneHotCategorical(logits=torch.tensor([-torch.inf, 1.0, 0.0, -torch.inf]))
    loss = kl(wrap(td.OneHotCategorical(logits=logits)), prior.log_prob, estimator, 2)
    loss.sum().backward()
    slope = 2 * torch.e / (1 + torch.e) ** 2
    assert_unbiased(logits.grad, [0, -slope, slope, 0], atol=1e-6)


@pytest.mark.parametrize("estimator", [None, Trapezoid()])
def test_bad_costs_and_second_derivatives_are_refused(estimator):
    logits = torch.zeros(9, requires_grad=True)
    with pytest.raises(ValueError, match="h is infinite or NaN"):
        expectation(td.Bernoulli(logits=logits), torch.log, estimator, 3)
    loss = expectation(td.Bernoulli(logits=logits), torch.exp, estimator, 3).sum()
    (gradient,) = torch.autograd.grad(loss, logits, create_graph=True)
    with pytest.raises(RuntimeError, match="first derivatives only"):
        gradient.sum().backward()


def test_which_units_get_the_tangents():
    def name(shape, draws):
        return type(default_estimator(build(td.Bernoulli, torch.zeros(shape)), draws)).__name__

    assert name((64, 50), 2) == name((3, 8, 50), 50) == "TangentCV"
    assert name((50,), 2) == name((7, 50), 2) == "Covariance"
    assert (name((64, 50), 1), name((64, 5), 9)) == ("Simple", RegressionCV.__name__)
