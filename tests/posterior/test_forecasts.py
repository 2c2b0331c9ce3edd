"""`extend_plates`, against the Kalman filter and the forward algorithm."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.forecast import ForecastingModel
from pyro.infer import reparam

from ..fitting.programs import assert_moments, effects_truth, fit, fit_quietly

T = torch.tensor
Y = T([0.5, 2.0, 2.5, 4.5, 5.0, 7.0, 7.5, 9.0])
NOISE, AHEAD, DRAWS = 0.5, 3, 4000


def kalman(y, noise=NOISE):
    """The mean and sd of the next observations of a unit random walk. Time is on dimension 0."""
    mean, variance = 0.0, 0.0
    for value in y:
        gain = (variance + 1) / (variance + 1 + noise**2)
        mean, variance = mean + gain * (value - mean), (1 - gain) * (variance + 1)
    return mean, (variance + torch.arange(1, AHEAD + 1) + noise**2).sqrt()


def walk(length, y=None):
    unit = pyro.sample("step_scale", dist.LogNormal(0.0, 1e-3))  # named like an auxiliary site
    with pyro.plate("time", length):
        level = pyro.sample("step", dist.Normal(0.0, unit)).cumsum(-1)
        pyro.sample("y", dist.Normal(level, NOISE), obs=y)


def undeclared(length, y=None):
    level = pyro.sample("step", dist.Normal(0.0, 1.0).expand([length]).to_event(1)).cumsum(-1)
    with pyro.plate("time", length):
        pyro.sample("y", dist.Normal(level, NOISE), obs=y)


WALKS = {
    "plain": walk,
    "to_event": undeclared,
    "decentred": poutine.reparam(walk, {"step": reparam.LocScaleReparam(0.0)}),
    "decentred to_event": poutine.reparam(undeclared, {"step": reparam.LocScaleReparam(0.0)}),
    "haar": poutine.reparam(walk, {"step": reparam.HaarReparam(experimental_allow_batch=True)}),
}


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize("form", WALKS)
def test_a_random_walk_goes_on_as_the_kalman_filter_says(form):
    posterior = fit_quietly(WALKS[form], 8, Y)
    draws = posterior.predict(8 + AHEAD, extend_plates=["time"], num_samples=DRAWS)
    assert_moments(draws["y"][:, 8:], *kalman(Y))
    assert "step_haar" not in draws
    if form != "plain":
        with pytest.raises(ValueError, match="extend_plates"):
            posterior.predict(9)


def test_the_fitted_data_may_be_passed_with_the_longer_plate():
    draws = fit(walk, 8, Y).predict(8 + AHEAD, Y, extend_plates="time", num_samples=DRAWS)
    assert_moments(draws["y"][:, 8:], *kalman(Y))


def test_a_plate_without_a_size_is_extended():
    def model(times, y=None):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("time"):
            pyro.sample("other", dist.Normal(mean, 1.0), obs=Y)
            level = pyro.sample("step", dist.Normal(0 * times, 1.0)).cumsum(-1)
            pyro.sample("y", dist.Normal(level, NOISE), obs=y)

    draws = fit(model, Y, Y).predict(torch.ones(11), extend_plates=["time"], num_samples=DRAWS)
    assert_moments(draws["y"][:, 8:], *kalman(Y))


def test_nested_plates_grow_together_or_alone():
    def panel(length, count, y=None):
        with pyro.plate("time", length, dim=-2), pyro.plate("series", count, dim=-1):
            step = pyro.sample("step", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
            pyro.sample("y", dist.Normal(step[..., 0].cumsum(-2), NOISE), obs=y)

    y = torch.stack([Y, -Y], 1)
    posterior, (mean, sd) = fit(panel, 8, 2, y), kalman(y)
    prior_sd = (torch.arange(9, 9 + AHEAD) + NOISE**2).sqrt()
    both = posterior.predict(11, 3, extend_plates=["time", "series"], num_samples=DRAWS)["y"]
    assert_moments(both[:, 8:, :2], mean, sd[:, None])
    assert_moments(both[:, 8:, 2], 0.0, prior_sd)
    new = posterior.predict(11, 1, extend_plates="time", new_plates="series", num_samples=DRAWS)
    assert_moments(new["y"][:, 8:, 0], 0.0, prior_sd)
    with pytest.raises(ValueError, match="Plate 'series' had size 2"):
        posterior.predict(11, 3, extend_plates=["time"])


@pytest.mark.parametrize(
    ("loop", "listed"),
    [
        (lambda n: pyro.plate("time", n), ["time"]),
        (lambda n: pyro.markov(range(n)), []),
    ],
)
def test_a_loop_goes_on_from_its_last_state(loop, listed):
    def model(length):
        x = 0.0
        for t in loop(length):
            x = pyro.sample(f"x{t}", dist.Normal(x, 1.0))
            pyro.sample(f"y{t}", dist.Normal(x, NOISE), obs=Y[t] if t < 4 else None)

    draws = fit(model, 4).predict(7, extend_plates=listed, num_samples=DRAWS)
    assert_moments(torch.stack([draws[f"y{t}"] for t in (4, 5, 6)], 1), *kalman(Y[:4]))


@pytest.mark.parametrize("batch", [None, 3])
def test_a_new_group_stands_beside_the_old_ones(batch):
    def model(count, y=None):
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        with pyro.plate("groups", count, subsample_size=batch) as groups:
            level = pyro.sample("level", dist.Normal(mean, 1.0))
            fn = dist.Normal(level[..., None], 1.0).expand([len(groups), 2]).to_event(1)
            pyro.sample("y", fn, obs=None if y is None else y[groups])

    (mean, sd), (levels, spread) = effects_truth(Y.view(4, 2))
    draws = fit(model, 4, Y.view(4, 2)).predict(7, extend_plates=["groups"], num_samples=DRAWS)
    assert_moments(draws["level"][:, :4], levels, spread)
    assert_moments(draws["level"][:, 4:], mean, (sd**2 + 1) ** 0.5)
    assert_moments(draws["y"] - draws["level"][..., None], 0.0, 1.0)


def test_summed_states_go_on_as_the_forward_algorithm_says():
    moves, y = T([[0.9, 0.1], [0.3, 0.7]]), T([[0.1, 1.9], [0.8, 2.2], [-0.3, 1.2]])

    def model(length, count):
        state = T(0)
        with pyro.plate("series", count):
            for t in pyro.markov(range(length)):
                state = pyro.sample(f"z{t}", dist.Categorical(moves[state]))
                pyro.sample(
                    f"y{t}", dist.Normal(2.0 * state, 1.0), obs=y[t] if count == 2 else None
                )

    belief = T([1.0, 0.0]).expand(3, 2)
    for row in y:
        likelihood = dist.Normal(T([0.0, 2.0]), 1.0).log_prob(row[:, None]).exp()
        belief = (belief @ moves) * torch.cat([likelihood, torch.ones(1, 2)])
    truth = (belief / belief.sum(1, keepdim=True) @ moves)[:, 1]
    draws = fit(model, 3, 2).predict(4, 3, extend_plates=["series"], num_samples=DRAWS)
    assert (draws["z3"].float().mean(0) - truth).abs().max() < 4 * 0.5 / DRAWS**0.5


def test_missing_and_further_entries_are_both_predicted():
    def model(y):
        with pyro.plate("time", len(y)):
            level = pyro.sample("step", dist.Normal(0.0, 1.0)).cumsum(-1)
            pyro.sample("y", dist.Normal(level, NOISE), obs=y, obs_mask=~y.isnan())

    y = torch.cat([Y, torch.full((AHEAD,), math.nan)])
    draws = fit(model, y[:9]).predict(y, extend_plates=["time"], num_samples=DRAWS)
    assert_moments(draws["y"][:, 8:], *kalman(Y))


class LatentWalk(ForecastingModel):
    def model(self, zero_data, covariates):
        with self.time_plate:
            drift = pyro.sample("drift", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        self.predict(dist.Normal(0.0, NOISE), drift.cumsum(-2))


class ResidualWalk(ForecastingModel):
    def model(self, zero_data, covariates):
        bias, one = pyro.sample("bias", dist.Normal(3.0, 1e-3)), torch.eye(1)
        start, step, noise = (dist.Normal(T([0.0]), s).to_event(1) for s in (1e-3, 1.0, NOISE))
        chain = dist.GaussianHMM(start, one, step, one, noise, duration=zero_data.size(-2))
        self.predict(chain, zero_data + bias)


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize(("kind", "shift"), [(LatentWalk, 0.0), (ResidualWalk, 3.0)])
def test_a_forecasting_model_returns_its_forecast(kind, shift):
    model, data, covariates = kind(), Y[:, None] + shift, torch.zeros(8 + AHEAD, 0)
    posterior = fit_quietly(lambda *args: model(*args), data, covariates[:8])
    draws = posterior.predict(data, covariates, extend_plates=["time"], num_samples=DRAWS)
    assert draws["forecast"].shape == (DRAWS, AHEAD, 1)
    assert_moments(draws["forecast"][..., 0] - shift, *kalman(Y))


def test_a_reparameterised_site_keeps_its_posterior_when_its_prior_moves():
    @poutine.reparam(config={"mean": reparam.LocScaleReparam(0.0)})
    def model(y):
        mean = pyro.sample("mean", dist.Normal(y.mean(), 1.0))
        pyro.sample("y", dist.Normal(mean, 1.0).expand(y.shape).to_event(1), obs=y)

    assert_moments(fit(model, Y).predict(Y + 50, num_samples=DRAWS)["mean"], Y.mean(), 1 / 3)


def test_what_cannot_be_extended_is_refused():
    posterior = fit(walk, 8, Y)
    with pytest.raises(ValueError, match=r"extend_plates=\['time'\].*new_plates=\['time'\]"):
        posterior.predict(9)
    with pytest.raises(ValueError, match="had size 8 in the fit and now has 3"):
        posterior.predict(3, extend_plates=["time"])
    with pytest.raises(ValueError, match="both new_plates and extend_plates"):
        posterior.predict(9, extend_plates=["time"], new_plates=["time"])
    with pytest.raises(ValueError, match=r"extend_plates names 'days'.*\['time'\]"):
        posterior.predict(8, extend_plates=["days"])
    with pytest.raises(ValueError, match="extend_plates must be a list"):
        posterior.predict(9, extend_plates=True)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda n: dist.MultivariateNormal(torch.zeros(n), 1 + torch.eye(n)), "had shape"),
        (lambda n: dist.Normal(0.0, 1.0).expand([2 * n]).to_event(1), "had shape"),
        (lambda n: dist.Normal(0.0, 1.0).expand([n]).to_event(1).mask(False), "no prior"),
    ],
)
def test_entries_that_the_prior_does_not_give_one_by_one_are_refused(prior, message):
    def model(length, y=None):
        path = pyro.sample("path", prior(length))
        with pyro.plate("time", length):
            pyro.sample("y", dist.Normal(path[-length:], 1.0), obs=y)

    with pytest.raises(ValueError, match=f"'path'.*{message}"):
        fit(model, 3, Y[:3]).predict(4, extend_plates=["time"])
