"""What fit says when it should not be trusted, and what it leaves alone."""

import math
import traceback

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb

from .programs import (
    assert_moments,
    banana,
    density,
    fit,
    fit_quietly,
    regression,
    regression_data,
    regression_truth,
)

T = torch.tensor


def test_running_out_of_steps_warns_and_can_be_resumed():
    X, y = regression_data()
    with pytest.warns(UserWarning, match="ran out of steps"):
        first = cvvb.fit(regression, X, y, max_steps=1, progress=False)
    assert not first.converged and not first.reliable
    assert first.resume(progress=False).converged and not first.converged


IMPROPER = {
    "flat": (lambda x: 0 * x, ()),
    "one logistic term": (lambda x: -torch.nn.functional.softplus(-x), ()),
    "rising": (lambda x: x, ()),
    "unidentified": (lambda x: -0.5 * (x.sum() - 1) ** 2, (2,)),
    "harmonic": (lambda x: -0.5 * (1 + x**2).log(), ()),
    "plateau": (lambda x: (0.02 + (-0.5 * x**2).exp()).log(), ()),
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_posterior_never_converges(name, dtype):
    torch.set_default_dtype(dtype)
    with pytest.warns(UserWarning, match="not converged.*proper"):
        posterior = cvvb.fit(density(*IMPROPER[name]), seed=0, progress=False, max_steps=300)
    assert not posterior.converged


@pytest.mark.parametrize("family", ["auto", "factorized"])
@pytest.mark.parametrize("power", [0.0, -1.0])
def test_an_improper_positive_site_never_converges(power, family):
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
        pyro.factor("density", power * x.log1p())

    assert not fit_quietly(model, family=family, max_steps=200).converged


def reciprocal_scale():
    scale = pyro.sample("scale", dist.HalfNormal(1.0).mask(False))
    pyro.factor("prior", -scale.log())
    pyro.sample(
        "y",
        dist.Normal(0.0, (1 + scale**2).sqrt()).expand([8]).to_event(1),
        obs=torch.linspace(-3, 3, 8),
    )


def haldane():
    p = pyro.sample("p", dist.Uniform(0.0, 1.0))
    pyro.factor("prior", -(p * (1 - p)).log())
    pyro.sample("y", dist.Binomial(10, p), obs=T(0.0))


@pytest.mark.parametrize("model", [reciprocal_scale, haldane])
def test_textbook_improper_posteriors_never_converge(model):
    assert not fit_quietly(model, max_steps=200).converged


def test_arguments_that_torch_would_clamp_are_reported():
    def model():
        x = pyro.sample("x", dist.Normal(5.0, 0.1))
        pyro.sample("y", dist.Bernoulli(x), obs=T(1.0))

    with pytest.warns(UserWarning, match="validation fails.*probs"):
        assert not cvvb.fit(model, seed=0, progress=False).reliable


def test_a_density_lost_in_rounding_is_not_called_reliable():
    with pytest.warns(UserWarning, match="too large for its dtype.*float64"):
        assert not cvvb.fit(density(lambda x: 1e12 - x**2), seed=0, progress=False).reliable


def test_a_heavy_tail_is_not_taken_for_an_improper_one():
    assert fit_quietly(density(dist.Cauchy(0.0, 1.0).log_prob)).converged


@pytest.mark.parametrize("wall", [-1.0, 0.5])
def test_a_wall_in_the_density_is_explained_and_avoided(wall):
    model = density(lambda x: torch.where(x > wall, -0.5 * x**2, -math.inf))
    with pytest.warns(UserWarning, match="site 'density' is -inf"):
        posterior = cvvb.fit(model, seed=0, progress=False)
    assert not posterior.reliable
    assert (posterior.sample(1000)["x"] > wall).float().mean() > 0.98


def test_a_wall_far_from_the_mass_does_no_harm():
    model = density(lambda x: torch.where(x > 2, -0.5 * (x - 10) ** 2, -math.inf))
    assert_moments(fit(model).sample(4000)["x"], 10.0, 1.0)


def observe(likelihood, y, batch=None):
    def model():
        x = pyro.sample("x", dist.LogNormal(0.0, 1.0))
        pyro.param("offset", T(0.0))
        with pyro.plate("rows", len(y), subsample_size=batch) as rows:
            pyro.sample("y", likelihood(x), obs=y[rows])

    return model


def impossible():
    chance = 0.2 + 0.5 * pyro.sample("flag", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Binomial(2, chance), obs=T(5.0))


def sometimes():
    if pyro.sample("x", dist.Normal(0.0, 1.0)) > 0:
        pyro.sample("extra", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (observe(dist.Exponential, T([1.0, math.nan])), {}, "site 'y' contains NaN"),
        (observe(dist.Exponential, T([1.0, math.inf])), {}, "site 'y' contains NaN or infinite"),
        (observe(dist.Poisson, T([1.0, -2.0])), {}, "site 'y' has values outside its support"),
        (observe(dist.Poisson, T([1.0, 1.0, 0.5]), 1), {}, "site 'y' has values outside"),
        (observe(dist.Poisson, torch.ones(3, 1)), {}, r"site 'y' has shape \(3, 1\)"),
        (observe(lambda x: dist.Normal(x * math.nan, 1.0), T([1.0])), {}, "site 'y' is nan"),
        (observe(lambda x: dist.Normal(0.0, -x), T([1.0])), {}, "site 'y' is nan"),
        (lambda: pyro.sample("y", dist.Normal(0.0, 1.0), obs=T(1.0)), {}, "no latent site"),
        (impossible, {}, "site 'y' is -inf"),
        (sometimes, {}, "'extra' is in some runs"),
        (lambda: pyro.sample("n", dist.Multinomial(3, torch.ones(2))), {}, "discrete site 'n'"),
        (lambda: pyro.sample("k", dist.Poisson(1.0)), {"family": "mixture"}, "'k' is discrete"),
        (banana, {"family": "dense"}, "'auto', 'full_rank', 'hierarchical', 'factorized', 'mixt"),
        (banana, {"steps": 3}, "no option 'steps'.*max_steps"),
        (banana, {"max_steps": 0}, "max_steps"),
        (banana, {"seed": 0.5}, "seed"),
        (banana, {"process_group": 2}, "process_group"),
        (None, {}, "model must be"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(model, options, message):
    with pytest.raises(ValueError, match=message):
        fit_quietly(model, **options)
    assert not list(pyro.get_param_store().keys())


def flaky(error, after):
    """A model with a parameter, which raises once, on a later run."""
    X, y = regression_data()
    runs = 0

    def model():
        nonlocal runs
        runs += 1
        if runs == after:
            raise error
        regression(X, y + 0 * pyro.param("shift", T(0.0)))
        pyro.factor("pull", -((pyro.param("shift") - 3) ** 2))

    return model


def test_the_users_exception_comes_through_and_parameters_are_restored():
    pyro.param("shift", T(-1.0))
    with pytest.raises(KeyError, match="mine") as caught:
        fit(flaky(KeyError("mine"), 9))
    assert traceback.extract_tb(caught.value.__traceback__)[-1].name == "model"
    assert pyro.param("shift").item() == -1.0


@pytest.mark.parametrize("after", [3, 4, 9])
def test_ctrl_c_gives_the_fit_so_far_and_it_can_be_continued(after):
    with pytest.warns(UserWarning, match="interrupted"):
        posterior = cvvb.fit(flaky(KeyboardInterrupt, after), seed=0, progress=False)
    assert not posterior.converged and posterior.sample(2)["beta"].isfinite().all()
    finished = posterior.resume(seed=0, progress=False)
    assert finished.converged
    assert pyro.param("shift").item() == pytest.approx(3.0, abs=0.01)
    assert_moments(finished.sample(4000)["beta"], *regression_truth(*regression_data())[:2])


@pytest.mark.parametrize("validate", [False, True])
def test_a_seed_reproduces_the_fit_and_disturbs_nothing(validate):
    other = pyro.param("other", T(1.0))
    with pyro.validation_enabled(validate):
        state = torch.get_rng_state()
        first = fit_quietly(banana, seed=3)
        assert torch.equal(state, torch.get_rng_state())
        assert pyro.infer.is_validation_enabled() is validate
        assert torch.distributions.Distribution._validate_args is validate
    torch.rand(1)
    assert first.history == fit_quietly(banana, seed=3).history != fit_quietly(banana).history
    assert list(pyro.get_param_store().keys()) == ["other"] and other.grad is None


def test_the_progress_bar_shows_the_elbo(capsys):
    cvvb.fit(regression, *regression_data())
    assert "ELBO" in capsys.readouterr().err
