"""Gradient estimators on a VAE for MNIST (LeCun, Cortes and Burges), each with tuned settings.

Discrete latents are compared at equal time, and Gaussian ones at equal steps. The method is in
docs/benchmarks.md. Prints Markdown tables, and exits with status 1 if a target is missed.
"""

import argparse
import math
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import fmean, geometric_mean, stdev
from typing import NamedTuple

import pyro
import torch
from pyro.infer import ELBO, Trace_ELBO, TraceGraph_ELBO
from torch import Tensor
from torch.nn.functional import gumbel_softmax

import torch_cvvb as cvvb
from torch_cvvb.estimators import Covariance

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "examples"))
from vae_parts.data import Data, load_data
from vae_parts.measures import bounds, gradient_variance
from vae_parts.model import VAE, network

Setting = dict[str, float]
Step = Callable[[Tensor], None]

TUNING_SEED, SEEDS = 0, (1, 2, 3)
BATCH_SIZE = 64
DISCRETE = ("bernoulli", "categorical")
RATES = tuple(0.001 * 2.0**power for power in range(-2, 8))
GRIDS: dict[str, Sequence[float]] = {
    "rate": RATES,
    "particles": (1, 2, 4, 8, 16, 32, 64),
    "temperature": (0.125, 0.25, 0.5, 1.0, 2.0, 4.0),
    "straight-through": (False, True),
    "baseline rate": RATES[::2],
}
TRIALS_PER_AXIS = 4  # With one for the start, this bounds the time of a search.
VARIANCE_TARGET = 1.3


def vectorised(kind: type[ELBO], particles: float, **options: object) -> ELBO:
    """An ELBO that runs all its particles at once, which is the fastest way for each kind."""
    return kind(int(particles), max_plate_nesting=1, vectorize_particles=particles > 1, **options)


def adam(module: torch.nn.Module, rate: float, backward: Callable[[Tensor], object]) -> Step:
    """A step of Adam on `module`, with the gradient that `backward` leaves for a batch."""
    optimizer = torch.optim.Adam(module.parameters(), rate, fused=True)

    def step(x: Tensor) -> None:
        backward(x)
        optimizer.step()
        optimizer.zero_grad()

    return step


def through_pyro(kind: type[ELBO], vae: VAE, setting: Setting) -> Step:
    """One of the ELBOs that need nothing added to the guide."""
    elbo = vectorised(kind, setting["particles"])
    return adam(vae, setting["rate"], partial(elbo.loss_and_grads, vae.model, vae.guide))


def neural_baseline(vae: VAE, setting: Setting) -> Step:
    """`TraceGraph_ELBO`, with a network that predicts each example's ELBO."""
    elbo = vectorised(TraceGraph_ELBO, setting["particles"])
    baseline = network(len(vae.mean), 64, 1)
    odds, blank = vae.mean.logit(eps=1e-3), (-vae.mean).log1p().sum()

    def guide(x: Tensor) -> None:
        pyro.module("encoder", vae.encoder)
        # It starts from the likelihood under the mean image, so that it is of use at once.
        value = x @ odds + blank + 10 * baseline(x - vae.mean).squeeze(-1)
        if elbo.vectorize_particles:
            value = value.expand(elbo.num_particles, -1)
        with pyro.plate("batch", len(x)):
            pyro.sample("z", vae.posterior(x), infer={"baseline": {"baseline_value": value}})

    step = adam(vae, setting["rate"], partial(elbo.loss_and_grads, vae.model, guide))
    return adam(baseline, setting["baseline rate"], step)


def covariance(vae: VAE, setting: Setting) -> Step:
    """The sample covariance in plain torch, where it pays none of Pyro's overhead."""

    def backward(x: Tensor) -> None:
        q, log_p = vae.posterior(x), partial(vae.log_joint, x)
        cvvb.kl(q, log_p, Covariance(), int(setting["particles"])).sum().backward()

    return adam(vae, setting["rate"], backward)


