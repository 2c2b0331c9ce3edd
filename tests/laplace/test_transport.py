"""The transport map against autograd, and against the exact conditionals of a Gaussian model."""

import pytest
import torch

from torch_cvvb.laplace.conditional import Solver
from torch_cvvb.laplace.hessian import Derivatives
from torch_cvvb.laplace.marginals import LEVELS, Marginals, quantiles_of
from torch_cvvb.laplace.profile import find_peak, follow_axes
from torch_cvvb.laplace.roles import Roles
from torch_cvvb.laplace.tabulation import tabulate
from torch_cvvb.laplace.trace import Trace
from torch_cvvb.laplace.transport import Transport

GENERATOR = torch.Generator().manual_seed(0)
A, B = (torch.randint(size, (500,), generator=GENERATOR) for size in (70, 45))
Y = (torch.randn(70, generator=GENERATOR)[A] + torch.randn(500, generator=GENERATOR)).double()
SHAPES = [(), (), (), (70,), (45,)]


def crossed(log_a, log_b, mean, a, z):
    """A centred effect, and a non-centred one whose scale may be zero."""
    priors = (
        sum(s - (2 * s).exp() / 2 for s in (log_a, log_b)) - mean**2 / 50 - z.square().sum() / 2
    )
    centred = -((a - mean) / log_a.exp()).square().sum() / 2 - len(a) * log_a
    return priors + centred - (Y - a[A] - log_b.exp() * z[B]).square().sum() / 2


def constrained(log_a, log_b, mean, a, z):
    return crossed(log_a, log_b, mean, a, z) - (10 * a.sum()) ** 2


def mapped(density):
    trace = Trace(density, [torch.zeros(shape).double() for shape in SHAPES])
    solver = Solver(Derivatives(trace, Roles(trace.tape, 2), compile=False))
    zeros = torch.zeros(1, 116).double()
    peak = find_peak(solver, solver.first(zeros[:, :2], zeros, zeros + 1), 50, lambda _: None)
    return trace, Transport(tabulate(solver.derivatives, peak.centre, follow_axes(solver, peak)))


@pytest.fixture(scope="module", params=[crossed, constrained])
def case(request):
    torch.manual_seed(0)
    return mapped(request.param)


def test_the_jacobian_and_the_transpose_are_autograds(case):
    _, transport = case
    assert len(transport.tables.ends) and len(transport.tables.correlation)

    def flat(point):
        theta, x, log_jacobian, _ = transport.forward(point[None, :2], point[None, 2:])
        return torch.cat([theta[0], x[0], log_jacobian])

    for u in ([0.05, -0.7], [-0.9, 1.3], [0.4, -12.0]):
        point = torch.cat([torch.tensor(u), torch.randn(116)]).double()
        jacobian = torch.autograd.functional.jacobian(flat, point)
        assert flat(point)[-1] == pytest.approx(jacobian[:-1].slogdet()[1].item(), abs=1e-7)
        pull = torch.randn(1, 118).double()
        with torch.no_grad():
            found = transport.forward(point[None, :2], point[None, 2:])[3](pull[:, :2], pull[:, 2:])
        torch.testing.assert_close(torch.cat(found, 1)[0], pull[0] @ jacobian[:-1] + jacobian[-1])


def variance_of_log_weights(trace, transport, u):
    noise = torch.randn(200, 116).double()
    theta, x, log_jacobian, _ = transport.forward(torch.tensor([u]).double().expand(200, 2), noise)
    values = torch.vmap(trace)(torch.cat([theta, x], 1))
    return (values + log_jacobian + noise.square().sum(1) / 2).var()


@pytest.mark.parametrize("u", [[0.0, 0.0], [0.12, 0.0], [0.0, -2.5]])
def test_along_each_axis_the_effects_are_all_but_exact(case, u):
    """A Gaussian that is too wide by a tenth would have a variance of 2.5."""
    assert variance_of_log_weights(*case, u) < 0.3


def test_off_the_axes_and_deep_in_the_neck_the_error_stays_bounded():
    case = mapped(crossed)
    assert variance_of_log_weights(*case, [-0.1, 0.3]) < 0.3
    assert variance_of_log_weights(*case, [0.1, -6.0]) < 4


def test_the_marginals_have_the_quantiles_of_a_density_with_a_shoulder():
    grid = torch.linspace(-8, 12, 200).double()
    parts = torch.distributions.Normal(grid.new_tensor([0.0, 4.0]), grid.new_tensor([1.0, 1.5]))
    shares = grid.new_tensor([0.9, 0.1])
    log_density = (parts.log_prob(grid[:, None]).exp() @ shares).log()
    u = torch.linspace(LEVELS[0], LEVELS[-1], 101).double()[:, None].requires_grad_()
    theta, log_slope, bend = Marginals(quantiles_of(grid[None], log_density[None]))(u)
    assert (torch.special.ndtri(parts.cdf(theta) @ shares) - u[:, 0]).abs().max() < 0.12
    torch.testing.assert_close(
        torch.autograd.grad(theta.sum(), u, retain_graph=True)[0].log(), log_slope
    )
    torch.testing.assert_close(torch.autograd.grad(log_slope.sum(), u)[0], bend)
