"""`load` gives back what was saved or raises, and `save` clears up after a killed one."""

import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.reparam import LocScaleReparam

import torch_cvvb as cvvb
from torch_cvvb.posterior import atomic

from ..fitting.programs import fit_quietly

X = torch.linspace(1, 4, 6)
OTHER = X.flip(0) * 2


def sampled(prior):
    return lambda x: pyro.sample("site", prior(x))


def reparameterised(x):
    with pyro.poutine.reparam(config={"site": LocScaleReparam(0.0)}):
        pyro.sample("site", dist.Normal(x.mean(), 1.0))


def indicator(x):
    on = pyro.sample("site", dist.Bernoulli(0.5))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(on, 5.0), obs=x)


def partly_missing(x):
    with pyro.plate("rows", len(x)):
        pyro.sample("site", dist.Normal(0.0, 1.0), obs=x, obs_mask=x < 3)


def shifted(x):
    return dist.TransformedDistribution(
        dist.Gamma(9.0, 1.0), dist.transforms.AffineTransform(x.max(), -1.0)
    )


MOVED = {
    "interval": sampled(lambda x: dist.Uniform(x.min(), x.max())),
    "python numbers": sampled(lambda x: dist.Uniform(0.0, x.max().item())),
    "lower bound": sampled(lambda x: dist.Pareto(x.min(), 5.0)),
    "affine": sampled(shifted),
    "with a latent bound": sampled(
        lambda x: dist.Uniform(x.min(), 9 + pyro.sample("width", dist.LogNormal(0.0, 0.1)))
    ),
    "count": sampled(lambda x: dist.Binomial(x.max(), 0.5)),
    "reparameterised": reparameterised,
    "summed": indicator,
    "masked": partly_missing,
}


def draw(posterior):
    torch.manual_seed(0)
    return posterior.sample(5)


@pytest.mark.parametrize(
    ("kind", "family"), [*((kind, "auto") for kind in MOVED), ("count", "factorized")]
)
def test_arguments_that_would_move_a_site_are_refused(kind, family, tmp_path):
    model, path = MOVED[kind], tmp_path / "fit.pt"
    posterior = fit_quietly(model, X, family=family, max_steps=3, refine=False)
    posterior.save(path)
    torch.testing.assert_close(draw(cvvb.load(path, model, X)), draw(posterior), rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"posterior of site 'site.*fit\.pt"):
        cvvb.load(path, model, OTHER)


def test_other_rows_load_if_they_move_nothing_and_a_refusal_keeps_the_parameters(tmp_path):
    def model(y, top):
        mean = pyro.sample("mean", dist.Uniform(0.0, top))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mean, pyro.param("noise", torch.tensor(3.0))), obs=y)

    posterior = fit_quietly(model, X, 10.0, max_steps=3, refine=False)
    posterior.save(tmp_path / "fit.pt")
    pyro.get_param_store()["noise"] = torch.tensor(7.0)
    with pytest.raises(ValueError, match="'mean'"):
        cvvb.load(tmp_path / "fit.pt", model, X, 10.5)
    assert pyro.param("noise") == 7
    loaded = cvvb.load(tmp_path / "fit.pt", model, OTHER[:2], 10.0)
    torch.testing.assert_close(draw(loaded), draw(posterior), rtol=0, atol=0)


WRITER = """
import pathlib, runpy, sys
with runpy.run_path(sys.argv[1])["replacing"](pathlib.Path(sys.argv[2])) as file:
    print("writing", flush=True)
    sys.stdin.read()
"""


def test_a_save_clears_only_what_a_killed_save_has_left(tmp_path):
    posterior, path = fit_quietly(MOVED["interval"], X, max_steps=1), tmp_path / "fit[1].pt"
    own = {tmp_path / name for name in (".fit[1].pt.20240101", ".fit[1].pt.swp", "fit[1].pt.tmp")}
    for file in own:
        file.write_text("the user's")
    command = [sys.executable, "-c", WRITER, atomic.__file__, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        (running,) = set(tmp_path.iterdir()) - own
        posterior.save(path)
        assert running.exists()
        writer.kill()
    assert running.exists()
    with atomic.replacing(path) as file:  # a save that is running in this very process
        posterior.save(path)
        file.write(b"the last to finish")
    assert set(tmp_path.iterdir()) == own | {path} and path.read_bytes() == b"the last to finish"
