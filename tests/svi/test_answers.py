"""NaturalSVI's answers, against closed forms, quadrature and a deterministic optimizer."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide, config_enumerate
from torch.distributions import constraints
from torch.nn.functional import softplus

from torch_cvvb import Learnable, NaturalSVI, TraceCV_ELBO

T = torch.tensor
POSITIVE = constraints.positive


def run(model, guide, steps, *args, **options):
    svi = NaturalSVI(model, guide, **options)
    for _ in range(steps):
        svi.step(*args)
    return svi


def close(found, truth, tolerance):
    torch.testing.assert_close(found.detach(), truth.to(found), atol=tolerance, rtol=0)


class Regression:
    """Far from the start, on unequal scales and with nearly collinear columns."""

    def __init__(self, rows=200, batch=None):
        x = torch.randn(rows, 3)
        self.design = torch.stack([x[:, 0] * 0 + 1, 50 + 5 * x[:, 1], 0.1 * x[:, 2]], 1)
        self.y = self.design @ T([80.0, -2.0, 30.0]) + torch.randn(rows)
        self.precision = self.design.double().mT @ self.design.double() + 1e-4 * torch.eye(3)
        self.mean = torch.linalg.solve(self.precision, (self.design.mT @ self.y).double())
        self.batch = batch

    def __call__(self):
        first = pyro.sample("first", dist.Normal(0.0, 100.0))
        rest = pyro.sample("rest", dist.Normal(0.0, 100.0).expand([2]).to_event(1))
        with pyro.plate("rows", len(self.y), self.batch) as index:
            mean = first + self.design[index, 1:] @ rest
            pyro.sample("y", dist.Normal(mean, 1.0), obs=self.y[index])

    def distance(self, mean):
        """In the posterior's standard deviations, along the worst direction."""
        gap = mean.detach().double() - self.mean
        return float(gap @ self.precision @ gap) ** 0.5

    def median_distance(self, guide):
        median = (
            guide() if isinstance(guide, autoguide.AutoLaplaceApproximation) else guide.median()
        )
        return self.distance(torch.cat([median["first"][None], median["rest"]]))


def guide_list(model):
    guide = autoguide.AutoGuideList(model)
    guide.append(autoguide.AutoDelta(pyro.poutine.block(model, expose=["first"])))
    guide.append(autoguide.AutoMultivariateNormal(pyro.poutine.block(model, hide=["first"])))
    return guide


@pytest.mark.parametrize(
    "make",
    [
        autoguide.AutoNormal,
        autoguide.AutoDiagonalNormal,
        autoguide.AutoMultivariateNormal,
        autoguide.AutoLowRankMultivariateNormal,
        autoguide.AutoDelta,
        autoguide.AutoLaplaceApproximation,
        autoguide.AutoNormalMessenger,
        guide_list,
    ],
)
def test_every_autoguide_finds_the_mean_of_an_ill_conditioned_posterior(make):
    model = Regression()
    guide = make(model)
    svi = run(model, guide, 20)
    assert model.median_distance(guide) < 0.05
    assert set(svi.report().values()) == {"natural"}


def test_the_spreads_are_those_of_each_familys_optimum(float64):
    model = Regression()
    covariance = model.precision.inverse()
    run(model, full := autoguide.AutoMultivariateNormal(model), 15)
    root = torch.linalg.cholesky(model.precision).mT @ full.get_posterior().scale_tril.double()
    close(root @ root.mT, torch.eye(3), 0.01)
    run(model, diagonal := autoguide.AutoDiagonalNormal(model), 15)
    close(diagonal.scale * model.precision.diagonal().sqrt(), torch.ones(3), 0.01)
    run(model, low := autoguide.AutoLowRankMultivariateNormal(model, rank=1), 50)
    close(low.get_posterior().stddev / covariance.diagonal().sqrt(), torch.ones(3), 0.05)


