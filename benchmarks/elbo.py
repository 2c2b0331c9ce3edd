"""TraceCV_ELBO beside Pyro's ELBOs: variance, time for a step, and time to an ELBO.

Prints Markdown tables, and exits with status 1 if a target is missed. Times are CPU seconds on one
thread. docs/benchmarks_elbo.md describes the method.
"""

import logging
import math
import statistics
import sys
import time
from functools import partial

import harness
import pyro
import torch
from elbo_problems import Problem, Program, problems
from harness import Table, figure
from posteriordb import Posteriors
from pyro.infer import ELBO, SVI, Trace_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO

from torch_cvvb import TraceCV_ELBO, measure_gradient
from torch_cvvb.estimators import Covariance, Pathwise

OURS = "TraceCV_ELBO"
STAGES = {False: (3, 10, 30, 100, 300, 1000, 2000), True: (3, 10, 30, 100, 300, 600)}
RACE_SECONDS = {False: 2.0, True: 6.0}
RATES = {False: (0.1, 0.03), True: (3e-3, 1e-2)}
VAE_RACE_STEP = 300  # the VAEs race to the ELBO that the reference fit has at this step


def start(problem: Problem, **options: bool) -> Program:
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    return problem.build(**options)


def methods(problem: Problem) -> dict:
    """Each method's ELBO as a function of the number of particles."""
    if problem.discrete:  # which TraceMeanField_ELBO refuses
        other = {"Covariance()": partial(TraceCV_ELBO, estimator=Covariance())}
    else:
        other = {"TraceMeanField_ELBO": TraceMeanField_ELBO}
    # TraceGraph_ELBO comes last, because training its baseline replaces the parameter store.
    return {
        OURS: TraceCV_ELBO,
        **other,
        "Trace_ELBO": Trace_ELBO,
        "TraceGraph_ELBO": TraceGraph_ELBO,
    }


def options_for(problem: Problem, method: str) -> dict:
    return {"baseline": True} if problem.discrete and method == "TraceGraph_ELBO" else {}


def variance(
    elbo: ELBO, program: Program, args: tuple, repeats: int, state: dict | None = None
) -> float:
    """Summed over the guide's parameters, for one minibatch. Each repeat starts from `state`."""
    named = dict(pyro.get_param_store().named_parameters())
    of_guide = [x for name, x in named.items() if not name.startswith(("decoder", "critic"))]

    def gradient() -> None:
        if state is not None:
            elbo.load_state_dict(state)
        elbo.loss_and_grads(program.model, program.guide, *args)

    with torch.random.fork_rng():
        found = measure_gradient(gradient, of_guide, repeats)
    for parameter in named.values():
        parameter.grad = None
    return found.variance


def score(problem: Problem, program: Program, elbo: ELBO) -> float:
    """The ELBO, for each image if there are any, from the same random numbers every time."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(1)
        loss = elbo.loss(program.model, program.guide, *program.held)
    return -loss / (len(program.held[0]) if problem.discrete else 1)


def scorer(problem: Problem) -> ELBO:
    return TraceCV_ELBO(1 if problem.discrete else 64)


def reference_fit(problem: Problem) -> tuple:
    """Fits with the defaults. Gives each stage's ratio, late variances, and an ELBO to reach."""
    program, elbo, count = start(problem), TraceCV_ELBO(problem.particles), problem.particles
    stages, ratios = STAGES[problem.discrete], []
    rate, decay = (2e-3, 1.0) if problem.discrete else (0.05, 0.1 ** (1 / stages[-1]))
    optimizer = pyro.optim.ClippedAdam({"lr": rate, "lrd": decay, "clip_norm": math.inf})
    svi = SVI(program.model, program.guide, optimizer, elbo)
    plain = TraceCV_ELBO(count, estimator=Covariance() if problem.discrete else Pathwise())
    for step in range(1, stages[-1] + 1):
        svi.step(*program.batch())
        if step == (VAE_RACE_STEP if problem.discrete else stages[-1]):
            goal = score(problem, program, scorer(problem)) - (0 if problem.discrete else 0.5)
        if step in stages:
            args, repeats = program.batch(), 20 if problem.discrete else 50
            ours = variance(TraceCV_ELBO(count), program, args, repeats, elbo.state_dict())
            ratios.append(ours / variance(plain, program, args, repeats))

    repeats, late = 30 if problem.discrete else 250, {}
    for method, build in methods(problem).items():
        if method in (OURS, "Covariance()"):
            state = elbo.state_dict() if method == OURS else None
            late[method] = variance(build(count), program, args, repeats, state)
            continue
        peer = with_trained_baseline(problem) if options_for(problem, method) else program
        # Pyro's particles are independent, so the variance of their mean follows from one's.
        late[method] = variance(build(1), peer, args, 2 * repeats) / count
    return ratios, late, goal


def with_trained_baseline(problem: Problem) -> Program:
    """The fitted VAE, with a neural baseline that has been trained while the rest stood still."""
    fitted = dict(pyro.get_param_store().named_parameters())
    program = start(problem, baseline=True)
    optimizer = pyro.optim.Adam(lambda name: {"lr": 1e-3 if name.startswith("critic") else 0.0})
    svi = SVI(program.model, program.guide, optimizer, TraceGraph_ELBO())
    svi.step(*program.batch())
    for name, parameter in pyro.get_param_store().named_parameters():
        parameter.data.copy_(fitted.get(name, parameter))
    for _ in range(200):
        svi.step(*program.batch())
    return program


