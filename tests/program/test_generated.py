"""On random small programs, the reader's density is Pyro's, and so are its refusals."""

import math
import random
from contextlib import ExitStack

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.poutine.util import site_is_subsample
from torch.distributions import biject_to, constraints

from torch_cvvb.program.model.density import Density
from torch_cvvb.program.model.probes import anywhere
from torch_cvvb.program.model.values import log_likelihood, site_values

pytestmark = pytest.mark.usefixtures("float64")

PLATES = {"rows": (5, -1), "groups": (3, -2)}
FAMILIES = {
    "real": lambda x: dist.Normal(x, 1.5),
    "positive": lambda x: dist.Gamma(2.0, x.exp()),
    "unit": lambda x: dist.Beta(2.0, 1 + x.exp()),
    "moving": lambda x: dist.Uniform(-6 + x.tanh(), 6 + x.tanh()),
    "vector": lambda x: dist.Normal(x[..., None] + torch.zeros(2), 1.0).to_event(1),
    "simplex": lambda x: dist.Dirichlet(x[..., None].exp() + torch.arange(1.0, 4)),
    "flag": lambda x: dist.Bernoulli(logits=x),
    "count": lambda x: dist.Poisson(x.exp()),
}
FAULTS = ("extra dimension", "short data", "short parameter", "wide mask", "twice", "outside")


class Program:
    """Five sites, each in some plates and leaning on an earlier site and perhaps a parameter."""

    def __init__(self, seed, faulty=False):
        rng = random.Random(seed)
        torch.manual_seed(seed)
        self.batches = {name: rng.choice([None, 1, 2]) for name in PLATES}
        self.sites, self.fault = [], rng.choice(FAULTS) if faulty else None
        for place in range(5):
            plates = [name for name in PLATES if rng.random() < 0.6]
            shape = [1] * -min((PLATES[name][1] for name in plates), default=0)
            for name in plates:
                shape[PLATES[name][1]] = PLATES[name][0]
            family = FAMILIES[rng.choice(list(FAMILIES))]
            observed = place > 2 or (place > 0 and rng.random() < 0.2)
            parents = [i for i, site in enumerate(self.sites) if set(site["plates"]) <= set(plates)]
            data = family(torch.zeros(shape)).sample()
            site = {
                "plates": plates,
                "family": family,
                "data": data / 2 if family is FAMILIES["moving"] else data,
                "observed": observed,
                "parent": rng.choice([None, *parents, *parents]),
                "mask": torch.rand(shape) < 0.7 if observed and rng.random() < 0.5 else None,
                "by_method": rng.random() < 0.5,
                "scale": rng.choice([1.0, 1.0, 2.5, 0.5 + torch.rand(shape)]),
                "param": rng.choice([None, torch.rand(()), torch.rand(shape)]),
            }
            self.sites.append(site)
        self.at_fault = rng.choice([3, 4])

    def __call__(self, batched=True):
        plates = {
            name: pyro.plate(name, size, self.batches[name] if batched else None, dim=dim)
            for name, (size, dim) in PLATES.items()
        }
        values = []
        for place, site in enumerate(self.sites):
            with ExitStack() as stack:
                for name in site["plates"]:
                    stack.enter_context(plates[name])
                fault = self.fault if place == self.at_fault else None
                values.append(self.sample(f"s{place}", site, values, fault, stack))

    def sample(self, name, site, values, fault, stack):
        x = torch.zeros(()) if site["parent"] is None else values[site["parent"]].tanh()
        if site["param"] is not None:
            start = torch.rand(4) if fault == "short parameter" else site["param"]
            x = x + pyro.param(f"p{name}", start, constraints.unit_interval, event_dim=0)
        fn = site["family"](x + torch.zeros(2, 1, 1) if fault == "extra dimension" else x)
        data = pyro.subsample(site["data"], event_dim=fn.event_dim) if site["observed"] else None
        if fault == "short data":
            data = pyro.subsample(
                fn.sample((7,)).movedim(0, -1 - fn.event_dim), event_dim=fn.event_dim
            )
        elif fault == "outside":
            data = data - 20
        if isinstance(scale := site["scale"], torch.Tensor):
            scale = pyro.subsample(scale, event_dim=0)
        stack.enter_context(poutine.scale(scale=scale))
        if site["mask"] is not None:
            mask = pyro.subsample(site["mask"], event_dim=0) | (fault == "outside")
            mask = mask.expand(2, 1, *mask.shape) if fault == "wide mask" else mask
            if site["by_method"]:
                fn = fn.mask(mask)
            else:
                stack.enter_context(poutine.mask(mask=mask))
        value = pyro.sample("s0" if fault == "twice" else name, fn, obs=data)
        return value[..., 0] if fn.event_dim else value


@pytest.mark.parametrize("seed", range(40))
def test_the_density_is_that_of_pyros_trace(seed):
    program = Program(seed)
    target = Density(program, (), {})
    draws = anywhere(target.sites, 2)
    names = [name for name, site in target.sites.items() if not site.discrete]
    leaves = list(target.leaves.values())
    found, _, slopes = target.gradient(draws, names, leaves)
    values, pointwise = site_values(target, draws, {}), log_likelihood(target, draws, {})

    class Constrain(poutine.messenger.Messenger):
        def _pyro_sample(self, msg):
            if not (msg["is_observed"] or site_is_subsample(msg)):
                msg["value"] = x = draws[msg["name"]][place]
                if not msg["fn"].support.is_discrete:
                    transform = biject_to(msg["fn"].support)
                    msg["value"] = transform(x)
                    jacobians.append(transform.log_abs_det_jacobian(x, msg["value"]).sum())

    truths = []
    for place in range(2):
        jacobians = []
        trace = poutine.trace(Constrain()(program)).get_trace(batched=False)
        trace.compute_log_prob()
        truths.append(trace.log_prob_sum() + sum(jacobians))
        for name, x in values.items():
            torch.testing.assert_close(x[place], trace.nodes[name]["value"].detach())
        for name, x in pointwise.items():
            site = trace.nodes[name]
            torch.testing.assert_close(x[place], site["log_prob"].detach() / site["scale"])
    torch.testing.assert_close(found, torch.stack(truths).detach())
    assert target.leaves.keys() == pyro.get_param_store().keys() and target.mapper.mapped
    if leaves:
        torch.testing.assert_close(slopes, list(torch.autograd.grad(sum(truths), leaves)))


def refusal(attempt):
    pyro.clear_param_store()
    try:
        attempt()
    except (ValueError, RuntimeError, IndexError, AssertionError) as error:
        return str(error) or "impossible"
    return ""


@pytest.mark.filterwarnings("ignore:This program cannot be mapped")
def test_the_refusals_are_pyros():
    def by_pyro():
        trace = poutine.trace(program).get_trace()
        trace.compute_log_prob()
        for site in trace.nodes.values():
            if site["type"] == "sample" and not site_is_subsample(site):
                pyro.util.check_site_shape(site, math.inf)

    def by_us():
        target = Density(program, (), {})
        # Data beyond a bound that moves are not refused, but impossible wherever they stay so.
        assert target.log_density(target.scatter(1)).isfinite()

    refused = dict.fromkeys(FAULTS, 0)
    for seed in range(150):
        program = Program(seed, faulty=True)
        pyros, ours = refusal(by_pyro), refusal(by_us)
        # Pyro lets an observation cross with its distribution along an unused dimension.
        assert bool(ours) == bool(pyros) or "Reshape one to match" in ours, (seed, program.fault)
        refused[program.fault] += bool(pyros)
    assert all(refused.values()) and sum(refused.values()) < 150
