"""Generated problems of the kinds that a Gaussian gets wrong, each with a way to its truth."""

from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from calibration_truths import horseshoe_gibbs, quadrature
from posteriordb import Reference

Problem = tuple[Callable[[], object], Callable[[], Reference]]


def observe(likelihood: dist.Distribution, y: torch.Tensor) -> None:
    with pyro.plate("rows", len(y)):
        pyro.sample("y", likelihood, obs=y)


def horseshoe(centred: bool, rows: int) -> Problem:
    X = torch.randn(rows, 12) + 0.5 * torch.randn(rows, 1)
    y = X[:, :3] @ torch.tensor([2.0, -1.0, 0.4]) + torch.randn(rows)

    def model() -> None:
        tau = pyro.sample("tau", dist.HalfCauchy(0.3))
        with pyro.plate("features", 12):
            scale = tau * pyro.sample("local", dist.HalfCauchy(1.0))
            if centred:
                beta = pyro.sample("beta", dist.Normal(0.0, scale))
            else:
                white = pyro.sample("white", dist.Normal(0.0, 1.0))
                beta = pyro.deterministic("beta", scale * white, event_dim=0)
        observe(dist.Normal(X @ beta, 1.0), y)

    return model, partial(horseshoe_gibbs, X, y, 0.3)


def groups(centred: bool, count: int, spread: float) -> Problem:
    """Random intercepts. With a small spread the centred form is a funnel, and else the other."""
    noise = 0.4 + torch.rand(count)
    y = 1 + spread * torch.randn(count) + noise * torch.randn(count)

    def model() -> None:
        mean, scale = (
            pyro.sample("mean", dist.Normal(0.0, 5.0)),
            pyro.sample("scale", dist.HalfNormal(3.0)),
        )
        with pyro.plate("groups", count):
            level = pyro.sample(
                "level", dist.Normal(mean, scale) if centred else dist.Normal(0.0, 1.0)
            )
        observe(dist.Normal(level if centred else mean + scale * level, noise), y)

    return model, partial(quadrature, model, {"scale": (-9, 3)}, ["mean", "level"])


def crossed() -> Problem:
    rater, item = torch.randint(12, (120,)), torch.randint(25, (120,))
    y = 0.6 * torch.randn(12)[rater] + 0.4 * torch.randn(25)[item] + 0.7 * torch.randn(120)

    def model() -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        for name, count, index in (("rater", 12, rater), ("item", 25, item)):
            scale = pyro.sample(f"{name}_scale", dist.HalfNormal(1.0))
            with pyro.plate(f"{name}s", count):
                mean = mean + pyro.sample(name, dist.Normal(0.0, scale))[index]
        observe(dist.Normal(mean, 0.7), y)

    box = {"rater_scale": (-7, 2), "item_scale": (-7, 2)}
    return model, partial(quadrature, model, box, ["mean", "rater", "item"])


def neals_funnel(depth: float) -> Problem:
    def model() -> None:
        v = pyro.sample("v", dist.Normal(0.0, depth))
        pyro.sample("x", dist.Normal(0.0, (v / 2).exp()).expand([5]).to_event(1))

    return model, partial(quadrature, model, {"v": (-7 * depth, 7 * depth)}, ["x"])


def banana(bend: float) -> Problem:
    def model() -> None:
        pyro.sample("y", dist.Normal(bend * pyro.sample("x", dist.Normal(0.0, 1.0)) ** 2, 0.5))

    return model, partial(quadrature, model, {"x": (-8, 8)}, ["y"])


def local_level(centred: bool, step: float) -> Problem:
    y = (step * torch.randn(50)).cumsum(0) + 0.5 * torch.randn(50)

    def model() -> None:
        drift, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("drift", "noise"))
        if centred:
            level = pyro.sample("x", dist.Normal(0.0, 1.0).expand([50]).to_event(1).mask(False))
            steps = level.diff(prepend=torch.zeros(1))
            pyro.factor("walk", dist.Normal(0.0, drift).log_prob(steps).sum())
        else:
            level = drift * pyro.sample("x", dist.Normal(0.0, 1.0).expand([50]).to_event(1)).cumsum(
                -1
            )
        observe(dist.Normal(level, noise), y)

    return model, partial(quadrature, model, {"drift": (-7, 2), "noise": (-7, 2)}, ["x"])


