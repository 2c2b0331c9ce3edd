"""The regressed and the probed curvature, and L-BFGS, on quadratics with dense Hessians."""

import math

import pytest
import torch

from torch_cvvb.natgrad.covariance_factors import Diagonal, GaussianChart
from torch_cvvb.natgrad.curvature import Curvature, Gaussians, MeansChart, safe_mean
from torch_cvvb.natgrad.lbfgs import inverse_times, minimize, without_outliers
from torch_cvvb.natgrad.probed_curvature import PointsChart, ProbedCurvature

pytestmark = pytest.mark.usefixtures("float64")
close = torch.testing.assert_close


def with_eigenvalues(values):
    vectors = torch.linalg.qr(torch.randn(len(values), len(values))).Q
    return vectors * values @ vectors.mT, vectors * values.abs() @ vectors.mT


def gaussians(*sizes, dense):
    members = [GaussianChart(torch.randn(n, 1), Diagonal.of(0.5 + torch.rand(n))) for n in sizes]
    return Gaussians(members, dense)


@pytest.mark.parametrize("least", [0.01, -2.0])
def test_the_metric_is_the_hessian_and_at_a_saddle_its_absolute_value(least):
    hessian, absolute = with_eigenvalues(torch.tensor([least, 1.0, 5.0, 300.0]))
    q = gaussians(4, dense=1)
    design = q.design(16)
    learned, (pull,) = Curvature().search(q, design, q.draws(design.noise) @ hessian)
    close(learned.hessian, hessian)
    chart, x = MeansChart(q, learned), torch.randn(4)
    close(chart.solve(chart.times(x)), x)
    if least > 0:
        close(chart.times(x), hessian @ x)
        close(pull[:, 0], q.scale.square() * hessian.diagonal() - 1)
    else:  # |H| in the coordinates that whiten the draws, whose determinant is the same in any
        close(torch.stack([chart.times(row) for row in torch.eye(4)]).det(), absolute.det())
        assert x @ chart.times(x) > 0


def test_the_gradient_in_the_scales_is_unbiased_when_few_coordinates_are_linked():
    hessian, _ = with_eigenvalues(torch.linspace(0.5, 4.0, 7))
    q, state, pulls = gaussians(2, 5, dense=1), Curvature(), []
    for _ in range(400):
        design = q.design(8)
        state, found = state.refine(q, design, q.draws(design.noise) @ hessian)
        pulls.append(torch.cat(found)[:, 0])
    errors = torch.stack(pulls) - (q.scale.square() * hessian.diagonal() - 1)
    assert (errors.mean(0).abs() <= 4 * errors.std(0) / 20 + 1e-9).all()


def test_a_rare_curvature_counts_by_its_mean_unless_a_step_would_overshoot_it():
    moments = torch.tensor([[20.0], [4000.0]])  # 200, in one batch of ten
    assert [safe_mean(moments, rate).item() for rate in (1.0, 0.01)] == [200.0, 20.0]


@pytest.mark.parametrize("linked", [False, True])
def test_probes_find_a_diagonal_hessian_and_if_linked_any(linked):
    values = torch.tensor([0.5, 7.0, 2000.0])
    hessian = with_eigenvalues(values)[0] if linked else values.diag()
    point = torch.full((3,), 10.0)
    known = ProbedCurvature().probed(lambda x: hessian @ x, point, 1e-16, 5, linked=linked)
    gradient = hessian @ torch.randn(3)
    chart = PointsChart(point, gradient, known, rate=1.0)
    step = chart.solve(gradient.view(chart.coordinates.shape)).flatten()
    close(step, torch.linalg.solve(hessian, gradient))


def test_the_compact_form_is_the_dense_bfgs_update():
    hessian, _ = with_eigenvalues(torch.logspace(-1, 2, 6))
    steps, gradient, first = torch.randn(2, 4, 6), torch.randn(2, 6), torch.rand(6)
    steps[1, 2] = 0  # a pair that is skipped
    found = inverse_times(steps, steps @ hessian, gradient, first.mul)
    for own, g, result in zip(steps, gradient, found, strict=True):
        inverse = first.diag()
        for s in own[own.any(1)]:
            y = hessian @ s
            left = torch.eye(6) - s.outer(y) / (s @ y)
            inverse = left @ inverse @ left.mT + s.outer(s) / (s @ y)
        close(result, inverse @ g)


@pytest.mark.parametrize("seed", range(3))
def test_it_minimises_an_ill_conditioned_quadratic_and_reports_the_gain(seed):
    torch.manual_seed(seed)
    hessian, _ = with_eigenvalues(torch.logspace(-2, 3, 12))
    start = 100 * torch.randn(12)

    def function(x):
        return float(x @ hessian @ x / 2), hessian @ x

    found = minimize(function, start, function(start), torch.clone, torch.ones(12), iterations=150)
    assert found.finished and function(found.point)[0] < 1e-4
    assert found.gain == pytest.approx(function(start)[0])
    assert not minimize(
        function, start, function(start), torch.clone, torch.ones(12), iterations=3
    ).finished


def test_it_keeps_to_the_domain_and_leaves_what_the_preconditioner_zeroes():
    def function(x):
        return float((50 * x - x.log()).sum()) if (x > 0).all() else math.inf, 50 - 1 / x

    start, mask = torch.full((2,), 3.0), torch.tensor([1.0, 0.0])
    found = minimize(function, start, function(start), mask.mul, torch.ones(2), tolerance=1e-10)
    close(found.point, torch.tensor([0.02, 3.0]), atol=1e-5, rtol=0)


def test_an_outlier_is_cut_short_but_a_long_way_for_all_is_not():
    step = torch.tensor([0.1, -0.1, 0.1, -500.0])
    close(without_outliers(step, torch.full((4,), 2.0)), torch.tensor([0.1, -0.1, 0.1, -2.0]))
    close(without_outliers(step + 900, torch.ones(4)), step + 900)
