"""After the fit: prediction, the log likelihood, statistics, ArviZ and the corrected draws."""

import dataclasses
import math

import arviz
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.fitting.checks.diagnosis import Correction
from torch_cvvb.posterior import sampling

from ..fitting.programs import assert_moments, effects, effects_truth, fit, fit_quietly

T = torch.tensor
X = torch.linspace(-1, 1, 12)
Y = 2 * X + T([0.3, -0.4, 0.1]).repeat(4)
VARIANCE = 1 / (X @ X / 0.25 + 1 / 25)
SLOPE = VARIANCE * (X @ Y) / 0.25
GROUPS = torch.linspace(-1, 3, 18).view(6, 3)


def line(x, y=None, batch=None, mask=True):
    slope = pyro.sample("slope", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", len(x), subsample_size=batch) as rows:
        mean = pyro.deterministic("mean", slope * x[rows])
        fn = dist.Normal(mean, 0.5).mask(mask if mask is True else mask[rows])
        pyro.sample("y", fn, obs=None if y is None else y[rows])


def grouped(group, count, y=None, batch=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", count):
        level = pyro.sample("level", dist.Normal(mean, 1.0))
    with pyro.plate("rows", len(group), subsample_size=batch) as rows:
        centre = pyro.deterministic("centre", level[group[rows]])
        pyro.sample("y", dist.Normal(centre, 1.0), obs=None if y is None else y[rows])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("batch", [None, 2])
def test_a_prediction_at_new_inputs_is_the_conjugate_one(batch, monkeypatch):
    monkeypatch.setattr(sampling, "NUMBERS_AT_ONCE", 20_000)
    posterior, x = fit(line, X, Y), T([10.0, 0.0, -3.0])
    draws = posterior.predict(x, model_kwargs={"batch": batch}, num_samples=4000)
    assert list(draws) == ["slope", "mean", "y"]
    torch.testing.assert_close(draws["mean"], draws["slope"][:, None] * x)
    assert_moments(draws["y"], SLOPE * x, (VARIANCE * x**2 + 0.25).sqrt())
    assert_moments(
        posterior.predict(num_samples=4000)["y"], SLOPE * X, (VARIANCE * X**2 + 0.25).sqrt()
    )
    latent = posterior.sample(50, deterministic=False)
    assert pyro.infer.Predictive(line, latent)(x)["y"].shape == (50, 3) and list(latent) == [
        "slope"
    ]


@pytest.mark.parametrize("batch", [None, 2])
def test_new_groups_come_from_the_prior_and_old_ones_keep_their_posterior(batch):
    posterior = fit(grouped, torch.arange(18) // 3, 6, GROUPS.flatten())
    (mean, sd), (levels, spread) = effects_truth(GROUPS)
    group = T([0, 1, 1, 0, 0])
    old = posterior.predict(group, 6, None, batch, num_samples=4000)
    assert_moments(old["centre"], levels[group], spread)
    for count in (2, 6):
        new = posterior.predict(group, count, None, batch, num_samples=4000, new_plates=["groups"])
        assert_moments(new["centre"], mean, (sd**2 + 1) ** 0.5)
        torch.testing.assert_close(new["centre"], new["level"][:, group])  # in every batch
        assert_moments(new["y"] - new["centre"], 0.0, 1.0)


def steps(count, width=1):
    x = 0.0
    for t in pyro.plate("time", count):
        x = pyro.sample(f"x{t}", dist.Normal(x + torch.zeros(width), 1.0).to_event(1))


def test_a_changed_size_is_named_with_what_to_pass():
    posterior = fit(effects, GROUPS)
    with pytest.raises(ValueError, match=r"'groups' had size 6.*new_plates=\['groups'\]"):
        posterior.predict(GROUPS[:1])
    with pytest.raises(ValueError, match=r"'group'.*plates are \['groups'\]"):
        posterior.predict(GROUPS, new_plates=["group"])
    with pytest.raises(ValueError, match="num_samples"):
        posterior.predict(num_samples=0)
    posterior = fit(steps, 2)
    with pytest.raises(ValueError, match=r"new_plates=\['time'\]"):
        posterior.predict(3)
    with pytest.raises(ValueError, match=r"'x0' had shape \(1,\).*\(4,\)"):
        posterior.predict(2, 4)
    assert_moments(posterior.predict(3, num_samples=4000, new_plates="time")["x2"], 0.0, 3**0.5)


def test_a_plate_without_a_size_is_named_too():
    def model(x):
        with pyro.plate("rows"):
            pyro.sample("u", dist.Normal(x, 1.0))

    with pytest.raises(ValueError, match=r"'rows' had size 12.*now has 3.*new_plates"):
        fit(model, X).predict(X[:3])


def test_a_forecast_goes_on_from_the_data():
    def series(y, length):
        rho, last = pyro.sample("rho", dist.Normal(0.5, 0.001)), 0.0
        for t in range(length):
            last = pyro.sample(f"y{t}", dist.Normal(rho * last, 1.0), obs=y[t] if t < 2 else None)

    draws = fit(series, T([1.0, 8.0]), 2).predict(T([1.0, 8.0]), 4, num_samples=4000)
    assert_moments(draws["y3"], 2.0, 1.25**0.5)


def test_entries_that_were_observed_in_the_fit_are_predicted_when_hidden():
    def model(mask):
        mean = pyro.sample("mean", dist.Normal(50.0, 0.01))
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=T([50.0, 50.0]), obs_mask=mask)

    draws = fit(model, T([True, False])).predict(T([False, False]), num_samples=4000)
    assert_moments(draws["y"], 50.0, 1.0)


LIKELIHOODS = [
    lambda x: dist.Poisson(x.exp()),
    lambda x: dist.Binomial(7, logits=x),
    lambda x: dist.NegativeBinomial(3, logits=x),
    lambda x: dist.StudentT(9.0, x),
    lambda x: dist.Beta(x.exp(), 2.0),
    lambda x: dist.Weibull(x.exp(), 2.0),
    lambda x: dist.Categorical(logits=x * T([0.0, 1, 2])),
    lambda x: dist.Multinomial(4, logits=x * T([0.0, 1, 2])),
    lambda x: dist.ZeroInflatedPoisson(x.exp(), gate=T(0.3)),
    lambda x: dist.MultivariateNormal(x.expand(2), torch.eye(2)),
    lambda x: dist.MixtureSameFamily(
        dist.Categorical(T([1.0, 3])), dist.Normal(x * T([1, 5]), 1.0)
    ),
]


@pytest.mark.filterwarnings("error")
def test_every_sampler_gives_each_draw_its_own_noise_in_one_pass():
    def model(make=None):
        x = pyro.sample("x", dist.Normal(0.5, 1e-4))
        if make is not None:
            with pyro.plate("rows", 2):
                pyro.sample("y", make(x))

    posterior = fit(model)
    for make in LIKELIHOODS:
        truth = make(T(0.5)).sample((20_000,)).double()
        draws = posterior.predict(make, num_samples=4000)["y"]
        assert_moments(draws, truth.mean(0), truth.std(0), 0.09)


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
def test_a_prediction_spans_the_data_or_says_that_it_cannot():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1e-3))
        states = dist.Normal(x + T([5.0, 5.0]), 1.0)
        pyro.sample("chain", dist.DiscreteHMM(torch.zeros(2), torch.eye(2), states), obs=5 + X)
        pyro.sample("row", dist.Normal(x[None], 1.0).to_event(1), obs=X)
        counts = T([[1.0, 2.0], [0.0, 1.0]])
        with pyro.plate("urns", 2):
            pyro.sample(
                "balls", dist.DirichletMultinomial(x.exp() + X[-2:], counts.sum(1)), obs=counts
            )

    with pytest.warns(UserWarning, match="'balls' is left out"):
        draws = fit(model).predict(num_samples=4000)
    assert list(draws) == ["x", "chain", "row"]
    assert draws["chain"].shape == draws["row"].shape == (4000, 12)
    assert_moments(draws["chain"], 5.0, 1.0)


