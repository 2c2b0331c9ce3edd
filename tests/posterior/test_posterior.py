"""Using, showing, saving and loading a posterior."""

import copy
import pickle
import re
import sys
from pathlib import Path

import matplotlib
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb

from ..fitting.programs import (
    assert_guide_agrees,
    assert_moments,
    banana,
    effects,
    effects_truth,
    fit,
    fit_quietly,
)

matplotlib.use("agg")
Y = torch.linspace(-1, 3, 60).view(20, 3)
FIXTURES = Path(__file__).with_name("saved")


def labelled(y):
    """Has a parameter, and dense, local and discrete sites."""
    effects(y - pyro.param("shift", torch.tensor(0.0)))
    pyro.sample("rate", dist.Gamma(30.0, 10.0))
    pyro.sample("label", dist.Categorical(torch.tensor([0.1, 0.9])))


CASES = {
    "full_rank": (labelled, (Y,)),
    "hierarchical": (labelled, (Y,)),
    "factorized": (labelled, (Y,)),
    "mixture": (banana, ()),
}


@pytest.mark.parametrize("family", ["full_rank", "hierarchical"])
@pytest.mark.parametrize("parallel", [False, True])
def test_the_guide_works_in_predictive(family, parallel):
    guide = fit(effects, Y, family=family).guide
    draws = pyro.infer.Predictive(effects, guide=guide, num_samples=300, parallel=parallel)(Y)
    assert_moments(draws["mean"].flatten(), *effects_truth(Y)[0], tolerance=0.2)


@pytest.mark.parametrize("family", ["full_rank", "hierarchical", "factorized", "mixture"])
def test_svi_trains_the_guide_further_and_leaves_the_posterior(family):
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            pyro.sample(
                "y", dist.Normal(mean + pyro.sample("noise", dist.Normal(0.0, 0.3)), 1.0), obs=y
            )

    posterior = fit_quietly(model, torch.zeros(2), family=family)
    svi = pyro.infer.SVI(
        model, posterior.guide, pyro.optim.Adam({"lr": 0.1}), pyro.infer.Trace_ELBO()
    )
    for _ in range(200):
        svi.step(torch.full((2,), 5.0))
    assert torch.stack([posterior.guide()["mean"] for _ in range(50)]).mean() > 2
    assert posterior.sample(500)["mean"].mean().abs() < 0.1


def test_a_plate_without_a_size():
    def model():
        with pyro.plate("rows"):
            pyro.sample("x", dist.Normal(torch.zeros(3), 1.0))

    assert_guide_agrees(fit(model), model)


def bounded(y):
    scale = pyro.sample("scale", dist.Gamma(50.0, 50.0))
    labelled(y + pyro.sample("shift", dist.Uniform(-scale, scale)))


@pytest.mark.parametrize("family", ["full_rank", "factorized"])
def test_a_posterior_can_be_copied_and_pickled(family):
    posterior = fit_quietly(bounded, Y, family=family, max_steps=5)
    for twin in (copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior))):
        torch.testing.assert_close(draw(twin), draw(posterior), rtol=0, atol=0)
        assert twin.guide(Y).keys() == {"scale", "shift", "mean", "effect", "rate", "label"}


def test_two_guides_do_not_share_parameters():
    low, high = fit(effects, Y).guide, fit(effects, Y + 10).guide
    assert low(Y)["mean"] < 5 < high(Y)["mean"]


def test_the_summary_is_a_short_table(capsys):
    fit(effects, Y).summary(max_rows=3)
    text = capsys.readouterr().out
    (mean, sd), _ = effects_truth(Y)
    row = re.search(r"^mean +(\S+) +(\S+)", text, re.MULTILINE)
    assert [float(cell) for cell in row.groups()] == pytest.approx([mean.item(), sd], abs=0.01)
    assert "converged" in text and "effect[2]" in text and "(17 more)" in text


def test_the_plot_and_arviz():
    posterior = fit(effects, Y)
    titles = [axis.get_title() for axis in posterior.plot().axes]
    assert titles[:3] == ["Convergence", "mean", "effect[0]"]
    assert posterior.to_arviz(10).posterior["effect"].shape == (1, 10, 20)


@pytest.mark.parametrize(
    ("method", "module"), [("plot", "matplotlib.pyplot"), ("to_arviz", "arviz")]
)
def test_a_missing_extra_gives_the_command_that_installs_it(method, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {module.partition('.')[0]}"):
        getattr(fit(effects, Y), method)()


def draw(posterior):
    torch.manual_seed(0)
    return posterior.sample(5)


@pytest.mark.parametrize("family", CASES)
def test_a_saved_posterior_comes_back_whole(family, tmp_path):
    model, args = CASES[family]
    posterior = fit_quietly(model, *args, family=family, max_steps=8)
    posterior.save(tmp_path / "fit.pt")
    params = {name: value.detach().clone() for name, value in pyro.get_param_store().items()}
    pyro.clear_param_store()
    loaded = cvvb.load(tmp_path / "fit.pt", model, *args)
    assert torch.load(tmp_path / "fit.pt", weights_only=True)["format_version"] == 3
    public = [name for name in vars(posterior) if not name.startswith("_")]
    assert [getattr(loaded, n) for n in public] == [getattr(posterior, n) for n in public]
    torch.testing.assert_close(draw(loaded), draw(posterior), rtol=0, atol=0)
    torch.testing.assert_close(dict(pyro.get_param_store().items()), params)


@pytest.mark.parametrize("family", CASES)
def test_files_of_format_version_1_still_open(family):
    model, args = CASES[family]
    posterior = cvvb.load(FIXTURES / f"v1_{family}.pt", model, *args)
    loss = pyro.infer.Trace_ELBO(100).loss(model, posterior.guide, *args)
    assert (posterior.family, posterior.converged) == (family, True)
    assert -loss == pytest.approx(posterior.elbo, abs=0.4)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full_disk(record, file):
        file.write(b"half")
        raise OSError("No space left on device")

    posterior, path = fit(effects, Y), tmp_path / "fit.pt"
    posterior.save(path)
    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        posterior.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert cvvb.load(path, effects, Y).elbo == posterior.elbo


def test_a_bad_file_is_named(tmp_path):
    path = tmp_path / "fit.pt"
    fit(effects, Y).save(path)
    whole, record = path.read_bytes(), torch.load(path)
    with pytest.raises(ValueError, match=r"another model: 'effect' .*\[20\].*\[10\]"):
        cvvb.load(path, effects, Y[:10])
    with pytest.raises(ValueError, match="another model: 'mean'"):
        cvvb.load(path, lambda: pyro.sample("mean", dist.HalfNormal(1.0)))
    for length in (0, 10, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"fit\.pt' is truncated"):
            cvvb.load(path, effects, Y)
    for other, message in [(record | {"format_version": 99}, "newer"), ([1], "not a posterior")]:
        torch.save(other, path)
        with pytest.raises(ValueError, match=rf"fit\.pt'.*{message}"):
            cvvb.load(path, effects, Y)
