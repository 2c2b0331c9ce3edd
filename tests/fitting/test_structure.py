"""The choice of a family by the model's structure, and the scales' spreads under it."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.fitting.families.choice import choose
from torch_cvvb.fitting.families.dependence import Probe
from torch_cvvb.fitting.isolation import isolated
from torch_cvvb.program.model.density import Density

from .programs import assert_guide_agrees, assert_moments, density, fit, on_a_grid

T, Normal = torch.tensor, dist.Normal


def plan_of(model, *args):
    with isolated(seed=0):
        return choose(Density(model, args, {}, compile=False), "auto")


def flat(name, *shape):
    return pyro.sample(name, Normal(0.0, 1.0).expand(shape).to_event().mask(False))


def scale(name):
    return pyro.sample(name, dist.HalfNormal(1.0))


def steps(x, spread=0.3):
    return Normal(0.0, spread).log_prob(x.diff(dim=0, prepend=0 * x[:1])).sum()


def walk(y, spread=0.3):
    x = flat("x", len(y))
    pyro.factor("steps", steps(x, spread or scale("spread")))
    pyro.sample("y", Normal(x + pyro.sample("offset", Normal(0.0, 1.0)), 1.0).to_event(1), obs=y)


def walk_data(length):
    return 0.3 * torch.randn(length).cumsum(0) + torch.randn(length)


def walk_covariance(length, spread):
    time = torch.arange(1.0, length + 1).double()
    return spread**2 * time.minimum(time[:, None])


def scalar_sites():
    x, spread = 0.0, scale("spread")
    for t in range(210):
        x = pyro.sample(f"x{t}", Normal(x, spread))


def level_and_slope():
    level, slope = flat("level", 150), flat("slope", 150)
    pyro.factor(
        "both", steps(slope, scale("spread")) + steps(level) + (level.diff() * slope[:-1]).sum()
    )


def shuffled():
    order = torch.arange(300) * 77 % 300
    pyro.factor("steps", steps(flat("x", 300)[order], scale("spread")))


def panel():
    pyro.factor("steps", steps(flat("x", 40, 8), scale("spread")))


@pytest.mark.parametrize(
    ("model", "widest"), [(scalar_sites, 1), (level_and_slope, 3), (shuffled, 1), (panel, 1)]
)
def test_a_series_gets_a_band_however_it_is_written(model, widest):
    plan = plan_of(model)
    _, dense, width = plan.band
    assert plan.family == "hierarchical" and width <= widest and 1 <= dense <= widest


@pytest.mark.parametrize(("length", "family"), [(1000, "full_rank"), (4000, "hierarchical")])
def test_a_non_centred_series_is_dense_while_that_is_affordable(length, family):
    plan = plan_of(density(lambda z: -(z.square() + z.cumsum(0).square()).sum(), (length,)))
    assert (plan.family, plan.band, plan.complete) == (family, None, False)


def test_the_plates_of_a_huge_model_are_local_however_many_its_globals():
    def model():
        pyro.sample("coefficients", Normal(0.0, 1.0).expand([30]).to_event(1))
        with pyro.plate("groups", 1_000_000):
            pyro.sample("effect", Normal(0.0, 1.0))

    with isolated(seed=0):
        plan = choose(Density(model, (), {}), "auto", probe=False)
    assert ["effect"] in [names for names, _ in plan.groups]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_probe_finds_every_pair_and_hub_and_no_other(dtype):
    pairs = torch.rand(1500, 1500) < 0.002
    pairs = (pairs | pairs.T).fill_diagonal_(False)
    pairs[7], pairs[:, 7] = True, True
    weights = (0.3 * pairs + torch.eye(1500)).to(dtype)
    here, there = torch.rand(1500), torch.rand(1500) + 1.5
    graph = Probe(lambda x: x.to(dtype) @ weights, here, there, torch.finfo(dtype).eps).graph(8)
    pairs[7], pairs[:, 7] = False, False
    assert graph.hubs.tolist() == [7]
    assert sorted(graph.edges.T.tolist()) == pairs.nonzero().tolist()


def test_a_banded_fit_is_exact_and_so_are_its_guide_and_its_file(tmp_path):
    y = walk_data(300)
    prior = walk_covariance(300, 0.3)
    marginal = dist.MultivariateNormal(0 * y.double(), prior + 1 + torch.eye(300))
    gain = prior @ marginal.precision_matrix
    mean, sd = gain @ y.double(), (prior - gain @ prior).diag().sqrt()
    posterior = fit(walk, y)
    posterior.save(tmp_path / "walk.pt")
    again = cvvb.load(tmp_path / "walk.pt", walk, y)
    for each in (posterior, again, again.resume(seed=0, progress=False)):
        assert (each.family, each.reliable, each.refined) == ("hierarchical", True, False)
        assert each.elbo == pytest.approx(marginal.log_prob(y.double()).item(), abs=0.01)
        assert_moments(each.sample(4000)["x"], mean, sd)
    low, high = again.guide.quantiles([0.158655, 0.841345])["x"].double()
    torch.testing.assert_close((high - low) / 2, sd, rtol=1e-3, atol=0)
    assert_guide_agrees(again, walk, y, tolerance=0.02, particles=2)
    for elbo in (pyro.infer.Trace_ELBO(), cvvb.TraceCV_ELBO(num_particles=4)):
        elbo.differentiable_loss(walk, again.guide, y).backward()
    assert all(p.grad.abs().sum() > 0 for p in again.guide.parameters())


def test_the_scale_of_a_centred_series_gets_its_full_spread():
    y, grid = walk_data(250), torch.linspace(0.1, 0.65, 45).double()
    covariances = walk_covariance(250, grid[:, None, None]) + 1 + torch.eye(250)
    log_p = dist.MultivariateNormal(0 * y.double(), covariances).log_prob(y.double()) - grid**2 / 2
    mean = log_p.softmax(0) @ grid
    sd = (log_p.softmax(0) @ (grid - mean) ** 2).sqrt()
    assert_moments(fit(walk, y, None).sample(4000)["spread"], mean, sd, 0.2)


@pytest.mark.parametrize("length", [60, 210])
def test_the_scale_of_a_series_that_may_not_move_reaches_zero(length, float64):
    def model(y):
        x = flat("x", length)
        pyro.factor("steps", steps(x, scale("spread")))
        pyro.sample("y", Normal(x, 1.0).to_event(1), obs=y)

    torch.manual_seed(0)
    y, grid = torch.randn(length), torch.linspace(0.0005, 1.5, 1500)
    values, vectors = torch.linalg.eigh(walk_covariance(length, 1.0))
    log_p = Normal(0.0, (1 + grid[:, None] ** 2 * values).sqrt()).log_prob(y @ vectors).sum(1)
    mean, sd = on_a_grid(lambda spread: log_p - spread**2 / 2, grid)
    assert_moments(fit(model, y).sample(8000)["spread"], mean, sd, 0.15)


def crossed(first, second, y):
    with pyro.plate("items", 70):
        item = pyro.sample("item", Normal(0.0, 1.0))
    with pyro.plate("users", 300):
        user = pyro.sample("user", Normal(0.0, 1.0))
    pyro.sample("y", Normal(user[first] + item[second], 1.0).to_event(1), obs=y)


def test_crossed_effects_keep_their_coupling(float64):
    first, second, y = torch.randint(300, (1500,)), torch.randint(70, (1500,)), torch.randn(1500)
    design = torch.cat([torch.eye(70)[second], torch.eye(300)[first]], 1)
    covariance = (design.T @ design + torch.eye(370)).inverse()
    posterior = fit(crossed, first, second, y)
    draws = posterior.sample(4000)
    both = torch.cat([draws["item"], draws["user"]], 1)
    assert (posterior.family, posterior.refined) == ("hierarchical", False)
    assert_moments(both, covariance @ design.T @ y, covariance.diag().sqrt())
    assert_moments(
        draws["item"].sum(1),
        (covariance @ design.T @ y)[:70].sum(),
        covariance[:70, :70].sum().sqrt(),
    )


def partly_conjugate():
    counts = torch.zeros(12).index_fill(0, T([2, 5]), 20.0)
    shares = pyro.sample("shares", dist.Dirichlet(torch.full((12,), 0.1)))
    pyro.sample("counts", dist.Multinomial(40, shares), obs=counts)
    rate = pyro.sample("rate", dist.Gamma(T([0.5, 2.0]), 1.0).to_event(1))
    pyro.sample("events", dist.Poisson(rate).to_event(1), obs=T([0.0, 900.0]))
    pyro.sample("heads", dist.Binomial(9, pyro.sample("p", dist.Beta(0.5, 0.5))), obs=T(0.0))
    variance = pyro.sample("variance", dist.InverseGamma(5.0, 2.0))
    pyro.sample("noise", Normal(0.0, variance.sqrt()), obs=T(2.0))
    pyro.sample("real", Normal(1.0, 2.0))


def test_conjugate_sites_get_their_exact_families_beside_a_gaussian():
    posterior = fit(partly_conjugate)
    trace = pyro.poutine.trace(posterior.guide).get_trace()
    truth = {
        "shares": dist.Dirichlet(0.1 + torch.zeros(12).index_fill(0, T([2, 5]), 20.0)),
        "rate": dist.Gamma(T([0.5, 902.0]), 2.0).to_event(1),
        "p": dist.Beta(0.5, 9.5),
        "variance": dist.InverseGamma(5.5, 4.0),
    }
    for name, exact in truth.items():
        assert torch.distributions.kl_divergence(trace.nodes[name]["fn"], exact) < 1e-3
    assert_moments(posterior.sample(4000)["real"], 1.0, 2.0)


def test_sites_that_only_look_conjugate_stay_in_the_gaussian():
    def model():
        tied = pyro.sample("tied", dist.Gamma(2.0, 1.0))
        pyro.sample("a", dist.Poisson(tied * pyro.sample("x", Normal(0.0, 1.0)).exp()), obs=T(3.0))
        pyro.sample("b", Normal(0.0, pyro.sample("sd", dist.Gamma(2.0, 1.0))), obs=T(1.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        pyro.sample("c", dist.Binomial(9, shares[1] + shares[2] / 2), obs=T(3.0))
        merged = pyro.sample("merged", dist.Dirichlet(torch.ones(3)))
        pyro.sample("d", dist.Binomial(9, merged[1:].sum()), obs=T(3.0))

    assert plan_of(model).factors == []


def non_centred(y):
    mean, spread = pyro.sample("mean", Normal(0.0, 3.0)), scale("spread")
    with pyro.plate("groups", len(y)):
        pyro.sample("y", Normal(mean + spread * pyro.sample("z", Normal(0.0, 1.0)), 0.02), obs=y)


def test_non_centred_effects_that_the_data_fix_are_corrected(float64):
    y, grid = T([0.3, -0.2, 0.6, 0.1, 0.9, 0.4]), torch.linspace(0.01, 4, 400)
    covariances = (grid[:, None, None] ** 2 + 0.02**2) * torch.eye(6) + 9
    weights = (dist.MultivariateNormal(0 * y, covariances).log_prob(y) - grid**2 / 2).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    assert_moments(fit(non_centred, y).sample(4000)["spread"], mean, sd, 0.2)


@pytest.mark.parametrize("seed", range(3))
def test_thousands_of_groups_do_not_drown_out_their_scale(seed):
    torch.manual_seed(seed)
    y = 0.7 * torch.randn(4000) + torch.randn(4, 4000)

    def model():
        between = scale("between")
        with pyro.plate("groups", y.size(1)):
            effect = pyro.sample("effect", Normal(0.0, between))
            with pyro.plate("rows", len(y)):
                pyro.sample("y", Normal(effect, 1.0), obs=y)

    grid = torch.linspace(0.6, 0.8, 400).double()
    log_p = Normal(0.0, (grid[:, None] ** 2 + 1 / len(y)).sqrt()).log_prob(y.mean(0)).sum(1)
    weights = (log_p - grid**2 / 2).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    posterior = cvvb.fit(model, seed=seed, progress=False)
    draws = posterior.sample(1000)["between"]
    assert posterior.family == "hierarchical" and posterior.reliable and not posterior.refined
    assert abs(draws.mean() - mean) < 0.15 * sd and abs((draws.std() / sd).log()) < 0.15
