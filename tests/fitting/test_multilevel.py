"""Many effects under a few scales, against answers in which the effects are integrated out."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.laplace import elimination

from .programs import assert_guide_agrees, assert_moments, fit, fit_quietly

Normal = dist.Normal
SIZES = {"a": 60, "b": 25}


def crossed_data(second_scale=0.5):
    index = {name: torch.randint(size, (400,)) for name, size in SIZES.items()}
    y = 3 + torch.randn(60)[index["a"]] + second_scale * torch.randn(25)[index["b"]]
    return index, y + torch.randn(400)


def crossed(index, y, centred=True, batch=None):
    total = pyro.sample("mean", Normal(0.0, 10.0))
    rows = pyro.plate("rows", len(y), subsample_size=batch)
    for name, size in SIZES.items():
        scale = pyro.sample(f"scale_{name}", dist.HalfNormal(1.0))
        with pyro.plate(f"levels_{name}", size):
            drawn = pyro.sample(name, Normal(0.0, scale if centred else 1.0))
        effect = pyro.deterministic(f"effect_{name}", drawn if centred else scale * drawn)
        total = total + effect[index[name][rows.indices]]
    with rows:
        pyro.sample("y", Normal(total, 1.0), obs=y[rows.indices])


def crossed_truth(index, y):
    """Means and sds of the scales, the mean and the effects, on a grid of the scales."""
    grid = torch.cartesian_prod(
        torch.linspace(0.5, 1.7, 25), torch.linspace(0.01, 1.19, 60)
    ).double()
    design = torch.cat([torch.ones(400, 1), *(torch.eye(n)[index[k]] for k, n in SIZES.items())], 1)
    design, y = design.double(), y.double()
    prior = torch.cat([10 + 0 * grid[:, :1], grid.repeat_interleave(torch.tensor([60, 25]), 1)], 1)
    root = torch.linalg.cholesky(design.mT @ design + prior.pow(-2).diag_embed())
    covariance = torch.cholesky_inverse(root)
    means = covariance @ (y @ design)
    volume = root.diagonal(0, 1, 2).log().sum(1) + prior.log().sum(1)
    weights = (means @ (y @ design) / 2 - volume - grid.square().sum(1) / 2).softmax(0)
    means = torch.cat([grid, means], 1)
    variances = torch.cat([0 * grid, covariance.diagonal(0, 1, 2)], 1)
    mean = weights @ means
    return mean, (weights @ (variances + (means - mean) ** 2)).sqrt()


def table(posterior):
    draws = posterior.sample(4000)
    return torch.column_stack(
        [draws[n] for n in ("scale_a", "scale_b", "mean", "effect_a", "effect_b")]
    )


@pytest.mark.parametrize(
    ("centred", "second_scale", "batch"),
    [
        (True, 0.5, None),
        (False, 0.5, None),
        (True, 0.0, None),
        (False, 0.0, None),
        (True, 0.5, 100),
    ],
)
def test_gaussian_rows_are_exact_without_chains(centred, second_scale, batch):
    data = crossed_data(second_scale)
    posterior = fit(crossed, *data, centred, batch)
    assert posterior.family == "hierarchical" and posterior._plan.scales == ["scale_a", "scale_b"]
    assert not posterior.refined and "ess" not in posterior.statistics(1)
    assert_moments(table(posterior), *crossed_truth(*data), 0.1)


def test_its_guide_its_file_and_resume(tmp_path, capsys):
    data = (*crossed_data(), False)
    posterior, truth = fit(crossed, *data), crossed_truth(*data[:2])
    posterior.save(tmp_path / "crossed.pt")
    again = cvvb.load(tmp_path / "crossed.pt", crossed, *data)
    for each in (again, again.resume(seed=0, progress=False)):
        assert each.reliable and each.elbo == pytest.approx(posterior.elbo, abs=0.1)
        assert_moments(table(each), *truth, 0.1)
    again.summary()
    assert "nested Laplace approximation, given scale_a, scale_b" in capsys.readouterr().out
    assert again.guide.median()["mean"] == pytest.approx(truth[0][2].item(), abs=0.05)
    assert_guide_agrees(again, crossed, *data, particles=16)
    assert_guide_agrees(again, crossed, *data, particles=1, tolerance=1.0)
    for elbo in (pyro.infer.Trace_ELBO(), cvvb.TraceCV_ELBO(num_particles=4)):
        elbo.differentiable_loss(crossed, again.guide, *data).backward()
    assert all(p.grad.abs().sum() > 0 for p in again.guide.parameters())


@pytest.mark.parametrize("seed", range(2))
def test_counts_under_a_log_link_with_a_raw_covariate_and_wide_priors(seed):
    torch.manual_seed(seed)
    year = 1990.0 + torch.arange(4.0)[:, None]
    y = torch.poisson((0.8 * torch.randn(50) + 0.3 * (year - 1990)).exp())

    def model():
        slope = pyro.sample("slope", Normal(0.0, 1000.0))
        level, scale = (
            pyro.sample("level", Normal(0.0, 1e4)),
            pyro.sample("scale", dist.HalfNormal(5.0)),
        )
        with pyro.plate("groups", 50):
            effect = pyro.sample("effect", Normal(0.0, scale))
            with pyro.plate("years", 4):
                pyro.sample("y", dist.Poisson((level + slope * year + effect).exp()), obs=y)

    # With so wide a prior, the level in 1990 has a flat one. Each group's effect is a 1-D integral.
    axes = torch.linspace(-0.8, 0.8, 25), torch.linspace(0.1, 0.5, 25), torch.linspace(0.4, 1.5, 30)
    grid, nodes = torch.cartesian_prod(*axes).double(), torch.linspace(-5, 5, 101).double()
    rates = grid[:, :1] + grid[:, 1:2] * torch.arange(4.0)
    own = (grid[:, 2:] * nodes)[:, None]
    terms = y.sum(0)[:, None] * own - rates.exp().sum(1)[:, None, None] * own.exp() - nodes**2 / 2
    weights = (
        terms.logsumexp(2).sum(1) + rates @ y.sum(1).double() - grid[:, 2] ** 2 / 50
    ).softmax(0)
    mean = weights @ grid
    posterior = fit(model, seed=seed)
    draws = posterior.sample(4000)
    found = [
        draws["level"].double() + 1990 * draws["slope"].double(),
        draws["slope"],
        draws["scale"],
    ]
    assert posterior._plan.scales == ["scale"]
    assert_moments(torch.stack(found, 1), mean, (weights @ (grid - mean) ** 2).sqrt(), 0.2)


def test_an_intrinsic_spatial_prior_with_a_soft_sum_to_zero_is_proper():
    places = torch.arange(100).view(10, 10)
    left = torch.cat([places[1:].flatten(), places[:, 1:].flatten()])
    right = torch.cat([places[:-1].flatten(), places[:, :-1].flatten()])
    y = 2 + (places / 30).sin().flatten() + 0.5 * torch.randn(100)

    def model():
        base, scale = (
            pyro.sample("base", Normal(0.0, 100.0)),
            pyro.sample("scale", dist.HalfNormal(1.0)),
        )
        smooth = pyro.sample("smooth", Normal(torch.zeros(100), 1.0).to_event(1).mask(False))
        pyro.factor("neighbours", -(smooth[left] - smooth[right]).square().sum() / 2)
        pyro.factor("centre", Normal(0.0, 0.01).log_prob(smooth.sum()))
        pyro.sample("y", Normal(base + scale * smooth, 0.5).to_event(1), obs=y)

    steps = (torch.eye(100)[left] - torch.eye(100)[right]).double()
    values, vectors = torch.linalg.eigh(steps.mT @ steps)
    grid = torch.linspace(0.005, 1.5, 300).double()
    spread = (0.25 + grid[:, None] ** 2 / values[1:]).sqrt()
    weights = (
        Normal(0.0, spread).log_prob(y.double() @ vectors[:, 1:]).sum(1) - grid**2 / 2
    ).softmax(0)
    posterior, mean = fit(model), weights @ grid
    draws = posterior.sample(4000)
    assert posterior._plan.scales == ["scale"]
    assert_moments(draws["scale"], mean, (weights @ (grid - mean) ** 2).sqrt(), 0.15)
    assert_moments(draws["base"], y.mean(), 0.05, 0.15)
    assert_moments(draws["smooth"].sum(1), 0.0, 0.01, 0.15)


def with_effects(extra):
    """Random intercepts, and beside them a small part with a second mode."""
    y = torch.randn(40) + torch.randn(5, 40)

    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", 40):
            effect = pyro.sample("effect", Normal(0.0, scale))
            with pyro.plate("rows", 5):
                pyro.sample("y", Normal(effect, 1.0), obs=y)
        extra()

    return model


def a_sign():
    pyro.sample(
        "square", Normal(pyro.sample("root", Normal(0.3, 2.0)) ** 2, 0.3), obs=torch.tensor(4.0)
    )


def a_signed_scale():
    z = pyro.sample("z", Normal(torch.zeros(30), 1.0).to_event(1))
    loading = pyro.sample("loading", Normal(0.2, 2.0))
    pyro.sample("w", Normal(loading * z, 0.5).to_event(1), obs=torch.linspace(-3, 3, 30))


@pytest.mark.parametrize("extra", [a_sign, a_signed_scale])
@pytest.mark.parametrize("seed", range(2))
def test_a_second_mode_is_left_to_the_general_path(extra, seed):
    posterior = fit_quietly(with_effects(extra), seed=seed, check=False)
    assert posterior._plan.scales is None and "other modes" in posterior._plan.obstacle


def test_a_pattern_that_would_not_fit_is_given_up_and_the_summary_says_so(monkeypatch, capsys):
    monkeypatch.setattr(elimination, "_MOST_STORED", 100)
    fit_quietly(crossed, *crossed_data(), check=False).summary()
    assert "would not fit in memory" in " ".join(capsys.readouterr().out.split())


def test_a_wide_logistic_regression_is_one_gaussian():
    X = torch.randn(3000, 210) / 15
    y = (X @ torch.randn(210)).sigmoid().bernoulli()

    def model():
        weights = pyro.sample("weights", Normal(torch.zeros(210), 1.0).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=X @ weights).to_event(1), obs=y)

    mode = torch.zeros(210)
    for _ in range(6):
        p = (X @ mode).sigmoid()
        covariance = (X.mT * (p * (1 - p)) @ X + torch.eye(210)).inverse()
        mode += covariance @ ((y - p) @ X - mode)
    posterior = fit(model)
    assert posterior.family == "full_rank" and posterior._plan.scales == []
    assert_moments(posterior.sample(8000)["weights"], mode, covariance.diag().sqrt(), 0.2)


def test_steps_that_run_out_can_be_resumed():
    index, y = crossed_data()
    with pytest.warns(UserWarning, match="ran out of steps"):
        early = cvvb.fit(crossed, index, y, seed=0, progress=False, max_steps=1)
    assert not early.converged and early.sample(3)["a"].isfinite().all()
    done = early.resume(seed=0, progress=False)
    assert done.reliable and done._plan.scales == ["scale_a", "scale_b"]
