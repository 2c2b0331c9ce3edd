"""`fit` on the eight reference posteriors, against SVI, Laplace and NUTS."""

import statistics
import warnings
from collections.abc import Iterator
from pathlib import Path

import harness
import models
import peers
import torch
from harness import pair, print_table
from peers import Fit, run_fit, worst
from posteriordb import ARRIVED, Posteriors, errors

SEEDS = 10


def peer_cells(posteriors: Posteriors, name: str, limit: float) -> Iterator[str]:
    model, data, reference = posteriors.load(name)

    def cell(draws: dict, seconds: float) -> str:
        return f"{seconds:.3g} s ({pair(errors(draws, reference))})"

    try:
        yield cell(*peers.laplace(model, reference))
    except (ValueError, torch.linalg.LinAlgError):
        yield "fails"
    try:
        yield cell(*peers.nuts(model, reference, limit))
    except TimeoutError:
        yield f"over {limit:.0f} s"
    if (numpyro_peer := peers.numpyro_or_none()) is None:
        yield "not installed"
        return
    referee = peers.array_referee(reference)
    (run,) = numpyro_peer.nuts(name, peers.as_arrays(data), referee, ARRIVED, limit=limit)
    outcome = peers.outcome(run.steps, run.error, "draws")
    yield f"{run.seconds:.3g} s ({outcome}) + {run.compiling:.1f} s to compile"


def plot(path: Path, posteriors: Posteriors, runs: dict[str, peers.Run]) -> None:
    import matplotlib.pyplot as plt

    figure, axis = plt.subplots(figsize=(7.5, 3.8), layout="constrained")
    for name, run in runs.items():
        whole = run_fit(posteriors, name, 0)
        limits = [n for n in (1, 2, 3, 4, 6, 8, 12, 16) if n < whole.steps]
        fits = [run_fit(posteriors, name, 0, max_steps=n) for n in limits] + [whole]
        seconds = [min(fit.seconds for fit in fits[i:]) for i in range(len(fits))]
        found = [max(fit.errors) for fit in fits]
        (ours,) = axis.plot(seconds, found, "C0", marker="o", markevery=[-1], lw=1.2)
        (theirs,) = axis.plot(run.seconds, run.errors, "C1", marker="o", markevery=[-1], lw=0.8)
    line = axis.axhline(ARRIVED, color="0.3", linestyle=":")
    labels = ["cvvb.fit(model)", "Pyro SVI with JitTrace_ELBO, best learning rate", "arrived"]
    axis.legend([ours, theirs, line], labels, loc="lower right")
    axis.set(xscale="log", yscale="log", ylim=(5e-3, 1e3), xlabel="seconds")
    axis.set(ylabel="worst error in a mean or a log sd", title="Eight posteriors, a line each")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--peers", action="store_true", help="also run Laplace and NUTS")
    parser.add_argument("--nuts-limit", type=float, default=20, help="seconds for each NUTS")
    parser.add_argument("--tune", action="store_true", help="find SVI's best rates again")
    parser.add_argument("--plot", type=Path, help="where to draw error against time")
    options = parser.parse_args()
    posteriors = Posteriors(options.posteriordb)
    names = [name for name in models.REFERENCE if options.only in name]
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
        rates = peers.SVI_RATES if options.tune else peers.TUNED_SVI[name][:1]
        runs[name] = run = peers.best_svi(model, reference, rates)
        # Once before SVI and once after, so that a drift in the machine's speed favours neither.
        again = [run_fit(posteriors, name, seed) for seed in range(SEEDS)]
        seconds = statistics.median(fit.seconds for fit in fits + again)
        ratios.append(run.seconds[-1] / seconds)
        outcome = peers.outcome(run.steps, run.errors[-1])
        return [
            name,
            f"{seconds:.3f} s ({pair(worst(fits))})",
            f"{run.seconds[-1]:.1f} s ({outcome})",
            f"{ratios[-1]:.0f}×",
            *(peer_cells(posteriors, name, options.nuts_limit) if options.peers else ()),
        ]

    header = ["model", "`fit`", "Pyro SVI", "SVI / `fit`"]
    header += ["Laplace", "Pyro NUTS", "NumPyro NUTS"] * options.peers
    print_table(header, map(race, names))
    print(f"\nGeometric mean of SVI / fit: {statistics.geometric_mean(ratios):.0f}×")
    if options.tune:
        print("TUNED_SVI =", {name: (run.rate, run.steps) for name, run in runs.items()})

    def arrivals(fits: list[Fit]) -> int:
        return sum(fit.arrived for fit in fits)

    print_table(
        ["model", "arrives, float32", "arrives, float64", "steps", "called reliable"],
        (
            [
                name,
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
        "100× faster than SVI with JitTrace_ELBO in geometric mean": statistics.geometric_mean(
            ratios
        )
        >= 100,
        "10× faster than SVI on each": min(ratios) >= 10,
    }
    if "eight_schools" in names:
        fits = [run_fit(posteriors, "eight_schools", seed, family="mixture") for seed in range(5)]
        seconds = statistics.median(fit.seconds for fit in fits)
        print(f"\neight_schools by mixture, five seeds: {seconds:.1f} s ({pair(worst(fits))})")
        targets["the mixture's errors on eight_schools are under 0.1"] = max(worst(fits)) < 0.1
    if options.plot:
        plot(options.plot, posteriors, runs)
    harness.report(targets)


if __name__ == "__main__":
    main()