@pytest.mark.parametrize("form", ["tril", "covariance", "precision"])
def test_a_multivariate_normal_written_by_hand(form):
    model = Regression()

    def guide():
        loc, eye = pyro.param("loc", torch.zeros(3)), torch.eye(3)
        if form == "tril":
            q = {"scale_tril": pyro.param("root", eye, constraints.lower_cholesky)}
        else:
            q = {f"{form}_matrix": pyro.param("root", eye, constraints.positive_definite)}
        guide.q = dist.MultivariateNormal(loc, **q)
        both = pyro.sample("both", guide.q, infer={"is_auxiliary": True})
        pyro.sample("first", dist.Delta(both[0]))
        pyro.sample("rest", dist.Delta(both[1:], event_dim=1))

    run(model, guide, 25)
    guide()
    truth = dist.MultivariateNormal(model.mean.float(), precision_matrix=model.precision.float())
    assert torch.distributions.kl_divergence(guide.q, truth) < 0.01


def raw(name, *shape):
    return pyro.param(name, torch.zeros(shape))


def positive(name, *shape):
    return pyro.param(name, torch.ones(shape), POSITIVE)


# A target, and a guide in its family.
IN_FAMILY = {
    "gamma": lambda: (dist.Gamma(300.0, 7.0), dist.Gamma(positive("a"), positive("b"))),
    "gamma by mean": lambda: (
        dist.Gamma(T([0.7, 80.0]), T([2.0, 3.0])),
        dist.Gamma(shape := softplus(raw("a", 2)), shape / softplus(raw("m", 2))),
    ),
    "beta by mean": lambda: (
        dist.Beta(60.0, 15.0),
        dist.Beta((p := raw("p").sigmoid()) * (n := positive("n")), (1 - p) * n),
    ),
    "beta with a constant": lambda: (dist.Beta(1.0, 40.0), dist.Beta(1.0, positive("b"))),
    "dirichlet": lambda: (dist.Dirichlet(T([50.0, 3.0, 0.8])), dist.Dirichlet(positive("a", 3))),
    "log-normal": lambda: (dist.LogNormal(6.0, 0.02), dist.LogNormal(raw("m"), positive("s"))),
    "no constraint": lambda: (
        dist.Normal(9.0, 0.01),
        dist.Normal(raw("m"), pyro.param("s", T(1.0))),
    ),
    "one tensor": lambda: (
        dist.Normal(T([40.0, -3.0]), T([0.1, 20.0])),
        dist.Normal(raw("p", 2, 2)[0], softplus(raw("p")[1])),
    ),
    "laplace": lambda: (dist.Laplace(30.0, 0.2), dist.Laplace(raw("m"), positive("s"))),
    "exponential": lambda: (dist.Exponential(200.0), dist.Exponential(positive("r"))),
    "poisson": lambda: (dist.Poisson(T(60.0)), dist.Poisson(positive("r"))),
    "bernoulli": lambda: (
        dist.Bernoulli(T([0.02, 0.7])),
        dist.Bernoulli(pyro.param("p", T([0.5, 0.5]), constraints.unit_interval)),
    ),
    "categorical": lambda: (
        dist.Categorical(T([[0.1, 0.6, 0.3], [0.9, 0.05, 0.05]])),
        dist.Categorical(pyro.param("p", torch.ones(2, 3) / 3, constraints.simplex)),
    ),
    "one-hot": lambda: (
        dist.OneHotCategorical(T([0.1, 0.6, 0.3])),
        dist.OneHotCategorical(logits=raw("l", 3)),
    ),
}


@pytest.mark.parametrize("name", IN_FAMILY)
def test_a_guide_written_by_hand_reaches_a_target_in_its_family(name):
    target, steps = IN_FAMILY[name]()[0], 60 if name == "poisson" else 25

    def site(q):
        with pyro.plate_stack("plate", q.batch_shape):
            pyro.sample("z", q)

    svi = run(lambda: site(target), lambda: site(IN_FAMILY[name]()[1]), steps)
    assert torch.distributions.kl_divergence(IN_FAMILY[name]()[1], target).sum() < 0.005
    assert set(svi.report().values()) == {"natural"}