@pytest.mark.parametrize("batch", [None, 5])
def test_the_log_likelihood_covers_all_rows_unscaled_with_zero_under_a_mask(batch):
    mask = X < 0.7
    model = pyro.poutine.scale(line, 2.0)
    posterior = fit(model, X, Y.where(mask, math.nan), batch, mask)
    torch.manual_seed(1)
    found = posterior.log_likelihood(7)
    torch.manual_seed(1)
    truth = dist.Normal(posterior.sample(7)["slope"][:, None] * X, 0.5).log_prob(Y) * mask
    torch.testing.assert_close(found, {"y": truth})


def test_arviz_gets_named_groups_and_its_loo_is_the_exact_one():
    data = fit(line, X, Y, 5).to_arviz(4000)
    for group, name in [
        ("posterior", "mean"),
        ("log_likelihood", "y"),
        ("posterior_predictive", "y"),
    ]:
        assert data[group][name].dims == ("chain", "draw", "rows")
    assert data["observed_data"]["y"].dims == ("rows",)
    assert data["observed_data"]["y"].values.tolist() == Y.tolist()
    expected = dist.Normal(T(data["posterior"]["mean"].values), 0.5).log_prob(Y)
    torch.testing.assert_close(T(data["log_likelihood"]["y"].values), expected)
    variance = 1 / (1 / VARIANCE - X**2 / 0.25)
    slope = variance * (X @ Y - X * Y) / 0.25
    exact = dist.Normal(slope * X, (variance * X**2 + 0.25).sqrt()).log_prob(Y).sum().item()
    loo = arviz.loo(data)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.05)


