"""Each chart's Fisher matrix against the Hessian of the KL divergence, and pullbacks of them."""

import pytest
import torch
from torch import distributions as dist
from torch.autograd.functional import hessian, jacobian
from torch.nn.functional import softplus

from torch_cvvb.natgrad import charts
from torch_cvvb.natgrad.covariance_factors import Diagonal, GaussianChart, LowRank, Triangular
from torch_cvvb.natgrad.pullback import Atlas, Pullback

pytestmark = pytest.mark.usefixtures("float64")
close = torch.testing.assert_close


def tril_of(x, relative):
    """From the coordinates of a `Triangular` of size 3."""
    below = torch.zeros(3, 3).index_put(tuple(torch.tril_indices(3, 3, -1)), x[3:])
    return x[:3].exp().diag() + (below * x[:3, None].exp() if relative else below)


def full_rank(relative):
    return (
        9,
        lambda x: dist.MultivariateNormal(x[:3], scale_tril=tril_of(x[3:], relative)),
        lambda q: GaussianChart(q.loc, Triangular.of(q.scale_tril, relative)),
    )


# The number of coordinates, the distribution that they stand for, and its chart.
CHARTS = {
    "gamma": (2, lambda x: dist.Gamma(*x.exp()), charts.GammaChart),
    "dirichlet": (
        3,
        lambda x: dist.Dirichlet(x.exp()),
        lambda q: charts.DirichletChart(q.concentration),
    ),
    "bernoulli": (1, lambda x: dist.Bernoulli(logits=x[0]), charts.BernoulliChart),
    "categorical": (4, lambda x: dist.Categorical(logits=x), charts.CategoricalChart),
    "normal": (
        2,
        lambda x: dist.Normal(x[0], x[1].exp()),
        lambda q: GaussianChart(q.loc[None], Diagonal.of(q.scale)),
    ),
    "triangular": full_rank(False),
    "relative triangular": full_rank(True),
}


def fisher(make, x):
    return hessian(lambda y: dist.kl_divergence(make(x), make(y)).sum(), x)


def dense(function, size):
    return torch.stack([function(row) for row in torch.eye(size)], 1)


@pytest.mark.parametrize("name", CHARTS)
def test_a_chart_multiplies_and_solves_by_the_fisher_matrix(name):
    size, make, chart_of = CHARTS[name]
    x = torch.randn(size)
    chart, truth = chart_of(make(x)), fisher(make, x)
    close(dense(chart.times, size), truth, atol=1e-5, rtol=1e-5)
    gradient = truth @ torch.randn(size)
    close(truth @ chart.solve(gradient), gradient, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", CHARTS)
def test_a_retraction_is_the_tangent_to_first_order_and_keeps_a_huge_one_in_the_family(name):
    size, make, chart_of = CHARTS[name]
    x, tangent = torch.randn(2, size)
    chart = chart_of(make(x))
    miss = chart.retract(1e-6 * tangent) * 1e6 - tangent
    assert miss @ fisher(make, x) @ miss < 1e-8
    assert dist.kl_divergence(make(x + chart.retract(1e3 * tangent)), make(x)).isfinite().all()


def test_any_other_family_has_its_fisher_matrix():
    chart = charts.FamilyChart(dist.Poisson(torch.tensor(3.0)))
    close(chart.coordinates, torch.tensor([3.0]).log())
    close(chart.times(torch.ones(1)), torch.tensor([3.0]))
    close(chart.solve(torch.ones(1)), torch.tensor([1 / 3]))


def low_rank_covariance(x, relative):
    scale, factor = x[:4].exp(), x[4:].view(4, 2)
    factor = factor * scale[:, None] if relative else factor
    return factor, scale.square()


@pytest.mark.parametrize("relative", [False, True])
@pytest.mark.parametrize("kind", ["triangular", "low rank"])
def test_a_covariance_factor_against_its_dense_matrix(kind, relative):
    def covariance(x):
        if kind == "triangular":
            return tril_of(x, relative) @ tril_of(x, relative).mT
        factor, variance = low_rank_covariance(x, relative)
        return factor @ factor.mT + variance.diag()

    if kind == "triangular":
        x = torch.randn(6)
        factor = Triangular.of(tril_of(x, relative), relative)
    else:
        x = torch.randn(12)
        factor = LowRank.of(*low_rank_covariance(x, relative), relative)
    eye, truth = torch.eye(factor.size), covariance(x)
    root = factor.unwhiten(eye).mT
    close(factor.coordinates, x)
    close(root @ root.mT, truth)
    close(factor.whiten(eye), root)
    close(factor.precision_times(eye), truth.inverse())
    close(factor.log_det(), truth.logdet() / 2)
    close(factor.solve(factor.times(x)), x)

    curvature = torch.cov(torch.randn(factor.size, 9))
    expected = jacobian(
        lambda y: ((curvature @ covariance(y)).trace() - covariance(y).logdet()) / 2, x
    )
    close(factor.gradient(root.mT @ curvature @ root - eye, eye), expected)


MAPS = {
    "one to one": (4, True, lambda p: softplus(p).view(2, 2)),
    "mixed": (4, True, lambda p: softplus(p + p.roll(1) / 2).view(2, 2)),
    "tied": (3, False, lambda p: torch.stack([p[:2], p[2].expand(2)]).exp()),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_pullback_solves_the_dense_system(name):
    size, onto, arguments = MAPS[name]
    leaf, weight = torch.randn(size, requires_grad=True), 3.0
    atlas = Atlas([charts.GammaChart(dist.Gamma(*arguments(leaf)))], [weight])
    pullback, gradient = Pullback(atlas, [leaf], onto), torch.randn(size)
    point = leaf.detach()
    forward = jacobian(lambda p: arguments(p).mT.log().flatten(), point)
    metric = weight * fisher(lambda p: dist.Gamma(*arguments(p)), point)
    step = torch.linalg.solve(metric, gradient)
    close(pullback.push(gradient), forward @ gradient)
    close(pullback.natural(gradient), forward @ step, atol=1e-3, rtol=1e-3)
    close(pullback.step_for(forward @ step), step, atol=1e-3, rtol=1e-3)
    close(atlas.block_lengths(forward @ step).sum(), step @ metric @ step / 2 / weight)
    assert Pullback(atlas, [leaf], onto=True).reaches() == (onto, name == "one to one")
