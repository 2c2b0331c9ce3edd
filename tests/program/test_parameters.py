"""Parameters in every form are learned, kept by the posterior that fitted them, and saved."""

import copy
import io

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from torch.distributions import constraints

import torch_cvvb as cvvb

from ..fitting.programs import fit

T = torch.tensor


class Constrained(PyroModule):
    def __init__(self):
        super().__init__()
        self.level = PyroParam(torch.ones(2), constraints.positive, event_dim=0)

    def forward(self):
        return self.level


class Bias(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.level = torch.nn.Parameter(torch.ones(2))

    def forward(self):
        return pyro.subsample(self.level + 0, event_dim=0)


def stored():
    return lambda: pyro.param("level", torch.ones(2), constraints.positive, event_dim=0)


def module(**options):
    net = Bias()
    return lambda: pyro.module("net", net, **options)()


def after_another_module():
    pyro.module("net", Bias())
    return module()


def tied():
    net = Bias()
    return lambda: (pyro.module("one", net)() + pyro.module("two", net)()) / 2


def namesakes(make):
    first, second = make(), make()
    return lambda: 2 * first() - second()


FORMS = {
    "param": (stored, False),
    "module": (module, False),
    "updated module": (lambda: module(update_module_params=True), False),
    "stale store": (after_another_module, False),
    "tied": (tied, False),
    "PyroParam": (Constrained, False),
    "Parameter": (PyroModule[Bias], False),
    "local PyroParams": (lambda: namesakes(Constrained), True),
    "local Parameters": (lambda: namesakes(PyroModule[Bias]), True),
}


def around(level):
    def model(y):
        pyro.sample("z", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2, subsample_size=1):
            mean = pyro.deterministic("mean", level(), event_dim=0)
            pyro.sample("y", dist.Normal(mean, 0.1), obs=pyro.subsample(y, event_dim=0))

    return model


def assert_means(posterior, y):
    torch.testing.assert_close(posterior.sample(2)["mean"][0], y, atol=0.02, rtol=0)


@pytest.mark.parametrize("form", FORMS)
def test_learned_kept_and_saved(form, tmp_path):
    make, local = FORMS[form]
    with pyro.settings.context(module_local_params=local):
        model, y = around(make()), T([2.0, 3.0])
        first = fit(model, y)
        first.save(tmp_path / "fit.pt")
        torch.save(pyro.get_param_store().get_state(), io.BytesIO())  # nothing mapped is left
        fit(model, y + 4)
        assert_means(first, y)
        assert_means(copy.deepcopy(first), y)
        torch.testing.assert_close(first.predict()["y"].mean(0), y, atol=0.03, rtol=0)
        live = pyro.poutine.trace(model).get_trace(y).nodes
        assert (live["mean"]["value"] - 4 - y[live["rows"]["value"]]).abs() < 0.02
        pyro.clear_param_store()
        assert_means(first, y)
        assert form == "PyroParam" or not pyro.get_param_store().keys()  # that registers itself
        assert_means(cvvb.load(tmp_path / "fit.pt", around(make()), y), y)
