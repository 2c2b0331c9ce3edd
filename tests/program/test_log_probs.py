"""The quick densities equal torch's for any broadcast and any magnitude."""

import math
import random

import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.log_probs import log_prob
from torch_cvvb.program.mapping import validation

SHAPE = (3, 4, 23)


def cases(seed):
    """Makers of each distribution in a given dtype, with a value."""
    choices = random.Random(seed)

    def shape(*event):
        kept = [choices.choice([n, n, 1]) for n in SHAPE]
        return (*kept[choices.randrange(len(SHAPE) + 1) :], *event)

    def numbers(*event):
        size = shape(*event)
        stored = [n if choices.random() < 0.8 else 1 for n in size]
        x = torch.randn(stored) * torch.where(torch.rand(stored) < 0.1, 1e8, 2.0)
        return lambda dtype: x.to(dtype).expand(size)

    def flips(*event):
        return torch.rand(shape(*event)).round()

    a, b, wide, other, weights = numbers(), numbers(), numbers(5), numbers(5), numbers(5)
    start, moves, means = numbers(2), numbers(1, 2, 2), numbers(1, 2)
    scales = torch.rand(shape(5)) + 0.5
    yield lambda t: dist.Normal(a(t), b(t).abs()), torch.randn(shape())
    yield lambda t: dist.Bernoulli(logits=a(t)), flips()
    yield lambda t: dist.Bernoulli(logits=wide(t)).to_event(1), flips(5)
    yield lambda t: dist.Bernoulli(logits=wide(t)).to_event(1), flips(1)
    yield lambda t: dist.Categorical(logits=other(t)), torch.randint(5, shape())
    yield (
        lambda t: dist.MixtureSameFamily(
            dist.Categorical(logits=weights(t)), dist.Normal(wide(t), scales.to(t))
        ),
        torch.randn(shape()),
    )
    yield (
        lambda t: dist.DiscreteHMM(
            start(t).clamp(-5, 5), moves(t).clamp(-5, 5), dist.Normal(means(t).clamp(-5, 5), 1.0)
        ),
        torch.randn(shape(5)),
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_broadcast_and_magnitude(dtype):
    compared, tolerance = 0, 100 * torch.finfo(dtype).eps
    for seed in range(60):
        for make, value in cases(seed):
            value = value.to(dtype) if value.is_floating_point() else value
            with validation(False):
                try:
                    fn = make(dtype)
                    wanted = fn.log_prob(value)
                except (ValueError, RuntimeError):  # torch refuses these shapes
                    continue
                found, compared = log_prob(fn, value), compared + 1
            torch.testing.assert_close(found, wanted, rtol=tolerance, atol=tolerance)
    assert compared > 350


def test_an_impossible_sequence_has_no_density():
    stay = torch.eye(2).log()
    fn = dist.DiscreteHMM(torch.zeros(2), stay, dist.Categorical(logits=stay))
    found = log_prob(fn, torch.tensor([[0, 0, 1, 0, 0], [1, 1, 1, 1, 1]]))
    assert found.tolist() == [-math.inf, pytest.approx(math.log(0.5))]


def test_a_negative_category_is_not_counted_from_the_end():
    with pytest.raises(IndexError):
        log_prob(dist.Categorical(torch.ones(100), validate_args=False), torch.tensor([-1]))
