"""The importance-weighted bound and its gradient, against enumeration and quadrature."""

import math

import numpy as np
import pytest
import torch
import torch.distributions as td

from tests.estimators.test_discrete import COSTS, SHAPES, build, ridge, states
from tests.statistics import assert_unbiased, z_scores
from torch_cvvb.estimators import importance_weighted

pytestmark = pytest.mark.usefixtures("float64")

REPEATS = 40_000


def without_rsample(q):
    q.has_rsample = False
    return q


def flow(t):
    return td.TransformedDistribution(
        td.Normal(torch.zeros_like(t[..., 0]), 1.0), td.AffineTransform(t[..., 0], t[..., 1].exp())
    )


# Each q is built from two numbers, and comes with a grid and the volume of a cell.
LINE = torch.linspace(-9, 9, 121), 0.15
POSITIVE = (LINE[0] - 4).exp(), 0.15 * (LINE[0] - 4).exp()
FAMILIES = {
    "Normal": (lambda t: td.Normal(t[..., 0], t[..., 1].exp()), *LINE),
    "Normal, by score": (lambda t: without_rsample(td.Normal(t[..., 0], t[..., 1].exp())), *LINE),
    "flow": (flow, *LINE),
    "Gamma": (lambda t: td.Gamma(2 + t[..., 0], t[..., 1].exp()), *POSITIVE),
    "Poisson": (lambda t: td.Poisson(t.sum(-1).exp()), torch.arange(25.0), 1.0),
    "Categorical": (
        lambda t: td.Categorical(logits=torch.nn.functional.pad(t, (1, 0))),
        torch.arange(3),
        1.0,
    ),
}


def log_density(x, shift):
    return -2 * (1 + (x - shift).square()).log() - 40


def exact_loss(log_q, log_p, log_volume, draws):
    """Sums over every combination of grid points."""
    log_w, log_mass = log_p - log_q, log_q + log_volume
    total, mass = log_w, log_mass
    for _ in range(draws - 1):
        total, mass = total[..., None].logaddexp(log_w), mass[..., None] + log_mass
    return -(mass.exp() * (total - math.log(draws))).sum()


def repeated(build, draws, start=(0.3, -0.2, 1.0)):
    """The loss, and its gradient in q's two numbers and in the shift of p."""
    t = torch.tensor(start).repeat(REPEATS, 1).requires_grad_()
    loss = importance_weighted(build(t[:, :2]), lambda x: log_density(x, t[:, 2]), draws)
    return loss.detach(), torch.autograd.grad(loss.sum(), t)[0]


def truth(name, draws):
    build, x, volume = FAMILIES[name]
    t = torch.tensor([0.3, -0.2, 1.0], requires_grad=True)
    log_volume = torch.as_tensor(volume).log()
    loss = exact_loss(build(t[:2]).log_prob(x), log_density(x, t[2]), log_volume, draws)
    return loss, torch.autograd.grad(loss, t)[0]


@pytest.mark.parametrize("draws", [1, 2, 3])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_value_and_the_gradient_are_unbiased(name, draws):
    for samples, exact in zip(repeated(FAMILIES[name][0], draws), truth(name, draws), strict=True):
        assert_unbiased(samples, exact)


@pytest.mark.parametrize("name", ["Normal", "Categorical"])
def test_the_gradient_of_another_bound_would_be_rejected(name):
    assert z_scores(repeated(FAMILIES[name][0], 3)[1], truth(name, 2)[1])[:2].max() > 10


def test_a_support_that_moves():
    t = torch.tensor([0.3, -0.2, 1.0], requires_grad=True)
    x = t[0] + t[1].exp() * torch.linspace(0.5, 299.5, 300) / 300
    exact = exact_loss(-t[1].expand(300), log_density(x, t[2]), t[1] - math.log(300), 2)
    _, samples = repeated(lambda t: td.Uniform(t[:, 0], t[:, 0] + t[:, 1].exp()), 2)
    assert_unbiased(samples, torch.autograd.grad(exact, t)[0], atol=1e-5)


