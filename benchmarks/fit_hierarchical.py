"""`fit` on three hierarchical models, against 4,000 steps of Adam. Takes three minutes."""

import statistics
import warnings
from typing import Any

import harness
import pyro
import torch
from harness import Model, timed
from pyro.infer import autoguide

import torch_cvvb as cvvb

# The ELBO that an earlier, independent run of the same Adam set-up reached.
PUBLISHED = {"radon_mn": -1062.6, "election88": -7578.1, "irt_2pl": -953.3}
STEPS, RATES, SEEDS, PARTICLES = 4000, (0.05, 0.01), 3, 500


@torch.no_grad()
def score(model: Model, guide: Any) -> float:
    return -pyro.infer.Trace_ELBO(PARTICLES).loss(model, guide)


def adam(model: Model, rate: float) -> tuple[float, float]:
    pyro.set_rng_seed(0)
    guide = autoguide.AutoMultivariateNormal(model, autoguide.init_to_feasible)
    svi = harness.adam_svi(model, guide, rate, STEPS, decay=30)
    try:
        _, seconds = timed(lambda: [svi.step() for _ in range(STEPS)])
    except ValueError:
        return -torch.inf, torch.inf  # this rate ends in NaN
    return score(model, guide), seconds


def main() -> None:
    posteriors = harness.Posteriors(harness.parser(__doc__).parse_args().posteriors)
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    targets = {}

    def race(name: str) -> list[str]:
        model, _, _ = posteriors.load(name)
        theirs, their_seconds = max(adam(model, rate) for rate in RATES)
        fits = [timed(cvvb.fit, model, seed=seed, progress=False) for seed in range(SEEDS)]
        ours = min(score(model, posterior.guide) for posterior, _ in fits)
        seconds = statistics.median(seconds for _, seconds in fits)
        targets[f"{name} ends within a nat of Adam"] = ours > max(theirs, PUBLISHED[name]) - 1
        targets[f"{name} is 5× sooner"] = their_seconds / seconds >= 5
        cells = [f"{ours:.1f}", f"{seconds:.2f} s", f"{theirs:.1f}", f"{their_seconds:.1f} s"]
        return [name, fits[0][0].family, *cells, f"{their_seconds / seconds:.1f}×"]

    header = ["model", "family", "`fit` ELBO", "time", "Adam ELBO", "time", "sooner by"]
    harness.print_table(header, map(race, PUBLISHED))
    harness.report(targets)


if __name__ == "__main__":
    main()
