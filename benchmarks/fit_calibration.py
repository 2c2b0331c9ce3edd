"""Whether `reliable` is true of right answers and false of wrong ones, on generated problems."""

import argparse
import statistics
import time
import warnings
from typing import NamedTuple

import calibration_mixed
import calibration_models
import harness
import pyro
import torch
from posteriordb import ARRIVED, Reference, errors

import torch_cvvb as cvvb

DRAWS = 100_000  # a minor mode can hold half of a variance with a thousandth of the draws
WRONG, RIGHT, FALSE_ALARMS = 0.35, 0.15, 0.03
SETS = {"continuous": calibration_models.PROBLEMS, "mixed": calibration_mixed.PROBLEMS}
# Added to the variance of a discrete site, as `fit` does: the sd of a value that is all but certain
# cannot be measured.
ATOM_VARIANCE = 0.03


class Fit(NamedTuple):
    error: float
    reliable: bool
    refined: bool
    seconds: float


def worst_error(draws: dict[str, torch.Tensor], reference: Reference) -> float:
    """Over the means and log sds of all the reference's sites."""
    draws, reference = dict(draws), dict(reference)
    for name, (mean, sd) in reference.items():
        if (draws[name] == draws[name].round()).all():
            draws[name] = draws[name] + ATOM_VARIANCE**0.5 * torch.randn(draws[name].shape)
            reference[name] = mean, (sd**2 + ATOM_VARIANCE).sqrt()
    return max(errors(draws, reference))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--set", choices=SETS, default="continuous", help="of problems")
    parser.add_argument("--float32", action="store_true", help="only the mixed set allows it")
    parser.add_argument("--only", default="", help="run the problems whose names contain this")
    parser.add_argument("--seeds", type=int, default=3, help="fits of each problem")
    parser.add_argument("--data-seed", type=int, default=1, help="generates the problems")
    parser.add_argument("--no-refine", action="store_true", help="judge q itself")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32 if options.float32 else torch.float64)
    problems = SETS[options.set]
    refine, fits = False if options.no_refine else "auto", list[Fit]()

    def row(name: str) -> list[object]:
        torch.manual_seed(options.data_seed)
        model, truth = problems[name]()
        reference, own = truth(), []
        for seed in range(options.seeds):
            pyro.clear_param_store()
            start = time.process_time()
            found = cvvb.fit(model, seed=seed, progress=False, refine=refine)
            seconds = time.process_time() - start
            error = worst_error(found.sample(DRAWS), reference)
            own.append(Fit(error, found.reliable, found.refined, seconds))
        fits.extend(own)
        return [
            name,
            f"{max(fit.error for fit in own):.2f}",
            f"{max((fit.error for fit in own if fit.reliable), default=0):.2f}",
            sum(fit.reliable for fit in own),
            sum(fit.refined for fit in own),
            f"{statistics.median(fit.seconds for fit in own):.2f} s",
        ]

    header = ["problem", "worst error", "if reliable", "reliable", "corrected", "CPU time"]
    harness.print_table(header, (row(name) for name in problems if options.only in name))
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
