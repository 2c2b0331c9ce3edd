"""Pyro programs whose exact loss is known from closed forms, quadrature or enumeration."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.distributions.testing.rejection_gamma import RejectionGamma
from pyro.infer import autoguide
from pyro.infer.reparam import LocScaleReparam
from torch.distributions import kl_divergence as kl

import torch_cvvb as cvvb


class Case(NamedTuple):
    model: Callable
    guide: Callable
    exact: Callable  # the loss, as a differentiable function of the parameter store
    maps: bool = True
    broadcasts: bool = True


PROGRAMS = {}


def program(build):
    PROGRAMS[build.__name__] = build
    return build


def real(name, value):
    return pyro.param(name, lambda: torch.tensor(value))


def positive(name, value):
    return pyro.param(name, lambda: torch.tensor(value), constraint=constraints.positive)


def normal(name, loc=0.3, scale=0.6):
    return dist.Normal(real(f"{name}_loc", loc), positive(f"{name}_scale", scale))


def square(q, y):
    """E (y - x)² / 2."""
    return ((y - q.mean) ** 2 + q.variance) / 2


def gaussian_mean(loc, root, function, nodes=12):
    """E function(loc + root ε), by Gauss-Hermite quadrature."""
    points, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(nodes))
    index = torch.cartesian_prod(*[torch.arange(nodes)] * len(loc)).reshape(-1, len(loc))
    return (weights / weights.sum())[index].prod(-1) @ function(loc + points[index] @ root.T)


def binary_states(size):
    return torch.tensor(list(itertools.product([0.0, 1.0], repeat=size)))


def gradients(elbo, case, steps, differentiable=False):
    """The gradient at each of several steps that leave the parameters alone."""
    store, rows = pyro.get_param_store(), []
    for _ in range(steps):
        if differentiable:
            elbo.differentiable_loss(case.model, case.guide).backward()
        else:
            elbo.loss_and_grads(case.model, case.guide)
        rows.append(take_gradient(store))
    return torch.stack(rows)


def exact_gradient(case):
    poutine.trace(case.guide)()
    case.exact().backward()
    return take_gradient(pyro.get_param_store())


def take_gradient(store):
    parts = []
    for _, parameter in sorted(store.named_parameters()):
        parts.append(torch.zeros_like(parameter) if parameter.grad is None else parameter.grad)
        parameter.grad = None
    return torch.cat([part.flatten() for part in parts])


def location_and_scale():
    """A model with a constrained latent and a parameter, and its log density when unconstrained."""
    y = torch.tensor([0.5, 1.5, 2.0])

    def model():
        mean = pyro.sample("mean", dist.Normal(real("prior_mean", 0.5), 2.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("data", 3):
            pyro.sample("y", dist.Normal(pyro.deterministic("copy", mean, 0), scale), obs=y)

    def log_p(u):
        prior = dist.Normal(real("prior_mean", 0.5), 2.0).log_prob(u[:, 0])
        likelihood = dist.Normal(u[:, :1], u[:, 1:].exp()).log_prob(y).sum(-1)
        return prior + dist.Normal(0.0, 1.0).log_prob(u[:, 1]) + likelihood

    return model, log_p


def gaussian_autoguide(cls, moments, **options):
    model, log_p = location_and_scale()
    guide = cls(model, init_loc_fn=autoguide.init_to_feasible, init_scale=0.3, **options)

    def exact():
        loc, covariance = moments(guide)
        root = torch.linalg.cholesky(covariance)
        return -root.diagonal().log().sum() - gaussian_mean(loc, root, log_p)

    return Case(model, guide, exact)


def sitewise_moments(guide):
    locs = torch.stack([guide.locs.mean, guide.locs.scale])
    return locs, torch.stack([guide.scales.mean, guide.scales.scale]).square().diag()


def posterior_moments(guide):
    q = guide.get_posterior()
    return q.mean, getattr(q, "covariance_matrix", q.variance.diag())


@program
def auto_normal():
    return gaussian_autoguide(autoguide.AutoNormal, sitewise_moments)


@program
def auto_messenger():
    return gaussian_autoguide(autoguide.AutoNormalMessenger, sitewise_moments)


@program
def auto_multivariate():
    return gaussian_autoguide(autoguide.AutoMultivariateNormal, posterior_moments)


@program
def auto_low_rank():
    return gaussian_autoguide(autoguide.AutoLowRankMultivariateNormal, posterior_moments, rank=1)


@program
def gamma_and_normal():
    y = torch.tensor([0.5, 1.5, 2.0])
    rate = lambda: dist.Gamma(positive("a", 3.0), positive("b", 2.0))  # noqa: E731

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        precision = pyro.sample("precision", dist.Gamma(2.0, 1.0))
        with pyro.plate("data", 3):
            pyro.sample("y", dist.Normal(mean, precision.rsqrt()), obs=y)

    def guide():
        pyro.sample("mean", cvvb.wrap(normal("mean")))
        pyro.sample("precision", rate())

    def exact():
        q, r = normal("mean"), rate()
        mean_log = r.concentration.digamma() - r.rate.log()
        priors = kl(q, dist.Normal(0.0, 2.0)) + kl(r, dist.Gamma(2.0, 1.0))
        return priors + (r.mean * square(q, y) - mean_log / 2).sum()

    return Case(model, guide, exact)


def independent_families(families, priors):
    """Each site has a prior, and a factor joins the sites' first coordinates."""

    def first(name, x):
        return x[..., 0] if priors[name].event_dim else x

    def model():
        draws = [first(name, pyro.sample(name, prior)) for name, prior in priors.items()]
        pyro.factor("link", -((sum(draws) - 2) ** 2) / 2)

    def guide():
        for name, q in families().items():
            pyro.sample(name, q)

    def exact():
        qs = families()
        mean = sum(first(name, q.mean) for name, q in qs.items())
        variance = sum(first(name, q.variance) for name, q in qs.items())
        return sum(kl(q, priors[name]) for name, q in qs.items()) + ((mean - 2) ** 2 + variance) / 2

    return Case(model, guide, exact)


