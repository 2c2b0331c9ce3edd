"""Latent Dirichlet allocation on minibatches, checked against the topics that made the corpus.

    topic_k ~ Dirichlet(0.5),    shares_d ~ Dirichlet(0.5),
    counts_d ~ Multinomial(shares_d · topics)

The topic of each word is summed out. The corpus is simulated from "bars": the 25 words form a
square, and each topic is one of its rows or columns. Every step of SVI with `TraceCV_ELBO` reads
one minibatch of documents, and works out their Dirichlet factors from the current topics, so a step
costs the same however large the corpus is. (`fit` reads every batch at every step.)

Some starts end in a local optimum that misses a topic, so the best ELBO of three is kept. The
script exits with status 1 unless every true topic is matched by a fitted one of its own.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torch.distributions import constraints

import torch_cvvb as cvvb

SIDE, LENGTH, BATCH, STARTS = 5, 100, 64, 3
TOPICS, WORDS = 2 * SIDE, SIDE**2


def model(counts: Tensor) -> None:
    with pyro.plate("topics", TOPICS):
        topics = pyro.sample("topic", dist.Dirichlet(torch.full((WORDS,), 0.5)))
    with pyro.plate("documents", len(counts), subsample_size=BATCH) as batch:
        shares = pyro.sample("shares", dist.Dirichlet(torch.full((TOPICS,), 0.5)))
        pyro.sample("counts", dist.Multinomial(LENGTH, shares @ topics), obs=counts[batch])


def guide(counts: Tensor) -> None:
    concentration = pyro.param(
        "concentration", lambda: (4 + 0.3 * torch.randn(TOPICS, WORDS)).exp(), constraints.positive
    )
    with pyro.plate("topics", TOPICS):
        pyro.sample("topic", dist.Dirichlet(concentration))
    with pyro.plate("documents", len(counts), subsample_size=BATCH) as batch:
        topics = dist.Dirichlet(concentration.detach()).mean
        pyro.sample("shares", dist.Dirichlet(allocate(counts[batch], topics)))


def allocate(counts: Tensor, topics: Tensor) -> Tensor:
    """The prior's 0.5 plus each document's expected number of words from each topic."""
    shares = torch.ones(len(counts), TOPICS)
    for _ in range(20):
        shares = 0.5 + shares * ((counts / (shares @ topics)) @ topics.T)
    return shares


def simulate(documents: int) -> tuple[Tensor, Tensor]:
    pyro.set_rng_seed(0)
    eye = torch.eye(SIDE)
    topics = torch.cat([eye.repeat_interleave(SIDE, 1), eye.repeat(1, SIDE)]) / SIDE
    shares = dist.Dirichlet(torch.full((TOPICS,), 0.5)).sample((documents,))
    return topics, dist.Multinomial(LENGTH, shares @ topics).sample()


def train(counts: Tensor, steps: int) -> tuple[float, Tensor]:
    """The ELBO for each document and the mean topics, from one random start."""
    pyro.clear_param_store()
    optimizer = pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.1 ** (1 / steps)})
    svi = SVI(model, guide, optimizer, cvvb.TraceCV_ELBO())
    losses = torch.tensor([svi.step(counts) for _ in range(steps)])
    elbo = -losses[-steps // 4 :].mean().item() / len(counts)
    print(f"ELBO {elbo:.2f} a document, after {steps} minibatches")
    return elbo, dist.Dirichlet(pyro.param("concentration").detach()).mean


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="take fewer steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    truth, counts = simulate(5000)
    steps, limit = (250, 0.1) if args.quick else (1000, 0.05)

    pyro.set_rng_seed(args.seed)
    _, fitted = max((train(counts, steps) for _ in range(STARTS)), key=lambda result: result[0])

    # Topics have no order, so pair them with the true ones by total variation distance.
    distances = torch.cdist(truth, fitted, p=1) / 2
    rows, columns = linear_sum_assignment(distances)
    print("\nThe fitted topics, with # for a word of probability over 0.1")
    for line in fitted[columns].reshape(-1, SIDE, SIDE).transpose(0, 1):
        print(*("".join("#" if p > 0.1 else "." for p in row) for row in line), sep="  ")
    worst = distances[rows, columns].max()
    print(f"\nLargest distance from a true topic: {worst:.3f} (limit {limit})")
    if not worst < limit:
        sys.exit("FAILED: a topic was not recovered.")
    print("Passed.")


if __name__ == "__main__":
    main()
