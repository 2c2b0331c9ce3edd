"""Summed-out sites: the density, the draws and the guide, against brute force."""

import itertools
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO, TraceGraph_ELBO, config_enumerate
from pyro.ops.indexing import Vindex

import torch_cvvb as cvvb
from torch_cvvb.program.model.density import Density
from torch_cvvb.program.model.probes import decided_by_labels
from torch_cvvb.program.model.values import log_likelihood, with_labels

from ..fitting.programs import assert_moments, fit, fit_quietly

pytestmark = pytest.mark.usefixtures("float64")
T = torch.tensor
Y = T([-1.0, 0.3, 2.0, 0.8]).double()


def mixture(y=Y, batch=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y), subsample_size=batch) as rows:
        z = pyro.sample("z", dist.Bernoulli(0.3))
        pyro.deterministic("centre", mean + 1.5 * z)
        pyro.sample("y", dist.Normal(mean + 1.5 * z, 1.0), obs=y[rows])


def chain(y=Y):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    moves, state = T([[0.7, 0.2, 0.1], [0.1, 0.8, 0.1], [0.3, 0.3, 0.4]]), 0
    for t in range(len(y)):
        state = pyro.sample(f"z{t}", dist.Categorical(moves[state]))
        pyro.sample(f"y{t}", dist.Normal((mean * T([-1.0, 0, 2]))[state], 1.0), obs=y[t])


def second_order():
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    chances, a, b = T([[0.1, 0.6], [0.8, 0.3]]), 0, 0
    for t in pyro.markov(range(4), history=2):
        a, b = b, pyro.sample(f"z{t}", dist.Bernoulli(Vindex(chances)[a, b])).long()
        pyro.sample(f"y{t}", dist.Normal(mean * b, 1.0), obs=Y[t])


def nested():
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    top = pyro.sample("top", dist.OneHotCategorical(T([0.4, 0.6])))
    with pyro.plate("groups", 2, dim=-2):
        count = pyro.sample("count", dist.Binomial(2, top @ T([0.2, 0.7])))
        with pyro.plate("rows", 2, dim=-1):
            pyro.sample("y", dist.Normal(mean * count, 1.0), obs=Y.view(2, 2))


def weighted():
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", 4):
        pyro.sample("only", dist.Categorical(T([1.0])))
        z = pyro.sample("z", dist.Bernoulli(0.3))
        with pyro.poutine.scale(scale=T([1.0, 2, 3, 0.5])), pyro.poutine.mask(mask=Y > 0):
            pyro.sample("y", dist.Normal(mean + z, 1.0), obs=Y)


PROGRAMS = [mixture, chain, second_order, nested, weighted]


def brute_force(model, mean, without=None):
    """Every combination of the labels, and its log joint density by Pyro's own trace."""
    trace = pyro.poutine.trace(model).get_trace()
    choices = {}
    for name, site in trace.iter_stochastic_nodes():
        if site["fn"].has_enumerate_support:
            fn, values = site["fn"], site["fn"].enumerate_support(expand=False)
            entries = itertools.product(
                values.view(-1, *fn.event_shape), repeat=fn.batch_shape.numel()
            )
            choices[name] = [torch.stack(entry).view(fn.shape()) for entry in entries]
    states = [
        dict(zip(choices, state, strict=True)) for state in itertools.product(*choices.values())
    ]
    traces = [
        pyro.poutine.trace(pyro.condition(model, state | {"mean": mean})).get_trace()
        for state in states
    ]
    return states, torch.stack([trace.log_prob_sum() for trace in traces]), traces


@pytest.mark.parametrize("model", PROGRAMS)
def test_density_labels_and_likelihood_are_exact(model):
    mean = T(0.7, requires_grad=True)
    states, joint, traces = brute_force(model, mean)
    target, draws = Density(model, (), {}, sum_out=True), {"mean": mean.detach()[None]}
    value, (gradient,), _ = target.gradient(draws, ["mean"])
    assert list(target.sites) == ["mean"] and target.mapper.mapped
    torch.testing.assert_close(value[0], joint.logsumexp(0).detach())
    torch.testing.assert_close(gradient[0], torch.autograd.grad(joint.logsumexp(0), mean)[0])

    labels = with_labels(target, {"mean": draws["mean"].expand(20_000)})
    for state, chance in zip(states, joint.softmax(0).tolist(), strict=True):
        same = [(labels[name] == x).view(20_000, -1).all(1) for name, x in state.items()]
        share = torch.stack(same).all(0).double().mean().item()
        assert share == pytest.approx(chance, abs=4.5 * (chance / 20_000) ** 0.5 + 1e-4)

    for name, found in log_likelihood(target, draws, {}).items():
        for trace in traces:
            trace.compute_log_prob()
        counted, alone = (
            torch.stack([trace.nodes[name][key] for trace in traces])
            for key in ("log_prob", "unscaled_log_prob")
        )
        others = joint.view(-1, *[1] * (counted.dim() - 1)) - counted
        truth = ((others + alone).logsumexp(0) - others.logsumexp(0)).where(counted[0] != 0, 0)
        torch.testing.assert_close(found[0], truth.detach())


