"""A density gives the same numbers however it is run."""

import copy
import math
import pickle
from contextlib import nullcontext

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.log_probs import log_prob
from torch_cvvb.program.model.density import Density

GROUP, Y = torch.arange(1200) % 7, torch.linspace(-2, 2, 1200)


def hierarchy():
    slope = pyro.param("slope", torch.tensor(0.5))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("groups", 7):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Bernoulli(logits=effect[GROUP] + slope * Y), obs=(Y.sin() > 0).to(Y))


def dropout():
    x = pyro.sample("x", dist.Normal(torch.zeros(3), 1.0).to_event(1))
    pyro.factor("noisy", (x * torch.rand(3)).sum())


def kernel():
    r = pyro.sample("r", dist.Normal(0.0, 1.0))
    covariance = torch.eye(2) + r * (1 - torch.eye(2))
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=torch.ones(2))


def history(target):
    """Calls with many numbers of draws, while the parameters change."""
    torch.manual_seed(0)
    results, leaves = [], list(target.leaves.values())
    for count in (3, 3, 3, 3, 3, 64, 1, 200, 65, 3, 3):
        draws = target.scatter(count)
        results += [target.gradient(draws, list(draws)[::-1], leaves), target.log_density(draws)]
        for leaf in leaves:
            leaf.data.add_(0.1)
    return results


@pytest.mark.parametrize("compiler", ["", "no-such-compiler"])
@pytest.mark.parametrize("model", [hierarchy, dropout, kernel])
def test_recording_changes_nothing_and_spares_the_model(model, compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    found, runs = {}, {}
    for compile in (False, "auto"):
        pyro.clear_param_store()
        calls = []
        target = Density(lambda calls=calls: (calls.append(1), model()), (), {}, compile=compile)
        found[compile] = [history(target) for _ in range(3)]
        runs[compile] = len(calls), target.affordable()
    torch.testing.assert_close(found["auto"], found[False], rtol=1e-4, atol=1e-3)
    assert (
        runs["auto"][0] < (0.5 if model is not dropout and not compiler else 0.9) * runs[False][0]
    )
    assert runs["auto"][1] == runs[False][1]


@pytest.mark.parametrize("compile", [False, True])
def test_a_singular_matrix_spoils_only_its_own_draw(compile):
    target = Density(kernel, (), {}, compile=compile)
    history(target)
    for _ in range(5):
        values, (gradient,), _ = target.gradient({"r": torch.tensor([0.0, 2.0])}, ["r"])
        assert values.isnan().tolist() == [False, True] and gradient[0] == pytest.approx(1.0)
        assert values[0] == pytest.approx(-1 - 1.5 * math.log(2 * math.pi))


def test_a_model_that_catches_a_failed_factorisation_still_can():
    def guarded():
        r = pyro.sample("r", dist.Normal(0.0, 1.0))
        covariance = torch.eye(2) + r * (1 - torch.eye(2))
        try:
            root = torch.linalg.cholesky(covariance)
        except torch.linalg.LinAlgError:
            root = torch.linalg.cholesky(covariance + 5 * torch.eye(2))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), None, None, root), obs=root[0] * 0)

    target = Density(guarded, (), {}, compile=True)
    assert Density(kernel, (), {}).singular and not target.singular
    found = [target.log_density({"r": torch.tensor([r])}).item() for r in (0.0, 0.0, 0.0, 2.0)]
    assert found[3] - found[0] == pytest.approx(-2 - 0.5 * math.log(32))


def test_valid_matrices_are_validated_in_one_run_and_invalid_ones_are_found():
    calls = []
    target = Density(lambda: (calls.append(1), kernel()), (), {})
    calls.clear()
    assert not target.invalid({"r": torch.linspace(-0.9, 0.9, 50)}) and len(calls) == 1
    assert "covariance_matrix" in target.invalid({"r": torch.linspace(0.0, 1.5, 50)})


def test_a_copy_works_and_a_new_stretch_sees_new_data():
    target = Density(hierarchy, (), {}, compile=True)
    history(target)
    draws = target.scatter(2)
    for twin in (copy.deepcopy(target), pickle.loads(pickle.dumps(target))):
        torch.testing.assert_close(twin.log_density(draws), target.log_density(draws))

    data = {"y": torch.zeros(())}
    target = Density(lambda: pyro.sample("x", dist.Normal(data["y"], 1.0)), (), {}, compile=True)
    for y in (0.0, 3.0):
        data["y"] = torch.tensor(y)
        with target.recording(nullcontext):
            slopes = [target.gradient({"x": torch.zeros(1)}, ["x"])[1][0] for _ in range(6)]
        assert slopes == [y] * 6


def mixture(weights, batch):
    parts = dist.Normal(torch.tensor([-1.0, 0.0, 2.0]), torch.rand(*batch, 3) + 0.5)
    return dist.MixtureSameFamily(dist.Categorical(**weights), parts)


SHORTCUTS = {
    "normal": lambda: dist.Normal(torch.randn(70), 2.0).expand([3, 70]),
    "normal events": lambda: dist.Normal(0.0, torch.rand(3, 1) + 1).expand([3, 70]).to_event(1),
    "logits": lambda: dist.Bernoulli(logits=30 * torch.randn(70)).expand([3, 70]),
    "probs": lambda: dist.Bernoulli(torch.rand(70)),
    "plated probs": lambda: dist.Bernoulli(torch.rand(3, 1, 7)).to_event(1).expand([3, 5]),
    "categories": lambda: dist.Categorical(torch.rand(3, 1, 7)).expand([3, 5]),
    "even categories": lambda: dist.Categorical(logits=torch.zeros(()).expand(20, 7)),
    "chain": lambda: dist.DiscreteHMM(
        torch.randn(2, 3), torch.rand(3, 3).triu().log(), dist.Normal(torch.randn(11, 3), 1.0)
    ),
    "mixture": lambda: mixture({"probs": torch.rand(3)}, ()),
    "plated mixture": lambda: mixture({"probs": torch.rand(3)}, ()).expand([4, 70]),
    "mixture by rows": lambda: mixture({"logits": torch.randn(70, 3)}, (70,)),
    "even mixture": lambda: mixture({"logits": torch.zeros(()).expand(4, 1, 3)}, (4, 1)),
}


@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("name", SHORTCUTS)
def test_a_shortcut_is_torchs_density(name, shape):
    torch.manual_seed(0)
    fn = SHORTCUTS[name]()
    value = fn.sample(shape)
    torch.testing.assert_close(log_prob(fn, value), fn.log_prob(value))
    first = value[(0,) * (value.dim() - len(fn.event_shape))]
    torch.testing.assert_close(log_prob(fn, first), fn.log_prob(first))
    with pytest.raises(ValueError, match="support"):
        log_prob(fn, value * math.nan)
