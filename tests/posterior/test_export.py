"""ArviZ's view of masks, axes and chains, the chains' diagnostics, and the limit on memory."""

import dataclasses
import math
import re

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_cvvb as cvvb
from torch_cvvb.fitting.checks.diagnosis import Correction

from ..fitting.programs import fit, fit_quietly

Y = torch.linspace(-1, 2, 12)
SEEN = torch.arange(12) % 3 != 1


def mean_of(observe):
    def model():
        observe(dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0))

    return model


def unmasked(fn):
    with pyro.plate("rows", 8):
        pyro.sample("y", fn, obs=Y[SEEN])


def by_method(fn):
    with pyro.plate("rows", 12):
        pyro.sample("y", fn.mask(SEEN), obs=Y)


def by_handler(fn):
    with pyro.plate("rows", 12, subsample_size=5) as rows, pyro.poutine.mask(mask=SEEN[rows]):
        pyro.sample("y", fn, obs=Y.where(SEEN, math.nan)[rows])


def by_nan(fn):
    with pyro.plate("rows", 12):
        pyro.sample("y", dist.NanMaskedNormal(fn.loc, 1.0), obs=Y.where(SEEN, math.nan))


def in_a_table(fn):
    with pyro.plate("columns", 4), pyro.plate("rows", 3):
        pyro.sample("y", fn.mask(SEEN.view(3, 4)), obs=Y.view(3, 4))


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
@pytest.mark.parametrize("observe", [by_method, by_handler, by_nan, in_a_table])
def test_masked_rows_are_not_observations(observe):
    data = fit_quietly(mean_of(observe)).to_arviz(200, posterior_predictive=False)
    found, means = data["log_likelihood"]["y"], torch.tensor(data["posterior"]["mean"].values)
    assert found.dims[2:] == ("y_entry" if observe is in_a_table else "rows",)
    assert found[found.dims[2]].values.tolist() == SEEN.nonzero()[:, 0].tolist()
    truth = dist.Normal(means[..., None], 1.0).log_prob(Y[SEEN])
    torch.testing.assert_close(torch.tensor(found.values), truth)
    assert arviz.loo(data).n_data_points == 8


def test_sites_in_one_plate_keep_their_own_rows():
    def observe(fn):
        with pyro.plate("rows", 12):
            pyro.sample("some", fn.mask(SEEN), obs=Y)
            pyro.sample("none", fn.mask(Y > 9), obs=Y)
            pyro.sample("certain", dist.Poisson(0.0), obs=torch.zeros(12))

    found = fit(mean_of(observe)).to_arviz(10)["log_likelihood"]
    assert {name: x.shape[2:] for name, x in found.items()} == {"some": (8,), "certain": (12,)}
    assert found["some"].notnull().all()


@pytest.mark.parametrize("width", [3, 2])
def test_a_deterministic_site_has_its_plate_on_the_right_axis(width):
    def model():
        weights = pyro.sample("weights", dist.Normal(1.0, 1.0).expand([width]).to_event(1))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Normal(0.0, 1.0))
            pyro.deterministic("left", z[:, None] * weights)
            pyro.deterministic("right", weights[:, None] * z)
            pyro.deterministic("of_data", Y[:3, None] * weights)
            pyro.deterministic("declared", z[:, None] * weights, event_dim=1)

    found = fit(model).to_arviz(10)["posterior"]
    axes = {name: x.dims.index("rows") - 2 for name, x in found.items() if "rows" in x.dims}
    assert axes == {"z": 0, "left": 0, "right": 1, "of_data": 0, "declared": 0}


@pytest.fixture
def with_chains(tmp_path):
    """Saved and loaded, with 8 chains of 50 draws: draw t of chain c is 100 c + t."""
    model = mean_of(unmasked)
    plain, places, pool = fit(model), torch.randperm(400).view(8, 50), torch.empty(400)
    pool[places] = 100 * torch.arange(8.0)[:, None] + torch.arange(50)
    diagnosis = dataclasses.replace(
        plain._diagnosis,
        correction=Correction({"mean": pool}, 31.0, places),
        divergences=7,
        convergence={"mean": (1234.4, 1.0625)},
    )
    cvvb.Posterior(plain._q, plain._plan, diagnosis).save(tmp_path / "fit.pt")
    return cvvb.load(tmp_path / "fit.pt", model)


def test_chains_stay_apart_and_in_order(with_chains):
    shapes = {None: (8, 50), 200: (8, 25), 100: (5, 20), 101: (1, 101), 1000: (1, 1000), 5: (1, 5)}
    for n, shape in shapes.items():
        data = with_chains.to_arviz(n)
        draws = torch.tensor(data["posterior"]["mean"].values)
        assert draws.shape == shape == data["posterior_predictive"]["y"].shape[:2]
        truth = dist.Normal(draws[..., None], 1.0).log_prob(Y[SEEN])
        torch.testing.assert_close(torch.tensor(data["log_likelihood"]["y"].values), truth)
        if shape[0] > 1:
            assert (draws // 100 == torch.arange(shape[0])[:, None]).all()
            assert (draws.diff() > 0).all() and arviz.rhat(data)["mean"] > 2


def test_the_tables_show_the_diagnostics_where_chains_ran(with_chains, capsys):
    with_chains.summary()
    text, page = capsys.readouterr().out, with_chains._repr_html_()
    assert re.search(r"7 divergences.*ess +r_hat\nmean .* 1,234 +1\.062", text, re.DOTALL)
    assert "7 divergences" in page and "<td>1,234</td><td>1.062</td>" in page
    found = with_chains.statistics()
    assert [found[key]["mean"] for key in ("ess", "r_hat", "divergences")] == [1234.4, 1.0625, 7]
    assert with_chains.divergences == 7 == with_chains.to_arviz(8)["posterior"].attrs["divergences"]
    plain = fit(mean_of(unmasked))
    assert plain.divergences == 0 and "ess" not in plain.statistics()


def test_a_result_that_cannot_fit_in_memory_is_refused(with_chains):
    def wide(size):
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.deterministic("table", mean.expand(10**6, 10))
        with pyro.plate("rows", size):
            pyro.sample("y", dist.Normal(mean, 1.0))

    for posterior in (with_chains, fit(mean_of(unmasked))):
        for method in (posterior.sample, posterior.log_likelihood, posterior.to_arviz):
            with pytest.raises(ValueError, match=r"GB of memory.*fewer draws"):
                method(10**13)
    posterior = fit(wide, 1)
    with pytest.raises(ValueError, match=r"'table'.*40,000\.0 GB"):
        posterior.sample(10**6)
    with pytest.raises(ValueError, match=r"site 'y'.*GB"):
        posterior.predict(10**6, num_samples=10**7, new_plates=["rows"])
    with pytest.raises(ValueError, match=r"plate 'rows'.*GB"):
        posterior.predict(10**13, new_plates=["rows"])