def gumbel(vae: VAE, setting: Setting) -> Step:
    """Relaxed draws into the decoder and the exact discrete KL, in plain torch."""
    temperature, hard = setting["temperature"], bool(setting["straight-through"])

    def backward(x: Tensor) -> None:
        q = vae.posterior(x)
        logits = q.base_dist.logits.expand(int(setting["particles"]), *q.batch_shape, *vae.shape)
        if vae.latent == "categorical":
            z = gumbel_softmax(logits, temperature, hard)
        else:
            z = ((logits + torch.rand_like(logits).logit(eps=1e-6)) / temperature).sigmoid()
            z = z + (z.round() - z).detach() if hard else z
        fit = vae.likelihood(z).log_prob(x).mean(0)
        (-q.entropy() - fit).sum().backward()  # The prior is uniform, so adds a constant.

    return adam(vae, setting["rate"], backward)


class Method(NamedTuple):
    """A way to train, and where the search for its settings starts."""

    name: str
    build: Callable[[VAE, Setting], Step]
    start: Setting
    min_particles: int = 1


TRACE = Method("`Trace_ELBO`", partial(through_pyro, Trace_ELBO), {"rate": 0.004, "particles": 4})
GRAPH = Method(
    "`TraceGraph_ELBO`, neural baseline",
    neural_baseline,
    {"rate": 0.008, "particles": 4, "baseline rate": 0.016},
)
COVARIANCE = Method("`kl` with `Covariance()`", covariance, {"rate": 0.008, "particles": 4}, 2)
GUMBEL = Method(
    "Gumbel-softmax",
    gumbel,
    {"rate": 0.008, "particles": 2, "temperature": 0.5, "straight-through": False},
)
OURS = Method(
    "`TraceCV_ELBO`", partial(through_pyro, cvvb.TraceCV_ELBO), {"rate": 0.008, "particles": 4}
)
METHODS = (TRACE, GRAPH, COVARIANCE, GUMBEL, OURS)


class Result(NamedTuple):
    """What one run reached, in nats for an example, and what it took."""

    train: float
    held_out: float
    likelihood: float
    steps: int
    seconds: float


def begin(data: Data, latent: str, seed: int) -> tuple[VAE, Iterator[Tensor]]:
    """A new model and its batches. A seed gives every method the same ones."""
    pyro.clear_param_store()
    torch.manual_seed(seed)
    generator = torch.Generator().manual_seed(seed)

    def batches() -> Iterator[Tensor]:
        while True:
            order = torch.randperm(len(data.train), generator=generator)
            for rows in order.split(BATCH_SIZE)[: len(order) // BATCH_SIZE]:
                yield data.train[rows]

    return VAE(latent, data.train.mean(0)), batches()


class Experiment(NamedTuple):
    """A model, and the time or the steps that every method gets to train it."""

    data: Data
    latent: str
    clock: Callable[[], float]
    seconds: float = math.inf
    steps: float = math.inf

    def run(self, method: Method, setting: Setting, seed: int) -> Result:
        """Trains, and then scores the model as it stands. A tuning run sees no held-out data."""
        vae, batches = begin(self.data, self.latent, seed)
        step = method.build(vae, setting)
        steps, start = 0, self.clock()
        while steps < self.steps and self.clock() - start < self.seconds:
            step(next(batches))
            steps += 1
        seconds = self.clock() - start
        train, _ = bounds(vae, self.data.train, 1)
        if seed == TUNING_SEED:
            return Result(train, math.nan, math.nan, steps, seconds)
        return Result(train, *bounds(vae, self.data.held_out, 20), steps, seconds)

    def tune(self, method: Method, start: Setting, axes: Sequence[str]) -> tuple[Setting, str]:
        """Climbs the grids an axis at a time. Returns the best setting, and any caveats."""
        scores: dict[tuple[float, ...], float] = {}
        limit = 1 + sum(min(TRIALS_PER_AXIS, len(GRIDS[axis]) - 1) for axis in axes)

        def score(setting: Setting) -> float:
            key = tuple(setting.values())
            if key not in scores:
                train = self.run(method, setting, TUNING_SEED).train
                scores[key] = train if math.isfinite(train) else -math.inf
                log(f"{self.latent}, {method.name}, {describe(setting)}: {train:.1f}")
            return scores[key]

        def untried(setting: Setting) -> list[tuple[str, Setting]]:
            return [
                (axis, near)
                for axis in axes
                for near in neighbours(setting, axis)
                if near["particles"] >= method.min_particles and tuple(near.values()) not in scores
            ]

        best, tried = start, set()
        while len(scores) < limit and (options := untried(best)):
            # Every axis gets a turn before any gets a second.
            axis, near = min(options, key=lambda option: option[0] in tried)
            best = max(best, near, key=score)
            if all(other != axis for other, _ in untried(best)):
                tried.add(axis)

        open_axes = dict.fromkeys(axis for axis, _ in untried(best))
        caveats = [f"{axis} not bracketed" for axis in open_axes]
        if best["rate"] in (RATES[0], RATES[-1]):
            caveats.append("rate on the edge of the grid")
        return best, f" ({', '.join(caveats)})" if caveats else ""


def neighbours(setting: Setting, axis: str) -> list[Setting]:
    """The settings one place up and one place down the grid of `axis`."""
    grid = GRIDS[axis]
    here = grid.index(setting[axis])
    return [setting | {axis: grid[i]} for i in (here + 1, here - 1) if 0 <= i < len(grid)]


def describe(setting: Setting) -> str:
    """A setting in words."""
    return ", ".join(
        name if value is True else f"{name} {value:g}" for name, value in setting.items() if value
    )


def spread(values: Sequence[float], sign: str = "") -> str:
    """The mean over the seeds, and its standard error."""
    if not all(map(math.isfinite, values)):
        return "diverged"
    return f"{fmean(values):{sign}.1f} ± {stdev(values) / math.sqrt(len(values)):.1f}"


def log(message: str) -> None:
    """Progress, kept out of the tables."""
    print(message, file=sys.stderr, flush=True)


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """A Markdown table under a heading."""
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, *rows)]
    print(f"### {title}\n", lines[0], "|---" * len(header) + "|", *lines[1:], "", sep="\n")


