"""On tall data the density is an unbiased estimate, whose noise near q is small."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.model import subsampling
from torch_cvvb.program.model.density import Density

ROWS, BATCH = 20_050, 100  # the last batch wraps around


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(subsampling, "_CHUNK_ROWS", 500)


def problem(rare=0):
    """Sorted by the outcome, so that no run of rows is like the rest."""
    torch.manual_seed(0)
    x = torch.randn(ROWS, 3, dtype=torch.float64)
    if rare:
        x[:, 2] = 0
        x[torch.randperm(ROWS)[:rare], 2] = 1
    y, order = (x.sum(1) + torch.randn_like(x[:, 0])).sort()
    return x[order], y


def model(x, y, batch, learned=False):
    beta = pyro.sample("beta", dist.Normal(x.new_zeros(3), 10.0).to_event(1))
    scale = pyro.sample("scale", dist.LogNormal(x.new_zeros(()), 1.0))
    offset = pyro.param("offset", x.new_zeros(())) if learned else 0.0
    with pyro.plate("rows", len(y), subsample_size=batch, dim=-2) as rows:
        pyro.sample("y", dist.Normal((x[rows] @ beta + offset)[:, None], scale), obs=y[rows, None])


def laplace(x, y):
    """Draws from about the posterior, and its sds."""
    mean, spread = torch.linalg.lstsq(x, y).solution, (x.T @ x).inverse().diagonal().sqrt()
    spreads = [spread, (2 * len(y)) ** -0.5]

    def sample(count):
        noise = torch.randn(count, 4, dtype=torch.float64)
        return {"beta": mean + spreads[0] * noise[:, :3], "scale": spreads[1] * noise[:, 3]}

    return sample, spreads


def table(target, draws, spreads):
    """Values, gradients in nats per sd, and the gradient to the parameters, in one vector."""
    values, gradients, sums = target.gradient(draws, list(draws), list(target.leaves.values()))
    parts = [values, *(g * s for g, s in zip(gradients, spreads, strict=True))]
    return torch.cat([x.flatten() for x in (*parts, *(x / ROWS**0.5 for x in sums))])


@pytest.mark.parametrize("compile", [False, True])
def test_all_the_chunks_are_all_the_rows(compile):
    x, y = problem()
    sample, spreads = laplace(x, y)
    draws = sample(11)
    whole, cut = (Density(model, (x, y, b, True), {}, compile=compile) for b in (None, BATCH))
    assert cut.tall and not whole.tall
    torch.testing.assert_close(table(cut, draws, spreads), table(whole, draws, spreads))
    torch.testing.assert_close(cut.terms(draws), whole.terms(draws))


@pytest.mark.parametrize("learned", [False, True])
def test_the_estimate_is_unbiased_near_and_far_and_precise_near(learned):
    x, y = problem()
    sample, spreads = laplace(x, y)
    target = Density(model, (x, y, BATCH, learned), {})
    draws = sample(4)
    draws["beta"][3] += 5  # where the linear term has faded
    truth = table(Density(model, (x, y, None, learned), {}, compile=False), draws, spreads)
    estimates = []
    for _ in range(60 if learned else 200):
        target.renew(sample)
        estimates.append(table(target, draws, spreads))
    spread, mean = torch.std_mean(torch.stack(estimates), 0)
    assert ((mean - truth).abs() < 4 * spread / len(estimates) ** 0.5).all()
    assert spread[:3].max() < 0.4 < spread[3]
    target.use_all_rows()
    torch.testing.assert_close(table(target, draws, spreads), truth)


def test_between_renewals_it_is_one_smooth_function():
    x, y = problem()
    sample, _ = laplace(x, y)
    target = Density(model, (x, y, BATCH), {})
    target.renew(sample)
    draws, step = sample(2), 1e-6
    draws["beta"][1] += 5
    slope = target.gradient(draws, ["beta"])[1][0][:, 0]
    nudge = torch.tensor([step, 0, 0], dtype=torch.float64)
    up, down = (target.log_density(draws | {"beta": draws["beta"] + d}) for d in (nudge, -nudge))
    torch.testing.assert_close((up - down) / (2 * step), slope, rtol=1e-6, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_a_feature_too_rare_for_any_batch_is_not_overlooked(seed):
    x, y = problem(rare=3)
    sample, spreads = laplace(x, y)
    target = Density(model, (x, y, BATCH), {})
    draws = sample(8)
    truth = table(target, draws, spreads)
    torch.manual_seed(seed)
    target.renew(sample)
    torch.testing.assert_close(table(target, draws, spreads), truth)
