"""Gradient estimators for discrete autoencoders, at equal time and each with tuned settings.

With no options every run trains for 3 s. `--seconds 60` is the full benchmark, of 90 minutes.
The method is in docs/vae.md. Prints Markdown tables, and exits with status 1 if a target is missed.
"""

import argparse
import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean, stdev

import harness
import pyro
import torch
from vae_methods import (
    DEFAULT,
    GUMBEL,
    LONG_ENOUGH,
    TRAPEZOID,
    UNBIASED_PEERS,
    WEIGHTED_GUMBEL,
    WEIGHTED_TRAPEZOID,
    entries_for,
    weighted_entries,
)
from vae_models import MODELS, Digits
from vae_steps import step_costs, variances
from vae_training import CURVE, Entry, Experiment, Method, Result, describe

SEEDS = (1, 2, 3)
Results = dict[str, list[Result]]  # By the name of the method, a result for each of its seeds.


def compete(experiment: Experiment, name: str, entries: Sequence[Entry], is_long: bool) -> Results:
    """Every method on the first seed, and those that decide a target on the others too."""
    first = experiment.race(name, entries, SEEDS[0])
    results = {method.name: [result] for (method, _), result in zip(entries, first, strict=True)}
    deciding = {GUMBEL.name, TRAPEZOID.name}
    if is_long:
        deciding |= {DEFAULT.name, best(results, UNBIASED_PEERS)}
    again = [entry for entry in entries if entry[0].name in deciding]
    for seed in SEEDS[1:]:
        for (method, _), result in zip(again, experiment.race(name, again, seed), strict=True):
            results[method.name].append(result)
    return results


def best(results: Results, methods: Sequence[Method]) -> str:
    """The name of the one with the highest training ELBO on the first seed."""
    return max((method.name for method in methods), key=lambda name: results[name][0].train)


def spread(values: Sequence[float], sign: str = "") -> str:
    """The mean over the seeds, and its standard error if there are several."""
    if not all(map(math.isfinite, values)):
        return "diverged"
    error = f" ± {stdev(values) / math.sqrt(len(values)):.1f}" if len(values) > 1 else ""
    return f"{fmean(values):{sign}.1f}{error}"


def print_results(entries: Sequence[Entry], results: Results) -> None:
    """A row for each method."""
    rows = []
    for method, setting in entries:
        runs = results[method.name]
        scores = zip(*((run.train, run.held_out, run.likelihood) for run in runs), strict=True)
        steps = f"{fmean(run.steps for run in runs):,.0f}"
        unbiased = "yes" if method.unbiased else "no"
        rows.append([method.name, unbiased, describe(setting), steps, *map(spread, scores)])
    header = ["method", "unbiased", "settings", "steps", "training ELBO", "held-out ELBO"]
    harness.print_table([*header, "held-out likelihood"], rows)


def diagnose(name: str, results: Results, is_long: bool) -> dict[str, bool]:
    """The targets at equal time, each with the lead that decides it."""

    def lead(ours: str, theirs: str, score: str = "train") -> tuple[float, str]:
        pairs = zip(results[ours], results[theirs], strict=True)
        leads = [getattr(a, score) - getattr(b, score) for a, b in pairs]
        return fmean(leads), f"{spread(leads, '+')} nats"

    candidates = (TRAPEZOID.name, DEFAULT.name) if is_long else (TRAPEZOID.name,)
    ours = max(candidates, key=lambda own: lead(own, GUMBEL.name))
    value, text = lead(ours, GUMBEL.name)
    _, held_out = lead(ours, GUMBEL.name, "likelihood")
    claim = f"{name}: {ours} is within a nat of {GUMBEL.name} ({text}; held out, {held_out})"
    targets = {claim: value > -1}
    if is_long:
        peer = best(results, UNBIASED_PEERS)
        value, text = lead(DEFAULT.name, peer)
        targets[f"{name}: {DEFAULT.name} is ahead of {peer} ({text})"] = value > 0
    return targets


