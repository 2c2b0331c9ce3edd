"""The kernel, its adaptation and its diagnostics, on densities whose answers are known."""

import math

import pytest
import torch

from torch_cvvb.mcmc.adaptation import DIVERGENT, with_length, with_step_size
from torch_cvvb.mcmc.diagnostics import between_share, chain_moments, r_hat, weighted_moments
from torch_cvvb.mcmc.hmc import Settings, State, transition
from torch_cvvb.mcmc.mass_matrix import MassMatrix


def log_gamma(x):
    """The logarithm of a Gamma(2), whose moments are the digamma and trigamma functions."""
    return State(x, (2 * x - x.exp()).sum(1), 2 - x.exp(), {"value": x.exp()})


def run(density, points, settings, length):
    state, states, transitions = density(points), [], []
    for _ in range(length):
        state, found = transition(density, state, settings)
        states.append(state)
        transitions.append(found)
    return states, transitions


@pytest.mark.parametrize("free", [0, 2])
@pytest.mark.parametrize("seed", range(2))
def test_chains_keep_a_skewed_density_and_their_mcse_holds(free, seed, float64):
    torch.manual_seed(seed)
    start = torch.randn(500, 3)
    states, _ = run(log_gamma, start, Settings(MassMatrix.identity(start), free, 0.6), 60)
    found = chain_moments(torch.stack([state.points for state in states[20:]]))
    mean, sd = torch.tensor(2.0).digamma(), torch.tensor(2.0).polygamma(1).sqrt()
    errors = torch.stack([(found.mean - mean) / sd, (found.sd / sd).log()])
    assert found.noise.max() < 0.02 and (errors.abs() < 4 * found.noise).all()
    assert states[-1].draws["value"].equal(states[-1].points.exp())


def test_the_step_size_reaches_the_target_acceptance(float64):
    def narrow(x):
        return State(x, -(x / 0.05).square().sum(1) / 2, -x / 0.05**2, {})

    state = narrow(0.05 * torch.randn(200, 10))
    settings = Settings(MassMatrix.identity(state.points))
    for count in range(1, 25):
        state, last = transition(narrow, state, settings)
        settings = with_step_size(settings, last, count)
    assert last.acceptance.mean() == pytest.approx(0.8, abs=0.08)


def test_a_wide_coordinate_lengthens_the_trajectories_and_a_white_one_does_not(float64):
    for sd, factor in [(6.0, 2), (1.0, 1)]:
        scale = torch.tensor([1.0, sd])
        start = scale * torch.randn(200, 2)
        settings = Settings(MassMatrix.identity(start), 0, 0.3)

        def density(x, scale=scale):
            return State(x, -(x / scale).square().sum(1) / 2, -x / scale**2, {})

        _, transitions = run(density, start, settings, 8)
        assert with_length(settings, transitions, scale**2).length == factor * settings.length


def test_an_unstable_trajectory_diverges_and_one_that_leaves_the_support_does_not(float64):
    def stiff(x):
        return State(x, -1e4 * x.square().sum(1), -2e4 * x, {})

    def truncated(x):
        inside = x[:, 0] > 0
        return State(x, (-x.square().sum(1) / 2).where(inside, -math.inf), -x * inside[:, None], {})

    start = 0.01 * torch.rand(200, 1)
    settings = Settings(MassMatrix.identity(start))
    (_,), (unstable,) = run(stiff, start, settings, 1)
    (state,), (stopped,) = run(truncated, start, settings, 1)
    assert (unstable.energy_error > DIVERGENT).double().mean() > 0.8
    assert stopped.acceptance.mean() < 0.7 and stopped.energy_error.max() < DIVERGENT
    assert (state.points > 0).all()


def test_the_mass_matrix_of_a_gaussian_is_its_covariance_from_few_draws(float64):
    axes = torch.linalg.qr(torch.randn(12, 12)).Q
    covariance = axes * torch.tensor([100.0, 0.01] + [1.0] * 10) @ axes.mT
    points = 3 + torch.randn(10, 8, 12) @ torch.linalg.cholesky(covariance).mT
    mass = MassMatrix.estimate(points, (3 - points) @ covariance.inverse(), correlated=True)
    root = mass.unwhiten(torch.eye(12)) - mass.centre
    ratios = torch.linalg.eigvalsh(root @ covariance.inverse() @ root.mT)
    assert (
        ratios.min() > 0.55
        and ratios.max() < 1.8
        and mass.standardise(points[:1, 0] * 0 + 3).norm() < 0.2
    )
    x = torch.randn(5, 12)
    torch.testing.assert_close(mass.standardise(mass.unwhiten(x)), x)
    torch.testing.assert_close(mass.whiten(x), x @ root.mT)


def test_noise_in_many_dimensions_gives_no_axes(float64):
    points = torch.randn(8, 16, 2000)
    mass = MassMatrix.estimate(points, -points + 0.5 * torch.randn_like(points), correlated=True)
    assert len(mass.axes) <= 2 and mass.scale.log().abs().max() < 0.2


def test_ess_and_r_hat_of_an_autoregression(float64):
    x, draws = torch.randn(400, 1), []
    for _ in range(300):
        draws.append(x := 0.8 * x + 0.6 * torch.randn_like(x))
    share = between_share(torch.stack(draws), [1]).item()
    assert 1 / share == pytest.approx(300 * 0.2 / 1.8, rel=0.2)
    assert 1.005 < r_hat(share, 300) < 1.025
    apart = between_share(torch.stack(draws) + torch.arange(400.0)[:, None] % 2 * 2, [1]).item()
    assert r_hat(apart, 300) == pytest.approx(2**0.5, abs=0.05)


def test_the_mcse_of_importance_sampling_is_the_spread_of_its_estimates(float64):
    x = 1.5 * torch.randn(300, 1000, 1)
    weights = (-((x[..., 0] - 0.5) ** 2) / 2 + x[..., 0] ** 2 / 4.5).softmax(1)
    found = [weighted_moments(*pair) for pair in zip(x, weights, strict=True)]
    estimates = torch.stack([torch.cat([each.mean - 0.5, each.sd.log()]) for each in found])
    noise = torch.stack([each.noise[:, 0] for each in found]).mean(0)
    torch.testing.assert_close(estimates.std(0), noise, rtol=0.15, atol=0)
    assert estimates.mean(0).abs().max() < 0.01


def test_one_huge_gradient_leaves_a_finite_mass_matrix():
    points = torch.randn(8, 16, 5, dtype=torch.float64)
    gradients = -points
    gradients[0, 0] = 1e100
    mass = MassMatrix.estimate(points, gradients, True)
    assert all(part.isfinite().all() for part in mass)
