"""Problems with discrete sites, subsampled rows, bounded arguments and raw covariates.

Each truth is a closed form, an enumeration, or a grid over a density that is written out here.
"""

import itertools
from collections.abc import Callable
from functools import partial

import pyro
import pyro.distributions as dist
import torch
from calibration_models import Problem, observe
from posteriordb import Reference
from torch import Tensor

ZOOMS, DEPTH = 4, 20.0  # of a grid, and the nats below the top that it reaches


def moments(log_weights: Tensor, mean: Tensor, variance: Tensor | float = 0.0) -> tuple:
    """The mean and sd of a mixture, given those of its parts on dimension 0."""
    weights, mean = log_weights.double().softmax(0), mean.double().reshape(len(mean), -1)
    total = weights @ mean
    return total, (weights @ (variance + (mean - total) ** 2)).sqrt()


def indicator(log_weights: Tensor, chance: Tensor) -> tuple:
    """The same for zeros and ones, given their chances under each part."""
    chance = chance.double().reshape(len(chance), -1)
    return moments(log_weights, chance, chance * (1 - chance))


def grid(log_p: Callable[..., Tensor], *box: tuple[float, float], points: int = 101) -> tuple:
    """``log p`` and the coordinates, in float64, on a grid that has closed in on the mass."""
    low, high = torch.tensor(box, dtype=torch.float64).T
    for _ in range(ZOOMS):
        axes = [torch.linspace(a, b, points).double() for a, b in zip(low, high, strict=True)]
        nodes = torch.cartesian_prod(*axes).view(-1, len(box))
        values = torch.cat([log_p(*part.T[..., None]) for part in nodes.split(256)])
        values = values.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        kept, cell = nodes[values > values.max() - DEPTH], (high - low) / (points - 1)
        low, high = (kept.amin(0) - cell).maximum(low), (kept.amax(0) + cell).minimum(high)
    return values, *nodes.T


def normal(x: Tensor, loc: Tensor | float, scale: Tensor | float) -> Tensor:
    """A normal log density up to a constant, summed over the last dimension."""
    return (-0.5 * ((x - loc) / scale) ** 2 - torch.as_tensor(scale).log()).sum(-1)


def linear(X: Tensor, y: Tensor, prior: float) -> tuple[Tensor, Tensor, Tensor]:
    """With unit noise: the log evidence up to a constant, and the means and variances."""
    X, y = X.double(), y.double()
    precision = X.T @ X + torch.eye(X.size(1)) / prior**2
    mean = torch.linalg.solve(precision, X.T @ y)
    return (mean @ X.T @ y - precision.logdet()) / 2, mean, precision.inverse().diagonal()


def selection(effects: list[float], prior: float) -> Problem:
    """An indicator for each coefficient of a regression."""
    X = torch.randn(60, len(effects)) + 0.4 * torch.randn(60, 1)
    y, names = X @ torch.tensor(effects) + torch.randn(60), range(len(effects))

    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, prior).expand([len(effects)]).to_event(1))
        used = [pyro.sample(f"z{j}", dist.Bernoulli(0.5)) for j in names]
        observe(dist.Normal(sum(used[j] * beta[j] * X[:, j] for j in names), 1.0), y)

    def truth() -> Reference:
        z = torch.tensor(list(itertools.product([0.0, 1.0], repeat=len(effects))))
        fits = zip(*(linear(X * row, y, prior) for row in z), strict=True)
        evidence, mean, variance = map(torch.stack, fits)
        found = {f"z{j}": indicator(evidence, z[:, j]) for j in names}
        return found | {"beta": moments(evidence, mean, variance)}

    return model, truth


