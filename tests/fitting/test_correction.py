"""`errors` says how wrong the draws are, `refine` corrects them, and the advice names the cause."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.fitting.checks import chains, correction
from torch_cvvb.fitting.checks.chains import Chains
from torch_cvvb.fitting.checks.tail_mass import far_variance
from torch_cvvb.fitting.isolation import isolated
from torch_cvvb.mcmc.diagnostics import chain_moments, gap

from .programs import (
    assert_moments,
    banana,
    density,
    fit,
    fit_quietly,
    funnel,
    on_a_grid,
    regression,
    regression_data,
)

T = torch.tensor
NOISE = T([0.4, 0.6, 0.8, 1.0, 1.2, 1.4] * 2)
MEANS = T([0.9, -0.4, 0.3, 1.6, -1.1, 0.2, 0.1, 0.8, -0.9, 0.5, 2.1, -0.3])


def intercepts():
    scale = pyro.sample("scale", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(MEANS)):
        pyro.sample(
            "y", dist.Normal(pyro.sample("level", dist.Normal(0.0, scale)), NOISE), obs=MEANS
        )


def true_scale():
    def log_p(scale):
        marginal = dist.Normal(0.0, torch.hypot(scale[:, None], NOISE))
        return marginal.log_prob(MEANS).sum(1) + dist.HalfNormal(2.0).log_prob(scale)

    return on_a_grid(log_p, torch.linspace(0.0005, 5, 5000))


def test_a_near_exact_fit_is_measured_and_left_alone():
    posterior = fit(regression, *regression_data())
    assert not posterior.refined and list(posterior.errors) == ["beta"]
    assert max(posterior.errors["beta"]) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_the_scale_of_centred_intercepts_is_corrected(seed):
    posterior = fit(intercepts, seed=seed)
    assert posterior.refined and max(map(max, posterior.errors.values())) < 0.25
    assert_moments(posterior.sample(4000)["scale"], *true_scale(), 0.12)


def test_without_refining_the_errors_are_those_of_q_and_the_funnel_is_named():
    with pytest.warns(UserWarning, match="site 'scale' is off.*funnel.*refine=True"):
        posterior = cvvb.fit(intercepts, seed=0, progress=False, refine=False)
    assert posterior.converged and not (posterior.reliable or posterior.refined)
    draws, (mean, sd) = posterior.sample(8000)["scale"], true_scale()
    actual = ((draws.mean() - mean) / sd).abs().item(), (draws.std() / sd).log().abs().item()
    assert max(actual) > 0.35
    assert posterior.errors["scale"] == pytest.approx(actual, abs=0.12)


def test_a_banana_is_corrected():
    draws = fit(banana).sample(8000)
    assert_moments(draws["x"], 0.0, 1.0, 0.15)
    assert_moments(draws["y"], 1.0, 3**0.5, 0.25)


@pytest.mark.parametrize("seed", range(3))
def test_wide_draws_bound_the_far_variance_closely_from_below(seed, float64):
    def bent():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)) ** 2, 0.5))

    posterior = fit_quietly(bent, refine=False, family="full_rank")
    whitening = posterior._q.whitening()
    torch.manual_seed(seed)
    x = torch.randn(400_000)
    scores = whitening.standard_scores(
        whitening.points({"x": x, "y": x**2 + 0.5 * torch.randn_like(x)})
    )
    truth = (scores.square() * (scores.abs().amax(1, keepdim=True) > 4)).mean(0)
    with isolated(seed=seed):
        share = far_variance(posterior._q, posterior.log_evidence) / truth
    assert share.min() > 0.55 and share.max() < 1.02


def test_a_shelf_far_from_the_peak_counts(float64):
    shelf = dist.MixtureSameFamily(
        dist.Categorical(T([0.98, 0.02])), dist.Normal(0.0, T([1.0, 12.0]))
    )
    draws = fit_quietly(density(shelf.log_prob), family="full_rank").sample(8000)["x"]
    assert_moments(draws, 0.0, shelf.stddev, 0.25)


def test_a_spread_that_cannot_be_measured_is_not_called_reliable():
    with pytest.warns(UserWarning, match="site 'x' has so heavy a tail"):
        assert not cvvb.fit(funnel, seed=0, progress=False).reliable


def test_a_scale_without_a_variance_is_judged_by_its_logarithm(capsys):
    def model():
        pyro.sample("scale", dist.HalfCauchy(1.0))

    posterior = fit(model)
    assert_moments(posterior.sample(8000)["scale"].log(), 0.0, math.pi / 2, 0.12)
    posterior.summary()
    assert "errors of scale are of the logarithm" in capsys.readouterr().out


def test_chains_that_run_out_of_budget_say_so_and_true_runs_them_on(monkeypatch):
    monkeypatch.setattr(correction, "_BUDGET", 8_000_000)
    with pytest.warns(UserWarning, match="had not settled.*refine=True"):
        assert not cvvb.fit(banana, seed=0, progress=False).reliable
    assert fit(banana, refine=True).refined


def test_ctrl_c_during_the_chains_returns_what_there_is(monkeypatch):
    advance, calls = Chains._advance, iter(range(20))

    def interrupted(self):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return advance(self)

    monkeypatch.setattr(Chains, "_advance", interrupted)
    with pytest.warns(UserWarning, match="interrupted"):
        posterior = cvvb.fit(banana, seed=0, progress=False)
    assert posterior.converged and not posterior.reliable
    assert set(posterior.errors) == {"x", "y"} and posterior.sample(5)["y"].isfinite().all()


def test_a_random_density_is_named():
    y = torch.randn(200)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.factor("y", 5 * dist.Normal(mean, 1.0).log_prob(y[torch.randint(200, (40,))]).sum())

    with pytest.warns(UserWarning, match="density is random.*subsample_size"):
        assert not cvvb.fit(model, seed=0, progress=False, max_steps=100).reliable


@pytest.mark.parametrize(("trials", "hits"), [(2e8, 5.0), (4e7, 1e7)])
def test_what_float32_spoils_is_right_or_put_down_to_it(trials, hits):
    def model():
        pyro.sample(
            "hits", dist.Binomial(trials, pyro.sample("p", dist.Beta(1.0, 1.0))), obs=T(hits)
        )

    truth = dist.Beta(*T([hits + 1, trials - hits + 1], dtype=torch.float64))
    posterior = fit_quietly(model)
    if "float64" in posterior.advice:
        torch.set_default_dtype(torch.float64)
        posterior = fit(model)
    assert posterior.reliable
    assert_moments(posterior.sample(4000)["p"], truth.mean, truth.stddev, 0.15)


@pytest.mark.parametrize("option", ["refine", "compile"])
def test_a_bad_switch_is_named(option):
    with pytest.raises(ValueError, match=f"{option} must be True, False or 'auto'"):
        fit(banana, **{option: "yes"})


def test_an_event_too_rare_for_one_run_to_see_is_no_gap_between_runs():
    never = torch.zeros(50, 8, 1, dtype=torch.float64)
    once, often = never.clone(), never.clone()
    once[7, 3], often[::4] = 1, 1
    assert gap(chain_moments(never), chain_moments(once), [1]).errors.max() < 0.05
    assert gap(chain_moments(never), chain_moments(often), [1]).errors.min() > 0.5


def test_chains_report_their_ess_and_r_hat_and_stay_apart_in_arviz():
    arviz = pytest.importorskip("arviz")
    posterior = fit(intercepts)
    table, data = posterior.statistics(), posterior.to_arviz(posterior_predictive=False)
    assert data.posterior.sizes["chain"] >= 4 and 1 <= table["r_hat"]["scale"] < 1.3
    theirs = float(arviz.ess(data, var_names=["scale"])["scale"])
    assert float(arviz.rhat(data, var_names=["scale"])["scale"]) < 1.02
    assert 1 / 3 < table["ess"]["scale"] / theirs < 3


def test_divergences_count_against_reliability(monkeypatch):
    """Every twentieth trajectory is said to diverge, in chains that are otherwise sound."""
    true_transition = chains.transition

    def diverging(*args):
        state, found = true_transition(*args)
        errors = found.energy_error.masked_fill(
            torch.rand_like(found.energy_error) < 0.05, math.inf
        )
        return state, found._replace(energy_error=errors)

    monkeypatch.setattr(chains, "transition", diverging)
    monkeypatch.setattr(chains, "with_step_size", lambda settings, *_: settings)
    monkeypatch.setattr(correction, "_BUDGET", 100_000_000)
    with pytest.warns(UserWarning, match=r"had [\d,]+ divergences, (4.[5-9]|5.[0-4])% of their"):
        posterior = cvvb.fit(intercepts, seed=0, progress=False)
    assert posterior.divergences > 50 and not posterior.reliable