def test_the_likelihood_of_a_certain_label_still_pays_for_its_weight():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Bernoulli(0.25))
            pyro.sample("y", dist.Normal(mean + 500 * z, 1.0), obs=T([0.0, 500.0]))

    found = log_likelihood(Density(model, (), {}, sum_out=True), {"mean": T([0.0])}, {})["y"][0]
    torch.testing.assert_close(found, T([0.75, 0.25]).log() + dist.Normal(0, 1).log_prob(T(0.0)))


def test_marked_sites_take_scales_and_masks_as_pyro_does():
    @config_enumerate
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        state = T(0.0)
        with pyro.plate("rows", 2), pyro.poutine.scale(scale=3.0):
            for t in pyro.markov(range(3)):
                with pyro.poutine.mask(mask=T([True, t != 1])):
                    state = pyro.sample(f"z{t}", dist.Bernoulli(0.2 + 0.7 * state))
                    pyro.sample(f"y{t}", dist.Normal(mean + state, 1.0), obs=Y[t : t + 2])

    loss = TraceEnum_ELBO(max_plate_nesting=1).loss(
        model, lambda: pyro.sample("mean", dist.Delta(T(0.7)))
    )
    found = Density(model, (), {}, sum_out=True).log_density({"mean": T([0.7])})
    assert found.item() == pytest.approx(-loss)


def test_a_long_chain_needs_no_markov_and_batches_change_nothing():
    assert len(Density(chain, (torch.randn(80),), {}, sum_out=True).structure.summed) == 80
    y, draws = torch.randn(11), {"mean": T([0.2, 1.0])}
    whole, *parts = (Density(mixture, (y, batch), {}, sum_out=True) for batch in (None, 4, 1))
    for part in parts:
        torch.testing.assert_close(part.log_density(draws), whole.log_density(draws))
        torch.testing.assert_close(*(log_likelihood(x, draws, {}) for x in (part, whole)))


def unsummable(effect, infer=None, batch=None, outside=False):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        rows = pyro.plate("rows", 4, subsample_size=batch)
        with rows if not outside else pyro.poutine.scale(scale=1.0):
            z = pyro.sample("z", dist.Bernoulli(0.3), infer=infer)
        with rows as index:
            pyro.sample("y", dist.Normal(mean + effect(z), 1.0), obs=Y[index])

    return model


def coupled():
    with pyro.plate("units", 3):
        z = pyro.sample("z", dist.Bernoulli(0.3))
    pyro.sample("y", dist.Normal(z.sum(-1), 1.0), obs=T(1.0))


def crowd():
    total = sum(pyro.sample(f"z{i or ''}", dist.Bernoulli(0.3)) for i in range(40))
    pyro.sample("y", dist.Normal(total, 1.0), obs=T(1.0))


def all_pairs():
    z = [pyro.sample(f"z{i or ''}", dist.Categorical(torch.ones(30))) for i in range(8)]
    for i, j in itertools.combinations(range(8), 2):
        pyro.factor(f"tie{i}{j}", (z[i] == z[j]).double())


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (unsummable(lambda z: z.sum()), "another density"),
        (unsummable(lambda z: z.roll(1, -1) * torch.arange(4) + z.mean()), "another density"),
        (unsummable(lambda z: 1.0 if z else 0.0, outside=True), "at once fails"),
        (unsummable(lambda z: z, batch=2, outside=True), "subsampled plate 'rows'"),
        (coupled, "outside plate 'units'"),
        (crowd, r"1.1e\+12 terms"),
        (all_pairs, "a table of"),
        (lambda: pyro.sample("z", dist.Poisson(2.0)), "finite list"),
        (lambda: pyro.sample("z", dist.Bernoulli(0.5).expand([2]).to_event(1)), "to_event"),
    ],
)
def test_a_sum_that_would_be_wrong_or_dear_is_left_with_a_reason(model, reason):
    target = Density(model, (), {}, sum_out=True)
    assert "z" in target.sites and not target.structure.summed
    with pytest.warns(match=f"'z' is not summed out.*{reason}"):
        warnings.warn(target.why_unsummed(), stacklevel=1)


def test_a_marked_site_that_is_left_warns():
    with pytest.warns(UserWarning, match="'z' is not summed out.*spreads too small"):
        Density(unsummable(torch.sum, {"enumerate": "parallel"}), (), {}, sum_out=True)


@pytest.mark.parametrize(("marked", "batch"), [(False, None), (True, 16)])
def test_overlapping_classes_match_quadrature(marked, batch):
    y = 1 + 1.5 * (torch.rand(40) < 0.3) + torch.randn(40)
    grid = torch.linspace(-1, 3, 801)[:, None]
    parts = torch.stack(
        [p * dist.Normal(grid + m, 1).log_prob(y).exp() for p, m in [(0.7, 0), (0.3, 1.5)]]
    )
    weights = (parts.sum(0).log().sum(1) - grid[:, 0] ** 2 / 8).softmax(0)
    mean = weights @ grid
    draws = fit(config_enumerate(mixture) if marked else mixture, y, batch).sample(4000)
    assert_moments(draws["mean"], mean, (weights @ (grid - mean) ** 2).sqrt())
    assert (draws["z"].mean(0) - weights @ (parts[1] / parts.sum(0))).abs().max() < 0.035
    torch.testing.assert_close(draws["centre"], draws["mean"][:, None] + 1.5 * draws["z"])