@pytest.mark.parametrize("family", [td.Bernoulli, td.OneHotCategorical, td.Dirichlet])
def test_there_is_no_noise_when_q_is_the_posterior(family):
    t = (torch.rand(4, 2, 3) / 2 + 0.25).requires_grad_()
    q, p = (td.Independent(family(value), 1) for value in (t, t.detach()))
    loss = importance_weighted(q, lambda x: p.log_prob(x) - 7, 5)
    torch.testing.assert_close(loss, torch.full(q.batch_shape, 7.0))
    assert torch.autograd.grad(loss.sum(), t)[0].abs().max() < 1e-12


@pytest.mark.parametrize("name", ["Normal", "Normal, by score", "Categorical"])
def test_the_variance_falls_with_the_cube_of_the_draws(name):
    """That of the plain reparameterised or score gradient falls only with their number."""
    variances = []
    for draws in (16, 64):
        t = torch.zeros(4000, 2, requires_grad=True)
        log_p = td.Normal(0.3, 0.8).log_prob
        importance_weighted(FAMILIES[name][0](t), log_p, draws).sum().backward()
        variances.append(t.grad.var(0).sum())
    assert variances[0] > 40 * variances[1]


def test_weights_far_apart_in_float32():
    logits = torch.zeros(2000, dtype=torch.float32, requires_grad=True)
    loss = importance_weighted(td.Bernoulli(logits=logits), lambda z: 1e4 * z, 2)
    loss.sum().backward()
    assert loss.dtype == torch.float32
    assert_unbiased(logits.grad, -1e4 / 4, atol=1)  # Of 1e4 (1 - (1 - p)²), to within a nat.


def test_a_density_in_numpy_gets_the_score_and_a_warning():
    t = torch.tensor([0.3, -0.2]).repeat(REPEATS, 1).requires_grad_()
    with pytest.warns(UserWarning, match="uses the score"):
        log_p = lambda x: -2 * np.log1p((x.numpy() - 1) ** 2)  # noqa: E731
        importance_weighted(FAMILIES["Normal"][0](t), log_p, 2).sum().backward()
    assert_unbiased(t.grad, truth("Normal", 2)[1][:2])


@pytest.mark.parametrize("name", ["Normal", "Poisson"])
def test_bad_input_is_named(name):
    q = FAMILIES[name][0](torch.zeros(2, requires_grad=True))
    with pytest.raises(ValueError, match="num_samples must be a positive integer"):
        importance_weighted(q, torch.sin, 0)
    with pytest.raises(ValueError, match="one value for each draw"):
        importance_weighted(q, torch.sum)
    with pytest.raises(ValueError, match="log_p is infinite or NaN"):
        importance_weighted(q, lambda x: x - torch.inf)
    with torch.no_grad():
        assert importance_weighted(q, lambda x: x - torch.inf) == torch.inf


def unit_problem(family, cost):
    """Logits, a log density, and the true gradient of the bound with three draws."""
    logits, log_p = torch.randn(SHAPES[family], requires_grad=True), ridge(family, cost)
    log_q = build(family, logits).log_prob(states(family))
    exact = exact_loss(log_q, log_p(states(family)), 0.0, 3)
    return logits.detach(), log_p, torch.autograd.grad(exact, logits)[0]


def unit_gradients(family, logits, log_p, batch):
    each = logits.expand(*batch, *logits.shape).clone().requires_grad_()
    importance_weighted(build(family, each), log_p, 3).sum().backward()
    return each.grad.flatten(0, len(batch) - 1)


@pytest.mark.parametrize("family", SHAPES)
@pytest.mark.parametrize("cost", [*COSTS, "linear", "steep"])
def test_the_control_variate_of_discrete_units(family, cost):
    shape = COSTS.get(cost, lambda x: x * (200 if cost == "steep" else 1))
    logits, log_p, exact = unit_problem(family, shape)
    ours = unit_gradients(family, logits, log_p, (20_000,))
    plain = unit_gradients(family, logits, log_p, (20_000, 1))  # Too few entries in a row.
    assert_unbiased(ours, exact)
    assert ours.var(0).sum() < (0.75 if cost in ("linear", "smooth") else 1.1) * plain.var(0).sum()


def test_the_control_variate_is_unbiased_in_a_small_batch():
    logits, log_p, exact = unit_problem(td.Bernoulli, lambda x: -x.square())
    means = [unit_gradients(td.Bernoulli, logits, log_p, (8,)).mean(0) for _ in range(500)]
    assert_unbiased(torch.stack(means), exact)
