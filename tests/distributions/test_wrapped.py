import copy
import pickle

import pyro
import pyro.distributions as pd
import pytest
import torch
import torch.distributions as td
from pyro.infer import Trace_ELBO, TraceMeanField_ELBO
from torch.testing import assert_close

from tests.cases import CASES
from torch_cvvb import wrap
from torch_cvvb.distributions import ExponentialFamily, NoFisherError, Wrapped, register_family


class Shifted(td.Normal):
    """A subclass with another density."""

    def log_prob(self, value):
        return super().log_prob(value - self.scale)

    def sample(self, sample_shape=()):
        return super().sample(sample_shape) + self.scale.detach()


class Tempered(td.Normal):
    def log_prob(self, value):
        return 2 * super().log_prob(value)


class Renamed(td.Laplace):
    """Its attribute `scale` is not its argument `scale`."""

    def __init__(self, loc, scale):
        super().__init__(loc, scale.exp())


class Forgetful(td.Normal):
    def __init__(self, log_scale):
        super().__init__(0.0, log_scale.exp())


def learnable(value):
    return torch.tensor(value, requires_grad=True)


def transformed(transform):
    return td.TransformedDistribution(td.Normal(torch.zeros(2), 1.0), transform)


def test_wrapper_stands_in_for_the_plain_distribution():
    plain, other = td.Gamma(2.0, 3.0), td.Gamma(1.0, 1.0)
    q = wrap(plain)
    assert isinstance(q, td.Distribution) and wrap(q) is q and q.unwrapped is plain
    assert (q.concentration, q.mean, q.entropy()) == (2.0, plain.mean, plain.entropy())
    for pair in [(q, other), (plain, wrap(other)), (q, wrap(other))]:
        assert td.kl_divergence(*pair) == td.kl_divergence(plain, other)


def test_wrapper_follows_updates_in_place():
    scale = learnable(1.0)
    q = wrap(td.Normal(0.0, scale))
    q.fisher().sum().backward()
    scale.data.fill_(2.0)
    q.fisher().sum().backward()
    assert q.fisher()[0, 0] == 4


@pytest.mark.parametrize("cls", [td.Normal, td.Laplace])
def test_wrap_can_be_mapped(cls):
    def log_prob(loc):
        return wrap(cls(loc, 1.0, validate_args=False)).log_prob(torch.tensor(0.0))

    assert_close(torch.vmap(log_prob)(torch.arange(3.0)), log_prob(torch.arange(3.0)))


def test_independent_keeps_blocks():
    base = td.Normal(torch.zeros(3, 1000), 1.0)
    for q in [wrap(td.Independent(base, 1)), wrap(td.Independent(wrap(base), 1))]:
        assert (q.batch_shape, q.block_shape) == ((3,), (3, 1000))
        assert q.fisher().shape == (3, 1000, 2, 2)


def test_only_exponential_families_have_natural_parameters():
    q = wrap(td.Laplace(0.0, 1.0))
    assert not hasattr(q, "natural_parameters")
    with pytest.raises(ValueError, match="not registered as an exponential family"):
        q.sufficient_statistics(torch.tensor(0.0))


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: td.Uniform(0.0, 1.0), "support of Uniform moves"),
        (lambda: pd.Uniform(0.0, 1.0), "support of Uniform moves"),
        (lambda: td.Pareto(1.0, 2.0), "support of Pareto moves"),
        (lambda: td.GeneralizedPareto(0.0, 1.0, 0.5), "moves"),
        (lambda: pd.Delta(torch.tensor(0.0)), "point mass"),
        (lambda: pd.Normal(0.0, 1.0).mask(False), "masked"),
        (lambda: transformed(td.AffineTransform(learnable(0.0), 1.0)), "learnable"),
        (lambda: transformed(pd.transforms.affine_autoregressive(2)), "learnable"),
        (lambda: transformed(td.AbsTransform()), "not a bijection"),
        (lambda: td.Multinomial(3, torch.ones(2)), "multivariate"),
        (lambda: Forgetful(torch.tensor(0.0)), "does not keep its argument 'log_scale'"),
        (lambda: Renamed(torch.tensor(0.0), torch.tensor(1.0)), "depends on more"),
        (lambda: Tempered(0.0, 1.0), "normalised"),
    ],
)
def test_refusals_give_the_reason(build, reason):
    with pytest.raises(NoFisherError, match=reason):
        wrap(build()).fisher()


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match="Distribution, but got Tensor"):
        wrap(torch.zeros(2))
    with pytest.raises(ValueError, match=r"coordinates must end in the shape \(2,\)"):
        wrap(td.Normal(0.0, 1.0)).at(torch.zeros(3))


def test_subclass_with_its_own_density_gets_its_own_fisher(float64):
    assert_close(wrap(Shifted(0.0, 1.0)).fisher(), torch.tensor([[1.0, 1.0], [1.0, 3.0]]))


