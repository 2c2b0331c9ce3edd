import pytest
import torch

from torch_cvvb.natgrad.banded import BandedGaussian
from torch_cvvb.natgrad.gaussian import BlockGaussian

SHAPES = pytest.mark.parametrize(
    ("head", "count", "width"), [(2, 11, 2), (0, 8, 1), (3, 7, 3), (1, 1, 2), (1, 22, 1)]
)


def banded_target(head, count, width):
    block = torch.arange(count).repeat_interleave(width)
    pattern = torch.block_diag(
        torch.ones(head, head), ((block[:, None] - block).abs() < 2).double()
    )
    pattern[:head], pattern[:, :head] = 1, 1
    noise = torch.randn_like(pattern)
    noise = pattern * (noise + noise.T)
    shift = 0.5 - torch.linalg.eigvalsh(noise)[0]
    return torch.randn(len(pattern)), noise + shift * torch.eye(len(pattern))


def start(head, count, width):
    zeros = torch.zeros(head + count * width)
    return BandedGaussian.unlinked(BlockGaussian.diagonal(zeros, zeros + 1, head, [(count, width)]))


def stepped(q, target, rate):
    (mean, precision), noise = target, q.design(-(-q.least_draws() // 4) * 4)
    return q.step(q.regress(noise, (mean - q.transform(noise)) @ precision), rate, widening=100)


def dense(q):
    root = q.unwhiten(torch.eye(len(q.loc))).T
    return torch.distributions.MultivariateNormal(q.loc, root @ root.T)


@SHAPES
def test_one_step_from_any_member_is_exact_on_a_banded_target(head, count, width, float64):
    q = start(head, count, width)
    for _ in range(2):
        mean, precision = target = banded_target(head, count, width)
        q = stepped(q, target, 1.0)
        torch.testing.assert_close(q.loc, mean)
        torch.testing.assert_close(dense(q).precision_matrix, precision)
    noise, root = q.noise(5), q.unwhiten(torch.eye(len(mean))).T
    torch.testing.assert_close(q.stddev(), dense(q).stddev)
    torch.testing.assert_close(q.log_prob(noise), dense(q).log_prob(q.transform(noise)))
    torch.testing.assert_close(q.standardise(q.unwhiten(noise)), noise)
    torch.testing.assert_close(q.whiten(noise), noise @ root)
    shift, stretch = noise[0], noise[1].exp()
    moved = q.shifted(shift, stretch).transform(noise)
    torch.testing.assert_close(moved, q.transform(shift + stretch * noise))


@SHAPES
def test_a_short_step_is_natural_and_its_displacement_is_the_kl(head, count, width, float64):
    q = stepped(start(head, count, width), banded_target(head, count, width), 1.0)
    target = banded_target(head, count, width)
    near = stepped(q, target, 1e-6)
    change = (dense(near).precision_matrix - dense(q).precision_matrix) / 1e-6
    torch.testing.assert_close(change, target[1] - dense(q).precision_matrix, atol=0.01, rtol=0)
    measured = 0.5 * sum(part.square().sum() for part in q.displacement(near))
    exact = torch.distributions.kl_divergence(dense(near), dense(q))
    torch.testing.assert_close(measured, exact, rtol=1e-2, atol=0)
