"""What the reader refuses, and what it takes from a program's declarations and not from a guess."""

import dataclasses

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.utils.checkpoint import checkpoint

import torch_cvvb as cvvb
from torch_cvvb import private
from torch_cvvb.program.mapping import validation
from torch_cvvb.program.model.density import Density
from torch_cvvb.program.model.probes import anywhere
from torch_cvvb.program.model.values import site_values

from ..fitting.programs import assert_moments, fit, fit_quietly

T = torch.tensor


def read(model, *args, **options):
    return Density(model, args, {}, **options)


def observing(make, y, **options):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", make(x), obs=y, **options)

    return model


def test_a_missing_squeeze_is_refused_unless_validation_is_off():
    model = observing(lambda x: dist.Normal(x * torch.ones(4, 1), 1.0), torch.ones(4))
    with pytest.raises(ValueError, match='site "y", invalid log_prob shape'):
        fit(model)
    assert read(model, strict=False).structure.term_shapes["y"] == (4, 4)


def test_an_obs_mask_over_the_event_is_refused_by_both_readers():
    y, mask = torch.ones(4, 3), torch.ones(4, 3, dtype=torch.bool)
    model = observing(lambda x: dist.Normal(x, torch.ones(3)).to_event(1), y, obs_mask=mask)
    with pytest.raises(ValueError, match="Invalid obs_mask shape"):
        fit(model)
    with pytest.raises(ValueError, match="Invalid obs_mask shape"):
        cvvb.TraceCV_ELBO().loss(model, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))


@pytest.mark.parametrize(
    "handler", [lambda: pyro.condition(data={"x": T(1.0)}), lambda: poutine.scale(scale=2.0)]
)
def test_a_handler_around_the_call_is_refused(handler):
    model = observing(lambda x: dist.Normal(x, 1.0), torch.ones(2))
    with handler():
        with pytest.raises(ValueError, match="active around this call"):
            fit(model)
        with poutine.block(), poutine.trace():
            assert list(read(model).sites) == ["x"]


@pytest.mark.parametrize("kind", [gp.models.VariationalGP, gp.models.VariationalSparseGP])
def test_a_model_that_reads_its_own_guide_is_refused(kind):
    x = torch.linspace(0, 3, 5)
    inducing = [x[:3]] if kind is gp.models.VariationalSparseGP else []
    module = kind(x, x.sin(), gp.kernels.RBF(1), *inducing, gp.likelihoods.Gaussian(), jitter=1e-3)
    with pytest.raises(ValueError, match="belongs to a guide"):
        fit(module.model)


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize(
    "make",
    [
        lambda x: dist.NanMaskedNormal(x, torch.ones(2)).to_event(1),
        lambda x: dist.NanMaskedMultivariateNormal(x.expand(2), torch.eye(2)),
    ],
)
def test_a_distribution_may_skip_nans(make):
    posterior = fit_quietly(observing(make, T([[1.0, torch.nan], [2.0, 3.0]])))
    assert_moments(posterior.sample(2000)["x"], 1.5, 0.5)


def test_a_bound_may_be_an_infinite_tensor():
    def model():
        start = pyro.sample("start", dist.Normal(3.0, 0.01))
        pyro.sample("x", torch.distributions.GeneralizedPareto(start, 1.0, 0.05))

    draws = fit(model).sample(4000)["x"]
    assert draws.min() > 2.9 and draws.mean().item() == pytest.approx(3 + 1 / 0.95, abs=0.15)


def test_a_distribution_may_give_its_shapes_as_tuples():
    times = dist.CoalescentTimes(torch.zeros(3))
    target = read(
        observing(lambda x: dist.CoalescentTimes(torch.zeros(3), x.exp()), T([[-2.0, -1]]))
    )
    prior = target.sites["x"].prior.log_prob(T(0.0))
    found = target.log_density({"x": torch.zeros(1)})
    torch.testing.assert_close(found[0].float(), prior + times.log_prob(T([-2.0, -1])))


def test_a_mixture_has_the_support_of_all_its_components():
    def mixture(components):
        return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components)

    counts = observing(lambda x: mixture(dist.Binomial(9, logits=x * T([1, -1]))), T([1.0, 8, 9]))
    assert read(counts).structure.data == ("y",)
    model = read(lambda: pyro.sample("x", mixture(dist.Uniform(T([0.0, 1]), T([2.0, 5])))))
    ends = site_values(model, {"x": T([-30.0, 30.0])}, {})["x"]
    torch.testing.assert_close(ends, T([0.0, 5.0]))


def masked(use, prior=None, batch=None):
    def model():
        b = pyro.sample("b", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4, subsample_size=batch) as rows:
            seen = T([True, True, True, False])[rows]
            x = pyro.sample("x", (prior or dist.Normal(0.0, 1.0)).mask(seen))
            pyro.sample("y", use(b, x, seen), obs=torch.ones(4)[rows])

    return model


