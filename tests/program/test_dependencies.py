"""No route from a latent value to a term may be missed, and plain independence must be seen."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_cvvb.program.model.model import Model


def through_a_view(z):
    buffer = torch.zeros(4)
    buffer[:2].add_(z)
    return buffer.sum()


def through_an_earlier_view(z):
    buffer = torch.zeros(4)
    view = buffer[:2]
    buffer[0] = z[0]
    return view.sum()


def through_out(z):
    buffer = torch.zeros(2)
    torch.exp(z, out=buffer)
    return buffer.sum()


ROUTES = {
    "arithmetic": lambda z: z.sum(),
    "detach": lambda z: z.detach().data.sum(),
    "item": lambda z: z[0].item(),
    "float": lambda z: float(z[0]),
    "branch": lambda z: 1.0 if z[0] > 0 else 0.0,
    "numpy": lambda z: float(z.numpy().sum()),
    "asarray": lambda z: float(np.asarray(z).sum()),
    "tolist": lambda z: sum(z.tolist()),
    "list index": lambda z: [0.0, 1.0][z[0].long()],
    "tensor index": lambda z: torch.arange(2.0)[z.long()].sum(),
    "index list": lambda z: torch.eye(2)[:, [z[0].long(), z[1].long()]].sum(),
    "new tensor": lambda z: torch.tensor([z[0], z[1]]).sum(),
    "legacy constructor": lambda z: torch.Tensor([z[0], z[1]]).sum(),
    "mask shape": lambda z: float(len(torch.ones(2)[z > 0])),
    "slice shape": lambda z: float(len(torch.ones(2)[: z[0].long()])),
    "nonzero": lambda z: float(len(z.nonzero())),
    "equal": lambda z: float(torch.equal(z, torch.ones(2))),
    "sparse": lambda z: torch.sparse.mm(torch.eye(2).to_sparse(), z[:, None]).sum(),
    "view": through_a_view,
    "earlier view": through_an_earlier_view,
    "out": through_out,
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_is_found(route):
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5).expand([2]).to_event(1))
        pyro.sample("other", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(ROUTES[route](z), 1.0), obs=torch.tensor(0.0))

    found = Model(model, (), {}).dependencies()
    assert found == {"z": {"z"}, "other": {"other"}, "y": {"z"}}


def test_masks_count():
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.sample("b", dist.Normal(0.0, 1.0))
        with pyro.poutine.mask(mask=a > 0):
            pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.tensor(0.0))

    assert Model(model, (), {}).dependencies() == {
        "a": {"a"},
        "b": {"b"},
        "y": {"a"},
    }