def degree(prior: float) -> Problem:
    """A polynomial's degree, from none to three."""
    powers = torch.linspace(-1.5, 1.5, 40)[:, None] ** torch.arange(4)
    y = powers @ torch.tensor([0.5, 0.8, 0.55, 0.0]) + torch.randn(40)

    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, prior).expand([4]).to_event(1))
        top = pyro.sample("top", dist.Categorical(torch.ones(4)))
        observe(dist.Normal(sum((top >= j) * beta[j] * powers[:, j] for j in range(4)), 1.0), y)

    def truth() -> Reference:
        fits = (linear(powers * (torch.arange(4) <= top), y, prior) for top in range(4))
        evidence, mean, variance = map(torch.stack, zip(*fits, strict=True))
        top = moments(evidence, torch.arange(4))
        return {"top": top, "beta": moments(evidence, mean, variance)}

    return model, truth


def spike_and_slab(count: int, slab: float) -> Problem:
    """Normal means, each of which may be zero."""
    y = torch.randn(count) + 3.0 * (torch.arange(count) % 3 == 0)

    def model() -> None:
        with pyro.plate("genes", count):
            used = pyro.sample("z", dist.Bernoulli(0.4))
            mean = used * pyro.sample("effect", dist.Normal(0.0, slab))
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    def truth() -> Reference:
        x, shrink = y.double()[:, None], slab**2 / (1 + slab**2)
        p = (normal(x, 0.0, (1 + slab**2) ** 0.5) - normal(x, 0.0, 1.0) - 0.405465).sigmoid()
        mean = p * shrink * y
        square = p * (shrink + (shrink * y) ** 2) + (1 - p) * slab**2
        return {"z": (p, (p * (1 - p)).sqrt()), "effect": (mean, (square - mean**2).sqrt())}

    return model, truth


def equal_rates(second: float) -> Problem:
    """Whether two groups of counts share a rate."""
    group = torch.arange(40) % 2
    y = torch.poisson(torch.tensor([4.0, second])[group])

    def model() -> None:
        rates = pyro.sample("rates", dist.LogNormal(0.0, 4.0).expand([2]).to_event(1))
        differ = pyro.sample("differ", dist.Bernoulli(0.5))
        observe(dist.Poisson(torch.where(differ * group > 0, rates[1], rates[0])), y)

    def truth() -> Reference:
        u = torch.linspace(-3, 4, 7001).double()[:, None]

        def evidence(counts: Tensor) -> Tensor:
            values = normal(u, 0.0, 4.0) + (counts * u - u.exp()).sum(-1)
            return values.logsumexp(0) + torch.tensor(0.001 / (2 * torch.pi) ** 0.5).log()

        both = torch.stack([evidence(y), evidence(y[::2]) + evidence(y[1::2])])
        return {"differ": indicator(both, torch.arange(2))}

    return model, truth


