"""Files that earlier releases wrote open whole."""

from pathlib import Path

import pyro
import pytest
import torch

import torch_cvvb as cvvb

from . import saved_models

FOLDER = Path(__file__).with_name("saved")


def test_mean_field_labels_of_version_1_draw_as_they_did():
    posterior = cvvb.load(FOLDER / "v1_labels.pt", saved_models.classes)
    torch.manual_seed(0)
    torch.testing.assert_close(posterior.sample(5), torch.load(FOLDER / "v1_labels_draws.pt"))
    assert not (posterior.errors or posterior.refined)
    assert posterior.predict(num_samples=3)["y"].shape == (3, 20)
    assert posterior.resume(seed=0, progress=False).converged


@pytest.mark.filterwarnings("ignore:The guide is the approximation")
@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("summed", saved_models.classes),
        ("corrected", saved_models.funnel),
        ("banded", saved_models.walk),
    ],
)
def test_files_of_version_2_open_whole(name, model):
    path = FOLDER / f"v2_{name}.pt"
    posterior, record = cvvb.load(path, model), torch.load(path)
    assert (posterior.advice, posterior.errors) == (record["advice"], record["errors"])
    assert posterior.refined == (name == "corrected")
    loss = cvvb.TraceCV_ELBO(1000).loss(model, posterior.guide)
    assert -loss == pytest.approx(posterior.elbo, abs=0.2)
    if posterior.refined:
        pool = record["correction"]["draws"]["level"]
        found = posterior.sample(len(pool))["level"]
        assert found.sort(0).values.equal(pool.sort(0).values)


def test_version_1_sets_only_the_namesake_that_it_learned():
    with pyro.settings.context(module_local_params=True):
        first, second = saved_models.Offset(), saved_models.Offset()
        cvvb.load(FOLDER / "v1_namesakes.pt", saved_models.namesakes, first, second)
        assert [first.bias.item(), second.bias.item()] == pytest.approx([0, -2], abs=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", [1, 2, 3])
def test_bounds_from_the_data_need_the_fitted_rows(version):
    path, (x, y) = FOLDER / f"v{version}_hinge.pt", saved_models.HINGE
    posterior = cvvb.load(path, saved_models.hinge, x, y)
    assert posterior.sample()["knot"].mean().item() == pytest.approx(0.5, abs=0.05)
    with pytest.raises(ValueError, match=r"site 'knot'.*arguments that were fitted"):
        cvvb.load(path, saved_models.hinge, x[:5] + 4, y[:5])


def test_an_old_file_warns_of_a_bound_that_it_cannot_trace_to_the_arguments():
    x, y = saved_models.HINGE
    with pytest.warns(UserWarning, match="'knot' may depend"):
        cvvb.load(FOLDER / "v2_hinge.pt", lambda: saved_models.hinge(x[:5] + 4, y[:5]))


def test_an_old_file_with_summed_sites_needs_the_fitted_data(monkeypatch):
    monkeypatch.setattr(saved_models, "Y", saved_models.Y + 3)
    with pytest.raises(ValueError, match="'side' depends on them"):
        cvvb.load(FOLDER / "v2_summed.pt", saved_models.classes)


def test_a_nested_approximation_of_version_3_opens_whole():
    path = FOLDER / "v3_nested.pt"
    posterior, record = cvvb.load(path, saved_models.groups), torch.load(path)
    assert posterior.reliable and posterior.errors == record["errors"]
    spread, y = torch.linspace(0.01, 5, 500)[:, None], saved_models.Y.repeat(2)
    variance = spread**2 + 1 / 3
    weights = (-(y**2 / variance + variance.log()).sum(1) / 2 - spread[:, 0] ** 2 / 8).softmax(0)
    for each in (posterior, posterior.resume(seed=0, progress=False)):
        found = each.sample(4000)["level"].mean(0)
        torch.testing.assert_close(found, weights @ (y * spread**2 / variance), atol=0.05, rtol=0)