@pytest.mark.parametrize(
    "build",
    [
        lambda: pd.ExtendedBinomial(5, 0.3),
        lambda: pd.FoldedDistribution(pd.Normal(1.0, 1.0)),
        lambda: pd.ZeroInflatedPoisson(torch.tensor(2.0), gate=torch.tensor(0.3)),
        lambda: pd.OrderedLogistic(torch.tensor(0.0), torch.tensor([0.0, 1.0])),
        lambda: pd.ZeroInflatedNegativeBinomial(3.0, probs=0.3, gate=torch.tensor(0.2)),
        lambda: pd.ContinuousBernoulli(0.3),
        lambda: pd.FisherSnedecor(5.0, 8.0),
        lambda: pd.SkewLogistic(0.0, 1.0, 2.0),
    ],
)
def test_quadrature_serves_pyros_own_densities(build, float64):
    q = wrap(build())
    score = q.score(q.sample((20_000,)))
    assert not q.is_exponential and isinstance(q.block_shape, torch.Size)
    assert_close(score.T @ score / len(score), q.fisher(), rtol=0.1, atol=0.01)


@pytest.mark.parametrize(
    "name", ["Binomial", "Categorical", "Geometric", "Poisson", "LogNormal", "InverseGamma"]
)
def test_pyros_classes_have_the_families_of_torchs(name):
    plain = CASES[name].q()
    names = {
        "Binomial": ["total_count", "logits"],
        "Categorical": ["logits"],
        "Geometric": ["probs"],
    }
    arguments = {key: getattr(plain, key) for key in names.get(name, plain.arg_constraints)}
    q = wrap(getattr(pd, name)(**arguments))
    assert q.is_exponential
    assert_close(q.at(q.coordinates).fisher(), wrap(plain).fisher())


def test_expanded_distribution_of_pyro():
    q = wrap(pd.ExpandedDistribution(pd.Normal(0.0, 2.0), (3,)))
    assert_close(q.fisher(), wrap(td.Normal(torch.zeros(3), 2.0)).fisher())


def test_a_user_can_register_a_family():
    class Half(td.HalfNormal):
        pass

    @register_family(Half)
    class HalfFamily(ExponentialFamily):
        def coordinates(self):
            return -0.5 / self.distribution.scale.unsqueeze(-1) ** 2

        def at(self, coordinates):
            return Half((-2 * coordinates[..., 0]).rsqrt())

        def admits(self, coordinates):
            return coordinates[..., 0] < 0

        def statistics(self, x):
            return x.unsqueeze(-1) ** 2

        def mean_statistics(self):
            return self.distribution.scale.unsqueeze(-1) ** 2

        def fisher(self):
            return 2 * self.mean_statistics().unsqueeze(-1) ** 2

    assert wrap(Half(2.0)).score(torch.tensor(3.0)) == 5
    assert not wrap(td.HalfNormal(2.0)).is_exponential


@pytest.mark.parametrize("name", ["Normal", "LogNormal", "Independent", "Wishart", "StudentT"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda q: pickle.loads(pickle.dumps(q))])
def test_wrappers_of_computed_tensors_can_be_copied(name, clone):
    q = wrap(CASES[name].q(2))
    assert_close(clone(q).fisher(), q.fisher())


@pytest.mark.parametrize("elbo", [Trace_ELBO, TraceMeanField_ELBO])
@pytest.mark.parametrize("has_rsample", [True, False])
def test_wrapper_acts_as_a_pyro_distribution(elbo, has_rsample):
    def model(_):
        with pyro.plate("rows", 3):
            pyro.sample("z", pd.Normal(torch.zeros(2), 1.0).to_event(1))
            pyro.sample("w", pd.Gamma(1.0, 1.0))

    def guide(convert):
        with pyro.plate("rows", 3):
            pyro.sample("z", convert(pd.Normal(loc, 2.0)).expand([2]).to_event(1))
            rate = pd.Gamma(2.0, loc.exp())
            pyro.sample("w", convert(rate).has_rsample_(has_rsample or elbo is not Trace_ELBO))

    loc, results = learnable(0.5), []
    for convert in [wrap, lambda q: q]:
        pyro.set_rng_seed(0)
        loss = elbo().differentiable_loss(model, guide, convert)
        results.append((loss, torch.autograd.grad(loss, loc)))
    assert_close(*results)


def test_pyro_methods_work_on_a_wrapped_torch_distribution():
    q = wrap(td.Normal(torch.zeros(2), 1.0))
    event = q.has_rsample_(False).to_event(1)
    assert isinstance(event, Wrapped) and event.event_dim == 1 and not event.has_rsample
    assert event.to_event(-1).batch_shape == (2,)
    assert q.mask(torch.tensor([True, False])).log_prob(torch.zeros(2))[1] == 0