class Target(NamedTuple):
    """A claim, the figure that decides it, and the verdict."""

    claim: str
    measured: str
    holds: bool


RESULT_HEADER = ["method", "settings", "steps", "ms a step", "training ELBO", "held-out ELBO"]
RESULT_HEADER += ["held-out likelihood"]


def compete(
    experiment: Experiment, method: Method, start: Setting, axes: Sequence[str]
) -> tuple[list[str], list[float]]:
    """Tunes a method and runs it on every seed. Returns its row, and its training ELBOs."""
    experiment._replace(steps=2).run(method, start, TUNING_SEED)  # Lazy imports are not timed.
    setting, caveats = experiment.tune(method, start, axes)
    train, held_out, likelihood, steps, seconds = zip(
        *(experiment.run(method, setting, seed) for seed in SEEDS), strict=True
    )
    row = [method.name, describe(setting) + caveats, f"{fmean(steps):.0f}"]
    row.append(f"{1000 * sum(seconds) / sum(steps):.1f}")
    return row + [spread(values) for values in (train, held_out, likelihood)], list(train)


def leads(ours: Sequence[float], theirs: Sequence[float]) -> list[float]:
    """The difference for each seed."""
    return [a - b for a, b in zip(ours, theirs, strict=True)]


def equal_time(experiment: Experiment) -> list[Target]:
    """Every method on one discrete model."""
    rows, elbos = [], {}
    for method in METHODS:
        row, elbos[method.name] = compete(experiment, method, method.start, list(method.start))
        rows.append(row)
    title = f"{experiment.latent.capitalize()} latents, {experiment.seconds:g} s of training"
    print_table(title, RESULT_HEADER, rows)
    targets = []
    for peer in (TRACE, GRAPH):
        lead = leads(elbos[OURS.name], elbos[peer.name])
        claim = f"{experiment.latent}: a better training ELBO than {peer.name}"
        targets.append(Target(claim, f"{spread(lead, '+')} nats", fmean(lead) > 0))
    return targets


