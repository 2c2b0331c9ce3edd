"""Whether `reliable` is true of right answers and false of wrong ones, on generated problems."""

import argparse
import statistics
import warnings
from typing import NamedTuple

import harness
import pyro
import torch
from calibration_models import PROBLEMS
from posteriordb import ARRIVED, errors

import torch_cvvb as cvvb

DRAWS = 100_000  # a minor mode can hold half of a variance with a thousandth of the draws
WRONG, RIGHT, FALSE_ALARMS = 0.35, 0.15, 0.03


class Fit(NamedTuple):
    error: float
    reliable: bool
    refined: bool
    seconds: float


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the problems whose names contain this")
    parser.add_argument("--seeds", type=int, default=3, help="fits of each problem")
    parser.add_argument("--data-seed", type=int, default=1, help="generates the problems")
    parser.add_argument("--no-refine", action="store_true", help="judge q itself")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    refine, fits = False if options.no_refine else "auto", list[Fit]()

    def row(name: str) -> list[object]:
        torch.manual_seed(options.data_seed)
        model, truth = PROBLEMS[name]()
        reference, own = truth(), []
        for seed in range(options.seeds):
            pyro.clear_param_store()
            found, seconds = harness.timed(
                cvvb.fit, model, seed=seed, progress=False, refine=refine
            )
            error = max(errors(found.sample(DRAWS), reference))
            own.append(Fit(error, found.reliable, found.refined, seconds))
        fits.extend(own)
        return [
            name,
            f"{max(fit.error for fit in own):.2f}",
            sum(fit.reliable for fit in own),
            sum(fit.refined for fit in own),
            f"{statistics.median(fit.seconds for fit in own):.2f} s",
        ]

    header = ["problem", "worst error", "reliable", "corrected", "time"]
    harness.print_table(header, (row(name) for name in PROBLEMS if options.only in name))
    wrong, right = [f for f in fits if f.error > WRONG], [f for f in fits if f.error < RIGHT]
    missed, alarms = sum(fit.reliable for fit in wrong), sum(not fit.reliable for fit in right)
    print(f"\n{sum(fit.error < ARRIVED for fit in fits)} of {len(fits)} fits arrive.")
    print(f"{missed} of the {len(wrong)} with an error over {WRONG} are called reliable.")
    print(f"{alarms} of the {len(right)} with an error under {RIGHT} are flagged.")
    harness.report(
        {
            "no wrong fit is called reliable": not missed,
            "at most 3% of right fits are flagged": alarms <= FALSE_ALARMS * len(right),
        }
    )


if __name__ == "__main__":
    main()