def draw(path: Path, panels: dict[str, dict[str, tuple]], labels: tuple[str, str]) -> None:
    """A panel for each model, with a line for each method."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.2 * len(panels) + 2, 3.6), dpi=100, layout="constrained")
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, lines) in zip(row, panels.items(), strict=True):
        for label, (xs, ys) in lines.items():
            is_ours = label.startswith("`")
            style = {"linewidth": 2.5} if is_ours else {"linewidth": 1.2, "linestyle": "--"}
            axes.plot(xs, ys, label=label.replace("`", ""), **style)
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        axes.set_yscale("log" if "variance" in labels[1] else "linear")
        axes.grid(alpha=0.3)
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def equal_time(experiment: Experiment, args: argparse.Namespace) -> dict[str, bool]:
    """Every method that trains on the ELBO, on every model."""
    targets, panels = {}, {}
    for name in args.models:
        entries, is_long = entries_for(name, experiment.seconds)
        if args.tune:
            entries = [
                (method, experiment.tune(name, method, start, "train")) for method, start in entries
            ]
        results = compete(experiment, name, entries, is_long)
        print(f"\n### {name.capitalize()}, {experiment.seconds:g} s of training")
        print_results(entries, results)
        targets |= diagnose(name, results, is_long)
        times = [share * experiment.seconds for share in CURVE]
        panels[name] = {
            method: (times, torch.tensor([run.curve for run in runs]).mean(0))
            for method, runs in results.items()
        }
    if args.plots:
        draw(args.plots / "vae_elbo_against_time.png", panels, ("seconds", "training ELBO"))
    return targets


def likelihood(experiment: Experiment, args: argparse.Namespace) -> dict[str, bool]:
    """The methods that train on the importance-weighted bound, by held-out likelihood."""
    targets, deciding = {}, (WEIGHTED_TRAPEZOID, WEIGHTED_GUMBEL)
    for name in args.models:
        entries = weighted_entries(name, experiment.seconds)
        entries = [entry for entry in entries if entry[0] in deciding or not args.deciding]
        if args.tune:
            entries = [(m, experiment.tune(name, m, start, "likelihood")) for m, start in entries]
        results: Results = {method.name: [] for method, _ in entries}
        for seed in SEEDS:
            racing = [entry for entry in entries if entry[0] in deciding or seed == SEEDS[0]]
            for (method, _), result in zip(
                racing, experiment.race(name, racing, seed), strict=True
            ):
                results[method.name].append(result)
        print(
            f"\n### {name.capitalize()}, {experiment.seconds:g} s on the importance-weighted bound"
        )
        print_results(entries, results)
        ours, theirs = (results[method.name] for method in deciding)
        leads = [a.likelihood - b.likelihood for a, b in zip(ours, theirs, strict=True)]
        claim = f"{name}: the held-out likelihood is within a nat of {WEIGHTED_GUMBEL.name}'s"
        if experiment.seconds >= LONG_ENOUGH:
            targets[f"{claim} ({spread(leads, '+')} nats)"] = fmean(leads) > -1
    return targets


def variance(digits: Digits, args: argparse.Namespace) -> None:
    """Each method's noise at the same weights, along one run."""
    panels = {}
    for name in args.models:
        stops, lines = variances(digits, name, math.ceil(min(args.seconds, 10) * 200))
        print(f"\n### {name.capitalize()}: variance of the encoder's gradient")
        rows = [[label, *(f"{value:,.1f}" for value in line)] for label, line in lines.items()]
        harness.print_table(["method", *(f"step {stop}" for stop in stops)], rows)
        panels[name] = {label: (stops, line) for label, line in lines.items()}
    if args.plots:
        draw(args.plots / "vae_variance_against_step.png", panels, ("step", "variance"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add, parts = parser.add_argument, ["time", "likelihood", "cost", "variance"]
    add("--seconds", type=float, default=3.0, help="the training time of each run")
    add("--cpu-time", action="store_true", help="the clock for a busy machine")
    add("--models", nargs="+", choices=MODELS, default=MODELS)
    add("--only", nargs="+", choices=parts, default=parts, help="the parts to run")
    add("--deciding", action="store_true", help="in likelihood, only the target's two methods")
    add("--tune", action="store_true", help="search for the settings, from the recorded ones")
    add("--record", type=Path, help="a file that keeps each run's result, to stop and go on")
    add("--plots", type=Path, help="a folder for the two figures")
    args = parser.parse_args()
    if not 0 < args.seconds < math.inf:
        parser.error("--seconds must be positive.")
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    pyro.enable_validation(False)
    clock: Callable[[], float] = time.process_time if args.cpu_time else time.perf_counter
    digits, targets = Digits.load(), {}

    experiment = Experiment(digits, args.seconds, clock, args.record)
    if "time" in args.only:
        targets |= equal_time(experiment, args)
    if "likelihood" in args.only:
        targets |= likelihood(experiment, args)
    if "cost" in args.only:
        targets |= step_costs(digits, args.models, clock)
    if "variance" in args.only:
        variance(digits, args)
    harness.report(targets)


if __name__ == "__main__":
    main()
