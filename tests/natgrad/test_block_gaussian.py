import torch

from torch_cvvb.natgrad.gaussian import BlockGaussian


def arrow_target():
    """A precision with 2 dense coordinates, 3 blocks of two and 4 blocks of one."""
    pattern = torch.block_diag(torch.ones(2, 2), *[torch.ones(2, 2)] * 3, torch.eye(4))
    pattern[:2], pattern[:, :2] = 1, 1
    noise = torch.randn(12, 12)
    return torch.randn(12), pattern * (noise + noise.T) / 4 + 4 * torch.eye(12)


def start():
    return BlockGaussian.diagonal(torch.zeros(12), torch.ones(12), 2, [(3, 2), (4, 1)])


def dense(q):
    root = q.unwhiten(torch.eye(12)).T
    return torch.distributions.MultivariateNormal(q.loc, root @ root.T)


def test_one_step_is_exact_on_a_target_with_the_same_pattern(float64):
    (mean, precision), q = arrow_target(), start()
    noise = q.design(q.least_draws())
    q = q.step(q.regress(noise, (mean - q.transform(noise)) @ precision), 1.0)
    torch.testing.assert_close(q.loc, mean)
    torch.testing.assert_close(dense(q).precision_matrix, precision)
    torch.testing.assert_close(q.stddev(), dense(q).stddev)
    torch.testing.assert_close(q.log_prob(noise), dense(q).log_prob(q.transform(noise)))


def test_displacement_measures_the_kl_divergence(float64):
    q = BlockGaussian.from_tensors([t + 0.1 * torch.randn_like(t) for t in start().tensors()])
    q = q._replace(scale=q.scale.tril(), blocks=[block.tril() for block in q.blocks])
    (mean, precision), noise = arrow_target(), q.design(8)
    near = q.step(q.regress(noise, (mean - q.transform(noise)) @ precision), 1e-4)
    measured = 0.5 * sum(part.square().sum() for part in q.displacement(near))
    exact = torch.distributions.kl_divergence(dense(near), dense(q))
    torch.testing.assert_close(measured, exact, rtol=1e-2, atol=0)


def test_a_regression_on_values_is_exact_on_a_quadratic(float64):
    q = BlockGaussian.diagonal(torch.zeros(2), torch.ones(2), 2, [])
    noise, slope = q.design(32), torch.tensor([1.0, -3.0])
    precision = torch.tensor([[2.0, 0.5], [0.5, 4.0]])
    fit = q.regress_values(noise, 7 + noise @ slope - (noise @ precision * noise).sum(1) / 2)
    torch.testing.assert_close((fit.slope, fit.dense), (slope, precision))
