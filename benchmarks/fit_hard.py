"""`fit` on four posteriors that a Gaussian misses, beside NumPyro's NUTS."""

import statistics
import warnings

import harness
import models
import peers
import torch
from harness import pair
from peers import Fit, run_fit
from posteriordb import ARRIVED, Posteriors

SEEDS, NUTS_SEEDS, NUTS_LIMIT = 10, 3, 15.0
BADLY_WRONG = 0.35  # no fit with such an error may be called reliable
MAY_BE_FLAGGED = "accel_gp"  # if it arrives with refine=True
# A dense mass matrix is of no help in a funnel, and short steps are.
NUTS_OPTIONS = {
    "accel_gp": {"dense_mass": False},
    "centred_schools": {"dense_mass": False, "target_accept_prob": 0.9},
}


def cells(fits: list[Fit]) -> list[str]:
    return [
        f"{statistics.median(fit.seconds for fit in fits):.2f} s",
        f"{sum(fit.arrived for fit in fits)} of {len(fits)}",
        f"{sum(fit.reliable for fit in fits)} of {len(fits)}",
        pair(peers.worst(fits)),
    ]


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--only", default="", help="run the models whose names contain this")
    parser.add_argument("--seeds", type=int, default=SEEDS)
    options = parser.parse_args()
    posteriors, numpyro_peer = Posteriors(options.posteriordb), peers.numpyro_or_none()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    names = [name for name in models.HARD if options.only in name]
    targets, times = {}, {}

    def fit_rows(name: str) -> list[list[str]]:
        fits = [run_fit(posteriors, name, seed) for seed in range(options.seeds)]
        rows, final = [[name, *cells(fits)]], fits
        if name == MAY_BE_FLAGGED and (
            flagged := [i for i, f in enumerate(fits) if not f.reliable]
        ):
            final = [run_fit(posteriors, name, seed, refine=True) for seed in flagged[:NUTS_SEEDS]]
            rows.append([f"{name}, `refine=True`", *cells(final)])
        trusted = [fit for fit in fits if fit.reliable]
        targets[f"{name} arrives on every seed"] = all(fit.arrived for fit in final + trusted)
        wrong = [fit for fit in fits + final if max(fit.errors) > BADLY_WRONG]
        targets[f"{name} is never reliable when wrong"] = not any(fit.reliable for fit in wrong)
        times[name] = statistics.median(fit.seconds for fit in final)
        return rows

    def nuts_row(name: str) -> list[str]:
        _, data, reference = posteriors.load(name)
        arguments = name, peers.as_arrays(data), peers.array_referee(reference), ARRIVED
        seeds, settings = range(NUTS_SEEDS), NUTS_OPTIONS.get(name, {})
        runs = list(numpyro_peer.nuts(*arguments, seeds, NUTS_LIMIT, **settings))
        middle = sorted(runs, key=lambda run: (run.error >= ARRIVED, run.seconds))[len(runs) // 2]
        over, whole = "over " * (middle.error >= ARRIVED), middle.seconds + middle.compiling
        return [
            name,
            f"{sum(run.error < ARRIVED for run in runs)} of {len(runs)}",
            f"{over}{middle.seconds:.2f} s",
            f"{over}{whole:.1f} s",
            f"{over}{middle.seconds / times[name]:.2g}×",
            f"{over}{whole / times[name]:.2g}×",
        ]

    header = ["model", "`fit`", "arrives", "called reliable", "worst errors"]
    harness.print_table(header, (row for name in names for row in fit_rows(name)))
    if numpyro_peer is None:
        print("\nNumPyro is not installed.")
    else:
        header = ["model", "NUTS arrives", "compiled", "with its compiling"]
        harness.print_table(
            [*header, "compiled / `fit`", "with compiling / `fit`"], map(nuts_row, names)
        )
    harness.report(targets)


if __name__ == "__main__":
    main()
