"""Models with guides written by hand, in the style of Pyro's tutorials, on generated data."""

from collections.abc import Callable
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import constraints
from torch.nn.functional import pad, softplus


class Problem(NamedTuple):
    """A model, a guide, and how many draws judge its ELBO. ``whole=True`` turns minibatches off."""

    model: Callable
    guide: Callable
    draws: int = 200


def dirichlet_process(points: int = 200, clusters: int = 6) -> Problem:
    """A mixture of Gaussians by truncated stick-breaking, with sampled assignments."""
    centres = torch.tensor([[-8.0, -8.0], [8.0, 8.0], [1.5, 2.0], [-0.5, -3.0]])
    data = centres.repeat(points // 4, 1) + torch.randn(points, 2)
    eye = torch.eye(2)

    def model(whole: bool = False) -> None:
        with pyro.plate("sticks", clusters - 1):
            broken = pyro.sample("broken", dist.Beta(1.0, 0.5))
        with pyro.plate("clusters", clusters):
            means = pyro.sample("means", dist.MultivariateNormal(torch.zeros(2), 25 * eye))
        weights = pad(broken, (0, 1), value=1.0) * pad((1 - broken).cumprod(-1), (1, 0), value=1.0)
        with pyro.plate("points", points):
            cluster = pyro.sample("cluster", dist.Categorical(weights))
            pyro.sample("x", dist.MultivariateNormal(means[cluster], eye), obs=data)

    def guide(whole: bool = False) -> None:
        positive, simplex = constraints.positive, constraints.simplex
        kept = pyro.param("kept", lambda: 0.5 + torch.rand(clusters - 1), positive)
        left = pyro.param("left", lambda: 0.5 + torch.rand(clusters - 1), positive)
        loc = pyro.param("loc", lambda: 3 * torch.randn(clusters, 2))
        scale = pyro.param("scale", lambda: torch.ones(clusters, 2), positive)
        probs = pyro.param("probs", lambda: torch.ones(points, clusters) / clusters, simplex)
        with pyro.plate("sticks", clusters - 1):
            pyro.sample("broken", dist.Beta(kept, left))
        with pyro.plate("clusters", clusters):
            pyro.sample("means", dist.Normal(loc, scale).to_event(1))
        with pyro.plate("points", points):
            pyro.sample("cluster", dist.Categorical(probs))

    return Problem(model, guide)


def sparse_gamma(rows: int = 100, columns: int = 40, factors: int = 5) -> Problem:
    """Poisson counts from sparse Gamma factors. The guide learns softplus shapes and means."""
    prior = dist.Gamma(0.3, 0.3)
    counts = torch.poisson(prior.sample((rows, factors)) @ prior.sample((factors, columns)))

    def model(whole: bool = False) -> None:
        loadings = pyro.sample("loadings", prior.expand([factors, columns]).to_event(2))
        with pyro.plate("rows", rows):
            scores = pyro.sample("scores", prior.expand([factors]).to_event(1))
            pyro.sample("counts", dist.Poisson(scores @ loadings).to_event(1), obs=counts)

    def gamma(name: str, *size: int) -> dist.Gamma:
        shape = softplus(pyro.param(f"{name}_shape", lambda: 0.5 + 0.1 * torch.randn(size)))
        mean = softplus(pyro.param(f"{name}_mean", lambda: 0.1 * torch.randn(size)))
        return dist.Gamma(shape, shape / mean)

    def guide(whole: bool = False) -> None:
        pyro.sample("loadings", gamma("loadings", factors, columns).to_event(2))
        with pyro.plate("rows", rows):
            pyro.sample("scores", gamma("scores", rows, factors).to_event(1))

    return Problem(model, guide)


def corpus(documents: int, length: int, topics: int, words: int) -> Tensor:
    """The words ``(length, documents)`` of documents drawn from a topic model."""
    usage = dist.Dirichlet(torch.full((words,), 0.1)).sample((topics,))
    shares = dist.Dirichlet(torch.full((topics,), 0.3)).sample((documents,))
    return dist.Categorical(shares @ usage).sample((length,))


def topic_model(
    documents: int = 500, topics: int = 5, words: int = 100, batch: int = 50
) -> Problem:
    """Latent Dirichlet allocation on word counts, with parameters for each document."""
    counts = torch.nn.functional.one_hot(corpus(documents, 100, topics, words), words).sum(0)
    counts = counts.to(torch.get_default_dtype())

    def model(whole: bool = False) -> None:
        with pyro.plate("topics", topics):
            usage = pyro.sample("usage", dist.Dirichlet(torch.full((words,), 0.5)))
        with pyro.plate("documents", documents, None if whole else batch) as index:
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((topics,), 0.5)))
            pyro.factor("words", (counts[index] * (shares @ usage).log()).sum(-1))

    def guide(whole: bool = False) -> None:
        positive = constraints.positive
        usage = pyro.param("usage_counts", lambda: 5 + 5 * torch.rand(topics, words), positive)
        shares = pyro.param("share_counts", lambda: torch.ones(documents, topics), positive)
        with pyro.plate("topics", topics):
            pyro.sample("usage", dist.Dirichlet(usage))
        with pyro.plate("documents", documents, None if whole else batch) as index:
            pyro.sample("shares", dist.Dirichlet(shares[index]))

    return Problem(model, guide)


PROBLEMS = {
    "Dirichlet process mixture": dirichlet_process,
    "sparse Gamma factorisation": sparse_gamma,
    "subsampled topic model": topic_model,
}
