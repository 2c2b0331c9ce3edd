"""Programs whose cost is in a network or a kernel, written as Pyro's tutorials write them.

Each function returns a model, a guide, and the arguments of a step. The data are generated.
"""

from collections.abc import Callable
from itertools import pairwise

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

Program = tuple[Callable, Callable, Callable[[], tuple]]


def network(*widths: int) -> nn.Sequential:
    """Linear layers with a softplus between each two."""
    layers = [(nn.Linear(a, b), nn.Softplus()) for a, b in pairwise(widths)]
    return nn.Sequential(*(layer for pair in layers for layer in pair))[:-1]


def normal(parameters: Tensor) -> dist.Distribution:
    """Independent Gaussians, from their means followed by their unconstrained scales."""
    loc, scale = parameters.chunk(2, -1)
    return dist.Normal(loc, softplus(scale) + 1e-4).to_event(1)


def minibatches(data: Tensor, size: int) -> Callable[[], tuple]:
    """A fresh batch at each call."""
    return lambda: (data[torch.randint(len(data), (size,))],)


def gaussian_vae() -> Program:
    """784 pixels, 128 hidden units and 20 latents, in batches of 64."""
    data = torch.bernoulli((torch.randn(2000, 10) @ torch.randn(10, 784) - 2).sigmoid())
    encoder, decoder = network(784, 128, 40), network(20, 128, 784)

    def model(x: Tensor) -> None:
        pyro.module("decoder", decoder)
        with pyro.plate("batch", len(x)):
            z = pyro.sample("z", dist.Normal(x.new_zeros(20), x.new_ones(20)).to_event(1))
            pyro.sample("x", dist.Bernoulli(logits=decoder(z)).to_event(1), obs=x)

    def guide(x: Tensor) -> None:
        pyro.module("encoder", encoder)
        with pyro.plate("batch", len(x)):
            pyro.sample("z", normal(encoder(x)))

    return model, guide, minibatches(data, 64)


def topic_model() -> Program:
    """A product of 20 topics over 2,000 words, with dropout, in batches of 32."""
    logits = torch.randn(1000, 20).mul(2).softmax(-1) @ torch.randn(20, 2000) * 3
    data = dist.Multinomial(200, logits=logits).sample()
    encoder = nn.Sequential(network(2000, 100, 100), nn.Dropout(0.2), nn.Linear(100, 40))
    decoder = nn.Sequential(nn.Linear(20, 2000, bias=False), nn.BatchNorm1d(2000, affine=False))

    def model(counts: Tensor) -> None:
        pyro.module("decoder", decoder)
        with pyro.plate("documents", len(counts)):
            prior = dist.Normal(counts.new_zeros(20), counts.new_ones(20)).to_event(1)
            logits = decoder(pyro.sample("log_shares", prior).softmax(-1))
            pyro.sample("words", dist.Multinomial(200, logits=logits), obs=counts)

    def guide(counts: Tensor) -> None:
        pyro.module("encoder", encoder)
        with pyro.plate("documents", len(counts)):
            pyro.sample("log_shares", normal(encoder(counts.log1p())))

    return model, guide, minibatches(data, 32)


def deep_markov() -> Program:
    """20 steps of 88 notes, with a site for the 32 latents of each step, in batches of 20."""
    paths = torch.randn(500, 20, 4).mul(0.3).cumsum(1)
    data = torch.bernoulli((paths @ torch.randn(4, 88) - 2).sigmoid())
    transition, emitter = network(32, 64, 64), network(32, 64, 64, 88)
    reader, combiner = nn.RNN(88, 128, batch_first=True), network(32 + 128, 64)

    def model(x: Tensor) -> None:
        pyro.module("transition", transition)
        pyro.module("emitter", emitter)
        z = x.new_zeros(len(x), 32)
        with pyro.plate("sequences", len(x)):
            for t in pyro.markov(range(x.shape[1])):
                z = pyro.sample(f"z_{t}", normal(transition(z)))
                pyro.sample(f"x_{t}", dist.Bernoulli(logits=emitter(z)).to_event(1), obs=x[:, t])

    def guide(x: Tensor) -> None:
        pyro.module("reader", reader)
        pyro.module("combiner", combiner)
        z, future = x.new_zeros(len(x), 32), reader(x.flip(1))[0].flip(1)
        with pyro.plate("sequences", len(x)):
            for t in pyro.markov(range(x.shape[1])):
                z = pyro.sample(f"z_{t}", normal(combiner(torch.cat([z, future[:, t]], -1))))

    return model, guide, minibatches(data, 20)


def sparse_gp() -> Program:
    """Classification of 1,000 points in two dimensions, with 50 inducing points."""
    x = torch.rand(1000, 2) * 6
    y = torch.bernoulli((3 * x.sin().prod(-1)).sigmoid())
    module = gp.models.VariationalSparseGP(
        x, y, gp.kernels.RBF(2), x[:50].clone(), gp.likelihoods.Binary(), whiten=True, jitter=1e-3
    )
    return module.model, module.guide, tuple


PROGRAMS = {
    "Gaussian VAE": gaussian_vae,
    "topic model": topic_model,
    "deep Markov model": deep_markov,
    "sparse GP": sparse_gp,
}