def test_arviz_groups_can_be_left_out_and_reserved_names_are_changed():
    def model():
        with pyro.plate("chain", 2):
            pyro.sample(
                "y", dist.Normal(pyro.sample("draw", dist.Normal(0.0, 1.0)), 1.0), obs=X[:2]
            )

    with pytest.warns(UserWarning, match="'draw', so it is 'draw_'"):
        data = fit(model).to_arviz(5, log_likelihood=False, posterior_predictive=False)
    assert data["posterior"]["draw_"].dims == ("chain", "draw", "chain_")
    assert not hasattr(data, "log_likelihood") and not hasattr(data, "posterior_predictive")


def test_statistics_make_a_data_frame_and_a_notebook_gets_escaped_names():
    frame = pd.DataFrame(fit(line, X, Y).statistics())
    sd = VARIANCE.sqrt().item()
    expected = [SLOPE, sd, SLOPE - 1.645 * sd, SLOPE, SLOPE + 1.645 * sd]
    assert list(frame.columns) == ["mean", "sd", "5%", "50%", "95%", "mean_error", "sd_error"]
    assert frame.loc["slope"].tolist()[:5] == pytest.approx(T(expected).tolist(), abs=0.1 * sd)
    assert len(frame) == 13 and frame.index[-1] == "mean[11]"
    page = fit(lambda: pyro.sample("<b>&", dist.Normal(0.0, 1.0)))._repr_html_()
    assert "<th>&lt;b&gt;&amp;</th>" in page and "<b>" not in page


@pytest.mark.parametrize("family", ["full_rank", "hierarchical", "factorized", "mixture"])
def test_the_guide_has_the_median_and_quantiles_of_its_draws(family):
    def model():
        pyro.sample("rate", dist.Gamma(9.0, 2.0))
        pyro.sample("shares", dist.Dirichlet(T([9.0, 20, 30])))
        below = dist.transforms.AffineTransform(1.0, -1.0)
        pyro.sample("below", dist.TransformedDistribution(dist.LogNormal(0.0, 0.3), below))
        effects(GROUPS, 4)

    posterior = fit_quietly(model, family=family, refine=False, max_steps=15)
    guide, draws, levels = posterior.guide, posterior.sample(8000, False), T([0.1, 0.5, 0.9])
    median, quantiles = guide.median(), guide.quantiles([0.1, 0.5, 0.9])
    assert list(median) == list(quantiles) == list(draws)
    for name, x in draws.items():
        assert ((quantiles[name] - x.quantile(levels, 0)).abs() < 0.1 * x.std(0)).all()
        assert ((median[name] - x.median(0).values).abs() < 0.15 * x.std(0)).all()
    with torch.no_grad():
        guide.loc_unconstrained += 3
    assert guide.median()["mean"] - median["mean"] == pytest.approx(3, abs=0.01)


def test_everything_uses_the_corrected_draws_and_saves_them(tmp_path, capsys):
    plain, pool = fit(line, X, Y), 100 + torch.arange(50.0)
    changes = {"errors": {"slope": (0.125, 0.25)}, "correction": Correction({"slope": pool}, 31.0)}
    diagnosis = dataclasses.replace(plain._diagnosis, **changes)
    cvvb.Posterior(plain._q, plain._plan, diagnosis).save(tmp_path / "fit.pt")
    posterior = cvvb.load(tmp_path / "fit.pt", line, X, Y)
    assert posterior.refined and not plain.refined and posterior.errors == changes["errors"]
    assert len(posterior.sample(50)["slope"].unique()) == 50
    assert (posterior.sample(150)["slope"].unique(return_counts=True)[1] == 3).all()
    assert not posterior.sample(5)["slope"].equal(posterior.sample(5)["slope"])
    assert posterior.predict(T([1.0]))["y"].min() > 90
    assert posterior.log_likelihood(3)["y"][:, 0].max() < -1e4
    row = pd.DataFrame(posterior.statistics()).loc["slope"]
    assert row[["mean", "mean_error", "effective_draws"]].tolist() == [124.5, 0.125, 31]
    exported = posterior.to_arviz(20)["posterior"]
    assert exported["slope"].min() >= 100 and exported.attrs["effective_draws"] == 31
    posterior.summary()
    assert "about 31" in capsys.readouterr().out and "about 31" in posterior.plot().get_suptitle()
    with pytest.warns(UserWarning, match="poorer") as notices:
        assert posterior.guide is posterior.guide
    assert len(notices) == 1
