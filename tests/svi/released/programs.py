"""The programs whose states are saved here. Running this file with a release writes them."""

from pathlib import Path

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import autoguide
from torch.distributions import constraints

from torch_cvvb import NaturalSVI

FOLDER = Path(__file__).parent
X = torch.tensor([1.0, 3.0, 2.5, 0.5, 4.0, 2.0])


def model():
    mean = pyro.sample("mean", dist.Normal(pyro.param("shift", torch.tensor(0.0)), 1.0))
    precision = pyro.sample("precision", dist.Gamma(2.0, 2.0))
    with pyro.plate("rows", len(X)):
        pyro.sample("x", dist.Normal(mean, precision.rsqrt()), obs=X)


def guide():
    scale = pyro.param("scale", torch.tensor(1.0), constraints.positive)
    pyro.sample("mean", dist.Normal(pyro.param("loc", torch.tensor(0.0)), scale))
    pyro.sample("precision", dist.Gamma(*pyro.param("gamma", torch.ones(2), constraints.positive)))


# Each makes a NaturalSVI, and says after how many steps it was saved.
RUNS = {
    "by_hand": lambda: (NaturalSVI(model, guide, pyro.optim.Adam({"lr": 0.1})), 20),
    "full_rank": lambda: (NaturalSVI(model, autoguide.AutoMultivariateNormal(model)), 12),
    "point": lambda: (NaturalSVI(model, autoguide.AutoDelta(model)), 2),
}

if __name__ == "__main__":
    for name, make in RUNS.items():
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        svi, steps = make()
        for _ in range(steps):
            svi.step()
        torch.save(svi.state_dict(), FOLDER / f"{name}_0b39bae.pt")
