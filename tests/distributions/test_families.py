import math

import pytest
import torch
import torch.distributions as td
from torch.testing import assert_close

from tests.cases import CASES, EXPONENTIAL
from tests.statistics import assert_unbiased
from tests.truth import integrate
from torch_cvvb import wrap

pytestmark = pytest.mark.filterwarnings("ignore:Singular sample")  # torch says so of every draw.


def outer(score):
    return score.unsqueeze(-1) * score.unsqueeze(-2)


@pytest.mark.parametrize("name", CASES)
def test_score_is_the_gradient_of_log_prob(name):
    parameters = CASES[name].parameters(2)
    q = wrap(CASES[name].build(parameters))
    x, family = q.sample(), q.family()
    (expected,) = torch.autograd.grad(q.log_prob(x).sum(), parameters, retain_graph=True)
    for handle, score in [
        (q.coordinates, q.score(x)),
        (family.whitened_coordinates(), family.whitened_score(q.to_base(x))),
    ]:
        (actual,) = torch.autograd.grad(handle, parameters, score, retain_graph=True)
        assert_close(actual, expected)


@pytest.mark.parametrize("name", [name for name in CASES if name != "Wishart"])
def test_fisher_is_the_second_moment_of_the_score(name):
    plain = CASES[name].q()
    q = wrap(plain)
    tolerance = 2e-3 if "Laplace" in name else 1e-5  # The grid does not know about the kink.
    expected = integrate(plain, lambda x: outer(q.score(x)))
    assert_close(q.fisher(), expected, rtol=tolerance, atol=tolerance)
    factor = q.family().factor()
    assert_close(factor @ factor.mT, q.fisher())


def test_wishart_fisher_is_the_second_moment_of_the_score():
    q = wrap(CASES["Wishart"].q())
    assert_unbiased(outer(q.score(q.sample((20_000,)))), q.fisher())


@pytest.mark.parametrize(
    ("q", "diagonal"),
    [
        (lambda loc, scale: td.Laplace(loc, scale), (1.0, 1.0)),
        (lambda loc, scale: td.Cauchy(loc, scale), (0.5, 0.5)),
        (lambda loc, scale: td.Gumbel(loc, scale), (1.0, math.pi**2 / 6 + 0.42278433509846713**2)),
    ],
)
def test_quadrature_matches_closed_forms_at_every_scale(q, diagonal, float64):
    scale = torch.tensor([1e-8, 1e-2, 1.0, 1e8])
    fisher = wrap(q(1000 * scale, scale)).fisher() * scale[:, None, None] ** 2
    expected = torch.tensor(diagonal).expand(4, 2)
    assert_close(fisher.diagonal(dim1=-2, dim2=-1), expected, rtol=1e-8, atol=0)


@pytest.mark.parametrize("df", [0.7, 3.0, 100.0])
def test_quadrature_reaches_heavy_tails(df, float64):
    fisher = wrap(td.StudentT(df, 0.0, 1.0)).fisher()
    assert_close(fisher.diagonal()[1:], torch.tensor([df + 1, 2 * df]) / (df + 3))


def test_quadrature_over_many_distinct_members(float64):
    scale = torch.rand(300, 2) + 0.5
    family = wrap(td.Laplace(0.0, scale)).family()
    assert_close(family.fisher(), torch.eye(2) / scale[..., None, None] ** 2)
    x = family.distribution.sample((3,))
    velocity = torch.stack([torch.ones_like(x), x / scale], -1)
    assert_close(family.path_gradient(x, torch.ones_like(x)), velocity, rtol=1e-5, atol=1e-5)


def test_quadrature_leaves_the_random_state_alone():
    state = torch.get_rng_state()
    wrap(td.Laplace(0.0, 1.0)).fisher()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_log_ratio_of_two_members_is_linear_in_the_statistics(name):
    q, p = wrap(CASES[name].q()), wrap(CASES[name].p())
    x = q.sample((20,))
    linear = (q.natural_parameters - p.natural_parameters) * q.sufficient_statistics(x)
    constant = q.log_prob(x) - p.log_prob(x) - linear.reshape(20, -1).sum(-1)
    assert q.is_exponential
    assert constant.std() < 1e-12


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_and_dtypes(name, dtype):
    q = wrap(CASES[name].q(1, dtype=dtype)).expand((2, 3))
    size = q.coordinates.shape[-1]
    score, fisher = q.score(q.sample((5, 4))), q.fisher()
    assert q.block_shape[:2] == q.batch_shape == (2, 3)
    assert score.shape == (5, 4, *q.block_shape, size)
    assert fisher.shape == (*q.block_shape, size, size)
    assert score.dtype == fisher.dtype == q.coordinates.dtype == dtype


@pytest.mark.parametrize("name", CASES)
def test_at_gives_the_member_with_those_coordinates(name):
    q, p = wrap(CASES[name].q(dtype=torch.float32)), wrap(CASES[name].p())
    coordinates = p.coordinates.expand(2, *p.coordinates.shape).clone().requires_grad_()
    moved, x = q.at(coordinates), p.sample((2,))
    assert q.admits(coordinates).all()
    assert not q.admits(coordinates * math.nan).any()
    assert type(moved.unwrapped) is type(q.unwrapped)
    assert moved.batch_shape == (2,)
    assert_close(moved.log_prob(x), p.log_prob(x))
    assert_close(torch.autograd.grad(moved.log_prob(x).sum(), coordinates)[0], p.score(x))


@pytest.mark.parametrize(
    "name", ["Normal", "MultivariateNormal", "Gamma", "Beta", "Wishart", "Geometric", "StudentT"]
)
def test_admits_rejects_coordinates_outside_the_family(name):
    q = wrap(CASES[name].q())
    assert not q.admits(-3 * q.coordinates)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.q().has_rsample])
def test_path_jacobian_has_the_stated_mean(name):
    q = wrap(CASES[name].q())
    family = q.family()
    with torch.no_grad():
        jacobians = family.path_jacobian(q.to_base(q.sample((5000,))))
        assert_unbiased(jacobians, family.mean_path_jacobian(), atol=1e-6)


def test_score_of_a_narrow_gaussian_is_accurate_in_float32():
    single = wrap(td.Normal(1000.0, 0.01))
    double = wrap(td.Normal(single.loc.double(), single.scale.double()))
    x = single.sample((100,))
    assert_close(single.score(x), double.score(x.double()).float())


def test_impossible_categories_have_no_variance():
    q = wrap(td.Categorical(logits=torch.tensor([0.0, -math.inf, 0.0, -math.inf])))
    expected = torch.tensor([[0.25, 0.0, -0.25], [0.0, 0.0, 0.0], [-0.25, 0.0, 0.25]])
    assert_close(q.fisher(), expected)