def test_a_learnable_in_a_guide():
    q, target = Learnable(dist.Gamma(1.0, 1.0)), dist.Gamma(30.0, 4.0)
    run(lambda: pyro.sample("z", target), lambda: pyro.sample("z", pyro.module("q", q)()), 30)
    assert torch.distributions.kl_divergence(q(), target) < 0.005


def test_tied_parameters_reach_the_optimum_of_their_smaller_family():
    features, means, sds = torch.randn(6, 2), 10 * torch.randn(6), torch.linspace(0.1, 2.0, 6)

    def model():
        pyro.sample("z", dist.Normal(means, sds).to_event(1))

    def guide():
        pyro.sample("z", dist.Normal(features @ raw("w", 2), positive("s")).to_event(1))

    run(model, guide, 30)
    best = torch.linalg.lstsq(features / sds[:, None], (means / sds)[:, None]).solution[:, 0]
    close(pyro.param("w"), best, 0.005)
    close(pyro.param("s"), sds.pow(-2).mean().rsqrt(), 0.005)


def test_a_site_that_depends_on_another_draw():
    def model():
        first = pyro.sample("first", dist.Normal(3.0, 2.0))
        pyro.sample("second", dist.Normal(5 - first / 2, 0.8))

    def guide():
        first = pyro.sample("first", dist.Normal(raw("m"), positive("s")))
        pyro.sample("second", dist.Normal(raw("b") + raw("a") * first, positive("t")))

    svi = run(model, guide, 30)
    found = torch.stack([pyro.param(name) for name in "msbat"])
    close((found - T([3.0, 2.0, 5.0, -0.5, 0.8])) / T([2.0, 2.0, 0.8, 0.4, 0.8]), 0 * found, 0.1)
    assert set(svi.report().values()) == {"natural"}


def test_a_skewed_posterior_gets_its_best_gaussian_and_not_a_biased_one():
    def model():
        with pyro.plate("plate", 600):
            x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(False))
            pyro.factor("f", 2 * x - x.exp())  # best at the variance 1/2 and the mean log 2 - 1/4

    svi = run(model, guide := autoguide.AutoNormal(model), 200)
    close(guide.locs.x.mean(), T(2.0).log() - 0.25, 0.01)
    close(guide.scales.x.square().mean(), T(0.5), 0.01)
    assert guide.locs.x.std() < 0.03
    assert svi.converged


def test_a_point_estimate_keeps_to_its_constraints():
    def model():
        pyro.sample("shares", dist.Dirichlet(T([11.0, 31.0, 61.0])))
        pyro.sample("rate", dist.Gamma(5001.0, 2.0))

    run(model, guide := autoguide.AutoDelta(model), 25)
    close(guide.median()["shares"], T([0.1, 0.3, 0.6]), 1e-3)
    close(guide.median()["rate"], T(2500.0), 0.5)


@pytest.mark.parametrize("indexed", [False, True])
def test_subsampled_local_latents(indexed):
    y = 5 + 2 * torch.randn(120)

    def model(index):
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 120, 40 if index is None else None, subsample=index) as index:
            pyro.sample(
                "y", dist.Normal(pyro.sample("z", dist.Normal(mean, 2.0)), 0.5), obs=y[index]
            )

    def by_hand(index):
        pyro.sample("mean", dist.Normal(raw("m"), positive("s")))
        with pyro.plate("rows", 120, subsample=index):
            pyro.sample("z", dist.Normal(raw("locs", 120)[index], positive("scales", 120)[index]))

    plates = lambda _: pyro.plate("rows", 120, 40)  # noqa: E731
    guide = by_hand if indexed else autoguide.AutoNormal(model, create_plates=plates)
    svi = NaturalSVI(model, guide)
    for _ in range(75):
        svi.step(torch.randperm(120)[:40] if indexed else None)
    locs = pyro.param("locs") if indexed else guide.locs.z
    scales = pyro.param("scales") if indexed else guide.scales.z
    close(locs, (4 * y + y.mean() / 4) / 4.25, 0.15)  # 0.3 sd, for the worst of 120
    close(scales, torch.full((120,), 4.25**-0.5), 0.05)