@program
def many_families():
    def families():
        return {
            "beta": dist.Beta(positive("a", 2.0), positive("b", 3.0)),
            "simplex": dist.Dirichlet(positive("alpha", [2.0, 1.5, 3.0])),
            "wait": dist.Exponential(positive("rate", 1.5)),
            "laplace": dist.Laplace(real("loc", 0.2), positive("scale", 0.5)),
            "gumbel": dist.Gumbel(real("mode", 0.2), positive("width", 0.5)),
            "log_normal": dist.LogNormal(real("log_loc", 0.1), positive("log_scale", 0.3)),
            "moving": dist.Uniform(real("low", -0.5), real("high", 1.0)),
        }

    priors = {
        "beta": dist.Beta(3.0, 2.0),
        "simplex": dist.Dirichlet(torch.tensor([3.0, 2.0, 2.0])),
        "wait": dist.Gamma(1.0, 2.0),
        **dict.fromkeys(["laplace", "gumbel", "moving"], dist.Normal(0.0, 1.0)),
        "log_normal": dist.LogNormal(0.0, 1.0),
    }
    return independent_families(families, priors)


@program
def score_families():
    def families():
        return {
            "normal": normal("normal").has_rsample_(False),
            "beta": dist.Beta(positive("a", 2.0), positive("b", 3.0)).has_rsample_(False),
            "count": dist.Poisson(positive("rate", 1.5)),
            "trials": dist.Binomial(3, logits=real("logit", 0.3)),
            "failures": dist.Geometric(logits=real("success", 1.0)),
            "laplace": dist.Laplace(real("loc", 0.2), positive("scale", 0.5)).has_rsample_(False),
        }

    priors = {
        **dict.fromkeys(["normal", "laplace"], dist.Normal(0.0, 1.0)),
        "beta": dist.Beta(3.0, 2.0),
        "count": dist.Poisson(1.0),
        "trials": dist.Binomial(3, 0.3),
        "failures": dist.Geometric(0.5),
    }
    return independent_families(families, priors)