def step_seconds(problem: Problem, elbos: dict, rounds: int = 7, **options: bool) -> dict:
    """The median time of an SVI step for each ELBO. They take turns, to share any disturbance."""
    program = start(problem, **options)
    svis = {k: SVI(*program[:2], pyro.optim.Adam({"lr": 1e-3}), e) for k, e in elbos.items()}
    times = {name: [] for name in elbos}
    for _ in range(5 if problem.discrete else rounds):
        for name, svi in svis.items():
            begun = time.process_time()
            for _ in range(6):  # a whole cycle of steps that learn and steps that do not
                svi.step(*program.batch())
            times[name].append((time.process_time() - begun) / 6)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def race(problem: Problem, method: str, goal: float) -> str:
    """The least time in which a method reaches the goal, over learning rates and particles."""
    limit, winner, closest = RACE_SECONDS[problem.discrete], None, -math.inf
    counts = [problem.particles] if problem.discrete else [1, problem.particles]
    for count in counts:
        for rate in RATES[problem.discrete]:
            program, judge = start(problem, **options_for(problem, method)), scorer(problem)
            elbo = methods(problem)[method](count)
            svi = SVI(program.model, program.guide, pyro.optim.Adam({"lr": rate}), elbo)
            spent, checked = 0.0, 0.0
            while spent < limit:
                begun = time.process_time()
                svi.step(*program.batch())
                spent += time.process_time() - begun
                if spent > 1.15 * checked + 0.03:
                    checked, reached = spent, score(problem, program, judge)
                    closest = max(closest, reached)
                    if reached >= goal and spent < limit:
                        particles = f"{count} particle{'s' * (count > 1)}"
                        limit, winner = spent, f"{spent:.2f} (rate {rate}, {particles})"
    return winner or f"over {limit} (best ELBO {closest:.1f})"


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--race", action="store_true", help="also time the way to an ELBO")
    options = parser.parse_args()
    posteriors = Posteriors(options.posteriordb)
    torch.set_num_threads(1)
    logging.getLogger("pyro").setLevel(logging.WARNING)

    headline = Table(
        "Against Trace_ELBO",
        *("model", "particles", "variance lower by", "time, against its loop"),
        *("time, both vectorised", "time, one particle"),
    )
    stages = Table(
        "Variance over that without a surrogate",
        *("model", "steps", "ratio at each", "worst", "geometric mean"),
    )
    peers = Table(
        "Beside Pyro's ELBOs",
        *("model", "ELBO to reach", "method", "variance", "ms a step", "variance × time"),
        "seconds to reach it",
    )
    for problem in problems(posteriors):
        print(f"Measuring {problem.name}", file=sys.stderr)
        count, judged = problem.particles, problem.time_target is not None
        ratios, late, goal = reference_fit(problem)
        seconds = step_seconds(problem, {k: f(count) for k, f in methods(problem).items()})
        if problem.discrete:
            graph = {"TraceGraph_ELBO": TraceGraph_ELBO(count)}
            seconds |= step_seconds(problem, graph, baseline=True)

        name, lower = problem.name, late["Trace_ELBO"] / late[OURS]
        share = seconds[OURS] / seconds["Trace_ELBO"]
        cells = [
            headline.judged(f"{name}: variance lower by", lower, problem.variance_target, True),
            headline.judged(f"{name}: time over the loop's", share, problem.time_target),
        ]
        for particles in (count, 1):
            classes = TraceCV_ELBO, Trace_ELBO
            pair = {cls: cls(particles, vectorize_particles=particles > 1) for cls in classes}
            ours, theirs = step_seconds(problem, pair, 31, broadcast=particles > 1).values()
            what = f"{name}: time over Pyro's at {particles} in one pass"
            cells.append(headline.judged(what, ours / theirs, 1.5 if judged else None))
        headline.add(problem.name, count, *cells)

        mean_target = round(1 / 1.3, 3) if problem.discrete else None
        stages.add(
            problem.name,
            ", ".join(map(str, STAGES[problem.discrete])),
            ", ".join(f"{ratio:.2g}" for ratio in ratios),
            stages.judged(f"{name}: worst variance ratio", max(ratios), 1.2),
            stages.judged(
                f"{name}: mean variance ratio", statistics.geometric_mean(ratios), mean_target
            ),
        )
        for method in methods(problem):
            product = late[method] * seconds[method] / (late[OURS] * seconds[OURS])
            # With AutoNormal, Pyro's three ELBOs have one gradient, so one of them races.
            races = judged and (problem.discrete or method in (OURS, "Trace_ELBO"))
            raced = race(problem, method, goal) if races and options.race else ""
            figures = map(figure, [late[method], 1000 * seconds[method], product])
            peers.add(problem.name, f"{goal:.1f}" if judged else "", method, *figures, raced)

    harness.conclude(headline, stages, peers)


if __name__ == "__main__":
    main()
