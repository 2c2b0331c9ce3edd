"""`fit` on three hierarchical models, against 4,000 steps of Adam.

The time of `fit` includes its check and correction, for which Adam has no counterpart.
"""

import statistics
import warnings
from typing import Any

import harness
import pyro
import torch
from harness import Model, timed
from posteriordb import Posteriors
from pyro.infer import JitTrace_ELBO, Trace_ELBO, autoguide

import torch_cvvb as cvvb

STEPS, RATES, SEEDS, PARTICLES = 4000, (0.05, 0.01), 3, 500
TUNED = {"radon": 0.05, "election88": 0.05, "irt_2pl": 0.05}  # the better of RATES, by --tune
SOONER = 20


@torch.no_grad()
def score(model: Model, guide: Any) -> float:
    return -Trace_ELBO(PARTICLES).loss(model, guide)


def adam(model: Model, rate: float, elbo: Any) -> tuple[float, float, float]:
    """The ELBO at the end, the seconds, and the rate."""
    pyro.set_rng_seed(0)
    guide = autoguide.AutoMultivariateNormal(model, autoguide.init_to_feasible)
    svi = harness.adam_svi(model, guide, rate, STEPS, 30, elbo)
    try:
        _, seconds = timed(lambda: [svi.step() for _ in range(STEPS)])
        return score(model, guide), seconds, rate
    except ValueError:
        return -torch.inf, torch.inf, rate  # it ends in NaN


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tune", action="store_true", help="find Adam's best rates again")
    options = parser.parse_args()
    posteriors = Posteriors(options.posteriordb)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    targets = {}

    def race(name: str) -> list[object]:
        model, _, _ = posteriors.load(name)
        rates = RATES if options.tune else [TUNED[name]]
        jitted = (adam(model, rate, JitTrace_ELBO(ignore_jit_warnings=True)) for rate in rates)
        theirs, quick, rate = max(jitted)
        plain, slow, _ = adam(model, rate, Trace_ELBO())
        fits = [timed(cvvb.fit, model, seed=seed, progress=False) for seed in range(SEEDS)]
        ours = min(score(model, posterior.guide) for posterior, _ in fits)
        seconds, theirs = statistics.median(seconds for _, seconds in fits), max(theirs, plain)
        targets[f"{name} ends within a nat of Adam"] = ours > theirs - 1
        targets[f"{name} is {SOONER}× sooner than Adam with Trace_ELBO"] = slow >= SOONER * seconds
        times = [f"{time:.1f} s ({time / seconds:.1f}×)" for time in (slow, quick)]
        reliable = f"{sum(posterior.reliable for posterior, _ in fits)} of {SEEDS}"
        cells = [fits[0][0].family, f"{ours:.1f}", f"{seconds:.2f} s", reliable]
        return [name, *cells, f"{theirs:.1f}", rate, *times]

    header = ["model", "family", "`fit` ELBO", "time", "reliable", "Adam ELBO", "rate"]
    harness.print_table([*header, "with `Trace_ELBO`", "with `JitTrace_ELBO`"], map(race, TUNED))
    harness.report(targets)


if __name__ == "__main__":
    main()