@program
def rejection_sampler():
    shape = lambda: positive("shape", 2.5)  # noqa: E731
    return Case(
        lambda: pyro.sample("x", dist.Gamma(4.0, 1.0)),
        lambda: pyro.sample("x", RejectionGamma(shape(), torch.tensor(1.0))),
        lambda: kl(dist.Gamma(shape(), 1.0), dist.Gamma(4.0, 1.0)),
        maps=False,
        broadcasts=False,
    )


@program
def dependent_guide():
    """The slope starts at zero, where the second site's parameters look fixed but are not."""

    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(2 * a, 1.0))

    def guide():
        a = pyro.sample("a", normal("a"))
        b = normal("b")
        pyro.sample("b", dist.Normal(b.loc + real("slope", 0.0) * a.detach(), b.scale))

    def exact():
        a, b, slope = normal("a"), normal("b"), real("slope", 0.0)
        gap = (slope - 2) ** 2 * a.variance + (b.loc + (slope - 2) * a.loc) ** 2 + b.variance
        return kl(a, dist.Normal(0.0, 1.0)) + gap / 2 - b.entropy()

    return Case(model, guide, exact)


@program
def flow_and_point_mass():
    """A learnable transform of a fixed base, a Delta, and a factor in the guide."""

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        point = pyro.sample("point", dist.Normal(0.0, 1.0))
        pyro.sample("z", dist.Normal(x + point, 1.0))

    def guide():
        x = normal("x")
        affine = dist.transforms.AffineTransform(x.loc, x.scale)
        x = pyro.sample("x", dist.TransformedDistribution(dist.Normal(0.0, 1.0), affine))
        pyro.sample("point", dist.Delta(real("position", 0.7)))
        pyro.factor("penalty", x**2 / 2, has_rsample=True)
        pyro.sample("z", normal("z", -0.4))

    def exact():
        x, z, point = normal("x"), normal("z", -0.4), real("position", 0.7)
        link = square(z, x.loc + point) + x.variance / 2 - z.entropy()
        return kl(x, dist.Normal(0.0, 1.0)) + point**2 / 2 + square(x, 0.0) + link

    return Case(model, guide, exact)


@program
def reparameterised_model():
    def model():
        x = pyro.sample("x", dist.Normal(1.0, 2.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(0.0))

    def exact():
        q = normal("x")
        return kl(q, dist.Normal(0.0, 1.0)) + 4 * square(q, -0.5)

    decentred = poutine.reparam(model, {"x": LocScaleReparam(0.0)})
    return Case(decentred, lambda: pyro.sample("x_decentered", normal("x")), exact)


def mixture(subsample_size=None, scale=1.0, mask=None):
    """A global mean, and a binary and a continuous latent for each datum."""
    y = torch.tensor([0.5, -1.0, 2.0, 1.0])
    weight = scale * (1.0 if mask is None else mask)
    logits = lambda: real("logits", [0.5, -0.5, 1.0, 0.0])  # noqa: E731
    noise = lambda: normal("noise", [0.1, 0.2, -0.3, 0.0], [0.5] * 4)  # noqa: E731

    def weighted(i):
        return poutine.mask(mask=True if mask is None else mask[i])

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 4, subsample_size) as i, poutine.scale(scale=scale), weighted(i):
            z = pyro.sample("z", dist.Bernoulli(0.3))
            shift = pyro.sample("noise", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(z * mean + shift, 1.0), obs=y[i])

    def guide():
        pyro.sample("mean", normal("mean"))
        with pyro.plate("data", 4, subsample_size) as i, poutine.scale(scale=scale), weighted(i):
            pyro.sample("z", dist.Bernoulli(logits=logits()[i]))
            pyro.sample("noise", dist.Normal(noise().loc[i], noise().scale[i]))

    def exact():
        q, z, e = normal("mean"), dist.Bernoulli(logits=logits()), noise()
        fit = z.probs * (square(q, y - e.loc) + e.variance / 2) + (1 - z.probs) * square(e, y)
        local = kl(z, dist.Bernoulli(0.3)) + kl(e, dist.Normal(0.0, 1.0)) + fit
        return kl(q, dist.Normal(0.0, 1.0)) + (weight * local).sum()

    return Case(model, guide, exact)