@pytest.mark.parametrize("batch", [None, 2])
@pytest.mark.parametrize("prior", [None, dist.Bernoulli(0.5)])
@pytest.mark.parametrize(
    ("use", "idle"),
    [
        (lambda b, x, seen: dist.Normal(b * x, 1.0), False),
        (lambda b, x, seen: dist.Normal(pyro.param("gain", T(0.0)) * x, 1.0), False),
        (lambda b, x, seen: dist.Normal(x.detach(), 1.0), False),
        (lambda b, x, seen: dist.Normal(b * x, 1.0).mask(seen), True),
        (lambda b, x, seen: dist.Normal(x * seen, 1.0), True),
    ],
)
def test_a_masked_entry_is_idle_only_if_nothing_uses_it(use, idle, prior, batch):
    assert read(masked(use, prior, batch)).sites["x"].idle is idle


def test_a_use_that_shows_only_at_the_posterior_is_reported():
    target = read(masked(lambda b, x, seen: dist.Normal((b - 9).relu() * x, 1.0)))
    draws = anywhere(target.sites, 8)
    assert not target.invalid(draws)
    assert "masked entries of 'x'" in target.invalid(draws | {"b": draws["b"] + 20})


def test_validation_looks_at_every_draw_and_excuses_a_stray_one():
    target = read(observing(dist.Bernoulli, torch.ones(2)))
    draws = torch.full((100,), 0.5)
    for place, complains in [(70, False), (99, True)]:
        draws[place] = 1.5
        assert ("probs" in target.invalid({"x": draws})) is complains


FEATURES = torch.randn(12, 4, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize(
    ("value", "event_dim"),
    [
        (lambda x: x, 1),
        (lambda x: x, None),
        (lambda x: x.T, None),
        (lambda x: x[:, 0], None),
        (lambda x: FEATURES[0], None),
    ],
)
def test_a_deterministic_site_is_joined_along_its_plate_alone(value, event_dim, inside):
    def model():
        z = pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12, subsample_size=4) as rows:  # as many rows as columns
            pyro.sample("y", dist.Normal(z, 1.0), obs=FEATURES[rows, 0])
            if inside:
                pyro.deterministic("d", z * value(FEATURES[rows]), event_dim)
        if not inside:
            pyro.deterministic("d", z * value(FEATURES[rows]), event_dim)

    found = site_values(read(model), {"z": T([1.0, 2.0])}, {})["d"]
    torch.testing.assert_close(found[1], 2 * value(FEATURES))


@pytest.mark.parametrize("batch", [None, 2])
def test_draws_run_the_model_only_for_a_bound_that_moves(batch):
    def model(top):
        runs.append(None)
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 4, subsample_size=batch):
            pyro.sample("x", dist.Uniform(0.0, top(a)))

    runs, draws = [], {"a": T([-1.0, 1.0]), "x": torch.zeros(2, 4)}
    fixed, moving = read(model, lambda a: 4.0), read(model, lambda a: 2.0 + 2 * (a > 0))
    runs.clear()
    assert (site_values(fixed, draws, {})["x"] == 2).all() and not runs
    assert (site_values(moving, draws, {})["x"] == T([[1.0], [2.0]])).all()


def by_autograd(a, t):
    t = t.clone().requires_grad_()
    return torch.autograd.grad((a * t**2).sum(), t, create_graph=True)[0]


@pytest.mark.parametrize(
    "slope",
    [
        lambda a, t: torch.func.grad(lambda s: (a * s**2).sum())(t),
        by_autograd,
        lambda a, t: t * torch.autograd.grad(a**2, a, create_graph=True)[0],
        lambda a, t: checkpoint(lambda a: 2 * a * t, a, use_reentrant=False),
    ],
)
def test_a_model_may_use_autograd_itself(slope):
    t = T([0.5, 1.0])
    posterior = fit_quietly(observing(lambda x: dist.Normal(slope(x, t), 1.0), 2 * t))
    assert_moments(posterior.sample(2000)["x"], 5 / 6, 6**-0.5)


def test_the_description_cannot_be_changed():
    target = read(observing(lambda x: dist.Normal(x, 1.0), torch.ones(2)))
    for frozen, field in [(target.structure, "unnormalised"), (target.sites["x"], "direct")]:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(frozen, field, True)
    assert target.variant({"x": {"direct": True}}).sites["x"].direct
    assert not target.sites["x"].direct


class OneDevice(private.DispatchMode):
    """Refuses what a GPU would. Meta tensors stand in for its tensors, and accept more."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tensors = [x for x in args if isinstance(x, torch.Tensor) and x.dim()]
        assert len({x.device for x in tensors}) < 2, func
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("plate_device", ["cpu", "meta"])
def test_indices_follow_the_plate_and_the_site(plate_device):
    def model(y, device):
        zero = y.new_zeros(())
        with pyro.plate("rows", 6, subsample_size=2, device=device) as rows:
            assert rows.device.type == device
            x = pyro.sample("x", dist.LogNormal(zero, 1 + zero))
            seen = pyro.subsample(y, event_dim=0) > 0
            pyro.sample(
                "y", dist.Normal(x, 1 + zero).mask(seen), obs=pyro.subsample(y, event_dim=0)
            )

    y = torch.ones(6)
    target = read(model, y, "cpu").rebound((y.to("meta"), plate_device), {})
    with validation(False), OneDevice():
        terms = target.run({"x": y.to("meta")}).terms
    assert [(term.device.type, term.shape) for term in terms.values()] == [("meta", (2,))] * 2
