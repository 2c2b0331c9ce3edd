"""NaturalSVI with enumerated sites, against TraceEnum_ELBO with Adam at its best rate."""

import argparse
import time
import warnings
from collections.abc import Callable

import harness
import pyro
import pyro.distributions as dist
import torch
from natural_problems import Problem, corpus
from natural_race import HEADER, RATES, race_to_final, restart
from pyro import poutine
from pyro.infer import JitTraceEnum_ELBO, TraceEnum_ELBO, autoguide, config_enumerate
from pyro.ops.indexing import Vindex
from torch.distributions import constraints

import torch_cvvb as cvvb

LENGTHS = (25, 50, 100, 200)


def automatic(model: Callable, summed: str, draws: int, **starts: torch.Tensor) -> Problem:
    """A mean-field Gaussian guide for all but the summed sites, whose names start so."""
    rest = poutine.block(model, hide_fn=lambda site: site["name"].startswith(summed))
    guides: list[autoguide.AutoNormal] = []

    def guide(whole: bool = False) -> None:
        if not pyro.get_param_store().keys():  # a run is starting
            copies = {name: x.clone() for name, x in starts.items()}  # a guide writes to its start
            start = autoguide.init_to_value(values=copies, fallback=autoguide.init_to_mean)
            guides[:] = [autoguide.AutoNormal(rest, init_loc_fn=start)]
        guides[0]()

    return Problem(model, guide, draws)


def gaussian_mixture(points: int = 1000, clusters: int = 4) -> Problem:
    """Overlapping clusters on a line, with unknown weights, centres and spreads."""
    data = 3.0 * torch.randint(clusters, (points,)) + torch.randn(points)

    @config_enumerate
    def model(whole: bool = False) -> None:
        weights = pyro.sample("weights", dist.Dirichlet(torch.ones(clusters)))
        with pyro.plate("clusters", clusters):
            centres = pyro.sample("centres", dist.Normal(0.0, 20.0))
            spreads = pyro.sample("spreads", dist.LogNormal(0.0, 0.5))
        with pyro.plate("points", points):
            label = pyro.sample("label", dist.Categorical(weights))
            pyro.sample("x", dist.Normal(centres[label], spreads[label]), obs=data)

    return automatic(model, "label", 200, centres=data.quantile(torch.linspace(0.3, 0.7, clusters)))


def hidden_markov(length: int = 20, series: int = 40, states: int = 3) -> Problem:
    """Sticky states with Gaussian emissions, in a ``pyro.markov`` loop."""
    jumps = (torch.rand(length, series) < 0.15) * torch.randint(1, states, (length, series))
    data = 3.0 * (jumps.cumsum(0) % states) + torch.randn(length, series)

    @config_enumerate
    def model(whole: bool = False) -> None:
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(states, states)).to_event(1))
        levels = pyro.sample("levels", dist.Normal(0.0, 10.0).expand([states]).to_event(1))
        noise, state = pyro.sample("noise", dist.LogNormal(0.0, 1.0)), torch.tensor(0)
        with pyro.plate("series", series):
            for t in pyro.markov(range(length)):
                state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
                pyro.sample(f"x_{t}", dist.Normal(levels[state], noise), obs=data[t])

    return automatic(model, "state", 200, levels=torch.linspace(1.0, 4.0, states))


def topic_model(documents: int = 60, length: int = 40, topics: int = 4, words: int = 30) -> Problem:
    """Latent Dirichlet allocation with a topic for each word, and Dirichlet guides by hand."""
    data = corpus(documents, length, topics, words)

    @config_enumerate
    def model(whole: bool = False) -> None:
        with pyro.plate("topics", topics):
            usage = pyro.sample("usage", dist.Dirichlet(torch.full((words,), 0.5)))
        with pyro.plate("documents", documents):
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((topics,), 0.5)))
            with pyro.plate("places", length):
                topic = pyro.sample("topic", dist.Categorical(shares))
                pyro.sample("word", dist.Categorical(Vindex(usage)[topic]), obs=data)

    def guide(whole: bool = False) -> None:
        positive = constraints.positive
        usage = pyro.param("usage_counts", lambda: 5 + 5 * torch.rand(topics, words), positive)
        shares = pyro.param("share_counts", lambda: torch.ones(documents, topics), positive)
        with pyro.plate("topics", topics):
            pyro.sample("usage", dist.Dirichlet(usage))
        with pyro.plate("documents", documents):
            pyro.sample("shares", dist.Dirichlet(shares))

    return Problem(model, guide)


# Each with Adam's steps, and its best rate as --tune finds it.
PROBLEMS = {
    "Gaussian mixture": (gaussian_mixture, 1500, 0.1),
    "hidden Markov model": (hidden_markov, 400, 0.1),
    "topic model": (topic_model, 2000, 0.3),
}


def step_seconds(length: int) -> float:
    """The least CPU time of three steps on a chain of this length, after the first."""
    restart(0)
    problem = hidden_markov(length)
    svi, seconds = cvvb.NaturalSVI(problem.model, problem.guide), []
    for _ in range(4):
        start = time.process_time()
        svi.step()
        seconds.append(time.process_time() - start)
    return min(seconds[1:])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose names contain this")
    parser.add_argument("--tune", action="store_true", help="try all of Adam's rates")
    parser.add_argument("--jit", action="store_true", help="race JitTraceEnum_ELBO instead")
    parser.add_argument("--compile", action="store_true", help="give NaturalSVI compile=True")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    step_seconds(2)
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # imports are on neither clock
    peer, targets = JitTraceEnum_ELBO if options.jit else TraceEnum_ELBO, {}

    def row(name: str) -> list[str]:
        build, steps, rate = PROBLEMS[name]
        restart(0)
        rates = RATES if options.tune else [rate]
        race = race_to_final(
            build(), lambda: peer(max_plate_nesting=2), rates, steps, compile=options.compile
        )
        targets[f"{name}: {peer.__name__}'s final ELBO 10× sooner"] = race.ratio >= 10
        return [name, *race.cells()]

    harness.print_table(["model", *HEADER], map(row, (n for n in PROBLEMS if options.only in n)))
    if options.only in "length of the chain":
        each = {length: step_seconds(length) / length for length in LENGTHS}
        rows = ([n, f"{n * x:.3f} s", f"{1000 * x:.2f} ms"] for n, x in each.items())
        harness.print_table(["length of the chain", "a step", "for each link"], rows)
        targets["time is linear in the length"] = each[LENGTHS[-1]] < 1.5 * each[LENGTHS[0]]
    harness.report(targets)


if __name__ == "__main__":
    main()
