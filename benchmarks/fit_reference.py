"""`fit` on the eight reference posteriors, against SVI, Laplace and NUTS. Takes ten minutes."""

import importlib.util
import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import harness
import peers
import torch
from harness import Posteriors, print_table, timed

import torch_cvvb as cvvb

SEEDS = 10


class Fit(NamedTuple):
    seconds: float
    steps: int
    errors: tuple[float, float]
    reliable: bool


def run_fit(posteriors: Posteriors, name: str, seed: int, **options: Any) -> Fit:
    model, _, reference = posteriors.load(name)
    posterior, seconds = timed(cvvb.fit, model, seed=seed, progress=False, **options)
    torch.manual_seed(seed)
    errors = posteriors.referee.errors(posterior.sample(peers.REFEREE_DRAWS), reference)
    return Fit(seconds, len(posterior.history), errors, posterior.reliable)


def short(name: str) -> str:
    return "gp_regr" if name.endswith("gp_regr") else name.partition("-")[0]


def pair(errors: tuple[float, ...]) -> str:
    return ", ".join(f"{error:.2f}" if error < 100 else f"{error:.0f}" for error in errors)


def worst(fits: list[Fit]) -> tuple[float, ...]:
    return tuple(map(max, zip(*(fit.errors for fit in fits), strict=True)))


def peer_cells(posteriors: Posteriors, name: str, limit: float) -> Iterator[str]:
    model, data, reference = posteriors.load(name)

    def cell(draws: dict, seconds: float) -> str:
        return f"{seconds:.3g} s ({pair(posteriors.referee.errors(draws, reference))})"

    try:
        yield cell(*peers.laplace(model, reference))
    except (ValueError, torch.linalg.LinAlgError):
        yield "fails"
    try:
        yield cell(*peers.nuts(model, reference, limit))
    except TimeoutError:
        yield f"over {limit:.0f} s"
    if importlib.util.find_spec("numpyro") is None:
        yield "not installed"
        return
    import numpyro_peer

    if short(name) in numpyro_peer.MODELS:
        draws, seconds, compiling = numpyro_peer.nuts(short(name), data)
        yield f"{cell(draws, seconds)} + {compiling:.1f} s to compile"
    else:
        yield "not run"


def plot(path: Path, posteriors: Posteriors, runs: dict[str, peers.Run]) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    for name, run in runs.items():
        whole = run_fit(posteriors, name, 0)
        limits = [n for n in (1, 2, 3, 4, 6, 8, 12, 16) if n < whole.steps]
        fits = [run_fit(posteriors, name, 0, max_steps=n) for n in limits] + [whole]
        seconds = [min(fit.seconds for fit in fits[i:]) for i in range(len(fits))]
        errors = [max(fit.errors) for fit in fits]
        (ours,) = axis.plot(seconds, errors, "C0", marker="o", markevery=[-1], lw=1.2)
        (theirs,) = axis.plot(run.seconds, run.errors, "C1", marker="o", markevery=[-1], lw=0.8)
    line = axis.axhline(peers.ARRIVED, color="0.3", linestyle=":")
    labels = ["cvvb.fit(model)", "Pyro SVI, best learning rate", "arrived"]
    axis.legend([ours, theirs, line], labels, loc="lower right")
    axis.set(xscale="log", yscale="log", ylim=(5e-3, 1e3), xlabel="seconds")
    axis.set(ylabel="worst error in a mean or a log sd", title="Eight posteriors, a line each")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--nuts-limit", type=float, default=40, help="seconds for Pyro's NUTS")
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    options = parser.parse_args()
    posteriors = Posteriors(options.posteriors)
    names = [name for name in posteriors.models.MODELS if options.only in name]
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)

    single = {name: [run_fit(posteriors, name, seed) for seed in range(SEEDS)] for name in names}
    torch.set_default_dtype(torch.float64)
    torch.optim.Adam([torch.zeros(1, requires_grad=True)])  # its imports are not on SVI's clock
    double: dict[str, list[Fit]] = {}
    runs: dict[str, peers.Run] = {}
    ratios: list[float] = []

    def race(name: str) -> list[str]:
        double[name] = fits = [run_fit(posteriors, name, seed) for seed in range(SEEDS)]
        model, _, reference = posteriors.load(name)
        runs[name] = run = peers.best_svi(model, reference, posteriors.referee)
        # Once before SVI and once after, so that a drift in the machine's speed favours neither.
        again = [run_fit(posteriors, name, seed) for seed in range(SEEDS)]
        seconds = statistics.median(fit.seconds for fit in fits + again)
        ratios.append(run.seconds[-1] / seconds)
        outcome = f"{run.steps:,} steps" if run.arrived else f"never; ends at {run.errors[-1]:.3g}"
        return [
            short(name),
            f"{seconds:.3f} s ({pair(worst(fits))})",
            f"{run.seconds[-1]:.1f} s ({outcome})",
            f"{ratios[-1]:.0f}×",
            *peer_cells(posteriors, name, options.nuts_limit),
        ]

    header = ["model", "`fit`", "Pyro SVI", "SVI / `fit`", "Laplace", "Pyro NUTS", "NumPyro NUTS"]
    print_table(header, map(race, names))
    print(f"\nGeometric mean of SVI / fit: {statistics.geometric_mean(ratios):.0f}×")

    def arrivals(fits: list[Fit]) -> int:
        return sum(max(fit.errors) < peers.ARRIVED for fit in fits)

    print_table(
        ["model", "arrives, float32", "arrives, float64", "steps", "called reliable"],
        (
            [
                short(name),
                *(f"{arrivals(fits[name])} of {SEEDS}" for fits in (single, double)),
                f"{min(f.steps for f in both)} to {max(f.steps for f in both)}",
                f"{sum(fit.reliable for fit in both)} of {len(both)}",
            ]
            for name in names
            for both in [single[name] + double[name]]
        ),
    )
    targets = {
        "every fit arrives": all(arrivals(single[n] + double[n]) == 2 * SEEDS for n in names),
        "100× faster than SVI in geometric mean": statistics.geometric_mean(ratios) >= 100,
        "10× faster than SVI on each": min(ratios) >= 10,
    }
    for name in (name for name in names if short(name) == "eight_schools"):
        fits = [run_fit(posteriors, name, seed, family="mixture") for seed in range(5)]
        seconds = statistics.median(fit.seconds for fit in fits)
        print(f"\neight_schools by mixture, five seeds: {seconds:.1f} s ({pair(worst(fits))})")
        targets["the mixture's errors on eight_schools are under 0.1"] = max(worst(fits)) < 0.1
    if options.plot:
        plot(options.plot, posteriors, runs)
    harness.report(targets)


if __name__ == "__main__":
    main()
