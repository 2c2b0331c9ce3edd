"""One example of every kind of distribution, as a constructor and a vector of its parameters."""

from collections.abc import Callable
from typing import NamedTuple

import pyro.distributions as pd
import torch
import torch.distributions as td


class Case(NamedTuple):
    build: Callable  # From parameters of shape batch_shape + (n,).
    values: tuple  # The parameters of q.
    other: tuple  # Those of another member of the family.

    def parameters(self, *batch_shape, dtype=torch.float64):
        values = torch.tensor(self.values, dtype=dtype)
        return values.expand(*batch_shape, -1).clone().requires_grad_()

    def q(self, *batch_shape, dtype=torch.float64):
        return self.build(self.parameters(*batch_shape, dtype=dtype))

    def p(self, dtype=torch.float64):
        return self.build(torch.tensor(self.other, dtype=dtype))


def scalars(cls, values, other):
    return Case(lambda t: cls(*t.unbind(-1)), values, other)


def tril(t):
    entries = [t[..., 0], torch.zeros_like(t[..., 0]), t[..., 1], t[..., 2]]
    return torch.stack(entries, -1).unflatten(-1, (2, 2))


class Logistic(td.Distribution):
    """A user's own distribution, with nothing but a sampler and a density."""

    arg_constraints = {"centre": td.constraints.real, "spread": td.constraints.positive}
    support = td.constraints.real
    has_rsample = True

    def __init__(self, centre, spread):
        self.centre, self.spread = torch.broadcast_tensors(centre, spread)
        super().__init__(self.centre.shape)

    def rsample(self, sample_shape=()):
        uniform = torch.rand(self._extended_shape(sample_shape), dtype=self.centre.dtype)
        return self.centre + self.spread * uniform.logit(eps=1e-12)

    def log_prob(self, value):
        z = (value - self.centre) / self.spread
        return -z - 2 * torch.nn.functional.softplus(-z) - self.spread.log()


def mixture(t):
    weights = td.Categorical(logits=torch.stack([t[..., 0], -t[..., 0]], -1))
    return td.MixtureSameFamily(weights, td.Normal(t[..., 1:3], t[..., 3:]))


EXPONENTIAL = {
    "Normal": scalars(td.Normal, (0.5, 1.3), (-0.3, 0.8)),
    "MultivariateNormal": Case(
        lambda t: td.MultivariateNormal(t[..., :2], scale_tril=tril(t[..., 2:])),
        (0.5, -1.0, 1.2, 0.4, 0.7),
        (0.0, 0.3, 0.9, -0.2, 1.1),
    ),
    "LogNormal": scalars(td.LogNormal, (0.2, 0.5), (-0.3, 0.8)),
    "Gamma": scalars(td.Gamma, (3.0, 2.0), (2.0, 0.7)),
    "InverseGamma": scalars(td.InverseGamma, (6.0, 2.0), (3.0, 0.7)),
    "Exponential": scalars(td.Exponential, (1.5,), (0.6,)),
    "Beta": scalars(td.Beta, (2.5, 4.0), (3.0, 1.5)),
    "Dirichlet": Case(td.Dirichlet, (2.5, 4.0, 3.0), (3.0, 1.5, 2.0)),
    "Wishart": Case(
        lambda t: td.Wishart(t[..., 0], scale_tril=tril(t[..., 1:])),
        (7.0, 0.6, 0.2, 0.4),
        (5.0, 0.9, -0.2, 0.6),
    ),
    "Bernoulli": Case(lambda t: td.Bernoulli(logits=t[..., 0]), (0.4,), (-1.0,)),
    "Binomial": Case(lambda t: td.Binomial(7, t[..., 0]), (0.3,), (0.6,)),
    "Poisson": scalars(td.Poisson, (2.5,), (4.0,)),
    "Geometric": scalars(td.Geometric, (0.3,), (0.5,)),
    "Categorical": Case(lambda t: td.Categorical(logits=t), (0.2, -0.1, 0.0), (1.0, 0.0, -1.0)),
    "OneHotCategorical": Case(td.OneHotCategorical, (0.3, 0.3, 0.4), (0.6, 0.1, 0.3)),
    "Independent": Case(
        lambda t: td.Independent(td.Normal(t[..., :3], t[..., 3:]), 1),
        (0.5, -1.0, 0.0, 1.2, 0.4, 0.7),
        (0.0, 0.3, 1.0, 0.9, 0.6, 1.1),
    ),
    "Transformed": Case(
        lambda t: td.TransformedDistribution(
            td.Gamma(*t.unbind(-1)), [td.AffineTransform(0.0, 2.0), td.ExpTransform().inv]
        ),
        (3.0, 2.0),
        (2.0, 0.7),
    ),
    "LogisticNormal": Case(
        lambda t: td.LogisticNormal(t[..., :2], t[..., 2:]),
        (0.5, -1.0, 0.6, 0.4),
        (0.0, 0.3, 0.9, 0.6),
    ),
}

NUMERICAL = {
    "StudentT": scalars(td.StudentT, (6.0, 0.5, 1.3), (4.0, 0.0, 1.0)),
    "Laplace": scalars(td.Laplace, (0.5, 1.3), (-0.3, 0.8)),
    "Gumbel": scalars(td.Gumbel, (0.5, 0.8), (-0.3, 1.5)),
    "Weibull": scalars(td.Weibull, (1.5, 2.0), (1.0, 1.5)),
    "Cauchy": scalars(td.Cauchy, (0.5, 1.3), (-0.3, 0.8)),
    "HalfNormal": scalars(td.HalfNormal, (1.3,), (0.8,)),
    "Chi2": scalars(td.Chi2, (5.0,), (3.0,)),
    "Kumaraswamy": scalars(td.Kumaraswamy, (2.0, 3.0), (1.5, 2.0)),
    "VonMises": scalars(td.VonMises, (2.5, 2.0), (0.0, 1.0)),
    "AsymmetricLaplace": scalars(pd.AsymmetricLaplace, (0.5, 1.3, 0.6), (0.0, 1.0, 1.0)),
    "NegativeBinomial": scalars(td.NegativeBinomial, (3.0, 0.4), (2.0, 0.6)),
    "BetaBinomial": Case(lambda t: pd.BetaBinomial(*t.unbind(-1), 6), (2.0, 3.0), (1.0, 1.0)),
    "Mixture": Case(mixture, (0.2, -2.0, 1.5, 0.5, 1.0), (0.0, -1.0, 1.0, 1.0, 1.0)),
    "Logistic": scalars(Logistic, (0.5, 1.3), (-0.3, 0.8)),
}

CASES = EXPONENTIAL | NUMERICAL
