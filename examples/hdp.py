"""A hierarchical Dirichlet process topic model with truncated sticks, fitted by `NaturalSVI`.

    v_k ~ Beta(1, α),    β_k = v_k ∏_{j<k} (1 - v_j),    topic_k ~ Dirichlet(η),
    shares_d ~ Dirichlet(c β),    counts_d ~ Multinomial(shares_d · topics)

Paisley, Blei and Jordan (arXiv:1206.6430) take this model as an example because the corpus's sticks
are not conjugate: E log Γ(c β_k) has no closed form, so its gradient must be estimated. Here the
sticks get Beta factors, and the topic of each word is summed out. The corpus is simulated from four
topics, and the truncation allows six.

Spare topics die out only slowly, and meanwhile copy or blend true ones, so do not read the number
of topics from a short run. The script checks what does not depend on that: each document's
distribution of words, and a new document's, which the sticks give. It exits with status 1 if either
is off.
"""

import argparse
import sys

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad

import torch_cvvb as cvvb

WEIGHTS = torch.tensor([0.4, 0.3, 0.2, 0.1])
TRUNCATION, WORDS, DOCUMENTS, LENGTH = 6, 20, 100, 100
STICKS, DOCUMENT_CONCENTRATION, TOPIC_CONCENTRATION = 1.0, 2.0, 0.5


def break_sticks(broken: Tensor) -> Tensor:
    """The weights, of which the last is all that is left."""
    return pad(broken, (0, 1), value=1.0) * pad((1 - broken).cumprod(-1), (1, 0), value=1.0)


def model(counts: Tensor) -> None:
    with pyro.plate("sticks", TRUNCATION - 1):
        weights = break_sticks(pyro.sample("broken", dist.Beta(1.0, STICKS)))
    with pyro.plate("topics", TRUNCATION):
        topics = pyro.sample("topic", dist.Dirichlet(torch.full((WORDS,), TOPIC_CONCENTRATION)))
    with pyro.plate("documents", len(counts)):
        shares = pyro.sample("shares", dist.Dirichlet(DOCUMENT_CONCENTRATION * weights))
        pyro.factor("counts", (counts * (shares @ topics).log()).sum(-1))


def guide(counts: Tensor) -> None:
    def positive(name: str, start: Tensor) -> Tensor:
        return pyro.param(name, start.clone, constraints.positive)

    with pyro.plate("sticks", TRUNCATION - 1):
        start = torch.full((TRUNCATION - 1,), 20.0)  # each weight is half of the one before
        pyro.sample("broken", dist.Beta(positive("kept", start), positive("left", start)))
    with pyro.plate("topics", TRUNCATION):
        pyro.sample("topic", dist.Dirichlet(pyro.param("words")))
    with pyro.plate("documents", len(counts)):
        pyro.sample(
            "shares", dist.Dirichlet(positive("usage", torch.ones(len(counts), TRUNCATION)))
        )


def simulate() -> tuple[Tensor, Tensor, Tensor]:
    pyro.set_rng_seed(0)
    topics = torch.eye(len(WEIGHTS)).repeat_interleave(WORDS // len(WEIGHTS), 1) + 0.01
    topics /= topics.sum(1, keepdim=True)
    shares = dist.Dirichlet(DOCUMENT_CONCENTRATION * WEIGHTS).sample((DOCUMENTS,))
    return topics, shares, dist.Multinomial(LENGTH, shares @ topics).sample()


def unlike_documents(counts: Tensor) -> Tensor:
    """A start for the topics: a random document, and then each time the least like those so far."""
    chosen = counts[torch.randint(len(counts), (1,))]
    for _ in range(TRUNCATION):
        farthest = torch.cdist(counts, chosen).amin(1).argmax()
        chosen = torch.cat([chosen, counts[farthest, None]])
    return chosen[1:]


def distance(first: Tensor, second: Tensor) -> float:
    """The mean total variation between some distributions of words."""
    return float((first - second).detach().abs().sum(-1).mean() / 2)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="take fewer steps")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    true_topics, true_shares, counts = simulate()

    pyro.set_rng_seed(args.seed)
    pyro.clear_param_store()
    pyro.param("words", 1 + unlike_documents(counts), constraints.positive)
    svi = cvvb.NaturalSVI(model, guide)
    for step in range(40 if args.quick else 400):
        loss = svi.step(counts)
        if step % 20 == 0:
            print(f"step {step}: ELBO {-loss:.0f}")
        if svi.converged:
            break

    topics, shares = (dist.Dirichlet(pyro.param(name)).mean for name in ("words", "usage"))
    weights = break_sticks(dist.Beta(pyro.param("kept"), pyro.param("left")).mean)
    print("\nWeights of the topics:", *(f"{x:.3f}" for x in weights))
    documents = true_shares @ true_topics
    errors = {
        # The limit is three quarters of the error of the words' own frequencies.
        "the documents": (
            distance(shares @ topics, documents),
            0.75 * distance(counts / LENGTH, documents),
        ),
        "a new document": (distance(weights @ topics, WEIGHTS @ true_topics), 0.15),
    }
    for name, (error, limit) in errors.items():
        print(f"Total variation from the words of {name}: {error:.3f} (limit {limit:.3f})")
    if not all(error < limit for error, limit in errors.values()):
        sys.exit("FAILED: the distributions of words were not recovered.")
    print("Passed.")


if __name__ == "__main__":
    main()
