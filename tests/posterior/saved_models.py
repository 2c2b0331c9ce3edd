"""The models behind the files in ``saved/`` that have no other use. They must not change."""

import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroParam

Y = torch.linspace(-1, 3, 20)


def classes():
    centres = pyro.sample("centres", dist.Normal(torch.tensor([0.0, 2.0]), 1.0).to_event(1))
    with pyro.plate("rows", len(Y)):
        side = pyro.sample("side", dist.Categorical(torch.ones(2)), infer={"enumerate": "parallel"})
        pyro.sample("y", dist.Normal(centres[side], 1.0), obs=Y)


def funnel():
    spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
    with pyro.plate("groups", 4):
        pyro.sample(
            "y", dist.Normal(pyro.sample("level", dist.Normal(0.0, spread)), 1.0), obs=Y[:4]
        )


def walk():
    step = pyro.sample("step", dist.LogNormal(-1.0, 0.05))
    path = pyro.sample("path", dist.Normal(0.0, 10.0).expand([60]).to_event(1))
    pyro.factor("steps", dist.Normal(0.0, step).log_prob(path.diff()).sum())
    pyro.sample("y", dist.Normal(path, 1.0).to_event(1), obs=Y.repeat(3))


class Offset(PyroModule):
    def __init__(self):
        super().__init__()
        self.bias = PyroParam(torch.tensor(0.0))

    def forward(self, name, y):
        pyro.sample(name, dist.Normal(self.bias, 1.0), obs=torch.tensor(y))


def namesakes(first, second):
    """Under ``module_local_params``, both parameters are called ``bias``."""
    pyro.sample("z", dist.Normal(0.0, 1.0))
    first("a", 3.0)
    second("b", -2.0)


def hinge(x, y):
    """The knot's bounds come from the data."""
    knot = pyro.sample("knot", dist.Uniform(x.min(), x.max()))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal((x - knot).relu(), 0.3), obs=y)


HINGE = Y, (Y - 0.5).relu() + 0.2 * (7 * Y).sin()


def groups():
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", 40):
        level = pyro.sample("level", dist.Normal(0.0, spread))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(level, 1.0), obs=Y.repeat(3, 2))