def change_point(rates: list[float]) -> Problem:
    """One change in a Poisson rate, fitted to equal stretches at these rates."""
    time = torch.arange(60)
    y = torch.poisson(torch.tensor(rates)[time * len(rates) // 60])

    def model() -> None:
        early, late = (pyro.sample(name, dist.Gamma(2.0, 0.5)) for name in ("early", "late"))
        when = pyro.sample("when", dist.Categorical(torch.ones(60)))
        observe(dist.Poisson(torch.where(time < when, early, late)), y)

    def truth() -> Reference:
        before = (time < time[:, None]).double()
        sides = {"early": before, "late": 1 - before}
        gammas = {name: (2 + x @ y.double(), 0.5 + x.sum(1)) for name, x in sides.items()}
        evidence = sum(a.lgamma() - a * b.log() for a, b in gammas.values())
        found = {n: moments(evidence, a / b, (a / b**2)[:, None]) for n, (a, b) in gammas.items()}
        return found | {"when": moments(evidence, time)}

    return model, truth


def occupancy(plots: int, seen: float) -> Problem:
    """Whether a species is at each plot, from four visits."""
    y = dist.Binomial(4, seen * (torch.rand(plots) < 0.6)).sample()

    def model() -> None:
        share, chance = (pyro.sample(name, dist.Beta(1.0, 1.0)) for name in ("share", "chance"))
        with pyro.plate("plots", plots):
            there = pyro.sample("there", dist.Bernoulli(share))
            pyro.sample("y", dist.Binomial(4, there * chance), obs=y)

    def truth() -> Reference:
        def joint(share: Tensor, chance: Tensor) -> tuple[Tensor, Tensor]:
            there = share * chance**y * (1 - chance) ** (4 - y)
            return there, there + (1 - share) * (y == 0)

        box = (0.002, 0.998)
        values, share, chance = grid(lambda *x: joint(*x)[1].log().sum(-1), box, box, points=201)
        there, total = joint(share[:, None], chance[:, None])
        found = {"share": moments(values, share), "chance": moments(values, chance)}
        return found | {"there": indicator(values, there / total)}

    return model, truth


def hidden_states() -> Problem:
    """A two-state chain with an unknown gap between its means."""
    moves = torch.tensor([[0.85, 0.15], [0.25, 0.75]])
    y = 1.5 * (torch.arange(12) // 4 % 2) + torch.randn(12)

    def model() -> None:
        gap, state = pyro.sample("gap", dist.Normal(0.0, 3.0)), torch.tensor(0)
        for t in pyro.markov(range(12)):
            state = pyro.sample(f"s{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=y[t])

    def truth() -> Reference:
        paths = torch.tensor(list(itertools.product([0, 1], repeat=12)))
        prior = moves[torch.cat([0 * paths[:, :1], paths[:, :-1]], 1), paths].log().sum(1)
        precision = paths.sum(1) + 1 / 9
        mean = paths.double() @ y.double() / precision
        evidence = prior + (mean**2 * precision - precision.log()) / 2
        found = {f"s{t}": indicator(evidence, paths[:, t]) for t in range(12)}
        return found | {"gap": moments(evidence, mean, 1 / precision[:, None])}

    return model, truth


def tall_regression(kind: str) -> Problem:
    """300,000 rows in batches, a few of which hold most of what is known of one coefficient."""
    X = torch.cat([torch.ones(300_000, 1), torch.randn(300_000, 3)], 1)
    if kind == "rare":
        X[:, 3] = (torch.arange(len(X)) % 60_000 == 77).to(X)
    elif kind == "heavy":
        X[:, 3] = dist.StudentT(1.5).sample((len(X),))
    elif kind == "outlying":
        X[123_456, 2] = 450.0
    y = X.sum(1) + torch.randn(len(X))

    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, 3.0).expand([4]).to_event(1))
        with pyro.plate("rows", len(y), subsample_size=500) as rows:
            pyro.sample("y", dist.Normal(X[rows] @ beta, 1.0), obs=y[rows])

    def truth() -> Reference:
        _, mean, variance = linear(X, y, 3.0)
        return {"beta": (mean, variance.sqrt())}

    return model, truth


def tall_counts(events: float) -> Problem:
    """Rare events under very uneven exposures, in batches."""
    exposure = (2.5 * torch.randn(250_000)).exp()
    exposure = exposure / exposure.sum()
    y = torch.poisson(events * exposure)

    def model() -> None:
        rate = pyro.sample("log_rate", dist.Normal(0.0, 10.0)).exp()
        with pyro.plate("rows", len(y), subsample_size=1000) as rows:
            pyro.sample("y", dist.Poisson(rate * exposure[rows]), obs=y[rows])

    def truth() -> Reference:
        total = y.double().sum()
        values, u = grid(lambda u: normal(u, 0.0, 10.0) + (total * u - u.exp())[:, 0], (-20, 20))
        return {"log_rate": moments(values, u)}

    return model, truth


def identity_link(base: float) -> Problem:
    """A Poisson rate that is a line, which the priors do not keep positive."""
    dose = torch.linspace(0, 4, 30)
    y = torch.poisson(base + 1.5 * dose)

    def model() -> None:
        a, b = (pyro.sample(name, dist.Normal(1.0, 3.0)) for name in "ab")
        observe(dist.Poisson(a + b * dose), y)

    def log_p(a: Tensor, b: Tensor) -> Tensor:
        rate = a + b * dose
        return normal(a, 1.0, 3.0) + normal(b, 1.0, 3.0) + (y * rate.log() - rate).sum(-1)

    def truth() -> Reference:
        values, a, b = grid(log_p, (1e-6, 10), (-3, 6))
        return {"a": moments(values, a), "b": moments(values, b)}

    return model, truth


def raw_covariate(centre: float, spread: float) -> Problem:
    """A log link on a covariate such as a year or an income, under wide priors."""
    x = centre + spread * torch.randn(80)
    y = torch.poisson((1 + 0.4 * (x - centre) / spread).exp())

    def model() -> None:
        a, b = (pyro.sample(name, dist.Normal(0.0, 100.0)) for name in "ab")
        observe(dist.Poisson((a + b * x).exp()), y)

    def raw(level: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return level - slope * centre / spread, slope / spread

    def log_p(level: Tensor, slope: Tensor) -> Tensor:
        a, b = raw(level, slope)
        eta = a + b * x.double()
        return normal(a, 0.0, 100.0) + normal(b, 0.0, 100.0) + (y * eta - eta.exp()).sum(-1)

    def truth() -> Reference:
        values, *nodes = grid(log_p, (-3, 4), (-2, 2))
        return {name: moments(values, x) for name, x in zip("ab", raw(*nodes), strict=True)}

    return model, truth


def shifted_waits() -> Problem:
    """The observed value depends on a latent delay, and must stay positive."""
    y = 3 + dist.Gamma(4.0, 2.0).sample((60,))

    def model() -> None:
        delay = pyro.sample("delay", dist.Normal(0.0, 5.0))
        observe(dist.Gamma(4.0, pyro.sample("rate", dist.Exponential(0.2))), y - delay)

    def log_p(delay: Tensor, rate: Tensor) -> Tensor:
        rows = 4 * rate.log() + 3 * (y - delay).log() - rate * (y - delay)
        return normal(delay, 0.0, 5.0) - 0.2 * rate[:, 0] + rows.sum(-1)

    def truth() -> Reference:
        values, delay, rate = grid(log_p, (-3, 5), (0.1, 6))
        return {"delay": moments(values, delay), "rate": moments(values, rate)}

    return model, truth


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "2 indicators, vague": partial(selection, [0.5, 0.45], 100.0),
    "4 indicators": partial(selection, [1.0, 0.35, 0.3, 0.0], 3.0),
    "6 indicators, vague": partial(selection, [1.0, 0.5, 0.4, 0.0, 0.0, 0.0], 30.0),
    "degree": partial(degree, 2.0),
    "degree, vague": partial(degree, 50.0),
    "spike and slab, 4": partial(spike_and_slab, 4, 20.0),
    "spike and slab, 30": partial(spike_and_slab, 30, 3.0),
    "equal rates": partial(equal_rates, 6.0),
    "change point": partial(change_point, [3.0, 5.0]),
    "two change points": partial(change_point, [2.0, 7.0, 2.0]),
    "occupancy": partial(occupancy, 60, 0.4),
    "occupancy, seldom seen": partial(occupancy, 25, 0.15),
    "hidden states": hidden_states,
    "tall": partial(tall_regression, "plain"),
    "tall, five rows of a kind": partial(tall_regression, "rare"),
    "tall, heavy-tailed covariate": partial(tall_regression, "heavy"),
    "tall, outlying row": partial(tall_regression, "outlying"),
    "tall, 6 events": partial(tall_counts, 6.0),
    "tall, 3,000 events": partial(tall_counts, 3000.0),
    "identity link": partial(identity_link, 3.0),
    "identity link, near zero": partial(identity_link, 1.0),
    "log link, years": partial(raw_covariate, 2000.0, 10.0),
    "log link, incomes": partial(raw_covariate, 50_000.0, 20_000.0),
    "shifted waits": shifted_waits,
}