ELBOS = {
    "loop": lambda: Trace_ELBO(20),
    "plate": lambda: Trace_ELBO(50, vectorize_particles=True, max_plate_nesting=2),
    "graph": lambda: TraceGraph_ELBO(20),
    "enum": lambda: TraceEnum_ELBO(20, max_plate_nesting=2, strict_enumeration_warning=False),
    "ours": lambda: cvvb.TraceCV_ELBO(50),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [mixture, second_order, nested])
def test_the_guide_draws_labels_under_every_elbo(model):
    posterior = fit_quietly(model, refine=False)
    for make in ELBOS.values():
        assert -make().loss_and_grads(model, posterior.guide) == pytest.approx(
            posterior.elbo, abs=0.4
        )
    enumerated = TraceEnum_ELBO(20, max_plate_nesting=2).loss(
        model, config_enumerate(posterior.guide)
    )
    assert -enumerated == pytest.approx(posterior.elbo, abs=0.4)


@pytest.mark.parametrize("infer", [{}, {"enumerate": "parallel"}])
def test_series_of_unequal_lengths_are_fitted_as_if_cut(infer):
    def model(rows, lengths):
        mean, state = pyro.sample("mean", dist.Normal(0.0, 2.0)), 0
        with pyro.plate("series", len(rows)):
            for t in pyro.markov(range(4)):
                with pyro.poutine.mask(mask=t < lengths):
                    state = pyro.sample(f"z{t}", dist.Bernoulli(0.2 + 0.6 * state), infer=infer)
                    pyro.sample(f"y{t}", dist.Normal(mean + state, 1.0), obs=rows[:, t])

    padded = fit(model, torch.stack([Y, Y]), T([0, 3]))
    assert padded.log_evidence == pytest.approx(fit(model, Y[None], T([3])).log_evidence, abs=0.02)


def test_errors_are_those_of_the_sites_that_no_label_decides():
    def model():
        mixture()
        pyro.deterministic("double", 2 * pyro.sample("rate", dist.LogNormal(0.0, 0.2)))

    assert decided_by_labels(Density(model, (), {}, sum_out=True)) == {"z", "centre"}
    assert set(fit(model).errors) == {"mean", "rate", "z"}


def test_labels_that_the_data_rule_out_are_no_fault():
    def model():
        seen = pyro.sample("seen", dist.Beta(20.0, 20.0))
        with pyro.plate("ponds", 2):
            count = pyro.sample("count", dist.Binomial(6, 0.5))
            pyro.sample("y", dist.Binomial(count, seen), obs=T([4.0, 1.0]))

    assert fit(model).sample()["count"].amin(0).tolist() == [4, 1]


def test_predictive_without_the_data_keeps_the_fitted_labels():
    def model(y=None):
        mean = pyro.sample("mean", dist.Normal(0.0, 0.1))
        with pyro.plate("rows", 2):
            z = pyro.sample("z", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(mean + 20 * z, 1.0), obs=y)

    posterior = fit(model, T([20.0, 0.0]))
    for parallel in (False, True):
        draws = Predictive(model, guide=posterior.guide, num_samples=9, parallel=parallel)(None)
        assert (draws["z"] == T([1, 0])).all()
    assert posterior.guide.median()["z"].tolist() == [1, 0]
    assert (posterior.predict(None)["y"].mean(0) - T([20, 0])).abs().max() < 0.2
    assert (posterior.predict(None, new_plates=["rows"])["y"].mean(0) - 10).abs().max() < 1.5


def test_a_model_whose_sites_are_all_summed_out(tmp_path):
    def model():
        rain, hose = (pyro.sample(name, dist.Bernoulli(0.3)) for name in ("rain", "hose"))
        pyro.sample("wet", dist.Bernoulli(0.001 + 0.998 * (rain != hose)), obs=T(1.0))

    fit(model).save(tmp_path / "fit.pt")
    posterior = cvvb.load(tmp_path / "fit.pt", model)
    draws, evidence = posterior.sample(4000), T(0.001 + 0.998 * 0.42).log().item()
    assert list(draws) == list(posterior.guide()) == ["rain", "hose"] == list(posterior.errors)
    assert (draws["rain"] != draws["hose"]).double().mean() > 0.99
    assert draws["rain"].mean().item() == pytest.approx(0.5, abs=0.03)
    assert posterior.reliable and posterior.log_evidence == pytest.approx(evidence, abs=1e-4)
    assert -Trace_ELBO().loss(model, posterior.guide) == pytest.approx(evidence, abs=1e-4)
