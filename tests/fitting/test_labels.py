"""Summed-out sites get their posterior probabilities, or the fit says that they do not."""

import itertools

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.fitting.checks.columns import Columns
from torch_cvvb.fitting.families.choice import choose
from torch_cvvb.program.model.density import Density
from torch_cvvb.program.model.labels import ATOM_VARIANCE, probabilities

from .programs import assert_moments, fit, fit_quietly

T = torch.tensor


def switched_means(y, prior):
    """Each column of y has a mean that an indicator of its own may switch off."""
    for j, column in enumerate(y.T):
        used = pyro.sample(f"z{j}", dist.Bernoulli(0.5))
        mean = used * pyro.sample(f"mean{j}", dist.Normal(0.0, prior))
        with pyro.plate(f"rows{j}", len(y)):
            pyro.sample(f"y{j}", dist.Normal(mean, 1.0), obs=column)


def inclusion(y, prior):
    on, off = (dist.Normal(0.0, (v + 1 / len(y)) ** 0.5).log_prob(y.mean(0)) for v in (prior**2, 0))
    return (on - off).sigmoid()


def columns(*means):
    noise = torch.randn(25, len(means))
    return noise - noise.mean(0) + T(means)


@pytest.mark.parametrize(
    ("seed", "prior", "means"), [(0, 300.0, [0.7]), (1, 300.0, [0.85]), (2, 40.0, [0.6, 0.7])]
)
def test_indicators_under_a_vague_prior_get_their_probabilities(seed, prior, means):
    y = columns(*means)
    posterior = fit(switched_means, y, prior, seed=seed)
    draws = posterior.sample(8000)
    found = torch.stack([draws[f"z{j}"].mean() for j in range(len(means))])
    assert found.tolist() == pytest.approx(inclusion(y, prior).tolist(), abs=0.04)
    assert max(posterior.errors["z0"]) < 0.25


def test_a_family_that_misses_an_indicators_value_says_so():
    posterior = fit_quietly(switched_means, columns(0.7), 300.0, family="full_rank", refine=False)
    assert not posterior.reliable


def test_a_summed_sites_column_has_its_indicators_moments():
    target = Density(switched_means, (columns(0.4), 1.0), {}, sum_out=True)
    table = Columns(choose(target, "full_rank").build(target))
    column = table({"mean0": T([0.4, 3.0]).repeat(5000)})[:, table.names.index("z0")]
    chance = T(25 * 0.4**2 / 2).sigmoid() / 2  # and none at the second draw
    assert_moments(column, chance, (chance * (1 - chance) + ATOM_VARIANCE).sqrt(), 0.03)


def test_probabilities_and_held_values_agree_with_enumeration(float64):
    y = T([0.3, 2.0])

    def model():
        gap = pyro.sample("gap", dist.Normal(0.0, 1.0))
        side = pyro.sample("side", dist.Bernoulli(0.3))
        with pyro.plate("rows", 2):
            step = pyro.sample("step", dist.Categorical(T([0.2, 0.3, 0.5])))
            pyro.sample("y", dist.Normal(side + gap * step, 1.0), obs=y)

    def joint(side, *steps):
        values = {"gap": T(0.8), "side": T(float(side)), "step": T(steps)}
        return pyro.poutine.trace(pyro.condition(model, values)).get_trace().log_prob_sum()

    cases = itertools.product(range(2), range(3), range(3))
    table = torch.stack([joint(*case) for case in cases]).view(2, 3, 3)
    chances = (table - table.logsumexp((0, 1, 2))).exp()
    target, draws = Density(model, (), {}, sum_out=True), {"gap": T([0.8])}
    found = probabilities(target, ["side", "step"], draws)
    assert found["side"].flatten().allclose(chances.sum((1, 2)))
    assert found["step"][0].allclose(torch.stack([chances.sum((0, 2)), chances.sum((0, 1))], 1))
    held = target.holding({"step": T([[True, False], [True, False], [True, True]])})
    assert held.log_density(draws).allclose(table[:, :, 2].logsumexp((0, 1)))