def test_the_noise_of_a_minibatch_is_controlled():
    model = Regression(rows=20_000, batch=200)
    run(model, guide := autoguide.AutoNormal(model), 50)
    # Averaging those 50 batches would leave an error of over two standard deviations.
    assert model.median_distance(guide) < 0.3


@pytest.mark.parametrize("where", ["model", "guide"])
def test_enumerated_labels(where):
    x = torch.cat([torch.randn(60) - 4, torch.randn(40) + 4])

    @config_enumerate
    def model():
        with pyro.plate("clusters", 2):
            centres = pyro.sample("centres", dist.Normal(0.0, 10.0))
        with pyro.plate("points", 100):
            label = pyro.sample("label", dist.Categorical(T([0.5, 0.5])))
            pyro.sample("x", dist.Normal(centres[label], 1.0), obs=x)

    @config_enumerate
    def guide():
        with pyro.plate("clusters", 2):
            pyro.sample("centres", dist.Normal(pyro.param("m", T([-1.0, 1.0])), positive("s", 2)))
        if where == "guide":
            with pyro.plate("points", 100):
                pyro.sample("label", dist.Categorical(logits=raw("logits", 100, 2)))

    svi = run(model, guide, 20)
    close(pyro.param("m"), torch.stack([x[:60].mean(), x[60:].mean()]), 0.02)
    close(pyro.param("s"), T([60.0, 40.0]).rsqrt(), 0.005)
    assert set(svi.report().values()) == {"natural"}


def test_a_scaled_loss_has_the_same_answer():
    model = Regression()
    guide = autoguide.AutoNormal(model)
    run(pyro.poutine.scale(model, 1e-4), pyro.poutine.scale(guide, 1e-4), 20)
    assert model.median_distance(guide) < 0.05
    close(guide.scales.first, T(200.0).rsqrt(), 1e-3)


@pytest.mark.parametrize("options", [{"num_particles": 1}, {"num_particles": 3}, {"compile": True}])
def test_the_options_leave_the_answer(options):
    model = Regression()
    run(model, guide := autoguide.AutoNormal(model), 25, **options)
    assert model.median_distance(guide) < 0.05


def test_a_model_that_cannot_be_mapped():
    def model():
        z = pyro.sample("z", dist.Normal(20.0, 1.0))
        pyro.sample("y", dist.Normal(z if z > -1e6 else -z, 1.0), obs=T(22.0))

    with pytest.warns(UserWarning, match="loop"):
        run(model, guide := autoguide.AutoNormal(model), 10)
    close(torch.stack([guide.locs.z, guide.scales.z]), T([21.0, 0.5**0.5]), 0.01)


def until_converged(model, guide, limit):
    svi = NaturalSVI(model, guide)
    for _ in range(limit):
        svi.step()
        if svi.converged:
            return svi
    pytest.fail(f"not converged in {limit} steps")


def test_converged_waits_while_a_factorised_guide_creeps_along_a_ridge():
    design = torch.rand(300, 2) + 1
    y = torch.poisson(design @ T([30.0, 10.0]))

    def model():
        rates = pyro.sample("rates", dist.Gamma(1.0, 0.01).expand([2]).to_event(1))
        pyro.sample("y", dist.Poisson(design @ rates).to_event(1), obs=y)

    def guide():
        pyro.sample("rates", dist.Gamma(positive("a", 2), positive("b", 2)).to_event(1))

    until_converged(model, guide, 200)
    mode = torch.ones(2)
    for _ in range(2000):  # expectation maximisation
        mode = mode * (design.mT @ (y / (design @ mode))) / (design.sum(0) + 0.01)
    sd = (design.mT @ (design / (design @ mode)[:, None])).inverse().diagonal().sqrt()
    close((pyro.param("a") / pyro.param("b") - mode) / sd, torch.zeros(2), 0.15)


