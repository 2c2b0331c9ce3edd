"""Variable elimination and exact draws, against sums over every configuration."""

import itertools
import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from pyro.ops.indexing import Vindex
from pyro.poutine.util import prune_subsample_sites

import torch_cvvb as cvvb
from torch_cvvb.program.enumeration import Enumerator, Sums

DATA = torch.tensor([[0.3, -1.0], [1.5, 0.2], [0.9, 2.0]])
MOVES = torch.tensor([[[0.8, 0.2], [0.3, 0.7]], [[0.1, 0.9], [0.5, 0.5]]])


def switching_chain(gap):
    regime = pyro.sample("regime", dist.Bernoulli(0.4)).long()
    pyro.sample("only", dist.OneHotCategorical(torch.ones(1)))
    state = torch.tensor(0)
    with pyro.plate("rows", 2):
        for t in pyro.markov(range(3)):
            state = pyro.sample(f"s{t}", dist.Categorical(Vindex(MOVES)[regime, state]))
            pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=DATA[t])


def sums_of(model, *args, nesting=1):
    trace = poutine.trace(Enumerator(-1 - nesting)(config_enumerate(model))).get_trace(*args)
    sites = [s for s in prune_subsample_sites(trace).nodes.values() if s["type"] == "sample"]
    return Sums(sites, {site["name"]: site["fn"].log_prob(site["value"]) for site in sites})


def total(sums):
    return sum(group.table.values.sum() for group in sums.groups)


def every_configuration(gap):
    log_joint = []
    for regime, *states in itertools.product([0, 1], repeat=7):
        values = {f"s{t}": row for t, row in enumerate(torch.tensor(states).view(3, 2))}
        values["regime"] = torch.tensor(float(regime))
        trace = poutine.trace(poutine.condition(switching_chain, values)).get_trace(gap)
        log_joint.append(trace.log_prob_sum())
    return torch.stack(log_joint)


def test_mapped_sums_and_draws_match_every_configuration():
    torch.manual_seed(0)
    gap, count = torch.tensor(1.3, requires_grad=True), 20_000

    def run(gap):
        sums = sums_of(switching_chain, gap)
        return total(sums), sums.draw()

    log_joint = every_configuration(gap)
    found, draws = torch.vmap(run, randomness="different")(gap.expand(count))
    expected = log_joint.logsumexp(0)
    torch.testing.assert_close(found[0], expected)
    torch.testing.assert_close(*(torch.autograd.grad(x, gap) for x in (found[0], expected)))

    assert draws["only"].shape == (count, 1)
    bits = torch.cat([draws["regime"].long()[:, None], *(draws[f"s{t}"] for t in range(3))], 1)
    shares = (bits * 2 ** torch.arange(6, -1, -1)).sum(1).bincount(minlength=128) / count
    exact = log_joint.detach().softmax(0)
    assert ((shares - exact).abs() < 4.5 * (exact / count).sqrt() + 2 / count).all()


def test_factors_that_disagree_sharply_do_not_underflow():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.5))
        pyro.factor("left", -500 * z)
        pyro.factor("right", -500 * (1 - z))

    assert total(sums_of(model)).item() == pytest.approx(-500)


def test_impossible_states_leave_the_gradient_finite():
    def model(weight, end):
        a = pyro.sample("a", dist.Bernoulli(0.5))
        b = pyro.sample("b", dist.Bernoulli(0.5))
        pyro.factor("neither", ((1 - a) * (1 - b)).log() + weight)
        pyro.factor("end", torch.where(b == end, 0.0, -math.inf))

    weight = torch.zeros((), requires_grad=True)
    assert torch.autograd.grad(total(sums_of(model, weight, 0)), weight)[0] == 1
    assert total(sums_of(model, weight, 1)) == -math.inf


def test_the_tables_of_a_long_chain_stay_small():
    def model():
        regime, state = pyro.sample("regime", dist.Categorical(torch.ones(2))), torch.tensor(0)
        for t in pyro.markov(range(200)):
            state = pyro.sample(f"s{t}", dist.Categorical(Vindex(MOVES)[regime, state]))

    sums = sums_of(model)
    assert sums.largest == 8
    assert total(sums).abs() < 1e-4


def twelve(combine):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        combine(mean, [pyro.sample(f"z{i}", dist.Categorical(torch.ones(10))) for i in range(12)])

    return config_enumerate(model)


def observe(name, mean, sd=1.0):
    pyro.sample(name, dist.Normal(mean, sd), obs=torch.tensor(1.0))


def in_pairs(mean, z):
    for i, j in itertools.combinations(range(12), 2):
        observe(f"y{i}_{j}", mean + z[i] - z[j])


def mean_only():
    pyro.sample("mean", dist.Normal(pyro.param("loc", torch.tensor(0.5)), 1e-4))


@pytest.mark.parametrize(
    "combine",
    [
        lambda mean, z: observe("y", sum(z, mean)),
        lambda mean, z: observe("y", mean + sum(z[:6]), 1.0 + sum(z[6:])),
        lambda mean, z: observe("y", mean.expand([10] * 12)[tuple(z)]),
        in_pairs,
    ],
)
def test_too_large_a_table_is_refused_with_its_sites(combine):
    model, message = twelve(combine), r"'z0', 'z1', .*'z7'.* a table of [\d,]+ numbers"
    for elbo in (cvvb.TraceCV_ELBO(4), cvvb.TraceCV_ELBO(1, max_plate_nesting=0)):
        with pytest.raises(ValueError, match=message):
            elbo.loss_and_grads(model, mean_only)
    with pytest.raises(ValueError, match=r"'z0', .*'z11' together.*1,000,000,000,000"):
        cvvb.fit(model, progress=False)


@pytest.mark.parametrize("elbo", [cvvb.TraceCV_ELBO, cvvb.JitTraceCV_ELBO])
def test_many_sites_with_small_tables_are_not_refused(elbo):
    def chain(mean, z):
        for i in range(11):
            observe(f"y{i}", mean + z[i] - z[i + 1])

    steps = torch.arange(10.0)
    link = dist.Normal(0.5 + steps[:, None] - steps, 1.0).log_prob(torch.tensor(1.0)).exp() / 10
    log_p = (link.matrix_power(11).sum() / 10).log() - 0.5**2 / 2
    loss = elbo(64).loss_and_grads(twelve(chain), mean_only)
    assert -loss == pytest.approx(log_p.item() + math.log(1e-4) + 0.5, abs=0.35)