def gaussian_process(latent: bool, rows: int) -> Problem:
    x = 6 * torch.rand(rows)
    y, gaps = x.sin() + 0.3 * torch.randn(rows), (x - x[:, None]) ** 2

    def model() -> None:
        height = pyro.sample("height", dist.HalfNormal(2.0))
        length = pyro.sample("length", dist.InverseGamma(6.0, 6.0))
        kernel = height**2 * (-gaps / (2 * length**2)).exp() + 1e-3 * torch.eye(rows)
        if latent:
            white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([rows]).to_event(1))
            observe(dist.Normal(torch.linalg.cholesky(kernel) @ white, 0.3), y)
        else:
            kernel = kernel + pyro.sample("noise", dist.HalfNormal(1.0)) ** 2 * torch.eye(rows)
            pyro.sample("y", dist.MultivariateNormal(torch.zeros(rows), kernel), obs=y)

    box = {"height": (-4, 2.5), "length": (-2, 4)} | ({} if latent else {"noise": (-5, 1.5)})
    return model, partial(quadrature, model, box, ["white"] * latent)


def epidemic(days: int) -> Problem:
    """An SIR model. Seen only as it grows, the two rates lie along a ridge."""

    def infected(contact: torch.Tensor, recovery: torch.Tensor) -> torch.Tensor:
        well, ill, path = torch.tensor(0.99), torch.tensor(0.01), []
        for _ in range(days):
            new = well * -(-contact * ill).expm1()
            well, ill = well - new, ill * (-recovery).exp() + new
            path.append(ill)
        return 500 * torch.stack(path)

    y = torch.poisson(infected(torch.tensor(0.7), torch.tensor(0.25)))

    def model() -> None:
        rates = (pyro.sample(name, dist.LogNormal(-1.0, 0.7)) for name in ("contact", "recovery"))
        observe(dist.Poisson(infected(*rates)), y)

    return model, partial(quadrature, model, {"contact": (-4, 2), "recovery": (-6, 4)})


def absorption() -> Problem:
    """A drug's concentration. Exchanging its two rates gives a second mode, of another volume."""
    time = torch.linspace(0.5, 12, 14)

    def curve(uptake: torch.Tensor, loss: torch.Tensor, volume: torch.Tensor) -> torch.Tensor:
        return uptake * ((-loss * time).exp() - (-uptake * time).exp()) / (volume * (uptake - loss))

    y = curve(*torch.tensor([1.1, 0.3, 1.0])) + 0.04 * torch.randn(14)
    priors = {"uptake": (-0.2, 0.8), "loss": (-0.9, 0.8), "volume": (-0.4, 0.8)}

    def model() -> None:
        values = (pyro.sample(name, dist.LogNormal(*prior)) for name, prior in priors.items())
        observe(dist.Normal(curve(*values), 0.08), y)

    box = {"uptake": (-2.5, 1.6), "loss": (-2.45, 1.5), "volume": (-2.5, 1)}
    return model, partial(quadrature, model, box)


def mixture(gap: float, labels: bool) -> Problem:
    """Two classes that overlap, one of which is known to be centred on zero."""
    y = gap * (torch.rand(80) < 0.35) + torch.randn(80)

    def model(labels: bool = labels) -> None:
        share, loc = (
            pyro.sample("share", dist.Beta(2.0, 2.0)),
            pyro.sample("loc", dist.Normal(0.0, 3.0)),
        )
        scale = pyro.sample("scale", dist.LogNormal(0.0, 0.5))
        if labels:
            with pyro.plate("rows", 80):
                pyro.sample(
                    "y", dist.Normal(loc * pyro.sample("z", dist.Bernoulli(share)), scale), obs=y
                )
        else:
            classes = dist.Categorical(torch.stack([1 - share, share]))
            observe(dist.MixtureSameFamily(classes, dist.Normal(loc * torch.arange(2), scale)), y)

    box = {"share": (-6, 6), "loc": (-6, 8), "scale": (-1, 1.2)}
    return model, partial(quadrature, partial(model, False), box)