def test_a_hierarchy_too_large_for_a_dense_regression():
    y = 30 + 5**0.5 * torch.randn(2000)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        spread = pyro.sample("spread", dist.HalfNormal(5.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, spread)), 1.0), obs=y)

    until_converged(model, guide := autoguide.AutoNormal(model), 60)
    close(guide.median()["mean"], y.mean(), 0.01)
    close(guide.median()["spread"], (y.var() - 1).sqrt(), 0.01)


@pytest.mark.parametrize("seed", (0, 4))
def test_momentum_does_not_run_a_sparse_gamma_down_the_tail_of_its_softplus(seed):
    torch.manual_seed(0)
    prior, sizes = dist.Gamma(0.3, 0.3), {"left": (100, 5), "right": (5, 40)}
    counts = torch.poisson(prior.sample(sizes["left"]) @ prior.sample(sizes["right"]))

    def model():
        left, right = (pyro.sample(n, prior.expand(s).to_event(2)) for n, s in sizes.items())
        pyro.sample("counts", dist.Poisson(left @ right).to_event(2), obs=counts)

    def arguments(name):
        start = torch.tensor([0.5, 0.0])[:, None, None]
        free = pyro.param(name + "_q", lambda: start + 0.1 * torch.randn(2, *sizes[name]))
        return softplus(free)

    def guide():
        for name in sizes:
            shape, mean = arguments(name)
            pyro.sample(name, dist.Gamma(shape, shape / mean).to_event(2))

    def deviance():
        fitted = arguments("left")[1] @ arguments("right")[1]
        return 2 * (counts.xlogy(counts / fitted) - counts + fitted).mean()

    torch.manual_seed(seed)
    svi, start = NaturalSVI(model, guide), deviance()
    for _ in range(70):
        svi.step()
        # Each entry's best shape is the prior's plus a share of the counts, so at least 0.3.
        assert min(arguments(name)[0].min() for name in sizes) > 1e-3
    assert deviance() < min(start / 3, 1.5)  # a Poisson's own is about 1


@pytest.mark.parametrize("start", [60.0, 400.0])
def test_a_wide_scale_does_not_shrink_through_the_knee_of_its_softplus(start):
    precision = T([[4.0, 1.9], [1.9, 1.0]])

    def model():
        pyro.sample("x", dist.MultivariateNormal(torch.ones(2), precision_matrix=precision))

    guide = autoguide.AutoMultivariateNormal(model, init_scale=start)
    svi = NaturalSVI(model, guide)
    for _ in range(40):
        svi.step()
        assert guide.scale.min() > 1e-3
    close(guide.get_posterior().stddev, precision.inverse().diag().sqrt(), 0.1)


@pytest.mark.parametrize("start", [30.0, 3e4])
@pytest.mark.parametrize("family", [autoguide.AutoNormal, autoguide.AutoLowRankMultivariateNormal])
def test_a_scale_that_starts_far_too_wide_comes_down(family, start):
    truth = dist.Normal(T([3.0, 1.0]), T([0.01, 1.0]))
    guide = family(lambda: pyro.sample("x", truth.to_event(1)), init_scale=start)
    run(guide.model, guide, 40)
    low, high = guide.quantiles([0.1587, 0.8413])["x"]
    close((high - low) / 2 / truth.scale, torch.ones(2), 0.1)


def loss_of(model, guide, *args):
    return TraceCV_ELBO(500).loss(model, guide, *args)


@pytest.mark.parametrize(
    "make",
    [autoguide.AutoStructured, autoguide.AutoGaussian, autoguide.AutoRegressiveMessenger],
)
def test_a_gaussian_guide_with_no_fisher_matrix_reaches_the_evidence(make):
    def model():
        first = pyro.sample("first", dist.Normal(0.0, 10.0))
        second = pyro.sample("second", dist.Normal(first, 1.0))
        pyro.sample("y", dist.Normal(second, 1.0), obs=T(15.0))

    svi = until_converged(model, guide := make(model), 60)
    evidence = dist.Normal(0.0, 102**0.5).log_prob(T(15.0)).item()
    assert loss_of(model, guide) == pytest.approx(-evidence, abs=0.1)
    assert set(svi.report().values()) == {"natural"}