@program
def mixed_latents():
    return mixture()


@program
def subsampled():
    return mixture(subsample_size=2)


@program
def scaled_and_masked():
    return mixture(scale=0.5, mask=torch.tensor([True, False, True, True]))


@program
def masked_densities():
    """Masks on the guide's distributions only, so the masked draws still matter to the model."""
    mask = torch.tensor([True, False])
    z = lambda: dist.Bernoulli(logits=real("logits", [0.5, -1.0]))  # noqa: E731
    x = lambda: normal("x", [0.1, 0.2], [0.5, 0.7])  # noqa: E731

    def model():
        pyro.sample("z", dist.Bernoulli(0.3).expand([2]).to_event(1))
        pyro.sample("x", dist.Normal(1.0, 1.0).expand([2]).to_event(1))

    def guide():
        pyro.sample("z", z().mask(mask).to_event(1))
        pyro.sample("x", x().mask(mask).to_event(1))

    def exact():
        entropy = (z().entropy() + x().entropy()) * mask
        return (square(x(), 1.0) - z().probs * np.log(0.3 / 0.7) - entropy).sum()

    return Case(model, guide, exact)


@program
def nested_plates():
    y = torch.tensor([[0.5, -1.0, 2.0], [1.0, 0.0, 1.5]])
    rows = lambda: dist.Categorical(logits=real("rows", [[[0.5, 0.0, -1.0]], [[0.0, 1.0, 0.0]]]))  # noqa: E731
    columns = lambda: dist.Bernoulli(logits=real("columns", [0.5, -0.5, 1.0]))  # noqa: E731

    def sites(row, column):
        plates = pyro.plate("i", 2, dim=-2), pyro.plate("j", 3, dim=-1)
        with plates[0]:
            a = pyro.sample("a", row)
        with plates[1]:
            return plates, a * pyro.sample("b", column)

    def model():
        (i, j), mean = sites(dist.Categorical(torch.ones(3)), dist.Bernoulli(0.5))
        with i, j:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def exact():
        a, b = rows(), columns()
        active = (a.probs * (y[..., None] - torch.arange(3)) ** 2).sum(-1)
        fit = b.probs * active + (1 - b.probs) * y**2
        return fit.sum() / 2 - a.entropy().sum() - b.entropy().sum()

    return Case(model, lambda: sites(rows(), columns()), exact)


@program
def dependence_leaves_the_plate():
    """Each term in the plate depends on every z, by way of a draw outside it."""
    z = lambda: dist.Bernoulli(logits=real("logits", [0.5, -0.5]))  # noqa: E731

    def model():
        plate = pyro.plate("data", 2)
        with plate:
            pyro.sample("z", dist.Bernoulli(0.5))
        total = pyro.sample("total", dist.Normal(0.0, 1.0))
        with plate:
            pyro.sample("y", dist.Normal(total, 1.0), obs=torch.full((2,), 3.0))

    def guide():
        with pyro.plate("data", 2):
            draws = pyro.sample("z", z())
        pyro.sample("total", dist.Normal(draws.sum(-1), 0.1))

    def exact():
        mean, variance = z().mean.sum(), z().variance.sum()
        return (mean**2 + variance) / 2 + (mean - 3) ** 2 + variance - z().entropy().sum()

    return Case(model, guide, exact, broadcasts=False)


@program
def sequential_chain():
    y = torch.tensor([0.5, -1.0, 2.0])

    def logit(t, previous):
        return real("logits", [0.5, -0.5, 1.0])[t] + real("stay", 0.7) * previous

    def model():
        for t in pyro.plate("time", 3):
            z = pyro.sample(f"z{t}", dist.Bernoulli(0.5))
            pyro.sample(f"y{t}", dist.Normal(2 * z, 1.0), obs=y[t])

    def guide():
        z = 0.0
        for t in pyro.plate("time", 3):
            z = pyro.sample(f"z{t}", dist.Bernoulli(logits=logit(t, z)))

    def exact():
        z = binary_states(3)
        previous = torch.nn.functional.pad(z[:, :-1], (1, 0))
        log_q = dist.Bernoulli(logits=logit(torch.arange(3), previous)).log_prob(z).sum(-1)
        return log_q.exp() @ (log_q + ((y - 2 * z) ** 2).sum(-1) / 2)

    return Case(model, guide, exact)