def outliers(y: list[float]) -> Problem:
    """A location with Cauchy noise, which has a mode at each cluster of the data."""

    def model() -> None:
        observe(dist.Cauchy(pyro.sample("loc", dist.Normal(0.0, 10.0)), 0.3), torch.tensor(y))

    return model, partial(quadrature, model, {"loc": (-40, 40)})


def logistic(rows: int) -> Problem:
    x = torch.randn(rows)
    y = torch.bernoulli((0.5 + 3 * x).sigmoid())

    def model() -> None:
        a, b = (pyro.sample(name, dist.Normal(0.0, 10.0)) for name in "ab")
        observe(dist.Bernoulli(logits=a + b * x), y)

    return model, partial(quadrature, model, {"a": (-50, 50), "b": (-50, 60)})


def counts(rows: int) -> Problem:
    y = dist.GammaPoisson(3.0, 0.7).sample((rows,))

    def model() -> None:
        mean, shape = (
            pyro.sample("mean", dist.LogNormal(0.0, 2.0)),
            pyro.sample("shape", dist.Gamma(1.0, 0.1)),
        )
        observe(dist.GammaPoisson(shape, shape / mean), y)

    return model, partial(quadrature, model, {"mean": (-2, 6), "shape": (-4, 6)})


def wave(noise: float) -> Problem:
    time = 8 * torch.rand(25)
    y = (4.3 * time).cos() + noise * torch.randn(25)

    def model() -> None:
        rate, size = (
            pyro.sample("rate", dist.Uniform(0.0, 10.0)),
            pyro.sample("size", dist.Normal(0.0, 2.0)),
        )
        observe(dist.Normal(size * (rate * time).cos(), noise), y)

    return model, partial(quadrature, model, {"rate": (-8, 8)}, ["size"])


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "horseshoe": partial(horseshoe, False, 40),
    "horseshoe, centred": partial(horseshoe, True, 150),
    "6 groups, centred": partial(groups, True, 6, 0.3),
    "6 groups": partial(groups, False, 6, 0.3),
    "40 groups, centred": partial(groups, True, 40, 0.5),
    "40 distinct groups": partial(groups, False, 40, 3.0),
    "crossed effects": crossed,
    "shallow funnel": partial(neals_funnel, 1.0),
    "deep funnel": partial(neals_funnel, 3.0),
    "slight banana": partial(banana, 0.15),
    "banana": partial(banana, 1.0),
    "local level, centred": partial(local_level, True, 0.4),
    "slow local level, centred": partial(local_level, True, 0.08),
    "local level": partial(local_level, False, 0.2),
    "GP, 8 points": partial(gaussian_process, False, 8),
    "GP, 20 points": partial(gaussian_process, False, 20),
    "latent GP": partial(gaussian_process, True, 20),
    "epidemic": partial(epidemic, 25),
    "early epidemic": partial(epidemic, 7),
    "absorption": absorption,
    "mixture": partial(mixture, 2.5, False),
    "overlapping labels": partial(mixture, 1.3, True),
    "two modes": partial(outliers, [-3.1, -2.8, 2.0, 2.4]),
    "a minor mode": partial(outliers, [-0.4, 0.0, 0.5, 3.9, 4.0]),
    "logistic, 12 rows": partial(logistic, 12),
    "logistic, 200 rows": partial(logistic, 200),
    "overdispersed counts": partial(counts, 15),
    "wave": partial(wave, 0.4),
    "noisy wave": partial(wave, 1.0),
}