def equal_steps(experiment: Experiment) -> list[Target]:
    """Ours and `Trace_ELBO` on the Gaussian model, with the same number of particles."""
    rows, targets = [], []
    for particles in (1, 4):
        start = {"rate": 0.008, "particles": particles}
        their_row, theirs = compete(experiment, TRACE, start, ["rate"])
        our_row, ours = compete(experiment, OURS, start, ["rate"])
        rows += [their_row, our_row]
        lead = leads(ours, theirs)
        claim = f"gaussian, particles {particles}: no worse than {TRACE.name} at equal steps"
        targets.append(Target(claim, f"{spread(lead, '+')} nats", fmean(lead) >= 0))
    print_table(f"Gaussian latents, {experiment.steps} steps", RESULT_HEADER, rows)
    return targets


def variance_ratios(data: Data, latent: str, seed: int, stops: range) -> list[float]:
    """The variance of `Covariance` over ours, at each stop of one run that ours trains."""
    vae, batches = begin(data, latent, seed)
    ours = vectorised(cvvb.TraceCV_ELBO, 4)
    plain = vectorised(cvvb.TraceCV_ELBO, 4, estimator=Covariance())
    step = adam(vae, 0.008, partial(ours.loss_and_grads, vae.model, vae.guide))
    ratios = []
    for count in range(1, stops[-1] + 1):
        step(next(batches))
        if count in stops:
            x = next(batches)
            with torch.random.fork_rng():  # Both estimators get the same draws.
                theirs = gradient_variance(vae, plain, x, repeats=10)
            ratios.append(theirs / gradient_variance(vae, ours, x, repeats=10))
    return ratios


def variance(data: Data, steps: int) -> list[Target]:
    """Ours against `Covariance` over a run, on both discrete models."""
    interval = max(steps // 5, 1)
    stops = range(interval, 5 * interval + 1, interval)
    rows, targets = [], []
    for latent in DISCRETE:
        runs = [variance_ratios(data, latent, seed, stops) for seed in SEEDS]
        by_seed = [geometric_mean(run) for run in runs]
        overall = geometric_mean(by_seed)
        at_stops = [f"{geometric_mean(ratios):.2f}" for ratios in zip(*runs, strict=True)]
        summary = f"{overall:.2f} (seeds {min(by_seed):.2f} to {max(by_seed):.2f})"
        rows.append([latent, *at_stops, summary])
        claim = f"{latent}: {VARIANCE_TARGET} times less variance than `Covariance()`"
        targets.append(Target(claim, f"{overall:.2f} times", overall >= VARIANCE_TARGET))
    header = ["latents", *(f"step {stop}" for stop in stops), "over the run"]
    print_table("Variance of `Covariance()` divided by that of `TraceCV_ELBO`", header, rows)
    return targets


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seconds",
        type=float,
        default=3.0,
        help="training time of each run; the parts that count steps are scaled with it",
    )
    parser.add_argument("--cpu-time", action="store_true", help="the clock for a busy machine")
    parts = [*DISCRETE, "variance", "gaussian"]
    parser.add_argument("--only", nargs="+", choices=parts, default=parts, help="parts to run")
    args = parser.parse_args()
    if not 0 < args.seconds < math.inf:
        parser.error("--seconds must be positive.")
    torch.set_num_threads(1)
    pyro.enable_validation(False)
    clock = time.process_time if args.cpu_time else time.perf_counter
    start, data = clock(), load_data()

    targets = []
    for latent in DISCRETE:
        if latent in args.only:
            targets += equal_time(Experiment(data, latent, clock, seconds=args.seconds))
    if "variance" in args.only:
        targets += variance(data, math.ceil(250 * args.seconds))
    if "gaussian" in args.only:
        steps = math.ceil(100 * args.seconds)
        targets += equal_steps(Experiment(data, "gaussian", clock, steps=steps))

    rows = [[claim, measured, "yes" if holds else "no"] for claim, measured, holds in targets]
    print_table("Targets", ["`TraceCV_ELBO`", "measured", "holds"], rows)
    print(f"In all, {clock() - start:.0f} s of {'CPU' if args.cpu_time else 'wall'} time.")
    return 0 if all(target.holds for target in targets) else 1


if __name__ == "__main__":
    sys.exit(main())