@program
def changing_structure():
    """A site exists only on one branch, and the branch reaches a term through Python alone."""
    switch = lambda: dist.Bernoulli(logits=real("logit", 0.3))  # noqa: E731

    def model():
        on = bool(pyro.sample("switch", dist.Bernoulli(0.5)))
        pyro.sample("x", dist.Normal(0.0, 1.0))
        if on:
            pyro.sample("extra", dist.Normal(1.0, 1.0))
        pyro.sample("y", dist.Normal(2.0 * on, 1.0), obs=torch.tensor(0.0))

    def guide():
        extra = normal("extra")
        pyro.sample("x", normal("x"))
        if pyro.sample("switch", switch()):
            pyro.sample("extra", extra)

    def exact():
        on = kl(normal("extra"), dist.Normal(1.0, 1.0)) + 2.0
        return kl(normal("x"), dist.Normal(0.0, 1.0)) + switch().probs * on - switch().entropy()

    return Case(model, guide, exact, maps=False, broadcasts=False)


def autoencoder(family, states, shape, activation):
    """A tiny amortised model with several discrete units for each datum."""
    data, size = torch.randn(12, 2), states[0].numel()
    encoder = torch.nn.Linear(2, torch.Size(shape).numel())
    decoder = torch.nn.Sequential(torch.nn.Linear(size, 4), activation(), torch.nn.Linear(4, 2))

    def posterior():
        return family(logits=pyro.module("encoder", encoder)(data).view(12, *shape)).to_event(1)

    def likelihood(z):
        z = z.to(data.dtype).flatten(1 - states.dim())
        return dist.Normal(3 * pyro.module("decoder", decoder)(z), 1.0).to_event(1)

    def model():
        with pyro.plate("data", 12):
            z = pyro.sample("z", family(logits=torch.zeros(shape)).to_event(1))
            pyro.sample("x", likelihood(z), obs=data)

    def guide():
        with pyro.plate("data", 12):
            pyro.sample("z", posterior())

    def exact():
        log_q = posterior().log_prob(states[:, None])
        return (log_q.exp() * (log_q - likelihood(states[:, None]).log_prob(data))).sum()

    return Case(model, guide, exact)


@program
def binary_autoencoder(activation=torch.nn.Tanh):
    return autoencoder(dist.Bernoulli, binary_states(3), (3,), activation)


@program
def one_hot_autoencoder(activation=torch.nn.Tanh):
    states = torch.eye(3)[torch.cartesian_prod(torch.arange(3), torch.arange(3))]
    return autoencoder(dist.OneHotCategorical, states, (2, 3), activation)


@program
def categorical_autoencoder(activation=torch.nn.Tanh):
    states = torch.cartesian_prod(torch.arange(3), torch.arange(3))
    return autoencoder(dist.Categorical, states, (2, 3), activation)


@program
def large_hierarchy():
    """Too many coordinates for a dense surrogate. The groups share parameters, to pool the test."""
    y = torch.linspace(-1, 2, 600)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("groups", 600):
            effect = pyro.sample("effect", dist.Normal(mean, 1.0))
            pyro.sample("y", dist.Poisson(effect.exp()), obs=y.exp().round())

    def guide():
        pyro.sample("mean", normal("mean"))
        with pyro.plate("groups", 600):
            pyro.sample("effect", normal("effect", 0.5, 0.3))

    def exact():
        q, e = normal("mean"), normal("effect", 0.5, 0.3)
        fit = (e.loc + e.variance / 2).exp() - y.exp().round() * e.loc
        local = square(q, e.loc) + e.variance / 2 + fit - e.entropy()
        return kl(q, dist.Normal(0.0, 1.0)) + local.sum()

    return Case(model, guide, exact)