def test_converged_is_within_its_bound_on_many_correlated_points():
    x = torch.randn(700, 600) + torch.randn(700, 1)
    y = x @ torch.randn(600) + torch.randn(700)

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(600), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x @ b, 1.0).to_event(1), obs=y)

    until_converged(model, guide := autoguide.AutoDelta(model), 30)
    precision = x.double().mT @ x.double() + torch.eye(600)
    gap = guide.median()["b"] - torch.linalg.solve(precision, (x.mT @ y).double())
    assert gap @ precision @ gap / 2 < 0.5 + 0.6


def test_the_models_parameters_reach_their_marginal_maximum_likelihood():
    y, layer = 50 + 3 * torch.randn(40), torch.nn.Linear(1, 1)
    x = torch.linspace(-1, 1, 40)[:, None]

    def model():
        mean = pyro.module("layer", layer)(x)[:, 0]
        with pyro.plate("units", 40):
            level = pyro.sample("level", dist.Normal(mean, positive("sd")))
            pyro.sample("y", dist.Normal(level, 1.0), obs=y)

    svi = until_converged(model, autoguide.AutoNormal(model), 100)
    slope = x[:, 0] @ y / x.square().sum()
    sd = ((y - y.mean() - slope * x[:, 0]).square().mean() - 1).sqrt()
    found = torch.cat([layer.bias, layer.weight[0], pyro.param("sd")[None]])
    close(found, torch.stack([y.mean(), slope, sd]), 0.1)
    assert set(svi.report().values()) == {"natural"}


def test_a_parameter_that_starts_on_its_bound_leaves_it():
    def model():
        chance = pyro.param("chance", torch.ones(2), constraints.unit_interval)
        pyro.sample("y", dist.Binomial(50, chance).to_event(1), obs=T([10.0, 45.0]))

    until_converged(model, lambda: None, 40)
    close(pyro.param("chance"), T([0.2, 0.9]), 0.005)


def test_a_subsampled_point_estimate():
    y = torch.linspace(-2, 6, 40)

    def model():
        with pyro.plate("rows", 40, 10) as rows:
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y[rows])

    run(model, autoguide.AutoDelta(model), 30)
    close(pyro.param("AutoDelta.z"), y / 2, 0.01)


@pytest.mark.parametrize(("family", "seed"), [(autoguide.AutoNormal, 0), (autoguide.AutoDelta, 1)])
def test_a_rare_feature_in_minibatches_is_not_thrown_away(family, seed):
    x = torch.stack([torch.randn(4000), (torch.arange(4000) < 10).float()], 1)
    y = x @ T([1.0, 5.0]) + torch.randn(4000)

    def model():
        b = pyro.sample("b", dist.Normal(torch.zeros(2), 10.0).to_event(1))
        with pyro.plate("rows", 4000, 50) as i:
            pyro.sample("y", dist.Normal(x[i] @ b, 1.0), obs=y[i])

    torch.manual_seed(seed)
    svi, path = NaturalSVI(model, guide := family(model)), []
    for _ in range(90):
        svi.step()
        path.append(guide.median()["b"][1].item())
    assert max(map(abs, path)) < 15 and abs(path[-1] - y[:10].mean()) < 1.5


def test_it_has_not_converged_while_an_argument_ramps():
    def model(factor):
        with pyro.poutine.scale(scale=factor):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=T(0.0))

    def guide(factor):
        pyro.sample("z", dist.Normal(raw("m"), positive("s")))

    svi, factors = NaturalSVI(model, guide), (min(0.9 + i / 300, 1.0) for i in range(60))
    assert next(factor for factor in factors if svi.step(factor) and svi.converged) == 1.0
